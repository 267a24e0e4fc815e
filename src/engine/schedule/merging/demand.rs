//! Which reads clients ask, and which follow each other closely enough to share one reply.
//!
//! A read that plain `cache` could not answer opens a *window*, which lasts for `cache` or until a write. The reads
//! that are asked within it are its *followers*: a block that was fetched at its start would have served them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::plan::Windows;
use crate::engine::schedule::kind::ReadKey;
use crate::engine::settings::SlaveSettings;
use crate::protocol::{Address, ReadRange};

/// For one bus. When it is reached, the quarter that is least worth keeping is forgotten.
const MOST_READS: usize = 4096;
/// How many reads on either side of one are compared with it.
const MOST_NEIGHBOURS: usize = 128;
const MOST_FOLLOWERS: usize = 128;
/// A read that has not been asked for so long no longer joins its neighbours.
const MEMORY: Duration = Duration::from_secs(3600);
/// The open window, and the two before it.
const KEPT_WINDOWS: Windows = 0b111;

#[derive(Debug, Default)]
pub(super) struct Demand {
    reads: BTreeMap<ReadKey, Read>,
    /// How many windows have been opened.
    openings: u64,
}

#[derive(Debug)]
struct Read {
    /// Whether the slave gave values, or else an exception, when it last answered this read by itself.
    has_values: Option<bool>,
    /// When its newest window opened.
    opened: Instant,
    closes: Instant,
    /// The last two times from one opening to the next, the newest first.
    intervals: [Option<Duration>; 2],
    /// In the order of their ranges, each with the windows in which it was asked.
    followers: Vec<(ReadRange, Windows)>,
    /// `Demand::openings` when it was last asked.
    openings_seen: u64,
    /// Its newest window was opened by a request that has not had its answer yet.
    is_miss: bool,
}

impl Demand {
    pub fn retain(&mut self, is_kept: impl Fn(ReadKey) -> bool) {
        self.reads.retain(|key, _| is_kept(*key));
    }

    pub fn note_asked(&mut self, now: Instant, key: ReadKey, settings: &SlaveSettings) {
        if self.reads.len() >= MOST_READS && !self.reads.contains_key(&key) {
            self.make_room();
        }
        let is_new = !self.reads.contains_key(&key);
        let read = self.reads.entry(key).or_insert_with(|| Read::new(now));
        if now >= read.closes {
            read.open_window(now, settings.cache, is_new);
            self.openings += 1;
        }
        if std::mem::replace(&mut read.openings_seen, self.openings) == self.openings {
            return;
        }
        let (below, above) = neighbourhood(key, settings.merge_limit);
        let follow = |(other, read): (&ReadKey, &mut Read)| {
            if *other != key && now < read.closes {
                read.add_follower(key.range);
            }
        };
        self.reads.range_mut(below).rev().take(MOST_NEIGHBOURS).for_each(follow);
        self.reads.range_mut(above).take(MOST_NEIGHBOURS).for_each(follow);
    }

    pub fn close_windows(&mut self, is_written: impl Fn(Address) -> bool) {
        for (_, read) in self.reads.iter_mut().filter(|(key, _)| is_written(key.address)) {
            read.closes = read.opened;
        }
    }

    pub fn note_answer(&mut self, key: ReadKey, has_values: bool) {
        if let Some(read) = self.reads.get_mut(&key) {
            read.has_values = Some(has_values);
        }
    }

    /// Its window lasts as long as that reply.
    pub fn note_fetched(&mut self, key: ReadKey, expires: Instant) {
        if let Some(read) = self.reads.get_mut(&key)
            && std::mem::take(&mut read.is_miss)
        {
            read.closes = expires;
        }
    }

    pub fn is_refused(&self, key: ReadKey) -> bool {
        self.reads.get(&key).is_some_and(|read| read.has_values == Some(false))
    }

    /// Whether plain `cache` could not have answered this read. That holds once in each window.
    pub fn take_miss(&mut self, key: ReadKey) -> bool {
        self.reads.get_mut(&key).is_some_and(|read| std::mem::take(&mut read.is_miss))
    }

    /// The last windows of this read that are over, and those of them in which another read followed it. The open one
    /// says nothing yet of the reads that are still to come.
    pub fn followers(
        &self,
        now: Instant,
        key: ReadKey,
        cache: Duration,
    ) -> Option<(Windows, impl Fn(ReadKey) -> Windows)> {
        let read = self.reads.get(&key)?;
        let own_interval = read.intervals[0]?;
        let followed_in = move |other: ReadKey| {
            let place = read.followers.binary_search_by_key(&other.range, |(range, _)| *range);
            let is_resting = || self.reads.get(&other).is_some_and(|it| it.is_resting(now + cache, own_interval));
            place.ok().filter(|_| !is_resting()).map_or(0, |place| read.followers[place].1 >> 1)
        };
        Some((if read.intervals[1].is_some() { 0b11 } else { 0b01 }, followed_in))
    }

    /// In order, the reads with values that could be in one block with this one, itself among them.
    pub fn answered_near(&self, key: ReadKey, limit: u16) -> impl Iterator<Item = ReadKey> {
        let (below, above) = neighbourhood(key, limit);
        let first = self.reads.range(below).rev().take(MOST_NEIGHBOURS).last().map_or(key, |(first, _)| *first);
        let now = self.reads.get(&key).map(|read| read.opened);
        let near = self.reads.range(first..key).chain(self.reads.range(above).take(MOST_NEIGHBOURS));
        near.filter(move |(_, read)| read.has_values == Some(true) && Some(read.opened + MEMORY) > now)
            .map(|(other, _)| *other)
    }

    /// A read that is polled outlasts a scan of many that are not.
    fn make_room(&mut self) {
        let worth = |read: &Read| read.opened + if read.intervals[0].is_some() { MEMORY } else { Duration::ZERO };
        let mut ranked: Vec<(Instant, ReadKey)> = self.reads.iter().map(|(key, read)| (worth(read), *key)).collect();
        ranked.sort_unstable();
        for (_, key) in &ranked[..MOST_READS / 4] {
            self.reads.remove(key);
        }
    }
}

impl Read {
    fn new(now: Instant) -> Self {
        Self {
            has_values: None,
            opened: now,
            closes: now,
            intervals: [None; 2],
            followers: Vec::new(),
            openings_seen: 0,
            is_miss: false,
        }
    }

    fn open_window(&mut self, now: Instant, cache: Duration, is_first: bool) {
        self.intervals = [(!is_first).then(|| now - self.opened), self.intervals[0]];
        self.opened = now;
        self.closes = now + cache;
        self.is_miss = true;
        self.followers.retain_mut(|(_, windows)| {
            *windows = (*windows << 1) & KEPT_WINDOWS;
            *windows != 0
        });
    }

    fn add_follower(&mut self, range: ReadRange) {
        match self.followers.binary_search_by_key(&range, |(other, _)| *other) {
            Ok(place) => self.followers[place].1 |= 1,
            Err(place) if self.followers.len() < MOST_FOLLOWERS => self.followers.insert(place, (range, 1)),
            Err(_) => {}
        }
    }

    /// Whether it is asked more rarely than a read with `other_interval`, and is not due by then. A read of every ten
    /// minutes followed one of every five seconds last time, and will not now.
    fn is_resting(&self, by: Instant, other_interval: Duration) -> bool {
        let interval = self.intervals.into_iter().flatten().min();
        interval.is_some_and(|interval| interval > other_interval * 3 / 2 && by < self.opened + interval * 4 / 5)
    }
}

/// The keys up to this one and from it on, as far as a block of `limit` registers reaches.
fn neighbourhood(key: ReadKey, limit: u16) -> (RangeInclusive<ReadKey>, RangeInclusive<ReadKey>) {
    let (start, reach) = (key.range.start, key.range.in_own_units(limit) as u16);
    (key.at(start.saturating_sub(reach), 0)..=key, key..=key.at(start.saturating_add(reach), u16::MAX))
}
