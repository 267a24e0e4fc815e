//! How each `priority` fares on one bus. Nothing is recorded while no listener has one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counts::Histogram;
use super::tally::Tally;
use crate::config::Listener;
use crate::engine::{Finished, Outcome};

/// A request's wait is judged by so many of the last attempts at most.
const KEPT_ATTEMPTS: usize = 64;
/// A request that was given up sooner had no fair chance on any busy line.
const SHORTEST_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub struct Priorities {
    /// By priority, so 10 at most.
    pub levels: BTreeMap<u8, Level>,
    /// Requests that were never sent, because higher priorities had the line.
    pub starved: Tally<u64>,
    pub last_starvation: Option<Starvation>,
    /// The newest first.
    attempts: VecDeque<Attempt>,
}

#[derive(Clone, Copy, Default)]
pub struct Level {
    pub queue_waits: Histogram,
    pub starved: u64,
}

/// The names of two listeners.
#[derive(Clone)]
pub struct Starvation {
    pub lower: Arc<str>,
    pub higher: Arc<str>,
}

#[derive(Clone)]
struct Attempt {
    ended: Instant,
    duration: Duration,
    priority: u8,
    listener: Arc<str>,
}

impl Priorities {
    pub(super) fn line_taken(&mut self, now: Instant, listener: &Listener, duration: Duration) {
        self.attempts.truncate(KEPT_ATTEMPTS - 1);
        let (priority, listener) = (listener.priority, listener.name.clone());
        self.attempts.push_front(Attempt { ended: now, duration, priority, listener });
    }

    pub(super) fn finished(&mut self, now: Instant, finished: &Finished) {
        let request = &finished.request;
        let waited_in_vain =
            matches!(finished.outcome, Outcome::Busy | Outcome::Cancelled) && finished.duration >= SHORTEST_WAIT;
        let higher = waited_in_vain.then(|| self.holder(now, request.arrived, request.priority)).flatten();
        let level = self.levels.entry(request.priority).or_default();
        if let Some(wait) = finished.queue_wait {
            level.queue_waits.observe(wait);
        }
        if let Some(higher) = higher {
            level.starved += 1;
            self.starved.add(now, |count| *count += 1);
            self.last_starvation = Some(Starvation { lower: request.client.listener.clone(), higher });
        }
    }

    /// The listener that took most of the line since `arrived`, if priorities above this one took three quarters of
    /// its use, and half of the time. The attempt that is on the wire is not known yet.
    fn holder(&self, now: Instant, arrived: Instant, priority: u8) -> Option<Arc<str>> {
        let since = self.attempts.get(KEPT_ATTEMPTS - 1).map_or(arrived, |oldest| oldest.ended.max(arrived));
        let (mut all, mut by_listener) = (Duration::ZERO, BTreeMap::<&Arc<str>, Duration>::new());
        for attempt in self.attempts.iter().take_while(|attempt| attempt.ended > since) {
            all += attempt.duration;
            if attempt.priority > priority {
                *by_listener.entry(&attempt.listener).or_default() += attempt.duration;
            }
        }
        let higher: Duration = by_listener.values().sum();
        let (listener, _) = by_listener.into_iter().max_by_key(|(_, time)| *time)?;
        (4 * higher >= 3 * all && 2 * higher >= now.saturating_duration_since(since)).then(|| listener.clone())
    }
}
