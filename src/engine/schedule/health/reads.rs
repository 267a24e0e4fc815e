//! What is remembered of the reads that one slave has been asked: those it has answered, and the others.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::engine::schedule::kind::ReadKey;

/// For the answered reads, and again for the others.
const CAPACITY: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// With a rank; the lowest is forgotten first.
    answered: BTreeMap<ReadKey, u64>,
    answers: u64,
    /// The one asked last comes first.
    doubtful: VecDeque<Doubtful>,
}

#[derive(Clone, Copy, Debug)]
struct Doubtful {
    key: ReadKey,
    times_ignored: u32,
    tried: Option<Instant>,
    asked: Instant,
    /// It has been asked more than once, so somebody polls it.
    is_polled: bool,
}

impl Reads {
    pub fn was_answered(&self, key: Option<ReadKey>) -> bool {
        key.is_some_and(|key| self.answered.contains_key(&key))
    }

    pub fn times_ignored(&self, key: Option<ReadKey>) -> u32 {
        self.find(key).map_or(0, |read| read.times_ignored)
    }

    /// Whether a read that is still being polled has gone longer without a probe than this one.
    pub fn has_contender(&self, now: Instant, key: Option<ReadKey>, within: Duration) -> bool {
        let own = self.find(key).map(|own| own.tried);
        self.doubtful.iter().take_while(|other| now < other.asked + within).any(|other| {
            let was_refused = other.tried != Some(other.asked);
            other.is_polled && was_refused && own.map_or(other.tried.is_none(), |own| other.tried < own)
        })
    }

    pub fn note_answer(&mut self, key: ReadKey) {
        self.answers += 1;
        // A read that is polled outlasts a scan of many that are not.
        let rank = self.answers + if self.answered.contains_key(&key) { 16 * CAPACITY as u64 } else { 0 };
        if self.answered.insert(key, rank).is_some() {
            return;
        }
        self.doubtful.retain(|read| read.key != key);
        if self.answered.len() > CAPACITY {
            let lowest = self.answered.iter().filter(|(other, _)| **other != key).min_by_key(|(_, rank)| **rank);
            if let Some((&lowest, _)) = lowest {
                self.answered.remove(&lowest);
            }
        }
    }

    /// A read that has never been answered was sent without a reply, or with `was_sent` false was refused.
    pub fn note_failure(&mut self, now: Instant, key: ReadKey, was_sent: bool) {
        let earlier = self.doubtful.iter().position(|read| read.key == key).and_then(|at| self.doubtful.remove(at));
        let (times_ignored, tried) = earlier.map_or((0, None), |read| (read.times_ignored, read.tried));
        self.doubtful.push_front(Doubtful {
            key,
            times_ignored: times_ignored.saturating_add(was_sent.into()),
            tried: if was_sent { Some(now) } else { tried },
            asked: now,
            is_polled: earlier.is_some(),
        });
        self.doubtful.truncate(CAPACITY);
    }

    pub fn forget_failures(&mut self) {
        self.doubtful.clear();
    }

    fn find(&self, key: Option<ReadKey>) -> Option<&Doubtful> {
        self.doubtful.iter().find(|read| Some(read.key) == key)
    }
}
