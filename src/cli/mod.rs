//! The command line: one file for each subcommand.

mod check;
mod completions;
mod demo;
mod health;
mod http_client;
pub mod import_mbusd;
mod layout;
mod loader;
mod man;
mod monitor;
mod output;
mod panics;
mod ports;
mod read;
mod reload;
mod run;
mod scan;
mod simulate;
mod source_args;
mod spelling;
mod status;
mod tools;
mod write;

use std::fmt::Display;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::source_args::SourceArgs;

/// A Modbus gateway: Modbus TCP to RTU and ASCII, with Prometheus metrics
#[derive(Parser)]
#[command(name = "modgate", version, after_help = "Try it with no hardware:\n  modgate demo")]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway in front of a simulated plant, with no hardware
    Demo(demo::Args),
    /// Run the gateway
    #[command(after_help = run::EXAMPLES)]
    Run(SourceArgs),
    /// Make a running gateway read its configuration again, and fail if it cannot
    Reload(reload::Args),
    /// Validate a configuration and print its routes, opening no port
    #[command(after_help = "Examples:\n  modgate check\n  modgate check plant.toml")]
    Check(SourceArgs),
    /// Print the configuration that does what these mbusd.conf files do
    ImportMbusd(import_mbusd::Args),
    /// Show a running gateway's buses, slaves and clients, and what it thinks is wrong
    Status(status::Args),
    /// Follow the traffic of a running gateway or of a line, decoded, and capture it for Wireshark
    Monitor(monitor::Args),
    /// Offer simulated slaves on a pseudo-terminal, a serial port or a socket
    Simulate(simulate::Args),
    /// List the serial ports, and whether this user may open them
    Ports(ports::Args),
    /// Find the slaves on a line, and the line's settings
    Scan(scan::Args),
    /// Read coils, inputs or registers, on a port or through a gateway
    Read(read::Args),
    /// Write coils or registers, on a port or through a gateway
    Write(write::Args),
    /// Exit with 0 if the gateway on this machine is healthy, as a container's health check
    Health(health::Args),
    /// Print a shell's completions
    Completions(completions::Args),
    /// Write the manual pages into a folder
    Man(man::Args),
}

/// Why a command failed, in words that name the cause and the fix.
#[derive(Debug)]
pub enum Failure {
    /// Bad usage or configuration: exit status 2.
    Usage(String),
    /// Exit status 1.
    Runtime(String),
}

impl Failure {
    pub fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    pub fn runtime(cause: impl Display) -> Self {
        Self::Runtime(cause.to_string())
    }
}

pub fn main() -> ExitCode {
    panics::abort_on_panic();
    crate::link::keep_to_built_in_name_sources();
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        let arguments: Vec<String> = std::env::args_os().map(|it| it.to_string_lossy().into_owned()).collect();
        spelling::advise(error, &arguments).exit()
    });
    let (status, message) = match dispatch(cli.command) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Runtime(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    eprintln!("modgate: {message}");
    ExitCode::from(status)
}

fn dispatch(command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(args) => demo::run(&args),
        Command::Run(sources) => run::run(&sources.into()),
        Command::Reload(args) => reload::run(&args),
        Command::Check(sources) => check::run(&sources.into()),
        Command::ImportMbusd(args) => import_mbusd::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Monitor(args) => monitor::run(args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Ports(args) => ports::run(&args),
        Command::Scan(args) => scan::run(&args.with_target()),
        Command::Read(args) => read::run(&args.with_target()),
        Command::Write(args) => write::run(&args),
        Command::Health(args) => health::run(&args),
        Command::Completions(args) => completions::run(&args),
        Command::Man(args) => man::run(&args),
    }
}

/// Runs a command's future on one thread.
pub fn block_on<T>(future: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Failure::Runtime(format!("cannot start: {error}")))?;
    let result = runtime.block_on(future);
    // A name lookup or a wedged port may still hold a blocking thread.
    runtime.shutdown_background();
    result
}
