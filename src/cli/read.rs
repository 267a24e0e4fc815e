//! `modgate read`: coils, inputs or registers, once or again and again.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use tokio::time::{MissedTickBehavior, interval};

use super::output::{columns, json, print};
use super::tools::{
    DataAddress, Encoding, RequestError, Requester, Target, Value, ValueFlags, ValueType, unless_interrupted,
};
use super::{Failure, block_on};
use crate::config::parse::{self, HOUR, MILLISECOND};
use crate::protocol::{Framing, Unit, pdu};

const EXAMPLES: &str = "\
Examples:
  modgate read 127.0.0.1:5020 --unit 1 --holding 0 --count 4
  modgate read --device /dev/ttyUSB0 --baud 9600 --format 8N1 --unit 7 --coil 0 --count 16
  modgate read --connect 10.0.0.2:502 --unit 3 --reference 30013 --type f32 --word-order low-first
  modgate read --connect 10.0.0.2:502 --unit 3 --holding 0x100 --type text --count 8
  modgate read --connect 10.0.0.2:502 --unit 3 --input 0 --interval 1s --json";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The same as --connect, or for a path as --device
    #[arg(value_name = "HOST:PORT", group = "way")]
    target: Option<Target>,
    /// The unit id; on a serial line, the slave's address
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = parse::unit)]
    unit: u8,
    /// How many values; for text, how many registers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=65536))]
    count: u32,
    /// Read again this often, until Ctrl-C
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| parse::duration(MILLISECOND..=24 * HOUR)(text))]
    interval: Option<Duration>,
    /// Stop after this many polls
    #[arg(long, value_name = "N", requires = "interval", value_parser = clap::value_parser!(u64).range(1..))]
    polls: Option<u64>,
    /// Print one object for each poll, on a line of its own
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: ValueFlags,
}

impl Args {
    pub fn with_target(mut self) -> Self {
        self.flags.connection.set_target(self.target.take());
        self
    }
}

struct ReadPlan {
    unit: u8,
    start: DataAddress,
    encoding: Encoding,
    /// How many bits or registers are read in all.
    size: usize,
    /// How many of them make one value.
    value_size: usize,
}

#[derive(Serialize)]
struct Reading {
    time: String,
    unit: u8,
    #[serde(flatten)]
    start: DataAddress,
    #[serde(rename = "type")]
    kind: ValueType,
    #[serde(flatten)]
    result: ReadResult,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ReadResult {
    Read { values: Vec<Value>, raw: Vec<u16> },
    Failed(RequestError),
}

#[derive(Default)]
struct PollCounts {
    polls: u64,
    failed: u64,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (start, encoding, settings) = args.flags.check()?;
    let size = args.count as usize * encoding.kind().size();
    start.check_span(size)?;
    if Unit(args.unit) == Unit::BROADCAST && settings.framing != Framing::Mbap {
        return Err(Failure::usage("unit 0 is the broadcast address, which no slave answers; give --unit 1 or above"));
    }
    let value_size = if encoding.kind() == ValueType::Text { size } else { encoding.kind().size() };
    let plan = ReadPlan { unit: args.unit, start, encoding, size, value_size };
    block_on(async {
        let requester = Requester::open(args.flags.connection.endpoint()?, settings).await?;
        match args.interval {
            Some(period) => repeatedly(requester, &plan, period, args).await,
            None => once(requester, &plan, args.json).await,
        }
    })
}

async fn once(mut requester: Requester, plan: &ReadPlan, as_json: bool) -> Result<(), Failure> {
    let reading = unless_interrupted(plan.read(&mut requester)).await?;
    let late_reply_note = unless_interrupted(requester.close()).await?.flatten();
    let reading = reading.ok_or_else(|| Failure::runtime("interrupted"))?;
    if as_json {
        print(&json(&reading)?)?;
    }
    match reading.result {
        ReadResult::Failed(error) => Err(error.into_failure(late_reply_note)),
        ReadResult::Read { .. } if as_json => Ok(()),
        ReadResult::Read { values, raw } => print(&plan.table(&values, &raw)),
    }
}

async fn repeatedly(mut requester: Requester, plan: &ReadPlan, period: Duration, args: &Args) -> Result<(), Failure> {
    let mut counts = PollCounts::default();
    let ended = unless_interrupted(poll(&mut requester, plan, period, args, &mut counts)).await?;
    unless_interrupted(requester.close()).await?;
    ended.transpose()?;
    match counts {
        PollCounts { failed: 0, .. } => Ok(()),
        PollCounts { polls, failed } => Err(Failure::Runtime(format!("{failed} of {polls} polls failed"))),
    }
}

async fn poll(
    requester: &mut Requester,
    plan: &ReadPlan,
    period: Duration,
    args: &Args,
    counts: &mut PollCounts,
) -> Result<(), Failure> {
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while args.polls.is_none_or(|polls| counts.polls < polls) {
        ticks.tick().await;
        let reading = plan.read(requester).await;
        counts.polls += 1;
        counts.failed += u64::from(matches!(reading.result, ReadResult::Failed(_)));
        let written = match &reading.result {
            _ if args.json => io::stdout().write_all(json(&reading)?.as_bytes()),
            ReadResult::Failed(error) => writeln!(io::stderr(), "{}  {}", reading.time, error.message),
            ReadResult::Read { values, .. } => {
                let values: String = values.iter().map(|value| format!("  {value}")).collect();
                writeln!(io::stdout(), "{}{values}", reading.time)
            }
        };
        match written {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.map_err(|error| Failure::Runtime(format!("cannot write a reading: {error}")))?,
        }
    }
    Ok(())
}

impl ReadPlan {
    async fn read(&self, requester: &mut Requester) -> Reading {
        let result = self.fetch(requester).await.map_or_else(ReadResult::Failed, |raw| ReadResult::Read {
            values: raw.chunks(self.value_size).map(|registers| self.encoding.decode(registers)).collect(),
            raw,
        });
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        Reading { time, unit: self.unit, start: self.start, kind: self.encoding.kind(), result }
    }

    /// A long read is split between two numbers, never within one, whose halves could then be of different ages.
    async fn fetch(&self, requester: &mut Requester) -> Result<Vec<u16>, RequestError> {
        let most = self.start.table.most_read() / self.encoding.kind().size() * self.encoding.kind().size();
        let mut raw = Vec::with_capacity(self.size);
        for offset in (0..self.size).step_by(most) {
            let quantity = most.min(self.size - offset);
            let reply = requester.exchange(self.unit, &self.start.plus(offset).read_request(quantity as u16)).await?;
            let data = reply.as_deref().and_then(|reply| reply.get(2..)).unwrap_or_default();
            raw.extend((0..quantity).filter_map(|index| match self.start.table.holds_bits() {
                true => data.get(index / 8).map(|byte| u16::from(byte >> (index % 8) & 1)),
                false => pdu::word(data, 2 * index),
            }));
        }
        Ok(raw)
    }

    fn table(&self, values: &[Value], raw: &[u16]) -> String {
        let width = if self.start.table.holds_bits() { 3 } else { 4 };
        let header =
            vec![self.start.table.to_string(), "reference".into(), self.encoding.kind().to_string(), "hex".into()];
        let rows = values.iter().zip(raw.chunks(self.value_size)).enumerate().map(|(index, (value, registers))| {
            let start = self.start.plus(index * self.value_size);
            let hex = registers.iter().map(|register| format!("{register:04x} ")).collect();
            vec![start.address.to_string(), start.reference(), value.to_string(), hex]
        });
        columns(&std::iter::once(header).chain(rows).map(|row| row[..width].to_vec()).collect::<Vec<_>>())
    }
}
