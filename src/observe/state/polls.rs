//! The reads that keep a busy bus busy, from which a finding tells what `merge_reads` would save.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::engine::{BusSettings, Finished, Outcome, Source, access};
use crate::protocol::{Address, ReadRange};

/// For one bus. A further read is left out.
const MAX_READS: usize = 1024;
/// Nothing is kept while the load is lower.
const LOAD_TO_WATCH: f64 = 0.25;
/// The means follow about so many of the last requests.
const SMOOTHING: u32 = 8;
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub struct Polls {
    is_watching: bool,
    pub reads: BTreeMap<(Address, ReadRange), Poll>,
    /// Each empties its slave's cache.
    pub writes: BTreeMap<Address, Poll>,
}

#[derive(Clone, Copy)]
pub struct Poll {
    pub last: Instant,
    /// The mean time between two.
    pub interval: Duration,
    /// The mean time that one has the line.
    pub took: Duration,
    /// How many intervals have been seen.
    intervals: u32,
}

impl Polls {
    pub fn finished(&mut self, now: Instant, finished: &Finished, settings: &BusSettings) {
        if !self.is_watching || finished.source != Source::Wire || finished.outcome != Outcome::Ok {
            return;
        }
        let (address, pdu) = (finished.request.address, &finished.request.pdu);
        let slave = settings.slave(address);
        if slave.merge_reads || slave.lenient {
            return;
        }
        let took = finished.duration.saturating_sub(finished.queue_wait.unwrap_or_default());
        let new = Poll { last: now, interval: Duration::ZERO, took, intervals: 0 };
        if let Some(range) = ReadRange::of(pdu).filter(|range| range.is_valid() && slave.is_shared_read(pdu)) {
            if let Some(poll) = self.reads.get_mut(&(address, range)) {
                poll.follow(new);
            } else if self.reads.len() < MAX_READS {
                self.reads.insert((address, range), new);
            }
        } else if !access::changes_nothing(pdu) {
            self.writes.entry(address).and_modify(|poll| poll.follow(new)).or_insert(new);
        }
    }

    /// Drops what is no longer asked, and all of it if the bus is not busy.
    pub fn expire(&mut self, now: Instant, load: f64) {
        self.is_watching = load >= LOAD_TO_WATCH;
        let is_kept = |poll: &mut Poll| load >= LOAD_TO_WATCH && now < poll.last + LONGEST_INTERVAL;
        self.reads.retain(|_, poll| is_kept(poll));
        self.writes.retain(|_, poll| is_kept(poll));
    }
}

impl Poll {
    /// How often it comes in a second. `None` unless it has come three times, and still does.
    pub fn rate(&self, now: Instant) -> Option<f64> {
        let is_regular = self.intervals >= 2 && now <= self.last + 3 * self.interval + Duration::from_secs(5);
        (is_regular && !self.interval.is_zero()).then(|| self.interval.as_secs_f64().recip())
    }

    fn follow(&mut self, next: Self) {
        self.intervals = (self.intervals + 1).min(SMOOTHING);
        let mean = |old: Duration, new: Duration| (old * (self.intervals - 1) + new) / self.intervals;
        self.interval = mean(self.interval, next.last.saturating_duration_since(self.last));
        self.took = mean(self.took, next.took);
        self.last = next.last;
    }
}
