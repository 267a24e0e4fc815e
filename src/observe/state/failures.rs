//! Which hosts' requests to which slaves of one bus fail, and how. A client that is served has no entry.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use super::hosts::Host;
use super::refusals::MEMORY;
use super::tally::{WINDOW_SPAN, Window};
use crate::engine::{Finished, GiveUp, GiveUpSign, Outcome, Request};
use crate::protocol::{Address, pdu};

/// For one bus. A further entry takes the place of the one that failed longest ago.
const MAX_ENTRIES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    GaveUp,
    /// The gateway's exception for this outcome.
    Exception(Outcome),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FailureKey {
    /// An index into the bus's listeners.
    pub listener: usize,
    pub host: Host,
    pub address: Address,
    pub failure: Failure,
}

#[derive(Clone)]
pub struct Failing {
    /// Since the last request that was served.
    pub in_a_row: u64,
    pub counts: Window<FailureCounts>,
    pub last: LastFailure,
    /// The start of the request that failed last, until such a request is served.
    unserved: Option<RequestStart>,
}

/// The function and the address.
type RequestStart = [Option<u8>; 3];

#[derive(Clone, Copy)]
pub struct LastFailure {
    at: Instant,
    /// From the request's arrival.
    pub after: Duration,
    pub sign: Option<GiveUpSign>,
    /// It is a read that a cache could answer.
    pub is_read: bool,
}

#[derive(Clone, Copy, Default)]
pub struct FailureCounts {
    pub failed: u64,
    pub served: u64,
    /// The failures that followed a request that was served. An outage is one run, however long.
    pub runs: u64,
    /// The most requests that waited at a failure.
    pub deepest_queue: usize,
}

#[derive(Clone, Default)]
pub struct Failures {
    entries: BTreeMap<FailureKey, Box<Failing>>,
    /// When each address was last asked by a request that was made of another protocol's bytes.
    misread: BTreeMap<Address, Instant>,
}

impl AddAssign for FailureCounts {
    fn add_assign(&mut self, other: Self) {
        self.failed += other.failed;
        self.served += other.served;
        self.runs += other.runs;
        self.deepest_queue = self.deepest_queue.max(other.deepest_queue);
    }
}

impl FailureKey {
    fn new(listener: usize, request: &Request, failure: Failure) -> Self {
        Self { listener, host: Host::of(&request.client), address: request.address, failure }
    }
}

impl Failures {
    pub fn finished(&mut self, now: Instant, listener: usize, finished: &Finished, queue_depth: usize) {
        let request = &finished.request;
        match finished.outcome {
            Outcome::Ok | Outcome::Exception | Outcome::Broadcast => self.served(now, listener, finished),
            // The client's giving up is reported by itself.
            Outcome::Cancelled | Outcome::Abandoned => {}
            outcome => {
                let key = FailureKey::new(listener, request, Failure::Exception(outcome));
                let is_read = pdu::is_read(&request.pdu);
                let last = LastFailure { at: now, after: finished.duration, sign: None, is_read };
                self.count(key, request, last, queue_depth);
            }
        }
    }

    pub fn gave_up(&mut self, now: Instant, listener: usize, give_up: &GiveUp, queue_depth: usize) {
        let GiveUp { request, sign, after } = give_up;
        let last = LastFailure { at: now, after: *after, sign: Some(*sign), is_read: pdu::is_read(&request.pdu) };
        self.count(FailureKey::new(listener, request, Failure::GaveUp), request, last, queue_depth);
    }

    pub fn note_misread(&mut self, now: Instant, address: Address) {
        self.misread.insert(address, now);
    }

    /// Whether this address was lately asked by a client with the wrong framing, which did not mean it.
    pub fn is_misread(&self, now: Instant, address: Address) -> bool {
        self.misread.get(&address).is_some_and(|at| now < *at + WINDOW_SPAN + WINDOW_SPAN)
    }

    /// Those whose last failure is within the window, by listener and host.
    pub fn recent(&self, now: Instant) -> impl Iterator<Item = (FailureKey, &Failing)> {
        let entries = self.entries.iter().map(|(key, failing)| (*key, &**failing));
        entries.filter(move |(key, failing)| now < failing.last.at + WINDOW_SPAN && !self.is_misread(now, key.address))
    }

    /// Whether the request that last failed in this way has since been served.
    pub fn is_over(&self, key: &FailureKey) -> bool {
        self.entries.get(key).is_none_or(|failing| failing.unserved.is_none())
    }

    pub fn forget(&mut self, applies: impl Fn(&FailureKey) -> bool) {
        self.entries.retain(|key, _| !applies(key));
    }

    pub fn expire(&mut self, now: Instant) {
        self.entries
            .retain(|_, failing| now < failing.last.at + if failing.in_a_row > 0 { MEMORY } else { WINDOW_SPAN });
    }

    fn served(&mut self, now: Instant, listener: usize, finished: &Finished) {
        let first = FailureKey::new(listener, &finished.request, Failure::GaveUp);
        let last = FailureKey { failure: Failure::Exception(Outcome::Abandoned), ..first };
        for (key, failing) in self.entries.range_mut(first..=last) {
            // A reply that takes as long as the client last waited comes too late for it.
            if key.failure != Failure::GaveUp || finished.duration < failing.last.after {
                failing.in_a_row = 0;
                failing.unserved.take_if(|start| *start == start_of(&finished.request));
                failing.counts.current(now).served += 1;
            }
        }
    }

    fn count(&mut self, key: FailureKey, request: &Request, last: LastFailure, queue_depth: usize) {
        if self.entries.len() >= MAX_ENTRIES
            && !self.entries.contains_key(&key)
            && let Some((&oldest, _)) = self.entries.iter().min_by_key(|(_, failing)| failing.last.at)
        {
            self.entries.remove(&oldest);
        }
        let new = || Box::new(Failing { in_a_row: 0, counts: Window::new(last.at), last, unserved: None });
        let failing = self.entries.entry(key).or_insert_with(new);
        let runs = u64::from(failing.in_a_row == 0);
        *failing.counts.current(last.at) += FailureCounts { failed: 1, served: 0, runs, deepest_queue: queue_depth };
        failing.in_a_row += 1;
        (failing.last, failing.unserved) = (last, Some(start_of(request)));
    }
}

fn start_of(request: &Request) -> RequestStart {
    std::array::from_fn(|index| request.pdu.get(index).copied())
}
