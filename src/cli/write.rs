//! `modgate write`: coils or holding registers, in one request that is sent once.

use serde::Serialize;

use super::output::{json, print};
use super::tools::{
    DataAddress, DataTable, Encoding, RequestError, Requester, ValueFlags, ValueType, pack_bits, unless_interrupted,
};
use super::{Failure, block_on};
use crate::config::parse;
use crate::protocol::function::code;

/// The most that one request can write (Application 6.11 and 6.12).
const MOST_COILS: usize = 1968;
const MOST_REGISTERS: usize = 123;

const EXAMPLES: &str = "\
Examples:
  modgate write --connect 127.0.0.1:5020 --unit 1 --holding 10 1234
  modgate write --device /dev/ttyUSB0 --baud 9600 --format 8N1 --unit 7 --coil 0 on off on
  modgate write --connect 10.0.0.2:502 --unit 3 --reference 40101 --type f32 --word-order low-first -21.5
  modgate write --connect 10.0.0.2:502 --unit 3 --holding 0x100 --type text --count 8 \"Pump 2\"";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// For that address and those after it: numbers, one text, or for coils 1, 0, on or off
    #[arg(value_name = "VALUE", required = true, allow_negative_numbers = true)]
    values: Vec<String>,
    /// The unit id; on a serial line, the slave's address. 0 is a broadcast to every slave
    #[arg(long, value_name = "N", value_parser = parse::unit)]
    unit: u8,
    /// For text: fill this many registers, with zeros after its end
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    count: Option<u16>,
    /// Use function 15 or 16 even for one coil or register, as some slaves demand
    #[arg(long)]
    multiple: bool,
    /// Print an object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: ValueFlags,
}

#[derive(Serialize)]
struct WriteReport<'a> {
    unit: u8,
    #[serde(flatten)]
    start: DataAddress,
    raw: &'a [u16],
    acknowledged: bool,
    #[serde(flatten)]
    error: Option<&'a RequestError>,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (start, encoding, settings) = args.flags.check()?;
    let unit = args.unit;
    let raw = encode(args, start, encoding)?;
    let request = request(start, &raw, args.multiple);
    let (result, late_reply_note) = block_on(async {
        let mut requester = Requester::open(args.flags.connection.endpoint()?, settings).await?;
        let result = unless_interrupted(requester.exchange(unit, &request)).await?;
        let result = result.unwrap_or_else(|| Err(RequestError::unanswered(&request, "interrupted")));
        Ok((result, unless_interrupted(requester.close()).await?.flatten()))
    })?;
    let (acknowledged, error) = (matches!(result, Ok(Some(_))), result.as_ref().err());
    let what = match raw.len() {
        1 => start.to_string(),
        size => format!("{}s {} to {}", start.table, start.address, start.plus(size - 1).address),
    };
    print(&match &result {
        _ if args.json => json(&WriteReport { unit, start, raw: &raw, acknowledged, error })?,
        Ok(Some(_)) => format!("Wrote {what} of unit {unit}.\n"),
        Ok(None) => format!("Sent {what} as a broadcast, which nobody acknowledges.\n"),
        Err(_) => String::new(),
    })?;
    match result {
        Ok(_) => Ok(()),
        Err(error) => Err(error.into_failure(late_reply_note)),
    }
}

/// Every value is checked here, before anything is opened.
fn encode(args: &Args, start: DataAddress, encoding: Encoding) -> Result<Vec<u16>, Failure> {
    let most = match start.table {
        DataTable::Coil => MOST_COILS,
        DataTable::Holding => MOST_REGISTERS,
        _ => {
            return Err(Failure::Usage(format!(
                "{start} is read-only; only coils and holding registers can be written"
            )));
        }
    };
    match encoding.kind() {
        ValueType::Text if args.values.len() > 1 => {
            return Err(Failure::usage("give one text, in quotes if it has spaces"));
        }
        ValueType::Text => {}
        _ if args.count.is_some() => return Err(Failure::usage("--count is for --type text; give each value itself")),
        _ => {}
    }
    let values = args.values.iter().map(|value| encoding.encode(value, args.count.map(usize::from)));
    let raw = values.collect::<Result<Vec<_>, _>>().map_err(Failure::Usage)?.concat();
    if raw.len() > most {
        let (size, table) = (raw.len(), start.table);
        return Err(Failure::Usage(format!("these are {size} {table}s, and one write holds {most}; split them")));
    }
    start.check_span(raw.len())?;
    Ok(raw)
}

fn request(start: DataAddress, raw: &[u16], multiple: bool) -> Vec<u8> {
    let head = |function: u8, word: u16| [&[function], &start.address.to_be_bytes()[..], &word.to_be_bytes()].concat();
    let (function, data) = match (start.table.holds_bits(), raw) {
        (true, [state]) if !multiple => return head(code::WRITE_SINGLE_COIL, state * 0xFF00),
        (false, [value]) if !multiple => return head(code::WRITE_SINGLE_REGISTER, *value),
        (true, _) => (code::WRITE_MULTIPLE_COILS, pack_bits(&raw.iter().map(|state| *state != 0).collect::<Vec<_>>())),
        (false, _) => (code::WRITE_MULTIPLE_REGISTERS, raw.iter().flat_map(|value| value.to_be_bytes()).collect()),
    };
    [head(function, raw.len() as u16), vec![data.len() as u8], data].concat()
}
