//! How often a request has been sent and may be. It stays with a request whose retry yields to a higher priority.

use std::time::Instant;

use bytes::Bytes;

use super::health::Liveness;
use crate::engine::event::{Finished, Source};
use crate::engine::request::{Outcome, Request, WireRequestId};

#[derive(Clone, Copy, Debug)]
pub(super) struct Attempts {
    /// Of the newest. A retry that has yielded gets a new one, since a write may have come in between.
    pub id: WireRequestId,
    /// When the first began.
    pub began: Instant,
    pub made: u16,
    pub most: u16,
    pub had_ambiguous_reply: bool,
    /// What they show, should none be answered.
    pub liveness: Liveness,
}

impl Attempts {
    pub fn new(now: Instant, id: WireRequestId, retries: u8) -> Self {
        let most = 1 + u16::from(retries);
        Self { id, began: now, made: 0, most, had_ambiguous_reply: false, liveness: Liveness::Silent }
    }

    /// The slave may well have run it. So only a read that changes nothing is asked once more, whatever `retries` is.
    pub fn note_ambiguous_reply(&mut self, may_ask_again: bool) {
        if !may_ask_again {
            self.most = self.made;
        } else if !self.had_ambiguous_reply {
            self.most += 1;
        }
        self.had_ambiguous_reply = true;
    }

    /// Ends a request for which they were made, with this reply or else the gateway's exception.
    pub fn finished(&self, now: Instant, request: Request, outcome: Outcome, reply: Option<Bytes>) -> Finished {
        Finished {
            outcome,
            reply: reply.or_else(|| outcome.exception(&request.pdu)),
            source: Source::Wire,
            served_by: Some(self.id),
            queue_wait: Some(self.began.saturating_duration_since(request.arrived)),
            duration: now.saturating_duration_since(request.arrived),
            request,
        }
    }
}
