//! The replies that may still come, which every master keeps in the same way.
//!
//! RTU and ASCII have no transaction id. So while a reply is missing, no request goes out whose answer could be
//! confused with it. That is any request of the same slave and function, since an exception fits them all.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::protocol::{Address, Awaited, Frame, Function, matching, pdu};

/// How long an entry is kept after its wait has ended, so that a very late reply is still counted as late.
const MEMORY: Duration = Duration::from_secs(60);

/// Who sent the request.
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
    /// When it is no longer waited for.
    pub until: Instant,
    /// How many attempts have had no reply.
    pub count: u32,
    /// The same request may go out meanwhile, since either reply answers it.
    pub repeatable: bool,
}

/// The request that a frame has turned out to answer.
pub(super) struct Settled {
    pub origin: Origin,
    pub asked: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    address: Address,
    function: Function,
    origin: Origin,
}

impl Key {
    fn of(address: Address, pdu: &[u8], origin: Origin) -> Self {
        Self { address, function: pdu::function(pdu), origin }
    }

    /// Every key of the addresses from `first` to `last`.
    fn span(first: Address, last: Address) -> RangeInclusive<Self> {
        let lowest = Self { address: first, function: Function(0), origin: Origin::Us };
        lowest..=Self { address: last, function: Function(u8::MAX), origin: Origin::AnotherMaster }
    }
}

/// At most one entry for each address, function and origin. Each has a `count` of at least 1.
#[derive(Debug, Default)]
pub(in crate::engine) struct MissingReplies(BTreeMap<Key, MissingReply>);

impl MissingReplies {
    /// When the last of our own missing replies is no longer waited for.
    pub fn ours_until(&self) -> Option<Instant> {
        self.0.iter().filter(|(key, _)| key.origin == Origin::Us).map(|(_, reply)| reply.until).max()
    }

    /// Whether the slave may still be about to run a write.
    pub fn has_open_write(&self, now: Instant, address: Address) -> bool {
        self.0.range(Key::span(address, address)).any(|(_, reply)| reply.until > now && !pdu::is_read(&reply.request))
    }

    /// Whether another master waits for a reply that could be confused with the answer to this request.
    pub fn is_contested(&self, now: Instant, address: Address, request: &[u8]) -> bool {
        self.active(now, Key::of(address, request, Origin::AnotherMaster)).is_some()
    }

    /// Whether we still wait for an earlier reply that could be confused with the answer to this request.
    pub(super) fn has_earlier(&self, now: Instant, address: Address, request: &[u8]) -> bool {
        self.active(now, Key::of(address, request, Origin::Us)).is_some()
    }

    /// Accounts for one more attempt. One that was answered has a `count` of 0, but prolongs an earlier wait: what
    /// it got may have been the earlier reply, with its own still to come.
    pub(super) fn add(&mut self, now: Instant, address: Address, origin: Origin, mut reply: MissingReply) {
        let key = Key::of(address, &reply.request, origin);
        if let Some(earlier) = self.0.remove(&key).filter(|earlier| earlier.until > now.min(reply.asked)) {
            reply.count = reply.count.saturating_add(earlier.count);
            reply.repeatable &= earlier.repeatable;
            reply.until = reply.until.max(earlier.until);
        }
        if reply.count > 0 {
            self.0.retain(|_, other| other.until + MEMORY > now);
            self.0.insert(key, reply);
        }
    }

    /// Until when this request has to wait.
    pub(super) fn blocked_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        let ours = self.active(now, Key::of(address, request, Origin::Us));
        let ours = ours.filter(|reply| !(reply.repeatable && reply.request == request));
        let theirs = self.active(now, Key::of(address, request, Origin::AnotherMaster));
        ours.into_iter().chain(theirs).map(|reply| reply.until).max()
    }

    /// Once a different request waits, the unanswered one is not repeated, since each repeat would prolong the wait.
    pub(super) fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        if let Some(reply) = self.0.get_mut(&Key::of(address, request, Origin::Us)) {
            reply.repeatable &= reply.request == request;
        }
    }

    /// A write goes to this slave, or with `None` to all. A reply from before it must not answer a read after it.
    pub(super) fn note_write(&mut self, address: Option<Address>) {
        let keys = Key::span(address.unwrap_or(Address(0)), address.unwrap_or(Address(u8::MAX)));
        for (_, reply) in self.0.range_mut(keys) {
            reply.repeatable = false;
        }
    }

    /// Whether `applies` holds for the address and function of a reply that is still waited for.
    pub(super) fn any_awaited(&self, now: Instant, applies: impl Fn(Address, Function) -> bool) -> bool {
        self.0.iter().any(|(key, reply)| reply.until > now && applies(key.address, key.function))
    }

    /// The request that a frame with this header may answer, however late.
    pub(super) fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let of = |origin| self.0.get(&Key { address, function, origin });
        let reply = of(Origin::Us).or_else(|| of(Origin::AnotherMaster))?;
        Some(Awaited { request: &reply.request, lenient: reply.lenient })
    }

    /// Takes `frame` for a missing reply, if it is one.
    ///
    /// A frame that both masters still wait for is called the other's, and both waits go on. Otherwise it goes to
    /// the one whose wait ends later.
    pub(super) fn settle(&mut self, now: Instant, frame: &Frame) -> Option<Settled> {
        let key = |origin| Key::of(Address(frame.address), &frame.pdu, origin);
        let fitting = |origin| {
            self.0.get(&key(origin)).filter(|reply| matching::answers(&reply.request, &frame.pdu, reply.lenient))
        };
        let origin = match (fitting(Origin::Us), fitting(Origin::AnotherMaster)) {
            (None, None) => return None,
            (Some(ours), Some(theirs)) if ours.until > now && theirs.until > now => {
                return Some(Settled { origin: Origin::AnotherMaster, asked: theirs.asked });
            }
            (Some(ours), Some(theirs)) if ours.until > theirs.until => Origin::Us,
            (Some(_), None) => Origin::Us,
            (_, Some(_)) => Origin::AnotherMaster,
        };
        let reply = self.0.get_mut(&key(origin))?;
        debug_assert!(reply.count > 0, "an entry with nothing missing was kept");
        let asked = reply.asked;
        reply.count -= 1;
        if reply.count == 0 {
            self.0.remove(&key(origin));
        }
        Some(Settled { origin, asked })
    }

    fn active(&self, now: Instant, key: Key) -> Option<&MissingReply> {
        self.0.get(&key).filter(|reply| reply.until > now)
    }
}
