//! The replies that may still come, which every master keeps in the same way.
//!
//! RTU and ASCII have no transaction id, and that of a converter may be the wrong one. So while a reply is awaited, no
//! request goes out whose answer could be confused with it. That is any request of the same slave and function, since
//! an exception fits them all.
//!
//! A reply can come later still. So a slave is *in doubt* from an unanswered attempt until each such attempt has had a
//! reply, or until it has spoken and then been quiet for `timeout`. Requests go out meanwhile, but their replies are
//! compared with the missing ones. A slave whose replies keep coming that late is *behind*, and is waited for longer.

mod aliases;
mod backlog;
mod doubt;
mod reply;
mod unanswered;

use std::collections::BTreeMap;
use std::time::Instant;

pub(super) use self::aliases::readdressed;
use self::backlog::Backlog;
pub(super) use self::doubt::HeldReply;
pub(super) use self::reply::MissingReply;
use self::unanswered::Unanswered;
use super::Outstanding;
use crate::protocol::{Address, Awaited, Frame, Function, pdu};

/// Who sent the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Us,
    AnotherMaster,
}

/// The request that a frame has turned out to answer.
pub(super) struct Settled {
    pub origin: Origin,
    /// Of the last attempt that it may answer.
    pub asked: Instant,
}

#[derive(Debug, Default)]
pub(in crate::engine) struct MissingReplies {
    ours: BTreeMap<Address, Unanswered>,
    /// Another master's newest request to each slave with each function.
    theirs: BTreeMap<(Address, Function), MissingReply>,
    /// For each slave in doubt that has spoken since its last unanswered attempt: when it has been quiet long enough.
    doubt_ends: BTreeMap<Address, Instant>,
    /// For each slave whose held reply was cut short by its link: when that hold would have ended.
    rests: BTreeMap<Address, Instant>,
    backlogs: BTreeMap<Address, Backlog>,
}

impl MissingReplies {
    /// When the last of our own missing replies is no longer waited for.
    pub fn ours_until(&self) -> Option<Instant> {
        self.ours.values().flat_map(Unanswered::entries).map(|reply| reply.until).max()
    }

    /// Whether the slave may still be about to run a write.
    pub fn has_open_write(&self, now: Instant, address: Address) -> bool {
        let theirs = self.theirs.range((address, Function(0))..=(address, Function(u8::MAX))).map(|(_, reply)| reply);
        self.ours_to(address).chain(theirs).any(|reply| reply.is_awaited(now) && !pdu::is_read(&reply.request))
    }

    /// Whether the answer to a retry could be confused with a reply to another master, or of a slave that is behind.
    pub fn is_contested(&self, now: Instant, address: Address, request: &[u8]) -> bool {
        let function = pdu::function(request);
        self.theirs.get(&(address, function)).is_some_and(|reply| reply.is_awaited(now))
            || self.behind_until(address, function).is_some_and(|until| until > now)
    }

    /// Every request, ours or another master's, whose reply may still come.
    pub(super) fn outstanding(&self, now: Instant) -> Vec<Outstanding> {
        let ours = self.ours.keys().flat_map(|address| self.ours_to(*address).map(|reply| (*address, reply)));
        let all = ours.chain(self.theirs.iter().map(|((address, _), reply)| (*address, reply)));
        let outstanding = |(address, reply): (Address, &MissingReply)| Outstanding {
            address,
            request: reply.request.clone(),
            asked: reply.asked,
            until: reply.until,
            count: reply.count,
        };
        all.filter(|(_, reply)| reply.may_come(now)).map(outstanding).collect()
    }

    /// Whether `frame` may be the reply to an earlier attempt of ours.
    pub(super) fn may_be_earlier(&self, now: Instant, frame: &Frame) -> bool {
        self.ours_to(Address(frame.address)).any(|reply| reply.may_come(now) && reply.fits(frame))
    }

    /// Accounts for an attempt that has had no reply.
    pub(super) fn add(&mut self, now: Instant, address: Address, reply: MissingReply) {
        if reply.is_in_doubt {
            self.doubt_ends.remove(&address);
        }
        self.ours.retain(|_, unanswered| unanswered.forget_old(now));
        self.ours.entry(address).or_default().add(now, reply);
    }

    pub(super) fn add_foreign(&mut self, now: Instant, address: Address, mut reply: MissingReply) {
        let key = (address, reply.function());
        if let Some(earlier) = self.theirs.remove(&key).filter(|earlier| earlier.is_awaited(now)) {
            reply.count = reply.count.saturating_add(earlier.count);
            reply.until = reply.until.max(earlier.until);
        }
        self.theirs.retain(|_, other| other.is_remembered(now));
        self.theirs.insert(key, reply);
    }

    /// An attempt was answered. What it got may have been an earlier attempt's reply, with its `own` still to come, so
    /// that wait is prolonged. A wait that was over begins again only if the slave had been silent until now.
    pub(super) fn note_answered(&mut self, now: Instant, address: Address, own: &MissingReply, quiet_at: Instant) {
        let was_silent = !self.doubt_ends.contains_key(&address);
        for earlier in self.ours_to_mut(address).filter(|earlier| earlier.request == own.request) {
            let is_renewed = was_silent && earlier.is_in_doubt && earlier.also_answers(own);
            if is_renewed || earlier.is_awaited(now.min(own.asked)) {
                earlier.asked = own.asked;
                earlier.until = earlier.until.max(if earlier.was_ambiguous { quiet_at } else { own.until });
            } else if !earlier.is_in_doubt && earlier.also_answers(own) {
                // If a reply still comes, it is timed from this attempt.
                earlier.asked = own.asked;
            }
        }
        self.note_spoken(address, quiet_at);
        self.backlogs.entry(address).or_default().note_answered(now, own);
    }

    /// Until when this request has to wait.
    pub(super) fn blocked_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        let function = pdu::function(request);
        let ours = self.ours_to(address).filter(|reply| reply.function() == function);
        let ours = ours.filter(|reply| !(reply.repeatable && reply.request == request));
        let ends = ours.chain(self.theirs.get(&(address, function))).map(|reply| reply.until);
        let rest = self.rests.get(&address).copied();
        ends.chain(rest).chain(self.behind_until(address, function)).filter(|until| *until > now).max()
    }

    fn behind_until(&self, address: Address, function: Function) -> Option<Instant> {
        self.backlogs.get(&address)?.blocks_until(function)
    }

    /// Once a different request waits, the unanswered one is not repeated, since each repeat would prolong the wait.
    pub(super) fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        for reply in self.ours_to_mut(address).filter(|reply| reply.function() == pdu::function(request)) {
            reply.repeatable &= reply.request == request;
        }
    }

    /// A write goes to this slave, or with `None` to all. A reply from before it must not answer a read after it.
    pub(super) fn note_write(&mut self, address: Option<Address>) {
        let addresses = address.unwrap_or(Address(0))..=address.unwrap_or(Address(u8::MAX));
        for reply in self.ours.range_mut(addresses).flat_map(|(_, unanswered)| unanswered.entries_mut()) {
            reply.answers_same_read = false;
            reply.repeatable = false;
        }
    }

    /// Whether `applies` holds for the address and function of a reply that may still come.
    pub(super) fn any_to_come(&self, now: Instant, applies: impl Fn(Address, Function) -> bool) -> bool {
        let check = |address, reply: &MissingReply| reply.may_come(now) && applies(address, reply.function());
        self.ours.iter().any(|(address, unanswered)| unanswered.entries().iter().any(|reply| check(*address, reply)))
            || self.theirs.iter().any(|((address, _), reply)| check(*address, reply))
    }

    /// The request that a frame with this header may answer, however late.
    pub(super) fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let ours = self.ours_to(address).rfind(|reply| reply.function() == function);
        let reply = ours.or_else(|| self.theirs.get(&(address, function)))?;
        Some(Awaited { request: &reply.request, lenient: reply.lenient })
    }

    /// Takes `frame` for a missing reply, if it is one.
    ///
    /// A frame that both masters still wait for is called the other's, and both waits go on. Otherwise it goes to
    /// the one whose wait ends later.
    pub(super) fn settle(&mut self, now: Instant, frame: &Frame) -> Option<Settled> {
        let (address, function) = (Address(frame.address), frame.function());
        let ours = self.ours.get(&address).and_then(|unanswered| unanswered.newest_fitting(frame));
        let ours_until = ours.map(|reply| reply.until);
        let Some(theirs) = self.theirs.get_mut(&(address, function)).filter(|reply| reply.fits(frame)) else {
            return self.settle_ours(now, frame);
        };
        let settled = Settled { origin: Origin::AnotherMaster, asked: theirs.asked };
        match ours_until {
            Some(until) if until > now && theirs.is_awaited(now) => return Some(settled),
            Some(until) if until > theirs.until => return self.settle_ours(now, frame),
            _ => theirs.count -= 1,
        }
        if theirs.count == 0 {
            self.theirs.remove(&(address, function));
        }
        Some(settled)
    }

    pub(super) fn settle_ours(&mut self, now: Instant, frame: &Frame) -> Option<Settled> {
        if let Some(backlog) = self.backlogs.get_mut(&Address(frame.address)) {
            backlog.note_late(now, frame);
        }
        self.count_as_missing(now, frame)
    }

    fn count_as_missing(&mut self, now: Instant, frame: &Frame) -> Option<Settled> {
        let unanswered = self.ours.get_mut(&Address(frame.address))?;
        let asked = unanswered.newest_fitting(frame)?.asked;
        unanswered.settle(now, frame);
        Some(Settled { origin: Origin::Us, asked })
    }

    fn ours_to(&self, address: Address) -> std::slice::Iter<'_, MissingReply> {
        self.ours.get(&address).map_or(&[][..], Unanswered::entries).iter()
    }

    fn ours_to_mut(&mut self, address: Address) -> impl Iterator<Item = &mut MissingReply> {
        self.ours.get_mut(&address).into_iter().flat_map(Unanswered::entries_mut)
    }
}

/// Slaves in doubt.
impl MissingReplies {
    /// The requests because of which this slave is in doubt.
    pub(super) fn doubts(&self, address: Address) -> impl Iterator<Item = &MissingReply> {
        self.ours_to(address).filter(|reply| reply.is_in_doubt)
    }

    /// The slave has replied to us. Unless it speaks again, any doubt about it ends at `quiet_at`.
    pub(super) fn note_spoken(&mut self, address: Address, quiet_at: Instant) {
        if self.doubts(address).next().is_some() {
            let end = self.doubt_ends.entry(address).or_insert(quiet_at);
            *end = quiet_at.max(*end);
        } else {
            self.doubt_ends.remove(&address);
        }
    }

    pub(super) fn doubt_ends_at(&self, address: Address) -> Option<Instant> {
        self.doubt_ends.get(&address).copied()
    }

    /// Ends the doubt about each slave that has been quiet for long enough, unless a reply of it may be arriving.
    pub(super) fn end_quiet_doubts(&mut self, now: Instant, is_arriving: impl Fn(Address, Function) -> bool) {
        let is_speaking = |address| self.doubts(address).any(|reply| is_arriving(address, reply.function()));
        let quiet = self.doubt_ends.iter().filter(|(address, end)| **end <= now && !is_speaking(**address));
        let quiet: Vec<Address> = quiet.map(|(address, _)| *address).collect();
        for address in quiet {
            self.end_doubt(address);
        }
    }

    pub(super) fn end_doubts_where(&mut self, applies: impl Fn(Address) -> bool) {
        let addresses: Vec<Address> = self.ours.keys().copied().filter(|address| applies(*address)).collect();
        for address in addresses {
            self.end_doubt(address);
        }
        self.backlogs.retain(|address, _| !applies(*address));
    }

    fn end_doubt(&mut self, address: Address) {
        self.doubt_ends.remove(&address);
        for reply in self.ours_to_mut(address) {
            reply.is_in_doubt = false;
        }
    }
}
