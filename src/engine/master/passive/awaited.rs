//! The other master's requests that have had no reply: the open one, and those whose reply is missing.
//!
//! A reply is missing for `timeout` plus `late_window`, or until its slave next speaks if that is later.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::master::Outstanding;
use crate::engine::request::WireRequestId;
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::size::{self, Size};
use crate::protocol::{Address, Frame, matching, pdu};

/// For one slave. Beyond it the oldest of a function stands for any request of that function.
const MOST_MISSING: usize = 8;
/// For the bus, against a line that asks every address for every function.
const MOST_MISSING_IN_ALL: usize = 1024;

#[derive(Clone, Debug)]
pub(super) struct Asked {
    pub address: Address,
    pub request: Bytes,
    /// The end of its last attempt's frame.
    pub at: Instant,
    /// When `timeout` and `late_window` have passed.
    pub until: Instant,
    /// Nothing unreadable has come since.
    pub is_clean: bool,
}

#[derive(Debug)]
pub(super) struct Open {
    pub id: WireRequestId,
    pub asked: Asked,
    pub began: Instant,
    /// When something of the reply must have come.
    pub due: Instant,
    pub silence: Duration,
    pub noise: usize,
    pub has_damaged_reply: bool,
    /// It may be the acknowledgement of a write that was missed.
    pub may_be_reply: bool,
}

#[derive(Debug)]
struct Missing {
    asked: Asked,
    attempts: u32,
    has_spoken: bool,
    /// Its reply may have values from before a write, so it does not answer the same read asked since.
    precedes_write: bool,
    /// It stands for several different requests.
    fits_any: bool,
    /// It has had a reply, which may have been an earlier request's.
    is_likely_answered: bool,
    /// The same request has had a reply since, which may have been this one. Its time then began anew, once.
    is_prolonged: bool,
}

#[derive(Debug, Default)]
pub(super) struct Awaited {
    open: Option<Open>,
    /// Oldest first.
    missing: Vec<Missing>,
    /// The last attempt on the line, if it had no intact reply.
    unanswered: Option<Asked>,
}

impl Asked {
    pub fn is_answered_by(&self, settings: &BusSettings, reply: &Frame) -> bool {
        settings.may_answer_from(self.address, Address(reply.address))
            && matching::answers(&self.request, &reply.pdu, settings.slave(self.address).lenient)
    }

    fn is(&self, address: Address, request: &[u8]) -> bool {
        self.address == address && self.request == request
    }
}

impl Missing {
    fn new(asked: Asked) -> Self {
        Self {
            asked,
            attempts: 1,
            has_spoken: false,
            precedes_write: false,
            fits_any: false,
            is_likely_answered: false,
            is_prolonged: false,
        }
    }

    fn may_come(&self, now: Instant) -> bool {
        !self.has_spoken || now < self.asked.until
    }

    fn fits(&self, settings: &BusSettings, reply: &Frame) -> bool {
        let is_same_kind = settings.may_answer_from(self.asked.address, Address(reply.address))
            && reply.function() == pdu::function(&self.asked.request);
        is_same_kind && (self.fits_any || self.asked.is_answered_by(settings, reply))
    }

    fn is_same_as(&self, asked: &Asked) -> bool {
        !self.fits_any && !self.precedes_write && self.asked.is(asked.address, &asked.request)
    }
}

impl Awaited {
    pub fn open(&self) -> Option<&Open> {
        self.open.as_ref()
    }

    pub fn open_mut(&mut self) -> Option<&mut Open> {
        self.open.as_mut()
    }

    /// Returns whether it is a retry: the same request as the last on the line, which has just gone unanswered.
    pub fn begin(&mut self, open: Open) -> bool {
        debug_assert!(self.open.is_none(), "a master has one attempt at a time");
        let is_retry = self
            .unanswered
            .take()
            .is_some_and(|last| last.is(open.asked.address, &open.asked.request) && open.began < last.until);
        self.open = Some(open);
        is_retry
    }

    pub fn end(&mut self, is_answered: bool) -> Option<Open> {
        let open = self.open.take()?;
        self.unanswered = (!is_answered).then(|| open.asked.clone());
        Some(open)
    }

    pub fn has_request(&self, address: Address, request: &[u8]) -> bool {
        self.requests().any(|asked| asked.is(address, request))
    }

    /// The size of the PDU that begins with `start`, if an awaited reply begins so.
    pub fn size_of_reply(&self, settings: &BusSettings, from: Address, start: &[u8]) -> Option<usize> {
        let Size::Exact(claimed) = size::of_reply(start) else { return None };
        let is_exception = start[0] & pdu::EXCEPTION_FLAG != 0;
        let of_function = self.requests().filter(|asked| pdu::function(&asked.request) == pdu::function(start));
        of_function.filter(|asked| settings.may_answer_from(asked.address, from)).find_map(|asked| {
            if settings.slave(asked.address).lenient {
                Some(if claimed == 2 && pdu::is_read(start) { pdu::LONGEST_REPLY } else { claimed })
            } else {
                (is_exception || size::implied_by(&asked.request).is_none_or(|size| size == claimed)).then_some(claimed)
            }
        })
    }

    /// While a slave with `any-address` is asked, a reply from any address is expected to have its quirks.
    pub fn sender_settings<'a>(&self, settings: &'a BusSettings, from: Address) -> &'a SlaveSettings {
        let asked = self.open.as_ref().map(|open| settings.slave(open.asked.address));
        asked.filter(|slave| slave.quirks.any_address).unwrap_or_else(|| settings.slave(from))
    }

    pub fn add_missing(&mut self, now: Instant, asked: Asked) {
        self.add(now, Missing::new(asked));
    }

    pub fn inherit(&mut self, Outstanding { address, request, asked, until, count }: Outstanding) {
        let missing = Missing::new(Asked { address, request, at: asked, until, is_clean: false });
        self.add(asked, Missing { attempts: count, precedes_write: true, fits_any: true, ..missing });
    }

    pub fn outstanding(&self, now: Instant) -> Vec<Outstanding> {
        let outstanding = |Missing { asked, attempts, .. }: &Missing| Outstanding {
            address: asked.address,
            request: asked.request.clone(),
            asked: asked.at,
            until: asked.until,
            count: *attempts,
        };
        self.missing.iter().filter(|missing| missing.may_come(now)).map(outstanding).collect()
    }

    /// Accounts for a reply to the attempt that has just ended. Returns whether it can answer no different request.
    ///
    /// If it can, this attempt's own reply may be still to come, and is missing. That is not passed on a second time,
    /// or one lost reply would stop a slave's reads of one size from ever being kept again.
    pub fn settle_open(&mut self, settings: &BusSettings, now: Instant, asked: &Asked, reply: &Frame) -> bool {
        let (mut is_certain, mut may_be_owed) = (true, false);
        for missing in self.missing.iter_mut().filter(|missing| missing.may_come(now) && missing.fits(settings, reply))
        {
            let is_expected = !missing.is_likely_answered && now < missing.asked.until;
            if !missing.is_same_as(asked) {
                is_certain = false;
                may_be_owed |= is_expected;
            } else if is_expected && !std::mem::replace(&mut missing.is_prolonged, true) {
                missing.asked.until = asked.until;
            }
        }
        if may_be_owed && !self.missing.iter().any(|missing| missing.is_same_as(asked) && !missing.is_likely_answered) {
            self.add(now, Missing { is_likely_answered: true, ..Missing::new(asked.clone()) });
        }
        self.note_spoken(now, asked.address);
        is_certain
    }

    /// Takes `reply` for a missing one. Returns the newest request that it fits, and whether it answers that for sure.
    pub fn settle_missing(&mut self, settings: &BusSettings, now: Instant, reply: &Frame) -> Option<(Asked, bool)> {
        let fits = |missing: &Missing| missing.may_come(now) && missing.fits(settings, reply);
        let newest = self.missing.iter().rposition(fits)?;
        let is_only = self.missing.iter().position(fits) == Some(newest);
        let missing = &mut self.missing[newest];
        let asked = missing.asked.clone();
        let is_certain = is_only && missing.is_same_as(&asked) && now < asked.until;
        // After noise, it may answer a request that could not be read.
        if is_only && asked.is_clean {
            missing.attempts = missing.attempts.saturating_sub(1);
            self.missing.retain(|missing| missing.attempts > 0);
        }
        self.note_spoken(now, asked.address);
        Some((asked, is_certain))
    }

    /// Whether any reply of this slave is missing.
    pub fn is_owed_by(&self, now: Instant, address: Address) -> bool {
        self.missing.iter().any(|missing| missing.asked.address == address && missing.may_come(now))
    }

    pub fn note_spoken(&mut self, now: Instant, address: Address) {
        for missing in self.missing.iter_mut().filter(|missing| missing.asked.address == address) {
            missing.has_spoken = true;
        }
        self.missing.retain(|missing| missing.may_come(now));
    }

    pub fn note_write(&mut self, settings: &BusSettings, address: Address) {
        for missing in &mut self.missing {
            missing.precedes_write |= pdu::is_read(&missing.asked.request)
                && (address == Address::BROADCAST || settings.may_be_same_slave(address, missing.asked.address));
        }
    }

    pub fn note_noise(&mut self) {
        let missing = self.missing.iter_mut().map(|missing| &mut missing.asked);
        for asked in missing.chain(self.open.as_mut().map(|open| &mut open.asked)) {
            asked.is_clean = false;
        }
    }

    /// The open one first, and then the newest.
    fn requests(&self) -> impl Iterator<Item = &Asked> {
        self.open.iter().map(|open| &open.asked).chain(self.missing.iter().rev().map(|missing| &missing.asked))
    }

    fn add(&mut self, now: Instant, mut new: Missing) {
        self.missing.retain(|missing| missing.may_come(now));
        let (address, function) = (new.asked.address, pdu::function(&new.asked.request));
        let is_full = self.missing.iter().filter(|missing| missing.asked.address == address).count() >= MOST_MISSING;
        let is_alike = |old: &Missing| old.asked.address == address && pdu::function(&old.asked.request) == function;
        let same = self.missing.iter().position(|old| old.is_same_as(&new.asked));
        if let Some(index) = same.or_else(|| self.missing.iter().position(is_alike).filter(|_| is_full)) {
            let old = self.missing.remove(index);
            new.fits_any |= same.is_none();
            new.is_likely_answered &= old.is_likely_answered;
            new.attempts = new.attempts.saturating_add(old.attempts);
            new.asked.until = new.asked.until.max(old.asked.until);
        } else if self.missing.len() >= MOST_MISSING_IN_ALL {
            self.missing.remove(0);
        }
        self.missing.push(new);
    }
}
