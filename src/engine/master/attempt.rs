//! One request on the wire: what every master keeps of it, and when its reply is due.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::missing::MissingReply;
use super::report::Ended;
use crate::engine::event::{AttemptEnd, AttemptEnded, Event, Sent};
use crate::engine::request::{Purpose, WireRequest};
use crate::engine::settings::{Attachment, SlaveSettings};
use crate::protocol::{Address, Function, pdu};

/// How the request goes out, as its master has worked it out.
pub(super) struct Timing {
    pub began: Instant,
    /// How long the line had been silent by then.
    pub silence: Duration,
    /// From handing it to the link until its last byte has left.
    pub sending: Duration,
    /// From the end of the request until something of the reply must have been handed over.
    pub timeout: Duration,
}

#[derive(Debug)]
pub(super) struct Attempt {
    request: WireRequest,
    raw: Bytes,
    began: Instant,
    /// When the request has left the wire.
    sent_until: Instant,
    silence: Duration,
    timeout: Duration,
    /// It stays open until then at least, whatever its timeout.
    prolonged_to: Instant,
    late_window: Duration,
    lenient: bool,
    is_shared_read: bool,
    /// The bytes heard since it began that were in no frame.
    noise: usize,
    /// The bytes that have come since its timeout was seen to have passed. `None` until then.
    overdue_bytes: Option<usize>,
}

impl Attempt {
    pub fn new(request: WireRequest, raw: Bytes, timing: &Timing, slave: &SlaveSettings) -> Self {
        Self {
            is_shared_read: slave.is_shared_read(&request.pdu),
            request,
            raw,
            began: timing.began,
            sent_until: timing.began + timing.sending,
            silence: timing.silence,
            timeout: timing.timeout,
            prolonged_to: timing.began,
            late_window: slave.late_window,
            lenient: slave.lenient,
            noise: 0,
            overdue_bytes: None,
        }
    }

    pub fn address(&self) -> Address {
        self.request.address
    }

    pub fn function(&self) -> Function {
        pdu::function(self.pdu())
    }

    pub fn pdu(&self) -> &Bytes {
        &self.request.pdu
    }

    pub fn raw(&self) -> &Bytes {
        &self.raw
    }

    pub fn is_lenient(&self) -> bool {
        self.lenient
    }

    pub fn is_echo_probe(&self) -> bool {
        self.request.purpose == Purpose::EchoProbe
    }

    pub fn noise(&self) -> usize {
        self.noise
    }

    pub fn sent_until(&self) -> Instant {
        self.sent_until
    }

    /// When something of the reply must have been handed over.
    pub fn due(&self) -> Instant {
        (self.sent_until + self.timeout).max(self.prolonged_to)
    }

    pub fn prolong_to(&mut self, due: Instant) {
        self.prolonged_to = self.prolonged_to.max(due);
        self.overdue_bytes = None;
    }

    /// When its reply, if it is missing, is no longer waited for.
    pub fn awaited_until(&self) -> Instant {
        self.due() + self.late_window
    }

    /// Once it is overdue, it waits only for the rest of a frame, which the master times.
    pub fn next_wake(&self) -> Option<Instant> {
        self.overdue_bytes.is_none().then(|| self.due())
    }

    /// The process may have been paused since the attempt began, so the time of sending counts from `now`.
    pub fn handle_sent(&mut self, now: Instant, attachment: Attachment) {
        self.sent_until = match attachment {
            Attachment::SwitchedPort => self.sent_until.max(now),
            Attachment::Port | Attachment::Network => now + (self.sent_until - self.began),
        };
    }

    pub fn note_bytes(&mut self, count: usize) {
        if let Some(overdue) = &mut self.overdue_bytes {
            *overdue += count;
        }
    }

    pub fn note_noise(&mut self, count: usize) {
        self.noise += count;
    }

    /// Notes that the timeout has passed. Returns how many of the `held` bytes came before it did.
    pub fn note_overdue(&mut self, held: usize) -> usize {
        held.saturating_sub(*self.overdue_bytes.get_or_insert(0))
    }

    pub fn sent_event(&self, is_broadcast: bool) -> Event {
        let WireRequest { id, client, address, pdu, is_retry, purpose, is_block, .. } = self.request.clone();
        Event::Sent(Sent { id, client, address, pdu, raw: self.raw.clone(), is_broadcast, is_retry, purpose, is_block })
    }

    pub fn ended_event(&self, end: AttemptEnd) -> Event {
        let WireRequest { id, client, address, pdu, purpose, is_block, .. } = self.request.clone();
        let (silence, noise) = (self.silence, self.noise);
        Event::AttemptEnded(AttemptEnded { id, client, address, request: pdu, end, silence, noise, purpose, is_block })
    }

    /// Of the silence before it, no more than `needed_silence` counts as its own.
    pub fn ended(&self, at: Instant, end: AttemptEnd, needed_silence: Duration) -> Ended {
        Ended {
            id: self.request.id,
            is_unclear: end == AttemptEnd::Void,
            is_ambiguous: false,
            end,
            began: self.began,
            at,
            overhead: self.silence.min(needed_silence),
        }
    }

    /// What is to be remembered if it has no reply.
    pub fn missing_reply(&self) -> MissingReply {
        MissingReply {
            request: self.pdu().clone(),
            id: Some(self.request.id),
            lenient: self.lenient,
            asked: self.sent_until,
            until: self.awaited_until(),
            count: 1,
            answers_same_read: self.is_shared_read,
            repeatable: self.is_shared_read,
            is_in_doubt: false,
            was_ambiguous: false,
        }
    }
}
