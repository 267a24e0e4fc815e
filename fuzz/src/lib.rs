//! What the fuzz targets share.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Arc;

use arbitrary::Arbitrary;
use modgate::engine::{Client, ClientId, Received};
use modgate::protocol::{Framing, pdu};

pub const FRAMINGS: [Framing; 3] = [Framing::Rtu, Framing::Ascii, Framing::Mbap];

pub fn pick<T: Clone>(choices: &[T], choice: u8) -> T {
    choices[usize::from(choice) % choices.len()].clone()
}

/// A PDU that is often a well-formed one.
#[derive(Arbitrary, Debug)]
pub enum Pdu {
    Read { function: u8, start: u8, count: u8 },
    Write { register: u8, value: u8 },
    Any(u8, Vec<u8>),
    Long { function: u8, beyond: u8 },
}

impl Pdu {
    pub fn bytes(&self) -> Vec<u8> {
        match self {
            Self::Read { function, start, count } => vec![1 + function % 4, 0, start % 4, 0, 1 + count % 125],
            Self::Write { register, value } => vec![6, 0, register % 4, 0, *value],
            Self::Any(function, data) => [function].into_iter().chain(data).take(pdu::LONGEST).copied().collect(),
            Self::Long { function, beyond } => vec![*function; pdu::LONGEST + usize::from(beyond % 8)],
        }
    }
}

/// Bytes on a line. A fuzzer seldom finds a checksum by itself, so it is given whole frames to bend.
#[derive(Arbitrary, Debug)]
pub enum Traffic {
    Bytes(Vec<u8>),
    Frame { transaction: u8, address: u8, pdu: Pdu, flaw: Flaw },
}

#[derive(Arbitrary, Debug)]
pub enum Flaw {
    None,
    Cut(u8),
    Flip { at: u8, bits: u8 },
}

impl Traffic {
    pub fn bytes(&self, framing: Framing) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes.clone(),
            Self::Frame { transaction, address, pdu, flaw } => {
                flaw.spoil(framing.encode((*transaction).into(), address % 4, &pdu.bytes()))
            }
        }
    }
}

impl Flaw {
    pub fn spoil(&self, mut raw: Vec<u8>) -> Vec<u8> {
        let size = raw.len();
        match *self {
            Self::None => {}
            Self::Cut(at) => raw.truncate(usize::from(at) % size),
            Self::Flip { at, bits } => raw[usize::from(at) % size] ^= bits,
        }
        raw
    }
}

/// One read of a line that holds `unread`.
pub fn receive(unread: &mut VecDeque<u8>, buffer: &mut [u8]) -> Received {
    match unread.read(buffer) {
        Ok(count @ 1..) => Received::Bytes(count),
        _ => Received::Nothing,
    }
}

pub fn client(id: u64) -> Arc<Client> {
    Arc::new(Client {
        id: ClientId(id),
        listener: "fuzz".into(),
        address: Some(([127, 0, 0, 1], 1).into()),
        role: None,
    })
}

/// Whether `heard` has `frame` in it, in either letter case.
pub fn contains(heard: &[u8], frame: &[u8]) -> bool {
    heard.windows(frame.len()).any(|window| window.eq_ignore_ascii_case(frame))
}

/// An error says something, and cannot steer the terminal that shows it.
pub fn assert_printable(message: &str) {
    assert!(!message.is_empty() && !message.contains(|c: char| c.is_control() && c != '\n'), "{message:?}");
}

/// The frame as a slave with `swapped-crc`, `ascii-bracket` or `wrong-length` sends it.
pub fn with_quirk(framing: Framing, mut frame: Vec<u8>) -> Vec<u8> {
    match (framing, &mut frame[..]) {
        (Framing::Rtu, [.., low, high]) => std::mem::swap(low, high),
        (Framing::Ascii, [start, ..]) => *start = b'>',
        (Framing::Mbap, [_, _, _, _, _, length, ..]) => *length = length.wrapping_sub(1),
        _ => {}
    }
    frame
}
