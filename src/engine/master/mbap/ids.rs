//! Transaction ids: a new one for each attempt, and whether the device's can be relied on.
//!
//! Many converters put the newest id that they have seen on whatever their serial line says next. A device shows that
//! it is not one of those by a late reply under its own id, after a newer request has reached it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::engine::master::missing::MissingReply;
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, Frame};

/// Beyond this many, the oldest unanswered attempt is no longer known by its id.
const MOST_UNANSWERED: usize = 256;
/// An id that lies further behind the newest than this is on no late reply or duplicate, unless it is unanswered.
const RECENT: u16 = 1024;
/// A request is taken to have reached the device after this part of its `timeout`. Before that, a reply may cross it.
const CROSSING_DIVISOR: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct TransactionIds {
    newest: u16,
    /// Oldest first.
    unanswered: VecDeque<Unanswered>,
    are_proven: bool,
}

/// An attempt that has ended without a reply under its id.
#[derive(Debug)]
pub(super) struct Unanswered {
    transaction: u16,
    pub address: Address,
    pub reply: MissingReply,
    overtaken: Overtaken,
}

/// Whether the device has had a newer request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Overtaken {
    NotYet,
    From(Instant),
    /// The connection has closed, and newer requests may have been lost with it.
    Unknown,
}

impl TransactionIds {
    pub fn are_proven(&self) -> bool {
        self.are_proven
    }

    /// The id for a request that is sent now. No reply that is still expected has it.
    pub fn next(&mut self, now: Instant, timeout: Duration, is_in_flight: impl Fn(u16) -> bool) -> u16 {
        for earlier in self.unanswered.iter_mut().filter(|earlier| earlier.overtaken == Overtaken::NotYet) {
            earlier.overtaken = Overtaken::From(now + timeout / CROSSING_DIVISOR);
        }
        loop {
            self.newest = self.newest.wrapping_add(1);
            if !is_in_flight(self.newest) && self.unanswered.iter().all(|other| other.transaction != self.newest) {
                return self.newest;
            }
        }
    }

    /// Whether a converter may take this for the newest id. The request that has the newest may still be on its way.
    pub fn may_be_newest(&self, transaction: u16) -> bool {
        self.newest.wrapping_sub(transaction) <= 1
    }

    pub fn is_recent(&self, transaction: u16) -> bool {
        self.newest.wrapping_sub(transaction) <= RECENT
            || self.unanswered.iter().any(|earlier| earlier.transaction == transaction)
    }

    pub fn note_unanswered(&mut self, transaction: u16, address: Address, reply: MissingReply) {
        if self.unanswered.len() == MOST_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(Unanswered { transaction, address, reply, overtaken: Overtaken::NotYet });
    }

    /// A reply from before this write must not answer a read after it.
    pub fn note_write(&mut self, reaches: impl Fn(Address) -> bool) {
        for earlier in self.unanswered.iter_mut().filter(|earlier| reaches(earlier.address)) {
            earlier.reply.answers_same_read = false;
        }
    }

    pub fn note_link_down(&mut self) {
        for earlier in &mut self.unanswered {
            earlier.overtaken = Overtaken::Unknown;
        }
    }

    /// Learns from a frame. Returns the unanswered attempt whose id and address it has, if it fits that request.
    pub fn hear(&mut self, now: Instant, settings: &BusSettings, frame: &Frame) -> Option<Unanswered> {
        if frame.transaction == self.newest {
            for earlier in &mut self.unanswered {
                if let Overtaken::From(time) = &mut earlier.overtaken {
                    *time = now.min(*time);
                }
            }
        }
        let index = self.unanswered.iter().position(|earlier| earlier.is_answered_by(settings, frame))?;
        let earlier = self.unanswered.remove(index)?;
        self.are_proven |= matches!(earlier.overtaken, Overtaken::From(time) if time <= now);
        Some(earlier)
    }
}

impl Unanswered {
    fn is_answered_by(&self, settings: &BusSettings, frame: &Frame) -> bool {
        self.transaction == frame.transaction
            && settings.may_answer_from(self.address, Address(frame.address))
            && self.reply.fits(frame)
    }
}
