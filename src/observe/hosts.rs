//! What clients asked in the last two minutes. They are told apart by host, because many connect anew for each poll.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::window::Window;
use crate::engine::{Client, Finished, Outcome};

/// In one table. Further hosts are left out until one has been idle for a whole window.
const MAX_ENTRIES: usize = 128;
/// A client that gets no reply waits about this long before it tries again.
const RETRY_GAPS: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(15);

/// `None` is the master on a serial listener.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(pub Option<IpAddr>);

impl Host {
    pub fn of(client: &Client) -> Self {
        Self(client.address.map(|address| address.ip()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(address) => address.fmt(f),
            None => f.write_str("the serial master"),
        }
    }
}

/// By host, and by whatever else the owner tells apart.
#[derive(Clone)]
pub struct Hosts<K>(pub BTreeMap<(Host, K), Box<Activity>>);

#[derive(Clone)]
pub struct Activity {
    pub window: Window<Usage>,
    /// Its last request, if that was a broadcast: when it came, and how many copies in a row there have been.
    broadcast: Option<(Bytes, Instant, u32)>,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub requests: u64,
    /// Requests that the gateway answered with an exception of its own, or that were given up.
    pub failed: u64,
    /// Broadcasts that were the third or a later copy in a row.
    pub repeated_broadcasts: u64,
    pub bus_time: Duration,
}

impl<K> Default for Hosts<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Hosts<K> {
    pub fn finished(&mut self, now: Instant, key: K, finished: &Finished) {
        let request = &finished.request;
        let Some(activity) = self.activity(now, &request.client, key) else { return };
        let usage = activity.window.at(now);
        usage.requests += 1;
        usage.failed += u64::from(!matches!(finished.outcome, Outcome::Ok | Outcome::Exception | Outcome::Broadcast));
        let previous = activity.broadcast.take();
        if finished.outcome == Outcome::Broadcast {
            let is_copy = |(pdu, at, _): &(Bytes, Instant, u32)| {
                *pdu == request.pdu && RETRY_GAPS.contains(&request.arrived.saturating_duration_since(*at))
            };
            let copies = previous.filter(is_copy).map_or(1, |(_, _, copies)| copies.saturating_add(1));
            usage.repeated_broadcasts += u64::from(copies >= 3);
            activity.broadcast = Some((request.pdu.clone(), request.arrived, copies));
        }
    }

    pub fn count_bus_time(&mut self, now: Instant, key: K, client: &Client, duration: Duration) {
        if let Some(activity) = self.activity(now, client, key) {
            activity.window.at(now).bus_time += duration;
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, activity| !activity.window.is_empty(now));
    }

    fn activity(&mut self, now: Instant, client: &Client, key: K) -> Option<&mut Activity> {
        let key = (Host::of(client), key);
        if self.0.len() >= MAX_ENTRIES && !self.0.contains_key(&key) {
            return None;
        }
        Some(self.0.entry(key).or_insert_with(|| Box::new(Activity { window: Window::new(now), broadcast: None })))
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.failed += other.failed;
        self.repeated_broadcasts += other.repeated_broadcasts;
        self.bus_time += other.bus_time;
    }
}
