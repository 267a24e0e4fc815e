//! One request whose reply may still come.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::request::WireRequestId;
use crate::protocol::{Frame, Function, matching, pdu};

/// How long an entry is kept after its wait has ended, so that a very late reply is still counted as late.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(in crate::engine::master) struct MissingReply {
    pub request: Bytes,
    /// `None` for another master's request, and for an entry that stands for several different ones.
    pub id: Option<WireRequestId>,
    pub lenient: bool,
    /// The end of the last attempt's request.
    pub asked: Instant,
    /// When it is no longer waited for.
    pub until: Instant,
    /// How many attempts have had no reply.
    pub count: u32,
    /// It answers the same read asked again: reads are shared, and no write has been sent to the slave since.
    pub answers_same_read: bool,
    /// The same read may go out meanwhile: it answers that, and no other request waits for it.
    pub repeatable: bool,
    /// It may come even after `until`, for as long as its slave is in doubt.
    pub is_in_doubt: bool,
    /// It has most likely come already, as a reply that could not be told from an earlier request's.
    pub was_ambiguous: bool,
}

impl MissingReply {
    /// For another master's request, which was heard at `asked`.
    pub fn foreign(request: Bytes, lenient: bool, asked: Instant, until: Instant) -> Self {
        Self {
            request,
            id: None,
            lenient,
            asked,
            until,
            count: 1,
            answers_same_read: false,
            repeatable: false,
            is_in_doubt: false,
            was_ambiguous: false,
        }
    }

    pub fn function(&self) -> Function {
        pdu::function(&self.request)
    }

    pub fn is_awaited(&self, now: Instant) -> bool {
        self.until > now
    }

    pub fn may_come(&self, now: Instant) -> bool {
        self.is_in_doubt || self.is_awaited(now)
    }

    pub fn is_remembered(&self, now: Instant) -> bool {
        self.is_in_doubt || self.until + MEMORY > now
    }

    pub fn fits(&self, frame: &Frame) -> bool {
        matching::answers(&self.request, &frame.pdu, self.lenient)
    }

    /// Whether this reply is as good an answer to the `later` attempt as that attempt's own.
    pub fn also_answers(&self, later: &Self) -> bool {
        let is_retry = self.id.is_some() && self.id == later.id;
        self.request == later.request && (is_retry || (self.answers_same_read && later.answers_same_read))
    }

    /// Stands for a `later` attempt too. If that is a different request, any reply of the function fits from now on.
    pub fn absorb(&mut self, now: Instant, later: &Self) {
        if self.also_answers(later) {
            self.id = later.id;
            self.repeatable = later.repeatable && (self.repeatable || !self.is_awaited(now));
        } else {
            self.id = None;
            self.lenient = true;
            self.answers_same_read = false;
            self.repeatable = false;
        }
        self.asked = later.asked;
        self.until = self.until.max(later.until);
        self.count = self.count.saturating_add(later.count);
        self.is_in_doubt |= later.is_in_doubt;
        self.was_ambiguous &= later.was_ambiguous;
    }
}
