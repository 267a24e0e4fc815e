//! A client's request that a transaction serves.

use std::time::Instant;

use bytes::Bytes;

use crate::engine::event::{Finished, Source};
use crate::engine::request::{Outcome, Request};
use crate::engine::schedule::attempts::Attempts;
use crate::engine::schedule::queue::{Entry, Position};

#[derive(Debug)]
pub(super) struct Member {
    /// Where it stood in the queue, to which it may go back.
    pub position: Position,
    pub entry: Entry,
    pub state: MemberState,
    source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MemberState {
    Waiting,
    /// No further attempt is made for it.
    Withdrawn,
    /// It has had its exception, while the attempt runs on.
    Finished,
}

impl Member {
    pub fn new(position: Position, entry: Entry, source: Source) -> Self {
        Self { position, entry, state: MemberState::Waiting, source }
    }

    pub fn request(&self) -> &Request {
        &self.entry.request
    }

    pub fn answer_by(&self) -> Option<Instant> {
        self.request().answer_by.filter(|_| self.state != MemberState::Finished)
    }

    pub fn finished(&self, now: Instant, attempts: &Attempts, outcome: Outcome, reply: Option<Bytes>) -> Finished {
        Finished { source: self.source, ..attempts.finished(now, self.request().clone(), outcome, reply) }
    }
}
