//! The addresses that a read names, and its part of a longer reply. Written from the standard.

use std::ops::Range;

use crate::support::pdu::request;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub function: u8,
    pub start: u32,
    /// One beyond the last.
    pub end: u32,
}

impl Span {
    pub fn of(pdu: &[u8]) -> Option<Self> {
        let [function @ 1..=4, a, b, c, d] = *pdu else { return None };
        let start = u16::from_be_bytes([a, b]).into();
        Some(Self { function, start, end: start + u32::from(u16::from_be_bytes([c, d])) })
    }

    pub fn pdu(self) -> Vec<u8> {
        request(self.function, self.start as u16, self.len() as u16)
    }

    pub fn len(self) -> u32 {
        self.end - self.start
    }

    /// How many of its addresses count as one register.
    pub fn scale(self) -> u32 {
        if self.function <= 2 { 16 } else { 1 }
    }

    pub fn covers(self, other: Self) -> bool {
        self.function == other.function && self.start <= other.start && other.end <= self.end
    }

    pub fn meets(self, addresses: &Range<u32>) -> bool {
        self.start < addresses.end && addresses.start < self.end
    }

    /// A reply with these values: a bit is the lowest of its value.
    pub fn reply(self, value: impl Fn(u32) -> u16) -> Vec<u8> {
        let addresses = self.start..self.end;
        let data: Vec<u8> = if self.function <= 2 {
            let bits =
                |first: u32| (first..self.end.min(first + 8)).map(|at| (value(at) & 1) << (at - first)).sum::<u16>();
            addresses.step_by(8).map(|first| bits(first) as u8).collect()
        } else {
            addresses.flat_map(|address| value(address).to_be_bytes()).collect()
        };
        [vec![self.function, data.len() as u8], data].concat()
    }
}
