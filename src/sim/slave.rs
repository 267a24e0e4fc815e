//! One simulated device: its four tables, and the functions that read and write them (Application 6).

use std::ops::RangeInclusive;
use std::time::Duration;

use super::faults::Faults;
use super::table::Table;
use crate::protocol::function::{DEVICE_IDENTIFICATION, code};
use crate::protocol::pdu::ExceptionCode::{self, IllegalDataAddress, IllegalDataValue, IllegalFunction};
use crate::protocol::pdu::{self, word};

const MAX_BITS_READ: u16 = 2000;
const MAX_REGISTERS_READ: u16 = 125;
const MAX_COILS_WRITTEN: u16 = 1968;
const MAX_REGISTERS_WRITTEN: u16 = 123;
const MAX_REGISTERS_WRITTEN_WITH_READ: u16 = 121;
/// The run indicator in the reply to Report Server ID.
const RUNNING: u8 = 0xFF;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slave {
    /// Its product code in FC43/14 and its text in FC17.
    pub name: String,
    pub coils: Table,
    pub discrete_inputs: Table,
    pub holding_registers: Table,
    pub input_registers: Table,
    /// Input registers rise by this much and fall back once a minute, as measurements would.
    pub swing: u16,
    pub faults: Faults,
}

type Reply = Result<Vec<u8>, ExceptionCode>;

impl Slave {
    /// In bytes. A longer name is cut, so that the identity fits one reply.
    pub const LONGEST_NAME: usize = 64;

    /// A slave with `size` addresses in each table, whose registers differ from other slaves' and from each other.
    pub fn filled(address: u8, name: &str, size: u16) -> Self {
        let table = |value: &dyn Fn(u16) -> u16| (0..size).map(|at| (at, value(at))).collect();
        Self {
            name: name.to_owned(),
            coils: table(&|at| u16::from(at % 2 == 0)),
            discrete_inputs: table(&|at| u16::from(at % 3 == 0)),
            holding_registers: table(&|at| (u16::from(address) * 100).wrapping_add(at)),
            input_registers: table(&|at| (u16::from(address) * 200).wrapping_add(at)),
            ..Self::default()
        }
    }

    /// Runs a request, `uptime` after the plant began, and gives the reply or the exception.
    pub fn run(&mut self, address: u8, request: &[u8], uptime: Duration) -> Vec<u8> {
        self.try_run(address, request, uptime).unwrap_or_else(|code| pdu::exception(request, code).to_vec())
    }

    fn try_run(&mut self, address: u8, request: &[u8], uptime: Duration) -> Reply {
        match *request {
            [code::READ_COILS, ..] => read_bits(&self.coils, checked(request)?),
            [code::READ_DISCRETE_INPUTS, ..] => read_bits(&self.discrete_inputs, checked(request)?),
            [code::READ_HOLDING_REGISTERS, ..] => read_registers(&self.holding_registers, checked(request)?, 0),
            [code::READ_INPUT_REGISTERS, ..] => {
                read_registers(&self.input_registers, checked(request)?, self.rise(uptime))
            }
            [code::WRITE_SINGLE_COIL, ..] => self.write_coil(checked(request)?),
            [code::WRITE_SINGLE_REGISTER, ..] => self.write_register(checked(request)?),
            [code::WRITE_MULTIPLE_COILS, ..] => self.write_coils(checked(request)?),
            [code::WRITE_MULTIPLE_REGISTERS, ..] => self.write_registers(checked(request)?),
            [code::REPORT_SERVER_ID, ..] => {
                checked(request)?;
                Ok(with_byte_count(code::REPORT_SERVER_ID, &[&[address, RUNNING], self.short_name()].concat()))
            }
            [code::MASK_WRITE_REGISTER, ..] => self.mask_register(checked(request)?),
            [code::READ_WRITE_MULTIPLE_REGISTERS, ..] => self.write_and_read_registers(checked(request)?),
            [code::ENCAPSULATED_INTERFACE, DEVICE_IDENTIFICATION, ..] => match *checked(request)? {
                [_, _, access, object] => self.identify(access, object),
                _ => Err(IllegalFunction),
            },
            _ => Err(IllegalFunction),
        }
    }

    fn write_coil(&mut self, request: &[u8]) -> Reply {
        let coil = field(request, 1)?;
        let state = match field(request, 3)? {
            0x0000 => 0,
            0xFF00 => 1,
            _ => return Err(IllegalDataValue),
        };
        write(&mut self.coils, coil..=coil, [state])?;
        Ok(request.to_vec())
    }

    fn write_register(&mut self, request: &[u8]) -> Reply {
        let register = field(request, 1)?;
        write(&mut self.holding_registers, register..=register, [field(request, 3)?])?;
        Ok(request.to_vec())
    }

    fn write_coils(&mut self, request: &[u8]) -> Reply {
        let states = request[6..].iter().flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1)));
        write(&mut self.coils, span(request, 1, MAX_COILS_WRITTEN)?, states)?;
        Ok(request[..5].to_vec())
    }

    fn write_registers(&mut self, request: &[u8]) -> Reply {
        write(&mut self.holding_registers, span(request, 1, MAX_REGISTERS_WRITTEN)?, words(request, 6))?;
        Ok(request[..5].to_vec())
    }

    fn mask_register(&mut self, request: &[u8]) -> Reply {
        let (and_mask, or_mask) = (field(request, 3)?, field(request, 5)?);
        let register = field(request, 1)?;
        let value = self.holding_registers.get(register).ok_or(IllegalDataAddress)?;
        self.holding_registers.insert(register, (value & and_mask) | (or_mask & !and_mask));
        Ok(request.to_vec())
    }

    fn write_and_read_registers(&mut self, request: &[u8]) -> Reply {
        let asked = span(request, 1, MAX_REGISTERS_READ)?;
        let written = span(request, 5, MAX_REGISTERS_WRITTEN_WITH_READ)?;
        // The write comes first, but not if the read is going to fail.
        read(&self.holding_registers, asked)?;
        write(&mut self.holding_registers, written, words(request, 10))?;
        read_registers(&self.holding_registers, request, 0)
    }

    /// The three basic objects, as a stream or one by one (Application 6.21).
    fn identify(&self, access: u8, first: u8) -> Reply {
        const BASIC_AND_INDIVIDUAL: u8 = 0x81;
        let objects = [b"modgate", self.short_name(), env!("CARGO_PKG_VERSION").as_bytes()];
        let ids = match (access, first) {
            (1..=3, 0..=2) => first..3,
            (1..=3, _) => 0..3,
            (4, 0..=2) => first..first + 1,
            (4, _) => return Err(IllegalDataAddress),
            _ => return Err(IllegalDataValue),
        };
        let mut reply = vec![
            code::ENCAPSULATED_INTERFACE,
            DEVICE_IDENTIFICATION,
            access,
            BASIC_AND_INDIVIDUAL,
            0,
            0,
            ids.len() as u8,
        ];
        reply.extend(ids.flat_map(|id| with_byte_count(id, objects[usize::from(id)])));
        Ok(reply)
    }

    fn short_name(&self) -> &[u8] {
        &self.name.as_bytes()[..self.name.len().min(Self::LONGEST_NAME)]
    }

    fn rise(&self, uptime: Duration) -> u16 {
        let second = uptime.as_secs() % 60;
        (u64::from(self.swing) * second.min(60 - second) / 30) as u16
    }
}

/// The request, if it has the length that its function and its counts call for.
fn checked(request: &[u8]) -> Result<&[u8], ExceptionCode> {
    if pdu::is_consistent(request) { Ok(request) } else { Err(IllegalDataValue) }
}

fn field(request: &[u8], offset: usize) -> Result<u16, ExceptionCode> {
    word(request, offset).ok_or(IllegalDataValue)
}

/// Every word from this offset to the end.
fn words(request: &[u8], offset: usize) -> impl Iterator<Item = u16> {
    (offset..request.len()).step_by(2).filter_map(|at| word(request, at))
}

/// The addresses that a start and a quantity at this offset cover.
fn span(request: &[u8], offset: usize, max_quantity: u16) -> Result<RangeInclusive<u16>, ExceptionCode> {
    let (start, quantity) = (field(request, offset)?, field(request, offset + 2)?);
    if !(1..=max_quantity).contains(&quantity) {
        return Err(IllegalDataValue);
    }
    Ok(start..=start.checked_add(quantity - 1).ok_or(IllegalDataAddress)?)
}

fn read(table: &Table, span: RangeInclusive<u16>) -> Result<Vec<u16>, ExceptionCode> {
    span.map(|address| table.get(address).ok_or(IllegalDataAddress)).collect()
}

/// Writes all of the span or none of it.
fn write(
    table: &mut Table,
    span: RangeInclusive<u16>,
    values: impl IntoIterator<Item = u16>,
) -> Result<(), ExceptionCode> {
    read(table, span.clone())?;
    for (address, value) in span.zip(values) {
        table.insert(address, value);
    }
    Ok(())
}

fn read_bits(table: &Table, request: &[u8]) -> Reply {
    let states = read(table, span(request, 1, MAX_BITS_READ)?)?;
    let pack = |eight: &[u16]| eight.iter().rev().fold(0, |byte, state| byte << 1 | u8::from(*state != 0));
    Ok(with_byte_count(request[0], &states.chunks(8).map(pack).collect::<Vec<u8>>()))
}

/// `rise` is added to each value.
fn read_registers(table: &Table, request: &[u8], rise: u16) -> Reply {
    let values = read(table, span(request, 1, MAX_REGISTERS_READ)?)?;
    let data: Vec<u8> = values.into_iter().flat_map(|value| value.saturating_add(rise).to_be_bytes()).collect();
    Ok(with_byte_count(request[0], &data))
}

fn with_byte_count(head: u8, data: &[u8]) -> Vec<u8> {
    [&[head, data.len() as u8], data].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::matching::answers;

    fn run(slave: &mut Slave, request: &[u8]) -> Vec<u8> {
        let reply = slave.run(1, request, Duration::ZERO);
        assert!(answers(request, &reply, false), "{reply:02x?} does not answer {request:02x?}");
        reply
    }

    #[test]
    fn coils_remember_writes() {
        let slave = &mut Slave::filled(1, "boiler", 100);
        run(slave, &[15, 0, 19, 0, 10, 2, 0xCD, 0x01]);
        run(slave, &[5, 0, 20, 0xFF, 0]);
        run(slave, &[5, 0, 19, 0, 0]);
        assert_eq!(run(slave, &[1, 0, 19, 0, 10]), [1, 2, 0xCE, 0x01]);
        assert_eq!(run(slave, &[2, 0, 0, 0, 4]), [2, 1, 0b1001]);
    }

    #[test]
    fn registers_remember_writes() {
        let slave = &mut Slave::filled(1, "boiler", 100);
        run(slave, &[16, 0, 1, 0, 2, 4, 0, 0x0A, 0, 0x12]);
        run(slave, &[6, 0, 3, 0xAB, 0xCD]);
        run(slave, &[22, 0, 2, 0, 0xF2, 0, 0x25]);
        assert_eq!(run(slave, &[3, 0, 0, 0, 4]), [3, 8, 0, 100, 0, 0x0A, 0, 0x17, 0xAB, 0xCD]);
        assert_eq!(run(slave, &[23, 0, 0, 0, 2, 0, 1, 0, 1, 2, 0, 7]), [23, 4, 0, 100, 0, 7]);
    }

    #[test]
    fn a_refused_request_gets_the_standards_exception_and_changes_nothing() {
        let slave = &mut Slave::filled(1, "boiler", 100);
        let cases: [(&[u8], u8); 11] = [
            (&[65, 1], 1),
            (&[43, 13, 0], 1),
            (&[3, 0, 99, 0, 2], 2),
            (&[3, 0xFF, 0xFF, 0, 2], 2),
            (&[16, 0, 99, 0, 2, 4, 0, 1, 0, 2], 2),
            (&[23, 0, 100, 0, 1, 0, 0, 0, 1, 2, 0, 7], 2),
            (&[43, 14, 4, 3], 2),
            (&[3, 0, 0, 0, 126], 3),
            (&[1, 0, 0, 0, 0], 3),
            (&[5, 0, 0, 0, 1], 3),
            (&[15, 0, 0, 0, 9, 1, 0xFF], 3),
        ];
        for (request, code) in cases {
            assert_eq!(run(slave, request), [request[0] | 0x80, code], "{request:?}");
        }
        assert_eq!(*slave, Slave::filled(1, "boiler", 100));
    }

    #[test]
    fn it_tells_its_name() {
        let slave = &mut Slave::filled(1, "pump", 1);
        assert_eq!(run(slave, &[17]), b"\x11\x06\x01\xFFpump");
        assert_eq!(run(slave, &[43, 14, 4, 1]), b"\x2B\x0E\x04\x81\0\0\x01\x01\x04pump");
        assert_eq!(run(slave, &[43, 14, 1, 0])[6..22], *b"\x03\0\x07modgate\x01\x04pump");
    }

    #[test]
    fn input_registers_rise_and_fall_back() {
        let mut slave = Slave { swing: 30, ..Slave::filled(1, "tank", 1) };
        let values = [0, 10, 30, 50, 60].map(|second| slave.run(1, &[4, 0, 0, 0, 1], Duration::from_secs(second))[3]);
        assert_eq!(values, [200, 210, 230, 210, 200]);
    }
}
