//! Our attempts to one slave that have had no reply, in the order in which they were sent.

use std::time::Instant;

use super::reply::MissingReply;
use crate::protocol::Frame;

/// Beyond this many entries, a further request is added to the newest entry of its function.
const MOST_ENTRIES: usize = 32;

/// Each entry has a `count` of at least 1.
#[derive(Debug, Default)]
pub(super) struct Unanswered(Vec<MissingReply>);

impl Unanswered {
    pub fn entries(&self) -> &[MissingReply] {
        &self.0
    }

    pub fn entries_mut(&mut self) -> &mut [MissingReply] {
        &mut self.0
    }

    pub fn add(&mut self, now: Instant, reply: MissingReply) {
        let began = now.min(reply.asked);
        self.0.retain(|earlier| earlier.may_come(began) || earlier.function() != reply.function());
        let is_full = self.0.len() >= MOST_ENTRIES;
        match self.0.iter_mut().rfind(|earlier| earlier.function() == reply.function()) {
            Some(newest) if is_full || (newest.also_answers(&reply) && newest.is_in_doubt == reply.is_in_doubt) => {
                newest.absorb(began, &reply);
            }
            _ => self.0.push(reply),
        }
    }

    /// Drops what is too old to be counted. Returns whether anything is left.
    pub fn forget_old(&mut self, now: Instant) -> bool {
        self.0.retain(|reply| reply.is_remembered(now));
        !self.0.is_empty()
    }

    pub fn newest_fitting(&self, frame: &Frame) -> Option<&MissingReply> {
        self.0.iter().rfind(|reply| reply.fits(frame))
    }

    /// Takes `frame` for the reply to the oldest attempt that it fits, since a slave answers in order.
    pub fn settle(&mut self, now: Instant, frame: &Frame) {
        let expected = self.0.iter().position(|reply| reply.may_come(now) && reply.fits(frame));
        let Some(index) = expected.or_else(|| self.0.iter().position(|reply| reply.fits(frame))) else { return };
        self.0[index].count -= 1;
        if self.0[index].count == 0 {
            self.0.remove(index);
        }
    }
}
