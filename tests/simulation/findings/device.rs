//! What is at the far end of the bus: slaves, and the link that leads to them.

use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::frame::{Framing, hex};
use crate::support::pdu;

/// A request as a slave hears it.
pub struct Asked {
    /// When it ended.
    pub at: Instant,
    pub framing: Framing,
    pub transaction: u16,
    pub address: u8,
    pub pdu: Vec<u8>,
    /// Since the last byte on the line.
    pub silence: Duration,
    /// How long this slave takes when it is well.
    pub delay: Duration,
}

pub struct Reply {
    /// From the end of the request to its own start.
    pub after: Duration,
    pub bytes: Vec<u8>,
}

pub type Behaviour = Box<dyn FnMut(&Asked, &mut Rng) -> Option<Reply>>;

pub struct Slave {
    pub delay: Duration,
    pub behaviour: Behaviour,
}

/// How a link departs from one that opens, and stays open.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkHabits {
    pub is_missing: bool,
    pub echoes: bool,
    pub closes_after_reply: bool,
    /// It closes each connection as soon as it has been made.
    pub closes_at_once: bool,
    /// The share of requests on which it closes.
    pub closes_on_request: f64,
    /// It cannot take a request for so long after a connection is made.
    pub warm_up: Duration,
    /// On a request that is too early or not in its framing, it closes. Otherwise it ignores that request.
    pub is_strict: bool,
    /// What it sends when a request is not in its framing.
    pub complaint: Option<Complaint>,
}

type Complaint = fn(&[u8]) -> Vec<u8>;

impl Asked {
    pub fn values(&self) -> Vec<u8> {
        pdu::reply(self.address, &self.pdu)
    }

    pub fn answer(&self) -> Option<Reply> {
        self.answer_with(&self.values())
    }

    pub fn answer_with(&self, reply: &[u8]) -> Option<Reply> {
        self.send(self.framing.encode(self.transaction, self.address, reply))
    }

    pub fn answer_after(&self, after: Duration) -> Option<Reply> {
        self.answer().map(|reply| Reply { after, ..reply })
    }

    /// Its answer, with this change to its bytes.
    pub fn answer_bent(&self, bend: impl FnOnce(&mut Vec<u8>)) -> Option<Reply> {
        let mut reply = self.answer()?;
        bend(&mut reply.bytes);
        Some(reply)
    }

    pub fn refuse(&self, code: u8) -> Option<Reply> {
        self.answer_with(&pdu::exception(&self.pdu, code))
    }

    pub fn send(&self, bytes: Vec<u8>) -> Option<Reply> {
        Some(Reply { after: self.delay, bytes })
    }
}

/// The transaction id, address and PDU, if these bytes are one intact frame.
pub fn decode(framing: Framing, bytes: &[u8]) -> Option<(u16, u8, Vec<u8>)> {
    let (transaction, body) = match framing {
        Framing::Mbap => (u16::from_be_bytes(*bytes.first_chunk()?), bytes.get(6..)?.to_vec()),
        Framing::Rtu => (0, bytes.split_last_chunk::<2>()?.0.to_vec()),
        Framing::Ascii => {
            let digits = bytes.strip_prefix(b":")?.split_last_chunk::<4>()?.0;
            (0, hex(str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_hexdigit))?))
        }
    };
    let (address, pdu) = body.split_first()?;
    (!pdu.is_empty() && framing.encode(transaction, *address, pdu) == bytes)
        .then(|| (transaction, *address, pdu.into()))
}
