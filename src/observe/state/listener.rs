//! What is recorded of one listener.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::counts::RequestCounts;
use super::hosts::{Host, HostTable};
use crate::config::{ListenOn, Listener};
use crate::engine::{Client, CloseReason, Finished, Outcome, RefusalReason};
use crate::link::OtherUsers;
use crate::protocol::{Unit, pdu};

#[derive(Clone, Default)]
pub struct ListenerState {
    pub name: Arc<str>,
    pub config: Option<Arc<Listener>>,
    /// Only for a serial listener.
    pub port_is_open: bool,
    /// Of that port, at the last search.
    pub other_users: OtherUsers,
    pub bound_to: Option<SocketAddr>,
    /// The open connections of each host that has any.
    pub connections: BTreeMap<Host, u64>,
    pub closed: BTreeMap<CloseReason, u64>,
    pub refused: BTreeMap<RefusalReason, u64>,
    pub repeated_requests: u64,
    /// The requests that never reached a bus, by the bus that they were for; `""` if they had no route.
    pub requests: BTreeMap<Arc<str>, RequestCounts>,
    /// The same requests, by host.
    pub hosts: HostTable<()>,
    /// Those of them that had no route.
    pub unrouted: HostTable<Unrouted>,
}

/// What a request with no route asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unrouted {
    pub unit: Unit,
    pub is_read: bool,
}

impl ListenerState {
    pub fn new(name: Arc<str>) -> Self {
        Self { name, ..Self::default() }
    }

    /// Drops the evidence from under other routes, and the counts for buses that are gone.
    pub fn configure(&mut self, listener: &Arc<Listener>, bus_names: &HashSet<&str>) {
        let old = self.config.replace(listener.clone());
        // Routes are slow to compare, and this runs on the buses' thread.
        if !self.unrouted.is_empty() && old.is_some_and(|old| old.routes != listener.routes) {
            self.unrouted = HostTable::default();
        }
        self.requests.retain(|name, _| name.is_empty() || bus_names.contains(&**name));
    }

    /// A socket that cannot be bound fails the start or the reload, so only a serial port can be down.
    pub fn is_up(&self) -> bool {
        let is_serial = self.config.as_ref().is_some_and(|config| matches!(config.endpoint, ListenOn::Serial { .. }));
        !is_serial || self.port_is_open
    }

    pub fn connection_count(&self) -> u64 {
        self.connections.values().sum()
    }

    pub fn connection_opened(&mut self, client: &Client) {
        *self.connections.entry(Host::of(client)).or_default() += 1;
    }

    pub fn connection_closed(&mut self, client: &Client, reason: CloseReason) {
        *self.closed.entry(reason).or_default() += 1;
        if let Entry::Occupied(mut count) = self.connections.entry(Host::of(client)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// Counts a request that was refused before it reached a bus.
    pub fn request_refused(&mut self, now: Instant, bus: Option<&str>, finished: &Finished) {
        let bus = bus.unwrap_or_default();
        // Unlike `entry`, this allocates the name only the first time.
        match self.requests.get_mut(bus) {
            Some(requests) => requests.count(finished),
            None => self.requests.entry(bus.into()).or_default().count(finished),
        }
        self.hosts.count_request(now, (), finished);
        if finished.outcome == Outcome::NoPath {
            let request = &finished.request;
            let asked = Unrouted { unit: request.unit, is_read: pdu::is_read(&request.pdu) };
            self.unrouted.count_request(now, asked, finished);
        }
    }

    /// The name of a bus that a request was counted for, in a form that can be kept without allocating.
    pub fn bus_name(&self, bus: &str) -> Option<&Arc<str>> {
        self.requests.get_key_value(bus).map(|(name, _)| name)
    }

    /// Drops the hosts that have been idle for a whole window.
    pub fn expire(&mut self, now: Instant) {
        self.hosts.expire(now);
        self.unrouted.expire(now);
    }
}
