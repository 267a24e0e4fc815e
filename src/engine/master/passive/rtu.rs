//! Finds RTU frames on a line where anything may come next, and silences may be hidden or absent.
//!
//! A master's decoder can wait for silence when it is unsure, because it makes that silence itself. A listener cannot:
//! a write could pass meanwhile. So this one looks ahead, and gives up on unclear bytes as soon as an intact frame has
//! come behind them. Giving up wrongly costs no more than one reply that is not kept.

use std::time::Instant;

use bytes::Bytes;

use super::awaited::Awaited;
use super::item::{Item, Reading, Readings, readings_of};
use crate::engine::settings::BusSettings;
use crate::protocol::checksum::{crc16, running_crc16};
use crate::protocol::function::code::*;
use crate::protocol::size::{self, Size};
use crate::protocol::{Address, Frame, Framing, is_glitch, pdu};

/// Address and CRC.
const OVERHEAD: usize = 3;
/// Of a read request on the wire.
const READ_LENGTH: usize = 8;

pub(super) struct Cutter<'a> {
    pub settings: &'a BusSettings,
    pub awaited: &'a Awaited,
    pub bytes: &'a [u8],
    pub times: &'a [Instant],
}

/// Whether a frame starts at some byte.
enum Verdict {
    Intact(Readings),
    /// `announced` is the length of a frame that has a likely header, or 0. What its payload spells is no frame.
    Unfinished {
        announced: usize,
    },
    No {
        announced: usize,
    },
}

/// How the bytes fit one length rule.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fit {
    Intact(usize),
    Unfinished,
    No,
}

impl Cutter<'_> {
    /// Also returns how many bytes an unfinished frame lacks.
    pub fn cut(&self, ended: bool) -> (Item, usize) {
        let held = self.bytes.len();
        let (mut covered, mut may_be_frame) = (0, false);
        for start in 0..held {
            let is_first = start == 0 || is_glitch(&self.bytes[..start]);
            let is_likely_start = is_first || self.has_gap_before(start);
            let is_retry = self.bytes.get(start..start + 2) == self.bytes.get(..2);
            let announced = match self.judge(start, held, ended, is_likely_start || start == covered || is_retry) {
                Verdict::Intact(readings) if start == 0 => return (Item::Frame(readings), 0),
                Verdict::Intact(readings) if is_likely_start || start + longest(&readings) > covered => {
                    return (self.cut_before(start), 0);
                }
                Verdict::Intact(_) => 0,
                Verdict::Unfinished { announced } => {
                    may_be_frame |= is_first;
                    announced
                }
                Verdict::No { announced } => announced,
            };
            if announced > 0 && (start >= covered || is_likely_start) {
                covered = start + announced;
            }
        }
        let longest_frame = Framing::Rtu.longest_frame();
        if ended {
            (Item::Unreadable(held), 0)
        } else if held > 2 * longest_frame {
            (Item::Unreadable(held - longest_frame), 0)
        } else {
            let may_write = if may_be_frame { self.unfinished_write() } else { Some(Address::BROADCAST) };
            (Item::Pending { may_write }, covered.saturating_sub(held))
        }
    }

    /// The address of a write that may be complete, though its end is not certain yet.
    fn unfinished_write(&self) -> Option<Address> {
        let starts = (0..self.bytes.len().min(3)).filter(|start| *start == 0 || is_glitch(&self.bytes[..*start]));
        starts.map(|start| &self.bytes[start..]).find_map(|bytes| {
            let is_write = bytes.len() > OVERHEAD && !pdu::function(&bytes[1..]).is_read();
            (is_write && running_crc16(bytes).any(|crc| crc == 0)).then(|| Address(bytes[0]))
        })
    }

    /// A frame starts at `end`, so what is before it is complete.
    fn cut_before(&self, end: usize) -> Item {
        match self.judge(0, end, true, true) {
            Verdict::Intact(readings) => Item::Frame(readings),
            Verdict::Unfinished { .. } | Verdict::No { .. } => Item::Unreadable(end),
        }
    }

    fn has_gap_before(&self, index: usize) -> bool {
        self.times[index].saturating_duration_since(self.times[index - 1]) >= self.settings.defaults.line.t35()
    }

    /// A frame with no length rule could begin at any byte, so it is looked for only where it `may_lack_rule`.
    fn judge(&self, start: usize, end: usize, ended: bool, may_lack_rule: bool) -> Verdict {
        let bytes = &self.bytes[start..end];
        let [address, code, ..] = *bytes else {
            return if ended { Verdict::No { announced: 0 } } else { Verdict::Unfinished { announced: 0 } };
        };
        let (address, pdu) = (Address(address), &bytes[1..]);
        let is_exception = code & pdu::EXCEPTION_FLAG != 0;
        if code & !pdu::EXCEPTION_FLAG == 0 {
            return Verdict::No { announced: 0 };
        }
        let has_rule = is_exception || size::of_request(pdu) != Size::Open;
        let verdict = if has_rule { self.judge_by_rule(bytes, ended) } else { Verdict::No { announced: 0 } };
        match verdict {
            Verdict::No { announced } if may_lack_rule && (!has_rule || self.settings.slave(address).lenient) => {
                match self.end_by_crc(start, end, ended) {
                    Fit::Intact(length) => Verdict::Intact(readings_of(reading(bytes, length))),
                    Fit::Unfinished => Verdict::Unfinished { announced },
                    Fit::No => Verdict::No { announced },
                }
            }
            verdict => verdict,
        }
    }

    fn judge_by_rule(&self, bytes: &[u8], ended: bool) -> Verdict {
        let (address, pdu) = (Address(bytes[0]), &bytes[1..]);
        let request_size = size::of_request(pdu);
        let request = match pdu[0] & pdu::EXCEPTION_FLAG {
            0 => fit(bytes, request_size, ended, false),
            _ => Fit::No,
        };
        let awaited_size = self.awaited.size_of_reply(self.settings, address, pdu);
        let reply = if address == Address::BROADCAST {
            Fit::No
        } else {
            let is_swapped = self.awaited.sender_settings(self.settings, address).quirks.swapped_crc;
            fit(bytes, awaited_size.map_or(size::of_reply(pdu), Size::Exact), ended, is_swapped)
        };
        let is_likely = is_likely_request(pdu);
        // An awaited reply whose last byte is damaged can begin with an intact request, of a quantity that nobody asks.
        let request = if !is_likely && awaited_size.is_some() && pdu::is_read(pdu) { Fit::No } else { request };
        let is_multiple_write = matches!(pdu[0], WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS);
        let announced = match (request, request_size) {
            (Fit::Intact(length), _) => length,
            (_, Size::Exact(size)) if is_multiple_write && is_likely => size + OVERHEAD,
            _ => awaited_size.map_or(0, |size| size + OVERHEAD),
        };
        match (request, reply) {
            (Fit::Intact(length), Fit::Intact(_)) if is_multiple_write => as_request(bytes, length),
            (Fit::Intact(request), Fit::Intact(reply)) => {
                Verdict::Intact(Readings::Either { request: reading(bytes, request), reply: reading(bytes, reply) })
            }
            (Fit::Intact(length), Fit::Unfinished)
                if awaited_size.is_some() && !self.awaited.has_request(address, &bytes[1..length - 2]) =>
            {
                Verdict::Unfinished { announced }
            }
            (Fit::Intact(length), _) => as_request(bytes, length),
            // A reply is the start of an intact read request only if the rest of that is zeros.
            (Fit::Unfinished, Fit::Intact(length))
                if is_likely && (is_multiple_write || (pdu::is_read(pdu) && length + 2 >= READ_LENGTH)) =>
            {
                Verdict::Unfinished { announced }
            }
            (_, Fit::Intact(length)) => Verdict::Intact(Readings::Reply(reading(bytes, length))),
            (Fit::No, Fit::No) => Verdict::No { announced },
            _ => Verdict::Unfinished { announced },
        }
    }

    /// A frame with no length rule ends where its CRC passes, if a gap follows, or a frame of the same function.
    fn end_by_crc(&self, start: usize, end: usize, ended: bool) -> Fit {
        let bytes = &self.bytes[start..end];
        let longest_frame = Framing::Rtu.longest_frame();
        let is_swapped = self.awaited.sender_settings(self.settings, Address(bytes[0])).quirks.swapped_crc;
        let may_end_at = |length: usize| match &bytes[length..] {
            [] => ended,
            _ if self.has_gap_before(start + length) => true,
            [_, code, ..] if pdu::function(&[*code]) == pdu::function(&bytes[1..]) => true,
            rest => ended && rest[0] != 0 && is_glitch(rest),
        };
        let is_intact = |frame: &[u8]| has_right_crc(frame, false) || (is_swapped && has_right_crc(frame, true));
        let mut lengths = OVERHEAD + 1..=bytes.len().min(longest_frame);
        match lengths.find(|length| may_end_at(*length) && is_intact(&bytes[..*length])) {
            Some(length) => Fit::Intact(length),
            None if ended || bytes.len() > longest_frame => Fit::No,
            None => Fit::Unfinished,
        }
    }
}

/// Whether the request that begins so asks for a quantity that the standard allows (Application 6).
pub(super) fn is_likely_request(start: &[u8]) -> bool {
    let Some(quantity) = pdu::word(start, 3).map(usize::from) else { return true };
    let counts = |bytes: usize| start.get(5).is_none_or(|count| usize::from(*count) == bytes);
    match start[0] {
        READ_COILS | READ_DISCRETE_INPUTS => (1..=2000).contains(&quantity),
        READ_HOLDING_REGISTERS | READ_INPUT_REGISTERS => (1..=125).contains(&quantity),
        WRITE_MULTIPLE_COILS => counts(quantity.div_ceil(8)),
        WRITE_MULTIPLE_REGISTERS => counts(2 * quantity),
        _ => true,
    }
}

fn fit(bytes: &[u8], size: Size, ended: bool, is_swapped: bool) -> Fit {
    let frame = match size {
        Size::Exact(size) if size <= pdu::LONGEST_REPLY => bytes.get(..size + OVERHEAD),
        Size::NeedMore if bytes.len() < Framing::Rtu.longest_frame() => None,
        _ => return Fit::No,
    };
    match frame {
        Some(frame) if has_right_crc(frame, is_swapped) => Fit::Intact(frame.len()),
        None if !ended => Fit::Unfinished,
        _ => Fit::No,
    }
}

fn has_right_crc(frame: &[u8], is_swapped: bool) -> bool {
    let Some((body, sent)) = frame.split_last_chunk() else { return false };
    crc16(body) == if is_swapped { u16::from_be_bytes(*sent) } else { u16::from_le_bytes(*sent) }
}

fn reading(bytes: &[u8], length: usize) -> Reading {
    let pdu = Bytes::copy_from_slice(&bytes[1..length - 2]);
    Reading { frame: Frame { transaction: 0, address: bytes[0], pdu }, length }
}

fn as_request(bytes: &[u8], length: usize) -> Verdict {
    Verdict::Intact(Readings::Request(reading(bytes, length)))
}

fn longest(readings: &Readings) -> usize {
    match readings {
        Readings::Request(reading) | Readings::Reply(reading) => reading.length,
        Readings::Either { request, reply } => request.length.max(reply.length),
    }
}
