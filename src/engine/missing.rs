//! Replies that may still come. RTU and ASCII have no transaction id, so while one is missing, no request goes
//! out whose answer could be confused with it. Any two of one slave and function can be: by an exception.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::protocol::{Address, Awaited, Frame, Function, matching, pdu};

/// How long an expired entry is kept, so that a very late reply is still counted as late.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Us,
    AnotherMaster,
}

#[derive(Debug)]
pub(super) struct MissingReply {
    pub request: Bytes,
    pub lenient: bool,
    /// The end of the last attempt's request.
    pub asked: Instant,
    pub until: Instant,
    pub count: u32,
    /// The same request may go out meanwhile, since either reply answers it.
    pub repeatable: bool,
}

/// At most one for each address, function and origin.
#[derive(Debug, Default)]
pub(super) struct MissingReplies(BTreeMap<(Address, Function, Origin), MissingReply>);

impl MissingReplies {
    /// Accounts for one more attempt, whose own reply is among the `missing` or not. One that was answered
    /// prolongs the wait too: what it got may have been the earlier reply.
    pub fn add(&mut self, now: Instant, address: Address, origin: Origin, mut reply: MissingReply) {
        let key = (address, pdu::function(&reply.request), origin);
        if let Some(earlier) = self.0.remove(&key).filter(|earlier| earlier.until > now.min(reply.asked)) {
            reply.count = reply.count.saturating_add(earlier.count);
            reply.repeatable &= earlier.repeatable;
            reply.until = reply.until.max(earlier.until);
        }
        if reply.count > 0 {
            self.0.retain(|_, reply| reply.until + MEMORY > now);
            self.0.insert(key, reply);
        }
    }

    /// Until when this request has to wait.
    pub fn hold(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        let ours = self.active(now, address, pdu::function(request), Origin::Us);
        let ours = ours.filter(|reply| !(reply.repeatable && reply.request == request));
        let theirs = self.active(now, address, pdu::function(request), Origin::AnotherMaster);
        ours.into_iter().chain(theirs).map(|reply| reply.until).max()
    }

    pub fn active(&self, now: Instant, address: Address, function: Function, origin: Origin) -> Option<&MissingReply> {
        self.0.get(&(address, function, origin)).filter(|reply| reply.until > now)
    }

    /// A request that will be held has come: repeats must not prolong its wait.
    pub fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        if let Some(reply) = self.0.get_mut(&(address, pdu::function(request), Origin::Us)) {
            reply.repeatable &= reply.request == request;
        }
    }

    /// A write goes to this slave, or to all: a reply from before it answers no read after it.
    pub fn note_write(&mut self, address: Option<Address>) {
        let (first, last) = address.map_or((Address(0), Address(u8::MAX)), |address| (address, address));
        let range = (first, Function(0), Origin::Us)..=(last, Function(u8::MAX), Origin::AnotherMaster);
        self.0.range_mut(range).for_each(|(_, reply)| reply.repeatable = false);
    }

    /// Whether the slave may still be about to run a write.
    pub fn has_open_write(&self, now: Instant, address: Address) -> bool {
        self.of(address).any(|reply| reply.until > now && !pdu::is_read(&reply.request))
    }

    /// When the last of our own missing replies is no longer waited for.
    pub fn ours_until(&self) -> Option<Instant> {
        self.0.iter().filter(|((_, _, origin), _)| *origin == Origin::Us).map(|(_, reply)| reply.until).max()
    }

    /// The address and function of each reply that may still come.
    pub fn awaited_headers(&self, now: Instant) -> impl Iterator<Item = (Address, Function)> {
        self.0
            .iter()
            .filter(move |(_, reply)| reply.until > now)
            .map(|((address, function, _), _)| (*address, *function))
    }

    pub fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let reply =
            [Origin::Us, Origin::AnotherMaster].iter().find_map(|origin| self.0.get(&(address, function, *origin)))?;
        Some(Awaited { request: &reply.request, lenient: reply.lenient })
    }

    /// Takes `frame` for a missing reply if it is one, and tells whose and when it was asked for. One that both
    /// masters wait for settles neither.
    pub fn settle(&mut self, now: Instant, frame: &Frame) -> Option<(Origin, Instant)> {
        let key = |origin| (Address(frame.address), frame.function(), origin);
        let fitting = |origin| {
            self.0.get(&key(origin)).filter(|reply| matching::answers(&reply.request, &frame.pdu, reply.lenient))
        };
        let origin = match (fitting(Origin::Us), fitting(Origin::AnotherMaster)) {
            (None, None) => return None,
            (Some(ours), Some(theirs)) if ours.until.min(theirs.until) > now => {
                return Some((Origin::AnotherMaster, theirs.asked));
            }
            (ours, theirs) if ours.map(|reply| reply.until) > theirs.map(|reply| reply.until) => Origin::Us,
            _ => Origin::AnotherMaster,
        };
        let reply = self.0.get_mut(&key(origin))?;
        let asked = reply.asked;
        reply.count -= 1;
        if reply.count == 0 {
            self.0.remove(&key(origin));
        }
        Some((origin, asked))
    }

    fn of(&self, address: Address) -> impl Iterator<Item = &MissingReply> {
        self.0
            .range((address, Function(0), Origin::Us)..=(address, Function(u8::MAX), Origin::AnotherMaster))
            .map(|(_, reply)| reply)
    }
}
