//! A file of slaves: `[slave.ADDRESS]`, each with its name, values and faults.

use std::collections::BTreeMap;
use std::path::Path;

use super::faults;
use crate::config::parse::{self, Parsed};
use crate::config::{Error, Table, closest, read_file};
use crate::sim::{self, Slave};

const KEYS: [&str; 6] = ["name", "coils", "discrete_inputs", "holding_registers", "input_registers", "swing"];

pub fn read(path: &Path) -> Result<BTreeMap<u8, Slave>, Error> {
    read_file(path, |root| {
        let header = "[slave.ADDRESS], such as [slave.1]";
        for key in root.keys().into_iter().filter(|key| *key != "slave") {
            root.reject(key, format!("unknown key; this file holds only tables {header}"));
        }
        let mut slaves = BTreeMap::new();
        let parent = root.table("slave", header);
        for (parent, key) in parent.iter().flat_map(|parent| parent.keys().into_iter().map(move |key| (parent, key))) {
            match parse::unit(key) {
                Err(_) => parent.reject(key, format!("this is not an address up to 255; write {header}")),
                Ok(address) if slaves.contains_key(&address) => {
                    parent.reject(key, format!("slave {address} is given twice; keep one"));
                }
                Ok(address) => slaves.extend(parent.table(key, header).map(|table| (address, slave(&table)))),
            }
        }
        if parent.is_none_or(|parent| parent.keys().is_empty()) && root.is_valid(&["slave"]) {
            root.reject("slave", "there is none; add [slave.1] with holding_registers = { 0 = [10, 20, 30] }");
        }
        slaves
    })
}

fn slave(table: &Table) -> Slave {
    let known = || KEYS.into_iter().chain(faults::NAMES);
    for key in table.keys().into_iter().filter(|key| known().all(|known| known != *key)) {
        let all = || format!("the keys here are {}", known().collect::<Vec<_>>().join(", "));
        let advice = closest(&key.to_lowercase(), known()).map_or_else(all, |meant| format!("did you mean {meant}?"));
        table.reject(key, format!("unknown key; {advice}"));
    }
    let set = |faults, name| table.get(name, |value| faults::with(&faults, name, value)).unwrap_or(faults);
    Slave {
        name: table.get("name", name).unwrap_or_default(),
        coils: values(table, "coils", bit),
        discrete_inputs: values(table, "discrete_inputs", bit),
        holding_registers: values(table, "holding_registers", register),
        input_registers: values(table, "input_registers", register),
        swing: table.get("swing", parse::number(0..=u16::MAX)).unwrap_or(0),
        faults: faults::NAMES.into_iter().fold(Default::default(), set),
    }
}

/// `7 = 1` is one value, `7 = [1, 2]` runs on from address 7, and `7-9 = 1` fills a range.
fn values(slave: &Table, name: &str, value: fn(&str) -> Parsed<u16>) -> sim::Table {
    let mut all = sim::Table::default();
    let Some(table) = slave.table(name, &format!("{name} = {{ 0 = [1, 0, 1] }}, with the first address as the key"))
    else {
        return all;
    };
    for key in table.keys() {
        let Some(given) = table.list(key, value) else { continue };
        if let Err(message) = add_block(&mut all, key, &given) {
            table.reject(key, message);
        }
    }
    all
}

fn add_block(all: &mut sim::Table, key: &str, given: &[u16]) -> Parsed<()> {
    let [range] = &parse::ranges(0..=u16::MAX.into())(key)?[..] else {
        return Err("give one address, or one range such as 10-19".into());
    };
    let size = match (range.clone().count(), given.len()) {
        (1, size) | (size, 1) => size,
        (size, count) if size == count => size,
        (size, count) => return Err(format!("{count} values do not fit {size} addresses; give one value, or {size}")),
    };
    let first = *range.start() as u16;
    let last =
        u16::try_from(usize::from(first) + size - 1).map_err(|_| "these values run past address 65535; start lower")?;
    let added = match given {
        [value] => all.fill(first..=last, *value),
        _ => (first..=last).zip(given).try_for_each(|(address, value)| all.fill(address..=address, *value)),
    };
    added.map_err(|address| format!("address {address} is given twice; keep one"))
}

fn name(text: &str) -> Parsed<String> {
    match text.len() {
        0..=Slave::LONGEST_NAME => parse::label(text),
        _ => Err(format!("this is too long for the slave's identity; give up to {} bytes", Slave::LONGEST_NAME)),
    }
}

fn bit(text: &str) -> Parsed<u16> {
    parse::boolean(text).map(u16::from).map_err(|_| format!("{text:?} is not 0, 1, false or true"))
}

/// A negative number is kept as its two's complement.
fn register(text: &str) -> Parsed<u16> {
    parse::number(i32::from(i16::MIN)..=u16::MAX.into())(text).map(|value| value as u16)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn from(text: &str) -> Result<BTreeMap<u8, Slave>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn values_are_given_singly_in_a_row_or_as_a_range() {
        let text =
            "[slave.7]\nholding_registers = { 0 = [1, -1], 5 = 0x10, 8-9 = 3 }\ncoils.2 = [true, 0]\ndelay = '5ms'";
        let slave = from(text).unwrap().remove(&7).unwrap();
        assert_eq!(slave.holding_registers, sim::Table::from_iter([(0, 1), (1, 0xFFFF), (5, 16), (8, 3), (9, 3)]));
        assert_eq!(
            (slave.coils, slave.faults.delay),
            (sim::Table::from_iter([(2, 1), (3, 0)]), Duration::from_millis(5))
        );
    }

    #[test]
    fn a_mistake_is_told_with_its_line_key_and_fix() {
        let cases = [
            ("holding_register = 1", "slave.1.holding_register: unknown key; did you mean holding_registers?"),
            ("coils = [1, 0]", "slave.1.coils: this must be a table, written coils = { 0 = [1, 0, 1] }"),
            ("coils.0 = 2", "slave.1.coils.0: \"2\" is not 0, 1"),
            ("coils = { 0 = [1, 1], 1 = 0 }", "slave.1.coils.1: address 1 is given twice"),
            ("coils.0-2 = [1, 0]", "slave.1.coils.0-2: 2 values do not fit 3 addresses"),
            ("coils.65535 = [1, 0]", "slave.1.coils.65535: these values run past address 65535"),
            ("input_registers.0 = 21.5", "slave.1.input_registers.0: \"21.5\" is not a whole number from -32768"),
            ("delay = 60", "slave.1.delay: 60 has no unit"),
            ("[slave.256]", "slave.256: this is not an address"),
            ("[bus.line1]", "bus: unknown key"),
        ];
        for (line, expected) in cases {
            let message = from(&format!("[slave.1]\n{line}")).unwrap_err();
            assert!(message.contains(&format!(":2: {expected}")), "{line}: {message}");
        }
        assert!(from("").unwrap_err().contains("add [slave.1]"));
    }
}
