//! One request on the wire, and what has been heard since.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::missing::MissingReply;
use super::settings::SlaveSettings;
use crate::protocol::{Address, Frame, Framing, Function, Side, matching, pdu};

#[derive(Debug)]
pub(super) struct Attempt {
    pub frame: Frame,
    pub raw: Bytes,
    pub is_broadcast: bool,
    pub lenient: bool,
    pub began: Instant,
    /// When the request has left the wire.
    pub ends: Instant,
    pub silence: Duration,
    pub noise: usize,
    pub damage: Damage,
    /// A copy of the request that is either the echo or the reply, and when it came.
    pub copy: Option<Instant>,
    /// Something was heard that may have been the reply, though it could not be passed on.
    pub near_miss: bool,
    /// Another master's requests since ours, of the same slave and function. What answers them too is not taken.
    pub foreign_requests: Vec<Bytes>,
    /// The bytes that have come since the timeout passed.
    pub overrun: Option<usize>,
    timeout: Duration,
    late_window: Duration,
    share_reads: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Damage {
    None,
    /// The real reply may yet come.
    Possible,
    /// The last thing heard was a damaged reply. Silence will show that it was the reply.
    Last,
}

impl Attempt {
    /// With this many, no reply is taken at all.
    pub const MOST_FOREIGN_REQUESTS: usize = 8;

    pub fn new(now: Instant, framing: Framing, frame: Frame, slave: &SlaveSettings, silence: Duration) -> Self {
        let raw = Bytes::from(framing.encode(frame.transaction, frame.address, &frame.pdu));
        let is_serial = framing != Framing::Mbap;
        Self {
            is_broadcast: is_serial && frame.address == Address::BROADCAST.0,
            lenient: slave.lenient,
            began: now,
            ends: if is_serial { now + slave.line.duration(raw.len()) } else { now },
            silence,
            noise: 0,
            damage: Damage::None,
            copy: None,
            near_miss: false,
            foreign_requests: Vec::new(),
            overrun: None,
            // A character is seen when it has ended.
            timeout: slave.timeout + slave.line.duration(is_serial.into()),
            late_window: slave.late_window,
            share_reads: slave.share_reads,
            frame,
            raw,
        }
    }

    /// When the reply's first character must have come.
    pub fn due(&self) -> Instant {
        if self.is_broadcast { self.ends } else { self.ends + self.timeout }
    }

    pub fn awaits(&self, address: Address, function: Function) -> bool {
        !self.is_broadcast && (address, function) == (Address(self.frame.address), self.frame.function())
    }

    /// Whether the reply could be a copy of the request, and so be confused with its echo.
    pub fn may_equal_its_reply(&self) -> bool {
        let request = &self.frame.pdu;
        !self.is_broadcast && matching::answers(request, request, self.lenient && !pdu::is_read(request))
    }

    pub fn is_answered_by(&self, frame: &Frame, side: Side) -> bool {
        // Not even a lenient slave answers a read with a read request.
        let lenient = self.lenient && !(side == Side::Request && pdu::is_read(&frame.pdu));
        self.awaits(Address(frame.address), frame.function())
            && frame.transaction == self.frame.transaction
            && matching::answers(&self.frame.pdu, &frame.pdu, lenient)
            && !self.is_contested_by(frame)
    }

    /// Whether `frame` could answer both this request and a foreign one.
    pub fn is_contested_by(&self, frame: &Frame) -> bool {
        let fits = |request: &Bytes| matching::answers(request, &frame.pdu, self.lenient);
        (self.foreign_requests.len() >= Self::MOST_FOREIGN_REQUESTS || self.foreign_requests.iter().any(fits))
            && fits(&self.frame.pdu)
    }

    /// Whether these bytes have the header of the reply in them.
    pub fn has_header_in(&self, framing: Framing, noise: &[u8]) -> bool {
        let size = if framing == Framing::Ascii { 5 } else { 2 };
        let function = self.frame.function().0;
        [function, function | pdu::EXCEPTION_FLAG].iter().any(|code| {
            let header = framing.encode(0, self.frame.address, &[*code]);
            noise.windows(size).any(|window| window.eq_ignore_ascii_case(&header[..size]))
        })
    }

    pub fn missing_reply(&self, had_its_reply: bool) -> MissingReply {
        MissingReply {
            request: self.frame.pdu.clone(),
            lenient: self.lenient,
            asked: self.ends,
            until: self.due() + self.late_window,
            count: u32::from(!had_its_reply),
            repeatable: self.share_reads && pdu::is_read(&self.frame.pdu),
        }
    }
}
