//! What is recorded of one listener.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::counts::RequestCounts;
use super::hosts::{Host, HostTable};
use super::master_line::MasterLine;
use super::refusals::{Refusal, Refusals, RefusedRequest};
use crate::config::{Config, ListenOn, Listener};
use crate::engine::{Client, CloseReason, Finished, Outcome, Ranges, RefusalReason};
use crate::gateway::{LineFrame, Unreadable};
use crate::link::OtherUsers;
use crate::protocol::{Framing, Unit, pdu};

/// Of bytes that are no request.
const BYTES_KEPT: usize = 12;

#[derive(Clone, Default)]
pub struct ListenerState {
    pub name: Arc<str>,
    pub config: Option<Arc<Listener>>,
    /// Only for a serial listener.
    pub port_is_open: bool,
    /// Why that port is not open, once it has been tried.
    pub port_failure: Option<String>,
    pub line: MasterLine,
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
    pub refusals: Refusals,
    /// The first that it reaches.
    pub device: Option<NetworkDevice>,
}

/// A Modbus TCP bus, where 0 can be an ordinary unit.
#[derive(Clone)]
pub struct NetworkDevice {
    pub bus: String,
    /// Those that the listener reaches, and 0.
    pub units: Ranges,
    /// The listener reaches no line, so a broadcast cannot have been meant.
    pub is_alone: bool,
}

impl NetworkDevice {
    fn of(listener: &Listener, config: &Config) -> Option<Self> {
        let targets = &listener.routes.targets;
        let is_device = |bus: usize| config.buses.get(bus).is_some_and(|bus| bus.settings.framing == Framing::Mbap);
        let bus = targets.values().map(|target| target.bus).find(|bus| is_device(*bus))?;
        let units = targets.iter().filter(|(_, target)| target.bus == bus).map(|(unit, _)| unit.0);
        Some(Self {
            bus: config.buses.get(bus)?.name.to_string(),
            units: units.chain([0]).collect(),
            is_alone: targets.values().all(|target| is_device(target.bus)),
        })
    }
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

    /// Drops the evidence from under other settings, and the counts for buses that are gone.
    pub fn configure(&mut self, listener: &Arc<Listener>, config: &Config, bus_names: &HashSet<&str>) {
        let old = self.config.replace(listener.clone());
        // Routes are slow to compare, and this runs on the buses' thread.
        let has_evidence = !self.unrouted.is_empty() || !self.refusals.is_empty() || self.line.has_heard();
        if has_evidence && old.is_some_and(|old| old != *listener) {
            (self.unrouted, self.refusals, self.line) = Default::default();
        }
        self.device = NetworkDevice::of(listener, config);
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
        let (request, host) = (&finished.request, Host::of(&finished.request.client));
        let refused =
            || RefusedRequest { unit: request.unit, pdu: request.pdu.clone(), role: request.client.role.clone() };
        match finished.outcome {
            Outcome::NoPath => {
                let asked = Unrouted { unit: request.unit, is_read: pdu::is_read(&request.pdu) };
                self.unrouted.count_request(now, asked, finished);
            }
            Outcome::Denied => self.refusals.count(now, host, Refusal::Denied(refused())),
            Outcome::Invalid => self.refusals.count(now, host, Refusal::Invalid(refused())),
            _ => {}
        }
    }

    pub fn unreadable(&mut self, now: Instant, host: Host, what: Unreadable<'_>) {
        let refusal = match what {
            Unreadable::Other(protocol) => Refusal::OtherProtocol(protocol),
            Unreadable::Garbage(raw) => Refusal::Garbage(Bytes::copy_from_slice(&raw[..raw.len().min(BYTES_KEPT)])),
        };
        if host.ip().is_none() && matches!(refusal, Refusal::Garbage(_)) {
            self.line.noisy_bursts.add(now, |count| *count += 1);
        }
        self.refusals.count(now, host, refusal);
    }

    /// An intact frame shows that the settings of a serial listener's line are right.
    pub fn heard(&mut self, now: Instant, frame: LineFrame) {
        self.refusals.forget(|last| matches!(last, Refusal::Garbage(_) | Refusal::OtherProtocol(_)));
        self.line.heard(now, frame);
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
