//! What clients asked in the last two minutes. They are told apart by host, because many connect anew for each poll.
//! There are no totals, since no metric has a client's address as a label.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::counts::ClientCounts;
use super::tally::Window;
use crate::engine::{Client, Finished, Outcome, Request};

/// In one table. Further hosts are left out until one has been idle for a whole window.
const MAX_ENTRIES: usize = 128;
/// A client that gets no reply waits about this long before it tries again.
const RETRY_GAPS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(15);
/// So many copies of a broadcast in a row look like retries.
const COPIES_TO_JUDGE: u32 = 3;

/// `None` is the master on a serial listener.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(Option<IpAddr>);

impl From<Option<IpAddr>> for Host {
    fn from(address: Option<IpAddr>) -> Self {
        Self(address)
    }
}

impl Host {
    pub fn of(client: &Client) -> Self {
        Self(client.address.map(|address| address.ip()))
    }

    pub fn ip(self) -> Option<IpAddr> {
        self.0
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

/// Counts by host and by a further key, such as the listener that the host uses.
#[derive(Clone)]
pub struct HostTable<K>(BTreeMap<(Host, K), Box<Activity>>);

/// One row of a [`HostTable`].
pub struct HostEntry<'a, K> {
    pub host: Host,
    pub key: K,
    pub counts: &'a Window<ClientCounts>,
}

#[derive(Clone)]
struct Activity {
    counts: Window<ClientCounts>,
    /// The host's last request, if that was a broadcast.
    last_broadcast: Option<LastBroadcast>,
}

#[derive(Clone)]
struct LastBroadcast {
    pdu: Bytes,
    arrived: Instant,
    copies_in_a_row: u32,
}

impl<K> Default for HostTable<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord> HostTable<K> {
    pub fn count_request(&mut self, now: Instant, key: K, finished: &Finished) {
        let Some(activity) = self.activity(now, &finished.request.client, key) else { return };
        let counts = activity.counts.current(now);
        counts.requests += 1;
        counts.failed += u64::from(!matches!(finished.outcome, Outcome::Ok | Outcome::Exception | Outcome::Broadcast));
        let previous = activity.last_broadcast.take();
        if finished.outcome == Outcome::Broadcast {
            let broadcast = LastBroadcast::new(&finished.request, previous);
            counts.broadcasts += 1;
            counts.repeated_broadcasts += u64::from(broadcast.copies_in_a_row >= COPIES_TO_JUDGE);
            activity.last_broadcast = Some(broadcast);
        }
    }

    pub fn count_bus_time(&mut self, now: Instant, key: K, client: &Client, duration: Duration) {
        if let Some(activity) = self.activity(now, client, key) {
            activity.counts.current(now).bus_time += duration;
        }
    }

    /// The entries that have counts in their window.
    pub fn active(&self, now: Instant) -> impl Iterator<Item = HostEntry<'_, K>> {
        let entries = self.0.iter().map(|(&(host, key), activity)| HostEntry { host, key, counts: &activity.counts });
        entries.filter(move |entry| !entry.counts.is_empty(now))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Drops the entries whose window is empty.
    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, activity| !activity.counts.is_empty(now));
    }

    /// `None` if the entry would be new and the table is full.
    fn activity(&mut self, now: Instant, client: &Client, key: K) -> Option<&mut Activity> {
        let key = (Host::of(client), key);
        if self.0.len() >= MAX_ENTRIES && !self.0.contains_key(&key) {
            return None;
        }
        Some(self.0.entry(key).or_insert_with(|| Box::new(Activity { counts: Window::new(now), last_broadcast: None })))
    }
}

impl LastBroadcast {
    fn new(request: &Request, previous: Option<Self>) -> Self {
        let copies_in_a_row = match previous {
            Some(previous) if previous.is_retried_by(request) => previous.copies_in_a_row.saturating_add(1),
            _ => 1,
        };
        Self { pdu: request.pdu.clone(), arrived: request.arrived, copies_in_a_row }
    }

    fn is_retried_by(&self, request: &Request) -> bool {
        self.pdu == request.pdu && RETRY_GAPS.contains(&request.arrived.saturating_duration_since(self.arrived))
    }
}
