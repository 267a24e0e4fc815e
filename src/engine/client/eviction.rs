//! Who gives way when a listener is full.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::engine::request::ClientId;

/// A connection rests when it has no open request for this long.
const REST: Duration = Duration::from_millis(100);
/// One that has not rested for this long may be closed though it has open requests.
const LONGEST_WITHOUT_REST: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct Activity {
    pub id: ClientId,
    pub host: IpAddr,
    pub has_open_requests: bool,
    last_used: Instant,
    last_rest: Instant,
}

impl Activity {
    pub fn new(now: Instant, id: ClientId, host: IpAddr) -> Self {
        Self { id, host, has_open_requests: false, last_used: now, last_rest: now }
    }

    /// A request has come or has been answered.
    pub fn note_use(&mut self, now: Instant, has_open_requests: bool) {
        if !self.has_open_requests && now >= self.last_used + REST {
            self.last_rest = now;
        }
        (self.last_used, self.has_open_requests) = (now, has_open_requests);
    }

    pub fn last_used(&self) -> Instant {
        self.last_used
    }
}

/// The connection that makes room for one from `newcomer`: the longest unused one of the host with most.
///
/// One with an open request is passed over. But a host must not lock the others out by never resting, so such a
/// connection is chosen if its host would still have no fewer than the newcomer's. It is closed once it has had
/// its replies.
pub fn choose_to_close(now: Instant, activities: &[Activity], newcomer: IpAddr) -> Option<Activity> {
    let mut counts = HashMap::<IpAddr, usize>::new();
    activities.iter().for_each(|activity| *counts.entry(activity.host).or_default() += 1);
    let count = |host| counts.get(&host).copied().unwrap_or(0);
    let may_close = |activity: &&Activity| match activity.has_open_requests {
        false => count(activity.host) >= count(newcomer),
        true => count(activity.host) >= count(newcomer) + 2 && now >= activity.last_rest + LONGEST_WITHOUT_REST,
    };
    let rank = |activity: &&Activity| {
        (std::cmp::Reverse(count(activity.host)), activity.has_open_requests, activity.last_used)
    };
    activities.iter().filter(may_close).min_by_key(rank).copied()
}
