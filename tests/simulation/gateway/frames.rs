//! Frames as clients and slaves read them, and the requests that clients make.

use fastrand::Rng;

use crate::plan::pick;
use crate::support::frame::{Framing, hex};
use crate::support::pdu::{read, request, write, write_many};

/// Reads of the registers below this are asked by every client. Any other request names a register of its own.
pub const FIRST_MARK: u16 = 2;
pub const REPORT_SERVER_ID: [u8; 1] = [17];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// 0 where the framing has none.
    pub id: u16,
    pub unit: u8,
    pub pdu: Vec<u8>,
}

impl Frame {
    pub fn encode(&self, framing: Framing) -> Vec<u8> {
        framing.encode(self.id, self.unit, &self.pdu)
    }

    /// The frames of one write, if all are intact.
    pub fn decode_all(framing: Framing, mut bytes: &[u8]) -> Option<Vec<Self>> {
        let mut frames = Vec::new();
        while !bytes.is_empty() {
            let frame = Self::decode_first(framing, bytes)?;
            bytes = bytes.strip_prefix(&frame.encode(framing)[..])?;
            frames.push(frame);
        }
        Some(frames)
    }

    fn decode_first(framing: Framing, bytes: &[u8]) -> Option<Self> {
        let (id, body) = match framing {
            Framing::Mbap => (word(bytes, 0)?, bytes.get(6..6 + usize::from(word(bytes, 4)?))?.to_vec()),
            Framing::Rtu => (0, bytes[..bytes.len().checked_sub(2)?].to_vec()),
            Framing::Ascii => {
                let checksum = bytes.iter().position(|byte| *byte == b'\r')?.checked_sub(2)?;
                (0, hex(str::from_utf8(bytes.get(1..checksum)?).ok()?))
            }
        };
        let (unit, pdu) = body.split_first().filter(|(_, pdu)| !pdu.is_empty())?;
        Some(Self { id, unit: *unit, pdu: pdu.to_vec() })
    }
}

pub fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes([*bytes.get(at)?, *bytes.get(at + 1)?]))
}

pub fn is_query(pdu: &[u8]) -> bool {
    matches!(pdu[0], 1..=4 | 17 | 24)
}

pub fn is_popular(pdu: &[u8]) -> bool {
    word(pdu, 1).is_some_and(|register| register < FIRST_MARK)
}

pub fn popular_read(random: &mut Rng) -> Vec<u8> {
    read(random.u16(..FIRST_MARK))
}

/// Most have replies of one shape, so that they can be confused.
pub fn marked_query(random: &mut Rng, mark: u16) -> Vec<u8> {
    match random.u8(..10) {
        0 => request(1, mark, 32),
        1 => request(pick(random, &[3, 4]), mark, 5),
        2 => [&[24][..], &mark.to_be_bytes()].concat(),
        _ => read(mark),
    }
}

pub fn marked_write(random: &mut Rng, mark: u16) -> Vec<u8> {
    match random.u8(..5) {
        0 => request(5, mark, 0xFF00),
        1 => write_many(mark, 2),
        _ => write(mark, random.u16(..)),
    }
}
