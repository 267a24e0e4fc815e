//! `modgate scan`: finds the slaves on a line, and the line's settings. It only reads, and never broadcasts.

mod identity;
mod refusals;
mod report;
mod search;
mod survey;

use indicatif::{ProgressBar, ProgressStyle};

use self::refusals::Refusals;
use self::report::Report;
use self::survey::Survey;
use super::output::print;
use super::tools::{ConnectionFlags, DataAddress, DataAddressFlags, DataTable, Requester, Target, unless_interrupted};
use super::{Failure, block_on};
use crate::config::Endpoint;
use crate::config::parse::{self, Parsed};
use crate::engine::{BusSettings, Ranges};
use crate::protocol::{CharFormat, Framing, LineSettings, Parity};

const EXAMPLES: &str = "\
Each address is asked for holding register 0, or for the place that you name.
An exception counts as an answer. With no --baud, the line's settings are searched.

Examples:
  modgate scan --device /dev/ttyUSB0
  modgate scan --device /dev/ttyUSB0 --baud 9600 --format 8N1
  modgate scan --device /dev/ttyUSB0 --baud 19200 --print-config > modgate.toml
  modgate scan --connect 127.0.0.1:5020 --units 1-10 --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The same as --connect, or for a path as --device
    #[arg(value_name = "HOST:PORT", group = "way")]
    target: Option<Target>,
    /// The addresses to ask, such as 1-10,15
    #[arg(long, value_name = "RANGES", default_value = "1-247", value_parser = units)]
    units: Ranges,
    /// Print an array with an object for each slave
    #[arg(long)]
    json: bool,
    /// Print a configuration for these slaves, with timeouts fitted to them
    #[arg(long, conflicts_with = "json")]
    print_config: bool,
    #[command(flatten)]
    connection: ConnectionFlags,
    #[command(flatten)]
    start: DataAddressFlags,
}

impl Args {
    pub fn with_target(mut self) -> Self {
        self.connection.set_target(self.target.take());
        self
    }
}

pub fn run(args: &Args) -> Result<(), Failure> {
    block_on(scan(args))
}

async fn scan(args: &Args) -> Result<(), Failure> {
    let endpoint = args.connection.endpoint()?;
    let is_search = matches!(endpoint, Endpoint::Serial(_)) && args.connection.baud.is_none();
    let settings = match args.connection.framing {
        // A search has other settings for each try, and opens the port with some that every port takes.
        None if is_search => {
            let format = CharFormat { parity: Parity::None, ..CharFormat::RTU };
            args.connection.settings_for(Framing::Rtu, LineSettings { format, ..LineSettings::DEFAULT })
        }
        _ => args.connection.settings()?,
    };
    let requester = Requester::open(endpoint.clone(), settings.clone()).await?;
    let probe = args.start.given().unwrap_or(DataAddress { table: DataTable::Holding, address: 0 });
    let mut survey = Survey::new(requester, settings, probe.read_request(1), args.connection.timeout, progress_bar());
    let mut refusals = Refusals::default();
    let ended = unless_interrupted(search_and_find(&mut survey, &mut refusals, args, is_search)).await?;
    let Some(found) = unless_interrupted(survey.finish()).await? else { return Err(Failure::runtime("interrupted")) };
    let (asked, was_format_searched) = (args.units.bytes().count(), is_search && args.connection.format.is_none());
    let report = Report { endpoint, found, asked, was_search: is_search, was_format_searched };
    for remark in refusals.remark().into_iter().chain(report.remarks()) {
        eprintln!("{remark}");
    }
    print(&match (args.json, args.print_config) {
        (true, _) => report.json()?,
        _ if report.found.slaves.is_empty() => String::new(),
        (_, true) => report.configuration(),
        _ => report.table(),
    })?;
    match ended {
        None => Err(Failure::runtime("interrupted, so there may be more slaves")),
        Some(Err(error)) => Err(Failure::Runtime(format!("the scan is incomplete: {error}"))),
        Some(Ok(())) if report.found.slaves.is_empty() => Err(Failure::Runtime(report.explain_no_slaves())),
        Some(Ok(())) => Ok(()),
    }
}

async fn search_and_find(
    survey: &mut Survey,
    refusals: &mut Refusals,
    args: &Args,
    is_search: bool,
) -> std::io::Result<()> {
    if is_search {
        eprintln!("Searching the line's settings, the likeliest first. Ctrl-C stops.");
        let Some(settings) = search::search(survey, refusals, &args.connection, &args.units).await? else {
            return Ok(());
        };
        eprintln!("A slave answers at {}. Asking every address.", describe(&settings));
    }
    survey.find_all(&args.units).await
}

/// `19200 8E1 rtu`.
fn describe(settings: &BusSettings) -> String {
    format!("{} {}", settings.defaults.line, settings.framing.keyword())
}

/// It draws on standard error, and only if that is a terminal.
fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:20} [{bar:24}] {pos}/{len} {msg}");
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> "))
}

/// Addresses start at 1, since a request to 0 would be a broadcast.
fn units(text: &str) -> Parsed<Ranges> {
    parse::ranges(1..=255)(text).map(Ranges::from_iter)
}
