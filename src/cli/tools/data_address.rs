//! A table and an address in it (Application 4.3 and 4.4).

use std::fmt;

use serde::Serialize;

use crate::cli::Failure;
use crate::config::parse::{Parsed, integer};
use crate::protocol::function::code;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DataTable {
    Coil,
    Discrete,
    Input,
    Holding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct DataAddress {
    pub table: DataTable,
    /// As on the wire: from 0.
    pub address: u16,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Place (addresses count from 0, in decimal or as 0x1F)")]
#[group(id = "place", multiple = false)]
pub struct DataAddressFlags {
    /// A holding register
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    holding: Option<u16>,
    /// An input register, which is read-only
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    input: Option<u16>,
    /// A coil
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    coil: Option<u16>,
    /// A discrete input, which is read-only
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    discrete: Option<u16>,
    /// A manual's number of five or six digits, counted from 1: 00001 is coil 0, 10001 discrete input 0, 30001 input
    /// register 0, and 40001 or 400001 holding register 0
    #[arg(long, value_name = "40001", value_parser = reference)]
    reference: Option<DataAddress>,
}

impl DataAddressFlags {
    pub fn given(&self) -> Option<DataAddress> {
        let addresses = [
            (DataTable::Holding, self.holding),
            (DataTable::Input, self.input),
            (DataTable::Coil, self.coil),
            (DataTable::Discrete, self.discrete),
        ];
        addresses
            .into_iter()
            .find_map(|(table, address)| Some(DataAddress { table, address: address? }))
            .or(self.reference)
    }

    pub fn required(&self) -> Result<DataAddress, Failure> {
        let missing = "say where, with --holding, --input, --coil or --discrete and an address, or --reference 40001";
        self.given().ok_or_else(|| Failure::usage(missing))
    }
}

impl DataTable {
    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }

    /// The most bits or registers that one request can read (Application 6.1 to 6.4).
    pub fn most_read(self) -> usize {
        if self.holds_bits() { 2000 } else { 125 }
    }

    /// The first digit of its references.
    fn digit(self) -> char {
        match self {
            Self::Coil => '0',
            Self::Discrete => '1',
            Self::Input => '3',
            Self::Holding => '4',
        }
    }
}

impl DataAddress {
    /// The address `offset` further on, which [`DataAddress::check_span`] has shown to exist.
    pub fn plus(self, offset: usize) -> Self {
        Self { address: self.address + offset as u16, ..self }
    }

    pub fn check_span(self, size: usize) -> Result<(), Failure> {
        match usize::from(self.address) + size {
            0..=0x1_0000 => Ok(()),
            _ => Err(Failure::Usage(format!("{size} addresses from {self} run past the last, 65535"))),
        }
    }

    pub fn read_request(self, quantity: u16) -> Vec<u8> {
        let function = match self.table {
            DataTable::Coil => code::READ_COILS,
            DataTable::Discrete => code::READ_DISCRETE_INPUTS,
            DataTable::Holding => code::READ_HOLDING_REGISTERS,
            DataTable::Input => code::READ_INPUT_REGISTERS,
        };
        [&[function], &self.address.to_be_bytes()[..], &quantity.to_be_bytes()].concat()
    }

    pub fn reference(self) -> String {
        format!("{}{:04}", self.table.digit(), u32::from(self.address) + 1)
    }
}

impl fmt::Display for DataTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Coil => "coil",
            Self::Discrete => "discrete input",
            Self::Input => "input register",
            Self::Holding => "holding register",
        })
    }
}

impl fmt::Display for DataAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.table, self.address)
    }
}

fn address(text: &str) -> Parsed<u16> {
    integer(text).and_then(|number| number.try_into().ok()).ok_or_else(|| {
        format!("{text:?} is not an address from 0 to 65535; for a number such as 400001, use --reference")
    })
}

fn reference(text: &str) -> Parsed<DataAddress> {
    let start = || {
        let tables = [DataTable::Coil, DataTable::Discrete, DataTable::Input, DataTable::Holding];
        let table = tables.into_iter().find(|table| text.starts_with(table.digit()))?;
        let is_well_formed = (5..=6).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_digit());
        let number: u32 = text[1..].parse().ok().filter(|_| is_well_formed)?;
        Some(DataAddress { table, address: number.checked_sub(1)?.try_into().ok()? })
    };
    start().ok_or_else(|| {
        format!(
            "{text:?} is not a reference: 0, 1, 3 or 4 for the table, then four or five digits that count from 1, as \
             in 40001. For a plain address, use --holding, --input, --coil or --discrete"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_count_from_one_in_five_or_six_digits() {
        for (text, table, address) in [
            ("00001", DataTable::Coil, 0),
            ("10010", DataTable::Discrete, 9),
            ("39999", DataTable::Input, 9998),
            ("40001", DataTable::Holding, 0),
            ("410000", DataTable::Holding, 9999),
            ("465536", DataTable::Holding, 65535),
        ] {
            assert_eq!(reference(text), Ok(DataAddress { table, address }));
            assert_eq!(DataAddress { table, address }.reference(), text);
        }
        assert_eq!(reference("400001"), reference("40001"));
    }

    #[test]
    fn what_is_no_reference_is_refused() {
        for text in ["", "1", "4001", "40000", "20001", "50001", "465537", "4000001", "4+001", "4x0001", "é0001"] {
            assert!(reference(text).is_err(), "{text}");
        }
    }
}
