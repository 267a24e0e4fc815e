//! The reads that `refresh` repeats, and when each is due.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::kind::ReadKey;
use crate::engine::request::Request;
use crate::protocol::{Address, Function, ReadRange};

/// When either is reached, a read that is not being refreshed gives way. Failing that, a further one is not refreshed.
const MOST_FOR_SLAVE: usize = 256;
const MOST_FOR_BUS: usize = 4096;
/// A read is refreshed until it has not been asked for this many of its usual intervals, or for [`LONGEST_WAIT`].
const INTERVALS_TO_LAPSE: u32 = 3;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const KEPT_INTERVALS: usize = 8;
/// After so many refreshes in a row with no reply, it waits until a client's request has had values again.
const MOST_FAILURES: u8 = 3;

#[derive(Debug, Default)]
pub(super) struct Refreshes {
    reads: BTreeMap<ReadKey, Read>,
    /// Those of `reads` that are being refreshed, by their `due`.
    schedule: BTreeSet<(Instant, ReadKey)>,
}

#[derive(Debug)]
struct Read {
    /// The last request for it.
    request: Request,
    asked: Instant,
    /// The times between the last requests, the newest first.
    intervals: VecDeque<Duration>,
    /// `None` until the slave has answered it with values.
    due: Option<Instant>,
    is_scheduled: bool,
    failures: u8,
}

impl Read {
    /// A client that asks in bursts has short intervals too, and one that paused has a long one.
    fn lapses_at(&self) -> Instant {
        let mut intervals = Vec::from(self.intervals.clone());
        intervals.sort_unstable();
        let usual = intervals.iter().nth_back(usize::from(intervals.len() >= KEPT_INTERVALS / 2));
        self.asked + usual.map_or(Duration::ZERO, |usual| (*usual * INTERVALS_TO_LAPSE).min(LONGEST_WAIT))
    }
}

impl Refreshes {
    pub fn len(&self) -> usize {
        self.schedule.len()
    }

    pub fn first_due(&self) -> Option<(Instant, ReadKey)> {
        self.schedule.first().copied()
    }

    pub fn request(&self, key: ReadKey) -> Option<&Request> {
        self.reads.get(&key).map(|read| &read.request)
    }

    /// Whether this read is still wanted, and due by `time`.
    pub fn is_due_by(&self, now: Instant, key: ReadKey, time: Instant) -> bool {
        self.reads.get(&key).is_some_and(|read| read.is_scheduled && read.due <= Some(time) && now < read.lapses_at())
    }

    /// A read is refreshed from its second request on.
    pub fn note_asked(&mut self, now: Instant, key: ReadKey, request: &Request) {
        let Some(read) = self.reads.get_mut(&key) else {
            if self.make_room(now, key.address) {
                let (request, intervals) = (request.clone(), VecDeque::new());
                let read = Read { request, asked: now, intervals, due: None, is_scheduled: false, failures: 0 };
                self.reads.insert(key, read);
            }
            return;
        };
        if now > read.asked + LONGEST_WAIT {
            read.intervals.clear();
        } else {
            read.intervals.truncate(KEPT_INTERVALS - 1);
            read.intervals.push_front(now - read.asked);
        }
        read.asked = now;
        read.request = request.clone();
        let due = read.due;
        self.set_due(key, due);
    }

    /// The slave has answered `fetched` with values. With `serves_parts`, so it has the reads within it.
    pub fn note_fetched(&mut self, fetched: ReadKey, serves_parts: bool, due: Instant) {
        let last = if serves_parts { fetched.at((fetched.range.end() - 1) as u16, u16::MAX) } else { fetched };
        let first = if serves_parts { fetched.at(fetched.range.start, 0) } else { fetched };
        let mut served = Vec::new();
        for (key, read) in self.reads.range_mut(first..=last).filter(|(key, _)| fetched.range.covers(key.range)) {
            read.failures = 0;
            // With several in flight, an older reply may come last.
            served.push((*key, read.due.map_or(due, |later| later.max(due))));
        }
        for (key, due) in served {
            self.set_due(key, Some(due));
        }
    }

    /// A refresh of this read has had no reply.
    pub fn note_unanswered(&mut self, key: ReadKey) {
        let Some(read) = self.reads.get_mut(&key) else { return };
        read.failures = read.failures.saturating_add(1);
        if read.failures >= MOST_FAILURES {
            self.stop(key);
        }
    }

    /// It is not refreshed until the slave has answered it with values again.
    pub fn stop(&mut self, key: ReadKey) {
        self.set_due(key, None);
    }

    pub fn postpone(&mut self, key: ReadKey, due: Instant) {
        if self.reads.get(&key).is_some_and(|read| read.is_scheduled) {
            self.set_due(key, Some(due));
        }
    }

    /// Returns whether it has not been asked for too long. The next request takes it up again.
    pub fn suspend_if_lapsed(&mut self, key: ReadKey, now: Instant) -> bool {
        let Some(read) = self.reads.get_mut(&key).filter(|read| now >= read.lapses_at()) else { return false };
        if let Some(due) = read.due.filter(|_| read.is_scheduled) {
            self.schedule.remove(&(due, key));
        }
        read.is_scheduled = false;
        true
    }

    /// Forgets the reads whose last request is not `is_kept`.
    pub fn retain(&mut self, is_kept: impl Fn(&Request) -> bool) {
        self.reads.retain(|_, read| is_kept(&read.request));
        self.schedule.retain(|(_, key)| self.reads.contains_key(key));
    }

    /// Makes each read due by `latest` of its slave.
    pub fn hasten(&mut self, latest: impl Fn(Address) -> Instant) {
        for (due, key) in Vec::from_iter(self.schedule.iter().copied()) {
            self.set_due(key, Some(due.min(latest(key.address))));
        }
    }

    fn set_due(&mut self, key: ReadKey, due: Option<Instant>) {
        let Some(read) = self.reads.get_mut(&key) else { return };
        let before = read.due.filter(|_| read.is_scheduled);
        read.due = due;
        read.is_scheduled = due.is_some() && !read.intervals.is_empty();
        let after = due.filter(|_| read.is_scheduled);
        if before != after {
            if let Some(before) = before {
                self.schedule.remove(&(before, key));
            }
            self.schedule.extend(after.map(|after| (after, key)));
        }
    }

    /// The newest gives way unless one is stale, or else a sweep of too many reads would push out each before its
    /// second request.
    fn make_room(&mut self, now: Instant, address: Address) -> bool {
        let own = keys_of(address);
        let crowded = match self.reads.range(own.clone()).count() {
            MOST_FOR_SLAVE.. => self.reads.range(own),
            _ if self.reads.len() >= MOST_FOR_BUS => self.reads.range(..),
            _ => return true,
        };
        let idle = crowded
            .filter(|(_, read)| !read.is_scheduled)
            .max_by_key(|(_, read)| (now > read.asked + LONGEST_WAIT, read.asked));
        idle.map(|(key, _)| *key).is_some_and(|key| self.reads.remove(&key).is_some())
    }
}

fn keys_of(address: Address) -> RangeInclusive<ReadKey> {
    let key = |function| ReadKey { address, range: ReadRange { function, start: 0, quantity: 0 } };
    key(Function(0))..=key(Function(u8::MAX))
}
