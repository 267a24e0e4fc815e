//! An mbusd.conf, read as mbusd (github.com/3cky/mbusd) reads it.

mod command_line;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::Path;

use super::error::{Error, Mistakes};
use super::keys::closest;
use super::parse::{Parsed, keyword};
use super::sources::read_text;
use crate::protocol::{CharFormat, LineSettings, Parity};

const KEYS: &str = "device speed mode address port maxconn retries pause wait timeout replyonbroadcast enable_rs485 \
                    trx_control trx_sysfile loglevel logfile";
/// Further lines with an unknown key are only counted.
const MOST_UNKNOWN_SHOWN: usize = 20;

/// One mbusd process's settings, with its defaults filled in.
pub struct Instance {
    pub device: String,
    pub line: LineSettings,
    pub bind: SocketAddr,
    pub maxconn: u32,
    pub retries: u32,
    pub pause_ms: u32,
    pub wait_ms: u32,
    pub timeout_s: u32,
    pub reply_on_broadcast: bool,
    pub enable_rs485: bool,
    pub trx_control: TrxControl,
    pub trx_sysfile: Option<String>,
    pub loglevel: u32,
    pub logfile: Option<String>,
    /// Lines that do not do what they seem to.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrxControl {
    Adapter,
    Rts { inverted: bool },
    Sysfs { inverted: bool },
}

#[derive(Default)]
struct Reader<'a> {
    /// Each key's last value.
    values: BTreeMap<&'a str, Value>,
    mistakes: Mistakes,
    warnings: Vec<String>,
}

struct Value {
    /// A file and a line, or a flag.
    location: String,
    text: String,
}

pub fn read(path: &Path) -> Result<Instance, Error> {
    parse(path, &read_text(path, None)?)
}

/// An mbusd that runs with these flags after the `-c` of its file, if it has one.
pub fn read_with_flags(path: Option<&Path>, flags: &str) -> Result<Instance, Error> {
    let text = path.map(|path| read_text(path, None)).transpose()?;
    let mut reader = path.zip(text.as_deref()).map_or_else(Reader::default, |(path, text)| Reader::new(path, text));
    match command_line::assignments(flags) {
        Ok(assignments) => reader.values.extend(assignments.into_iter().map(|assignment| {
            (assignment.key, Value { location: format!("--flags -{}", assignment.flag), text: assignment.value })
        })),
        Err(message) => reader.mistakes.add("--flags", "", message),
    }
    instance(reader, None)
}

pub fn parse(path: &Path, text: &str) -> Result<Instance, Error> {
    instance(Reader::new(path, text), command_line::device_of_unit(path))
}

fn instance(mut file: Reader<'_>, device_of_unit: Option<String>) -> Result<Instance, Error> {
    let address = |text: &str| text.parse().map_err(|_| format!("{text:?} is not an IP address such as 0.0.0.0"));
    let address = file.get("address", address).unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    let controls = [
        ("addc", TrxControl::Adapter),
        ("rts", TrxControl::Rts { inverted: false }),
        ("rts_1", TrxControl::Rts { inverted: false }),
        ("rts_0", TrxControl::Rts { inverted: true }),
        ("sysfs_1", TrxControl::Sysfs { inverted: false }),
        ("sysfs_0", TrxControl::Sysfs { inverted: true }),
    ];
    let format = file.get("mode", mode).unwrap_or(CharFormat { parity: Parity::None, ..CharFormat::RTU });
    let instance = Instance {
        device: file.device(device_of_unit),
        line: LineSettings { baud: file.number("speed", 19200, 50..=4_000_000), format },
        bind: SocketAddr::new(address, file.number("port", 502, 1..=65_535) as u16),
        // mbusd's limit is 128 unless it was built with another.
        maxconn: file.number("maxconn", 32, 1..=65_535),
        retries: file.number("retries", 3, 0..=15),
        pause_ms: file.number("pause", 100, 1..=10_000),
        wait_ms: file.number("wait", 500, 1..=10_000),
        timeout_s: file.number("timeout", 60, 0..=1000),
        reply_on_broadcast: file.yes("replyonbroadcast"),
        enable_rs485: file.yes("enable_rs485"),
        trx_control: file.get("trx_control", keyword(&controls)).unwrap_or(TrxControl::Adapter),
        trx_sysfile: file.text("trx_sysfile"),
        loglevel: file.number("loglevel", 2, 0..=9),
        logfile: file.text("logfile"),
        warnings: file.warnings,
    };
    file.mistakes.check().map(|()| instance)
}

impl<'a> Reader<'a> {
    fn new(path: &Path, text: &'a str) -> Self {
        let mut file = Self::default();
        let mut unknown = 0;
        let lines = text.lines().map(str::trim).zip(1..);
        for (line, number) in lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')) {
            let location = format!("{}:{number}", path.display());
            let Some((key, value)) = line.split_once('=').map(|(key, value)| (key.trim(), value.trim())) else {
                let shown: String = line.chars().take(80).collect();
                file.mistakes.add(&location, "", format!("`{shown}` is neither KEY = VALUE nor a comment after #"));
                continue;
            };
            match closest(&key.to_lowercase(), KEYS.split(' ')) {
                Some(known) if known == key => {
                    file.values.insert(key, Value { location, text: value.into() });
                }
                Some(meant) => {
                    file.mistakes.add(&location, key, format!("mbusd has no such key; did you mean {meant}?"))
                }
                None => {
                    unknown += 1;
                    if unknown <= MOST_UNKNOWN_SHOWN {
                        file.warnings.push(format!("`{line}` is not carried over: mbusd has no such key."));
                    }
                }
            }
        }
        if unknown > MOST_UNKNOWN_SHOWN {
            file.warnings.push(format!("In all, {unknown} lines have a key that mbusd lacks. Is this an mbusd.conf?"));
        }
        if file.values.is_empty() {
            file.warnings.push("This file sets nothing, so all of these are mbusd's defaults.".into());
        }
        file
    }

    fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let Value { location, text } = self.values.get(key)?;
        parse(text).map_err(|message| self.mistakes.add(location, key, message)).ok()
    }

    fn text(&self, key: &str) -> Option<String> {
        self.values.get(key).map(|value| value.text.clone()).filter(|text| !text.is_empty())
    }

    fn number(&mut self, key: &str, default: u32, range: RangeInclusive<u32>) -> u32 {
        let read = |text: &str| {
            // Of all the numbers, mbusd checks only the speed for what follows the digits.
            let number = c_number(text).filter(|(_, rest)| key != "speed" || rest.is_empty());
            let number = number.filter(|(number, _)| range.contains(number)).map(|(number, _)| number);
            number.ok_or_else(|| format!("{text:?} is not a whole number from {} to {}", range.start(), range.end()))
        };
        let Some((number, text)) = self.get(key, read).zip(self.text(key)) else { return default };
        let written = text.split('#').next().unwrap_or_default().trim();
        if written != number.to_string() && written.to_lowercase() != format!("{number:#x}") {
            self.warnings.push(format!("mbusd reads `{key} = {text}` as {number}, so that is what is carried over."));
        }
        number
    }

    fn yes(&mut self, key: &str) -> bool {
        let Some(text) = self.text(key) else { return false };
        let word = text.to_ascii_lowercase();
        if !matches!(word.as_str(), "y" | "yes" | "n" | "no" | "false" | "off" | "0") {
            self.warnings.push(format!("mbusd reads `{key} = {text}` as no, since only y and yes are true to it."));
        }
        matches!(word.as_str(), "y" | "yes")
    }

    /// mbusd's systemd unit runs mbusd-serial0.conf on /dev/serial0, whatever the file says.
    fn device(&mut self, of_unit: Option<String>) -> String {
        let stated = self.get("device", |text| match text.is_empty() || text.contains(['#', '"', '\'', '\u{fffd}']) {
            true => Err(format!("{text:?} is not a path such as /dev/ttyUSB0, in UTF-8 with no quotes or comment")),
            false => super::parse::device(text).map(|_| text.to_owned()),
        });
        let Some(device) = of_unit.filter(|device| super::parse::device(device).is_ok()) else {
            return stated.unwrap_or_else(|| "/dev/ttyS0".into());
        };
        if stated.as_ref() != Some(&device) {
            self.warnings.push(format!(
                "Check device: mbusd's systemd unit runs a file of this name on {device}, so that is carried over. \
                 Without that unit, mbusd uses {}.",
                stated.as_deref().unwrap_or("/dev/ttyS0")
            ));
        }
        device
    }
}

fn mode(text: &str) -> Parsed<CharFormat> {
    let format = text.parse::<CharFormat>().ok().filter(|format| format.data_bits == 8);
    format.ok_or_else(|| format!("{text:?} is not 8 data bits, a parity (N, E or O) and 1 or 2 stop bits, such as 8N1"))
}

/// A number as C's `strtoul` reads it with base 0 (hex after `0x`, octal after `0`), and what follows it.
fn c_number(text: &str) -> Option<(u32, &str)> {
    let text = text.strip_prefix('+').unwrap_or(text);
    let (radix, digits) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (16, &text[2..]),
        [b'0', ..] => (8, text),
        _ => (10, text),
    };
    let (digits, rest) = digits.split_at(digits.find(|c: char| !c.is_digit(radix)).unwrap_or(digits.len()));
    Some((u32::from_str_radix(digits, radix).ok()?, rest))
}
