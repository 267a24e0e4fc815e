//! The names of the faults, which are the same after `--fault` and in a file.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use crate::config::closest;
use crate::config::parse::{self, MINUTE, Parsed};
use crate::observe::text::Millis;
use crate::protocol::Framing;
use crate::sim::{Faults, Slave};

pub const NAMES: [&str; 16] = [
    "dead",
    "delay",
    "late_every",
    "late_by",
    "drop_every",
    "damage_every",
    "noise_every",
    "pause",
    "swapped_crc",
    "ascii_bracket",
    "answers_from",
    "constant_id",
    "id_offset",
    "length_offset",
    "exception_length_offset",
    "leaked_crc",
];

/// Past the gateway's default `timeout`, and within its `late_window`.
const LATE_BY: Duration = Duration::from_millis(700);

/// One `--fault`.
#[derive(Clone, Debug)]
pub struct FaultFlag {
    address: Option<u8>,
    name: String,
    value: String,
}

impl FromStr for FaultFlag {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let (address, fault) = match text.split_once(':') {
            Some((address, fault)) => (Some(parse::number(0..=u8::MAX)(address.trim())?), fault),
            None => (None, text),
        };
        let (name, value) = fault.split_once('=').unwrap_or((fault, ""));
        let name = name.trim().to_ascii_lowercase().replace('-', "_");
        let value = match value.trim() {
            "" if matches!(name.as_str(), "dead" | "swapped_crc" | "ascii_bracket" | "leaked_crc") => "true",
            "" if NAMES.contains(&name.as_str()) => {
                let example = match name.as_str() {
                    "delay" | "late_by" | "pause" => "60ms",
                    _ if name.ends_with("_offset") => "1",
                    _ => "5",
                };
                return Err(format!("{name} needs a value, as in {name}={example}"));
            }
            value => value,
        };
        with(&Faults::default(), &name, value)?;
        Ok(Self { address, name, value: value.to_owned() })
    }
}

impl FaultFlag {
    pub fn apply(&self, slaves: &mut BTreeMap<u8, Slave>) -> Parsed<()> {
        if let Some(address) = self.address.filter(|address| !slaves.contains_key(address)) {
            let addresses: Vec<String> = slaves.keys().map(u8::to_string).collect();
            return Err(format!("--fault: there is no slave {address}; choose among {}", addresses.join(", ")));
        }
        for (_, slave) in slaves.iter_mut().filter(|(address, _)| self.address.is_none_or(|ours| ours == **address)) {
            slave.faults = with(&slave.faults, &self.name, &self.value)?;
        }
        Ok(())
    }
}

/// These faults, with one of them set.
pub fn with(faults: &Faults, name: &str, value: &str) -> Parsed<Faults> {
    let (every, duration) = (parse::number(0..=1_000_000), parse::duration(Duration::ZERO..=MINUTE));
    let offset = parse::number(i16::MIN..=i16::MAX);
    let mut faults = faults.clone();
    match name {
        "dead" => faults.dead = parse::boolean(value)?,
        "delay" => faults.delay = duration(value)?,
        "late_every" => faults.late_every = every(value)?,
        "late_by" => faults.late_by = duration(value)?,
        "drop_every" => faults.drop_every = every(value)?,
        "damage_every" => faults.damage_every = every(value)?,
        "noise_every" => faults.noise_every = every(value)?,
        "pause" => faults.pause = duration(value)?,
        "swapped_crc" => faults.swapped_crc = parse::boolean(value)?,
        "ascii_bracket" => faults.ascii_bracket = parse::boolean(value)?,
        "answers_from" => faults.answers_from = Some(parse::number(0..=u8::MAX)(value)?),
        "constant_id" => faults.constant_id = Some(parse::number(0..=u16::MAX)(value)?),
        "id_offset" => faults.id_offset = offset(value)?,
        "length_offset" => faults.length_offset = offset(value)?,
        "exception_length_offset" => faults.exception_length_offset = offset(value)?,
        "leaked_crc" => faults.leaked_crc = parse::boolean(value)?,
        _ => {
            let advice = closest(name, NAMES).map(|meant| format!("did you mean {meant}?"));
            return Err(format!("unknown fault; {}", advice.unwrap_or(format!("there are {}", NAMES.join(", ")))));
        }
    }
    if name == "late_every" && faults.late_by.is_zero() {
        faults.late_by = LATE_BY;
    }
    Ok(faults)
}

/// The faults that take effect, as `--fault` would take them. MBAP has neither a checksum nor noise.
pub fn describe(faults: &Faults, framing: Framing) -> Vec<String> {
    let every = |name, count: u32| (count > 0).then(|| format!("{name}={count}"));
    let time = |name, duration: Duration| (!duration.is_zero()).then(|| format!("{name}={}", Millis(duration)));
    let described = [
        faults.dead.then(|| "dead".to_owned()),
        time("delay", faults.delay),
        every("late_every", faults.late_every),
        time("late_by", faults.late_by).filter(|_| faults.late_every > 0),
        every("drop_every", faults.drop_every),
        every("damage_every", faults.damage_every).filter(|_| framing != Framing::Mbap),
        every("noise_every", faults.noise_every).filter(|_| framing != Framing::Mbap),
        time("pause", faults.pause),
        (faults.swapped_crc && framing == Framing::Rtu).then(|| "swapped_crc".to_owned()),
        (faults.ascii_bracket && framing == Framing::Ascii).then(|| "ascii_bracket".to_owned()),
        faults.answers_from.map(|address| format!("answers_from={address}")),
    ];
    let offset = |name, offset: i16| (offset != 0).then(|| format!("{name}={offset}"));
    let of_mbap = [
        faults.constant_id.map(|id| format!("constant_id={id}")),
        offset("id_offset", faults.id_offset),
        offset("length_offset", faults.length_offset),
        offset("exception_length_offset", faults.exception_length_offset),
        faults.leaked_crc.then(|| "leaked_crc".to_owned()),
    ];
    described.into_iter().chain(of_mbap.into_iter().filter(|_| framing == Framing::Mbap)).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::demo;

    #[test]
    fn each_fault_is_described_as_it_was_given() {
        let given = "dead delay=1ms late_every=2 late_by=3s drop_every=4 damage_every=5 noise_every=6 pause=7ms \
                     swapped_crc answers_from=8";
        let mut slaves = demo::slaves();
        given.split(' ').for_each(|fault| fault.parse::<FaultFlag>().unwrap().apply(&mut slaves).unwrap());
        assert!(slaves.values().all(|slave| describe(&slave.faults, Framing::Rtu).join(" ") == given));
    }

    #[test]
    fn the_faults_of_modbus_tcp_are_described_only_there() {
        let given = "constant_id=0 id_offset=1 length_offset=-2 exception_length_offset=3 leaked_crc";
        let mut slaves = BTreeMap::from([(1, Slave::default())]);
        given.split(' ').for_each(|fault| fault.parse::<FaultFlag>().unwrap().apply(&mut slaves).unwrap());
        let described = [Framing::Mbap, Framing::Rtu].map(|framing| describe(&slaves[&1].faults, framing).join(" "));
        assert_eq!(described, [given, ""]);
    }

    #[test]
    fn a_fault_with_an_address_is_for_that_slave_alone() {
        let mut slaves = demo::slaves();
        "1:Late-Every=2".parse::<FaultFlag>().unwrap().apply(&mut slaves).unwrap();
        assert_eq!(slaves[&1].faults, Faults { late_every: 2, late_by: LATE_BY, ..Faults::default() });
        assert_eq!(slaves[&5].faults, Faults::default());
    }

    #[test]
    fn a_mistake_comes_with_its_fix() {
        let cases =
            [("delay", "delay=60ms"), ("delay=60", "\"60ms\""), ("drop=5", "drop_every?"), ("x:dead", "0 to 255")];
        for (fault, fix) in cases {
            let message = fault.parse::<FaultFlag>().unwrap_err();
            assert!(message.contains(fix), "{fault}: {message}");
        }
    }
}
