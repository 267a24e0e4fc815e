//! `modgate simulate`: simulated slaves with no gateway in front, on a pseudo-terminal, a port or a socket.

mod faults;
mod file;
mod network;
mod serve;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use self::faults::FaultFlag;
use self::network::NetworkFlags;
use self::serve::SlaveServer;
use super::demo::Lifetime;
use super::output::{json, print};
use super::{Failure, block_on};
use crate::config::parse::{self, Parsed, keyword};
use crate::config::text::Printable;
use crate::protocol::{CharFormat, Framing, LineSettings};
use crate::sim::{Faults, Options, Plant, Slave, WrongSpeed, demo};

#[derive(clap::Args)]
#[command(after_help = "Faults, for --fault and as keys in a file:
  dead              it hears nothing
  delay=60ms        each reply comes this much later
  late_every=5      every 5th reply comes later still, by late_by (default 700ms)
  drop_every=5      every 5th request is run, but not answered
  damage_every=5    every 5th reply has a wrong CRC or LRC
  noise_every=5     every 5th reply has stray bytes before it
  pause=20ms        it misses a request that follows less silence than this
  swapped_crc       its RTU replies have their CRC high byte first
  ascii_bracket     its ASCII replies begin with >
  answers_from=5    its replies bear this address
On Modbus TCP only:
  constant_id=0     its replies bear this transaction id
  id_offset=1       their transaction id is off by this much
  length_offset=-1  the length in their header is off by this much, exceptions aside
  exception_length_offset=1   the same for exceptions
  leaked_crc        a CRC follows each reply

Examples:
  modgate simulate --link /tmp/plant               the demo's slaves on a pseudo-terminal
  modgate simulate --link /tmp/plant --master 1s   with a master, for a listener to overhear
  modgate simulate --listen 127.0.0.1:5020         the same over Modbus TCP
  modgate simulate --listen 127.0.0.1:5020 --max-connections 1 --connect-delay 1s
  modgate simulate --device /dev/ttyUSB0 --baud 9600 --slaves plant.toml
  modgate simulate --link /tmp/plant --healthy --fault 2:drop_every=10")]
pub struct Args {
    /// Simulate the slaves of this TOML file [default: the demo's]
    #[arg(long, value_name = "FILE")]
    slaves: Option<PathBuf>,
    /// Give the pseudo-terminal this stable name, as a symbolic link
    #[arg(long, value_name = "PATH", group = "place")]
    link: Option<PathBuf>,
    /// Answer on this serial port, and not on a pseudo-terminal
    #[arg(long, value_name = "PATH", group = "place")]
    device: Option<PathBuf>,
    /// Answer on this TCP socket, and not on a pseudo-terminal
    #[arg(long, value_name = "ADDRESS:PORT", group = "place", value_parser = parse::bind)]
    #[arg(conflicts_with_all = ["baud", "format", "echo"])]
    listen: Option<SocketAddr>,
    /// The line's baud rate
    #[arg(long, value_name = "N", default_value_t = LineSettings::DEFAULT.baud, value_parser = parse::baud)]
    baud: u32,
    /// Its data bits, parity and stop bits [default: 8E1; 7E1 for ASCII]
    #[arg(long, value_name = "8E1")]
    format: Option<CharFormat>,
    /// Its framing [default: rtu; tcp with --listen]
    #[arg(long, value_name = "rtu|ascii|tcp", value_parser = parse::framing)]
    framing: Option<Framing>,
    /// Clear the slaves' own faults first
    #[arg(long)]
    healthy: bool,
    /// Give a fault to the slave at ADDRESS, or to all; can be repeated
    #[arg(long, value_name = "[ADDRESS:]FAULT")]
    fault: Vec<FaultFlag>,
    /// The adapter hears itself: a pseudo-terminal echoes the master, and on --device our own echo is skipped
    #[arg(long)]
    echo: bool,
    /// The pseudo-terminal hands over this many bytes at a time: 48 as on TI's UARTs, 128 on Exar's, 1024 on i.MX
    #[arg(long, value_name = "BYTES", default_value = "8", value_parser = batch)]
    #[arg(conflicts_with_all = ["device", "listen"])]
    batch: usize,
    /// Also play a master that polls each slave at this interval; whoever opens the line overhears both sides
    #[arg(long, value_name = "INTERVAL", value_parser = interval, conflicts_with = "device")]
    master: Option<Duration>,
    /// What a program gets if it sets the pseudo-terminal to another baud rate; with --master the default is garbage
    #[arg(default_value_if("master", clap::builder::ArgPredicate::IsPresent, "garbage"))]
    #[arg(long, value_name = "silence|garbage|answers", default_value = "silence", value_parser = wrong_baud)]
    #[arg(conflicts_with_all = ["device", "listen"])]
    wrong_baud: WrongSpeed,
    #[command(flatten)]
    lifetime: Lifetime,
    /// Say where the slaves are as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: NetworkFlags,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (slaves, options) = (args.slaves()?, args.options()?);
    block_on(async {
        let (end, plant) = (args.lifetime.end()?, Plant::new(slaves.clone()));
        let server = match (&args.device, args.listen) {
            (Some(device), _) => SlaveServer::port(device, options).await?,
            (None, Some(address)) => SlaveServer::socket(address, args.network.max_connections)?,
            (None, None) => SlaveServer::terminal(args.link.as_deref(), plant.clone(), options)?,
        };
        let welcome = if args.json { as_json(&server, options, &slaves)? } else { as_text(&server, options, &slaves) };
        print(&welcome)?;
        tokio::select! {
            () = end => Ok(()),
            failure = server.serve(plant, options) => Err(failure),
        }
    })
}

impl Args {
    fn slaves(&self) -> Result<BTreeMap<u8, Slave>, Failure> {
        let mut slaves =
            self.slaves.as_deref().map_or_else(|| Ok(demo::slaves()), file::read).map_err(Failure::usage)?;
        if self.healthy {
            for slave in slaves.values_mut() {
                slave.faults = Faults::default();
            }
        }
        self.fault.iter().try_for_each(|flag| flag.apply(&mut slaves)).map_err(Failure::Usage)?;
        Ok(slaves)
    }

    fn options(&self) -> Result<Options, Failure> {
        let framing = self.framing.unwrap_or(if self.listen.is_some() { Framing::Mbap } else { Framing::Rtu });
        let format = self.format.unwrap_or(framing.usual_format());
        if framing == Framing::Mbap && self.listen.is_none() {
            return Err(Failure::usage("--framing tcp is for a socket; add --listen 127.0.0.1:5020"));
        }
        if framing == Framing::Rtu && format.data_bits != 8 {
            return Err(Failure::usage("RTU needs 8 data bits; give a --format such as 8E1, or --framing ascii"));
        }
        if framing == Framing::Mbap && self.master.is_some() {
            return Err(Failure::usage("Modbus TCP cannot be overheard; with --master, add --framing rtu or ascii"));
        }
        let line = LineSettings { baud: self.baud, format };
        let network = self.network.faults(self.listen.is_some(), framing).map_err(Failure::Usage)?;
        Ok(Options {
            framing,
            line,
            echo: self.echo,
            wrong_speed: self.wrong_baud,
            batch: self.batch,
            network,
            master: self.master,
        })
    }
}

fn as_text(
    server: &SlaveServer,
    Options { framing, line, master, .. }: Options,
    slaves: &BTreeMap<u8, Slave>,
) -> String {
    let (name, keyword) = (Printable(server.name()), framing.keyword());
    let settings = if matches!(server, SlaveServer::Socket { .. }) { String::new() } else { format!(" at {line}") };
    let mut text = format!("Simulating on {name}{settings}, framing {keyword}. Ctrl-C ends it.\n\n");
    let width = slaves.values().map(|slave| slave.name.chars().count()).max().unwrap_or(0);
    for (address, slave) in slaves {
        let faults = faults::describe(&slave.faults, framing);
        let faults = if faults.is_empty() { "healthy".to_owned() } else { faults.join(" ") };
        text += &format!("  {address:>3}  {:<width$}  {faults}\n", slave.name);
    }
    let command = match (server, master) {
        (SlaveServer::Terminal { .. }, None) => format!("scan --device {name}"),
        (SlaveServer::Terminal { .. }, Some(_)) => format!("monitor --device {name}"),
        (SlaveServer::Socket { .. }, Some(_)) => format!("monitor --device-server {name} --framing {keyword}"),
        _ => return text,
    };
    text + &format!("\nIn another terminal, try:\n\n  modgate {command}\n")
}

/// What `--json` prints. A port or a pseudo-terminal has `baud`, `device` and `format`, and a socket has `listen`.
#[derive(Serialize)]
struct Description<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    baud: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    format: Option<String>,
    framing: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    listen: Option<String>,
    slaves: Vec<SlaveDescription<'a>>,
}

#[derive(Serialize)]
struct SlaveDescription<'a> {
    address: u8,
    faults: Vec<String>,
    name: &'a str,
}

fn as_json(
    server: &SlaveServer,
    Options { framing, line, .. }: Options,
    slaves: &BTreeMap<u8, Slave>,
) -> Result<String, Failure> {
    let is_serial = !matches!(server, SlaveServer::Socket { .. });
    let slaves = slaves.iter().map(|(address, slave)| SlaveDescription {
        address: *address,
        faults: faults::describe(&slave.faults, framing),
        name: &slave.name,
    });
    json(&Description {
        baud: is_serial.then_some(line.baud),
        device: is_serial.then(|| server.name()),
        format: is_serial.then(|| line.format.to_string()),
        framing: framing.keyword(),
        listen: (!is_serial).then(|| server.name()),
        slaves: slaves.collect(),
    })
}

fn interval(text: &str) -> Parsed<Duration> {
    parse::duration(parse::MILLISECOND..=parse::HOUR)(text)
}

fn batch(text: &str) -> Parsed<usize> {
    parse::number(1..=4096)(text)
}

fn wrong_baud(text: &str) -> Parsed<WrongSpeed> {
    let choices =
        [("silence", WrongSpeed::Silence), ("garbage", WrongSpeed::Garbage), ("answers", WrongSpeed::Answers)];
    keyword(&choices)(text)
}
