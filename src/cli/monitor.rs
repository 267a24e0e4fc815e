//! `modgate monitor`: the traffic of a running gateway or of a line, live and decoded.

mod capture;
mod flags;
pub(super) mod line_text;
mod listen;
mod printer;
mod sample;
mod search;
mod summary;

use std::io::{self, BufRead, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use self::flags::LineFlags;
use self::printer::{CaptureLock, Printer};
use super::http_client::{HttpClient, read_line};
use super::layout::Layout;
use super::tools::unless_interrupted;
use super::{Failure, block_on};
use crate::config::parse;
use crate::config::text::Printable;
use crate::engine::Ranges;
use crate::observe::traffic::{Item, Line};

/// After Ctrl-C, the wait for the lines that are still on their way.
const LAST_LINES: Duration = Duration::from_millis(200);
/// When a line that has given no request is remarked on.
const FIRST_ADVICE: Duration = Duration::from_secs(3);
const SILENT_LINE: &str = "The line is silent. Check the wiring (A, B and ground), and that its master is polling. \
    If it has no master, `modgate scan` finds the slaves by asking.";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  modgate monitor
  modgate monitor --bus line1 --slave 7 --function 5,6,15,16
  modgate monitor --faults
  modgate monitor --pcap line1.pcapng
  modgate monitor --device /dev/ttyUSB0    listen with no gateway, and find the baud rate
  modgate monitor --device /dev/ttyUSB0 --baud 9600 --format 8N1 --pcap line1.pcapng
  modgate monitor --device-server 10.0.0.7:4001 --baud 9600")]
pub struct Args {
    #[command(flatten)]
    gateway: HttpClient,
    #[command(flatten)]
    filter: Filter,
    /// Print one JSON object for each line
    #[arg(long)]
    json: bool,
    /// Also write the frames to a capture that Wireshark and tshark decode as Modbus
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    line: LineFlags,
}

#[derive(clap::Args)]
#[group(skip)]
struct Filter {
    /// Only this bus; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    bus: Vec<String>,
    /// Only these addresses on the bus, such as 7 or 1-10,15
    #[arg(long, value_name = "ADDRESSES", value_parser = bytes)]
    slave: Option<Ranges>,
    /// Only these function codes, such as 3 or 5,6,15,16
    #[arg(long, value_name = "CODES", value_parser = bytes)]
    function: Option<Ranges>,
    /// Only the requests of this address or network, and their replies; may be repeated
    #[arg(long, value_name = "NET", value_delimiter = ',', value_parser = parse::network)]
    client: Vec<IpNet>,
    /// Only what went wrong: timeouts, retries, exceptions, refusals, damaged and stray frames, noise
    #[arg(long)]
    faults: bool,
}

fn bytes(text: &str) -> Result<Ranges, String> {
    parse::ranges(0..=255)(text).map(Ranges::from_iter)
}

impl Filter {
    fn passes(&self, line: &Line) -> bool {
        let within = |wanted: &Option<Ranges>, value: Option<u8>| {
            wanted.as_ref().is_none_or(|wanted| value.is_some_and(|value| wanted.contains(value)))
        };
        let client = line.client.as_ref().and_then(|client| client.parse::<SocketAddr>().ok());
        (self.bus.is_empty() || line.bus.as_ref().is_some_and(|bus| self.bus.contains(bus)))
            && within(&self.slave, line.slave)
            && within(&self.function, line.function)
            && (self.client.is_empty() || client.is_some_and(|c| self.client.iter().any(|net| net.contains(&c.ip()))))
            && (!self.faults || line.fault)
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let args = Arc::new(args);
    if let Some(endpoint) = args.line.endpoint()? {
        return block_on(listen::run(args, endpoint));
    }
    block_on(async {
        let lock = CaptureLock::default();
        let shared = lock.clone();
        // On a thread of its own, so that Ctrl-C works while a pager or a terminal holds up the output.
        let following = async { tokio::task::spawn_blocking(move || follow_gateway(&args, shared)).await };
        if let Some(ended) = unless_interrupted(following).await? {
            return ended.map_err(Failure::runtime)?;
        }
        tokio::time::sleep(LAST_LINES).await;
        lock.seal().await;
        Ok(())
    })
}

fn follow_gateway(args: &Arc<Args>, lock: CaptureLock) -> Result<(), Failure> {
    check_buses(args)?;
    let mut feed = args.gateway.get("/traffic")?;
    let mut printer = Printer::new(args.clone(), lock)?;
    tell(&format!("Following the traffic of {}; times are UTC. Ctrl-C ends.", args.gateway));
    loop {
        let (item, json) = next_item(&args.gateway, &mut feed)?;
        if !printer.print(&item, json)? {
            return Ok(());
        }
    }
}

/// A remark beside the traffic. `eprintln!` would panic once its reader has gone, and leave the port as it is set.
fn tell(text: &str) {
    let layout = Layout::of(io::stderr());
    for line in text.split('\n').flat_map(|line| layout.after("", line)) {
        let _ = writeln!(io::stderr(), "{line}");
    }
}

/// Refuses a `--bus` that the gateway lacks, since a mistyped name would look like a silent bus.
fn check_buses(args: &Args) -> Result<(), Failure> {
    if args.filter.bus.is_empty() {
        return Ok(());
    }
    let (status, _json) = args.gateway.status()?;
    let names: Vec<_> = status.buses.into_iter().map(|bus| bus.name).collect();
    match args.filter.bus.iter().find(|name| !names.contains(name)) {
        Some(name) => {
            Err(Failure::Usage(format!("the gateway has no bus {name:?}; it has {}", Printable(names.join(", ")))))
        }
        None => Ok(()),
    }
}

/// The next item of the feed and its JSON as it came. An empty line is a heartbeat, and is skipped.
fn next_item(gateway: &HttpClient, feed: &mut impl BufRead) -> Result<(Item, String), Failure> {
    loop {
        let json = read_line(feed).map_err(|error| gateway.lost(&error))?;
        if !json.is_empty() {
            return Ok((serde_json::from_str(&json).map_err(|error| gateway.not_a_modgate(error))?, json));
        }
    }
}

pub(super) fn milliseconds(seconds: Option<f64>) -> String {
    seconds.map(|seconds| format!("{:.1} ms", seconds * 1000.0)).unwrap_or_default()
}
