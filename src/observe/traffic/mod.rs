//! The traffic feed: a ring of the latest frames and answers, which readers copy from at their own pace.
//!
//! A bus never wakes a reader or waits for one, and nothing is decoded until somebody reads it.

pub(super) mod describe;
mod line;
mod tap;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;

pub use self::line::{Item, Line};
pub use self::tap::Tap;
use super::clock::Clock;
use super::lock;
use crate::engine::{Client, Finished, Heard, Outcome, Source};
use crate::protocol::{Address, Unit};

/// Entries kept for the status, and while somebody follows the feed.
const RECENT: usize = 40;
const FOLLOWED: usize = 4096;
/// Entries that a reader copies under one lock.
const BATCH: usize = 128;

#[derive(Clone, Default)]
pub(super) struct Traffic(Arc<Mutex<Ring>>);

#[derive(Default)]
struct Ring {
    entries: VecDeque<Entry>,
    /// How many entries there have ever been.
    end: u64,
    readers: usize,
}

#[derive(Clone)]
struct Entry {
    at: Instant,
    bus: Option<Arc<str>>,
    client: Option<Arc<Client>>,
    address: Option<Address>,
    latency: Option<Duration>,
    what: What,
}

#[derive(Clone)]
enum What {
    /// A request of ours, under this name.
    Sent {
        event: &'static str,
        pdu: Bytes,
        raw: Bytes,
    },
    Reply {
        request: Bytes,
        pdu: Bytes,
        raw: Bytes,
        is_block: bool,
    },
    Unanswered {
        request: Bytes,
        is_block: bool,
    },
    Stray {
        heard: Heard,
        /// If the bytes are an intact frame.
        pdu: Option<Bytes>,
        raw: Bytes,
    },
    /// What a client got in place of the reply to a transaction of its own.
    Answer {
        event: &'static str,
        unit: Unit,
        request: Bytes,
        reply: Option<Bytes>,
    },
}

impl Traffic {
    /// Adds the end of a request, unless the frames on the wire tell it already.
    pub fn answered(&self, now: Instant, bus: Option<&Arc<str>>, finished: &Finished) {
        let event = match (finished.outcome, finished.source) {
            (Outcome::Ok | Outcome::Exception, Source::Shared) => "shared",
            (Outcome::Ok | Outcome::Exception, Source::Cache) => "cached",
            (Outcome::Ok | Outcome::Exception | Outcome::Broadcast, _) => return,
            (outcome, _) => outcome.label(),
        };
        let request = &finished.request;
        self.push(Entry {
            at: now,
            bus: bus.cloned(),
            client: Some(request.client.clone()),
            address: bus.map(|_| request.address),
            latency: Some(finished.duration),
            what: What::Answer {
                event,
                unit: request.unit,
                request: request.pdu.clone(),
                reply: finished.reply.clone(),
            },
        });
    }

    pub fn recent(&self) -> Vec<Line> {
        let entries: Vec<_> = lock(&self.0).entries.iter().rev().take(RECENT).cloned().collect();
        let clock = Clock::read();
        entries.iter().rev().map(|entry| Line::new(entry, clock.time_of(entry.at))).collect()
    }

    pub fn follow(&self) -> Reader {
        let mut ring = lock(&self.0);
        ring.readers += 1;
        Reader { traffic: self.clone(), next: ring.end, clock: Clock::read() }
    }

    fn push(&self, entry: Entry) {
        let mut ring = lock(&self.0);
        if ring.entries.len() >= if ring.readers > 0 { FOLLOWED } else { RECENT } {
            ring.entries.pop_front();
        }
        ring.entries.push_back(entry);
        ring.end += 1;
    }
}

/// One place in the feed.
pub struct Reader {
    traffic: Traffic,
    next: u64,
    clock: Clock,
}

impl Reader {
    /// The next few lines, after the count of those that left the ring unread. Empty once it has caught up.
    pub fn read(&mut self) -> Vec<Item> {
        let (lost, entries) = {
            let ring = lock(&self.traffic.0);
            let start = ring.end - ring.entries.len() as u64;
            let unread = ring.entries.range(self.next.saturating_sub(start) as usize..);
            (start.saturating_sub(self.next), unread.take(BATCH).cloned().collect::<Vec<_>>())
        };
        self.next += lost + entries.len() as u64;
        let lines = entries.iter().map(|entry| Item::Line(Box::new(Line::new(entry, self.clock.time_of(entry.at)))));
        (lost > 0).then_some(Item::Lost { lost }).into_iter().chain(lines).collect()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut ring = lock(&self.traffic.0);
        ring.readers -= 1;
        if ring.readers == 0 {
            let surplus = ring.entries.len().saturating_sub(RECENT);
            let recent = ring.entries.split_off(surplus);
            let old = std::mem::replace(&mut ring.entries, recent);
            // Thousands of entries are freed once no bus has to wait for that.
            drop(ring);
            drop(old);
        }
    }
}
