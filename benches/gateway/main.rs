//! Measures the built daemon, and any peers that it is given, on simulated lines. docs/performance.md has the method.

mod ceiling;
mod floods;
mod gateway;
mod listening;
mod load;
mod merging;
mod network;
mod plot;
mod reader;
mod reloads;
mod report;
mod rows;
mod scenarios;
mod waiting;

use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::gateway::{Kind, Program};
use self::report::Report;
use self::rows::{Participants, ROWS, Row};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Measures modgate against the wire limit. Exits 1 if it misses a figure that it must reach
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
struct Args {
    /// The rows to measure [default: all]
    #[arg(value_parser = ROWS.map(|row| row.name))]
    rows: Vec<String>,
    /// Measure this binary, and not the one just built
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_modgate"), hide_default_value = true)]
    modgate: PathBuf,
    /// Measure this mbusd too
    #[arg(long, value_name = "PATH")]
    mbusd: Option<PathBuf>,
    /// Measure this modbus-relay too
    #[arg(long, value_name = "PATH")]
    modbus_relay: Option<PathBuf>,
    /// Measure this modbus-proxy too
    #[arg(long, value_name = "PATH")]
    modbus_proxy: Option<PathBuf>,
    /// Where the plot goes
    #[arg(long, value_name = "FILE", default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg"))]
    plot: PathBuf,
    /// `cargo bench` passes this, and `cargo test --all-targets` does not.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<ExitCode> {
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(ExitCode::SUCCESS);
    }
    let args = Args::parse();
    // For 1,000 connections. The gateways inherit it.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;

    let given = [
        (Kind::Modgate, Some(args.modgate)),
        (Kind::Mbusd, args.mbusd),
        (Kind::Relay, args.modbus_relay),
        (Kind::Proxy, args.modbus_proxy),
    ];
    let programs = given.into_iter().filter_map(|(kind, path)| Some(Program::new(kind, &path?)));
    let programs = programs.collect::<Result<Vec<Program>>>()?;
    let mut report = Report::new(programs.iter().map(|program| program.kind).collect());
    let mut ceilings = Vec::new();
    for row in ROWS.iter().filter(|row| args.rows.is_empty() || args.rows.iter().any(|name| name == row.name)) {
        eprintln!("measuring {}", row.name);
        report.add(row, &measure(row, &programs));
        ceilings.extend(row.ceiling_at.map(ceiling::describe).transpose()?);
    }

    println!("{}", report.table());
    for note in ceilings.iter().chain(&report.notes) {
        println!("{note}");
    }
    if let Some(svg) = plot::draw(&report) {
        std::fs::write(&args.plot, svg).map_err(|error| format!("cannot write {}: {error}", args.plot.display()))?;
        println!("The plot is in {}.", args.plot.display());
    }
    let misses = report.misses();
    for miss in &misses {
        println!("{miss}");
    }
    Ok(if misses.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// One result for each program: `None` for one that takes no part in this row.
fn measure(row: &Row, programs: &[Program]) -> Vec<Option<Result<scenarios::Measured>>> {
    let measure = |program: &Program| row.participants.include(program.kind).then(|| (row.measure)(program));
    if row.participants != Participants::AllAtOnce {
        return programs.iter().map(measure).collect();
    }
    thread::scope(|scope| {
        let threads: Vec<_> = programs.iter().map(|program| scope.spawn(move || measure(program))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Some(Err("it panicked".into())))).collect()
    })
}
