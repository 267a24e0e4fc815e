//! The open attempt on a serial line, and what has been heard of its reply so far.

use std::time::Instant;

use bytes::Bytes;

use crate::engine::echo::{self, Recording};
use crate::engine::master::attempt::Attempt;
use crate::engine::master::missing::HeldReply;
use crate::engine::quirks::Quirks;
use crate::protocol::{Address, Frame, Framing, Function, Side, matching, pdu};

/// With this many requests of another master open, no reply is taken at all.
const MOST_FOREIGN_REQUESTS: usize = 8;

#[derive(Debug)]
pub(super) struct Exchange {
    pub attempt: Attempt,
    pub quirks: Quirks,
    damage: Damage,
    /// When a copy of the request came that is either the echo or the reply.
    copy_heard: Option<Instant>,
    /// Something was heard that may have been the reply, though it could not be passed on.
    had_near_miss: bool,
    /// Another master's requests since ours, of the same slave and function. What answers them too is not taken.
    foreign_requests: Vec<Bytes>,
    /// The last reply that fitted both this request and an earlier, unanswered one.
    pub held: Option<HeldReply>,
    /// Only for an echo probe.
    pub recording: Option<Recording>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Damage {
    None,
    /// Something damaged was heard, but the real reply may yet come.
    Possible,
    /// The last thing heard was a damaged reply. If silence follows, it was ours.
    Last,
}

impl Exchange {
    pub fn new(attempt: Attempt, quirks: Quirks) -> Self {
        Self {
            held: None,
            recording: attempt.is_echo_probe().then(Recording::default),
            attempt,
            quirks,
            damage: Damage::None,
            copy_heard: None,
            had_near_miss: false,
            foreign_requests: Vec::new(),
        }
    }

    pub fn is_broadcast(&self) -> bool {
        self.attempt.address() == Address::BROADCAST
    }

    pub fn damage(&self) -> Damage {
        self.damage
    }

    pub fn request_frame(&self) -> Frame {
        Frame { transaction: 0, address: self.attempt.address().0, pdu: self.attempt.pdu().clone() }
    }

    /// The address that the reply comes from. `None` if it may be any.
    pub fn sender(&self) -> Option<Address> {
        (!self.quirks.any_address).then(|| self.attempt.address())
    }

    pub fn awaits(&self, address: Address, function: Function) -> bool {
        let is_sender = self.sender().map_or(address != Address::BROADCAST, |sender| address == sender);
        !self.is_broadcast() && is_sender && function == self.attempt.function()
    }

    /// Whether the reply could be a copy of the request, and so be confused with its echo.
    pub fn may_equal_its_reply(&self) -> bool {
        !self.is_broadcast()
            && !self.attempt.is_echo_probe()
            && echo::may_equal_its_reply(self.attempt.pdu(), self.attempt.is_lenient())
    }

    pub fn is_answered_by(&self, frame: &Frame, side: Side) -> bool {
        // Not even a lenient slave answers a read with a read request.
        let lenient = self.attempt.is_lenient() && !(side == Side::Request && pdu::is_read(&frame.pdu));
        self.awaits(Address(frame.address), frame.function())
            && matching::answers(self.attempt.pdu(), &frame.pdu, lenient)
            && !self.is_contested_by(frame)
    }

    /// Whether `frame` could answer both this request and another master's.
    pub fn is_contested_by(&self, frame: &Frame) -> bool {
        let fits = |request: &Bytes| matching::answers(request, &frame.pdu, self.attempt.is_lenient());
        let may_be_theirs =
            self.foreign_requests.len() >= MOST_FOREIGN_REQUESTS || self.foreign_requests.iter().any(fits);
        may_be_theirs && fits(self.attempt.pdu())
    }

    /// Whether a spoiled echo may have come before this `reply`: a near miss, or noise of half the request's length.
    /// A probe's result is relied on at once, so there anything may be one.
    pub fn may_have_missed_echo(&self, reply: &[u8]) -> bool {
        match &self.recording {
            Some(recording) => !recording.begins_with(reply),
            None => self.had_near_miss || self.attempt.noise() >= self.attempt.raw().len() / 2,
        }
    }

    pub fn note_bytes(&mut self, bytes: &[u8]) {
        self.attempt.note_bytes(bytes.len());
        self.note_further_traffic();
        if let Some(recording) = &mut self.recording {
            recording.add(bytes);
        }
    }

    /// Something has followed, so a damaged reply is no longer the last thing heard.
    pub fn note_further_traffic(&mut self) {
        if self.damage == Damage::Last {
            self.damage = Damage::Possible;
        }
    }

    pub fn note_copy(&mut self, heard: Instant) {
        self.copy_heard = Some(heard);
    }

    pub fn note_mismatch(&mut self) {
        self.had_near_miss = true;
    }

    pub fn note_foreign_request(&mut self, request: &Bytes) {
        if request != self.attempt.pdu() && self.foreign_requests.len() < MOST_FOREIGN_REQUESTS {
            self.foreign_requests.push(request.clone());
        }
    }

    /// If the damaged frame may be the echo, or the reply to another master, ours may still follow it.
    pub fn note_damaged_reply(&mut self, may_be_echo: bool) {
        let may_be_theirs = !self.foreign_requests.is_empty();
        self.damage = if may_be_echo || may_be_theirs { Damage::Possible } else { Damage::Last };
        self.had_near_miss = true;
    }

    pub fn note_noise(&mut self, framing: Framing, noise: &[u8], may_hold_reply: bool) {
        self.attempt.note_noise(noise.len());
        self.had_near_miss |= self.copy_heard.is_some() && self.has_header_in(framing, noise);
        if may_hold_reply {
            self.damage = Damage::Possible;
        }
    }

    /// Forgets the copy of the request. Returns whether there was one.
    pub fn take_copy(&mut self) -> bool {
        self.copy_heard.take().is_some()
    }

    /// At the timeout: a write's copy that nothing like a reply has followed was itself the reply. Returns when it
    /// came. A read's values are never guessed at.
    pub fn take_copy_as_reply(&mut self) -> Option<Instant> {
        let is_reply = self.damage == Damage::None && !self.had_near_miss && !pdu::is_read(self.attempt.pdu());
        if is_reply { self.copy_heard.take() } else { None }
    }

    /// Whether these bytes contain the start of the reply, or of an exception. Where that varies, any bytes may.
    fn has_header_in(&self, framing: Framing, noise: &[u8]) -> bool {
        // An address and a function: in ASCII, a colon and four digits.
        let size = if framing == Framing::Ascii { 5 } else { 2 };
        if self.quirks.any_address || self.quirks.ascii_bracket {
            return noise.len() >= size;
        }
        let Function(function) = self.attempt.function();
        [function, function | pdu::EXCEPTION_FLAG].iter().any(|code| {
            let header = framing.encode(0, self.attempt.address().0, &[*code]);
            noise.windows(size).any(|window| window.eq_ignore_ascii_case(&header[..size]))
        })
    }
}
