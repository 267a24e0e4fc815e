//! The state of the gateway, as `/status`, the page and `modgate status` show it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::bus::BusView;
use super::findings::Finding;
use super::hosts::{Host, Hosts, Usage};
use super::listener::ListenerState;
use super::recent::SlaveTally;
use super::traffic::Line;
use crate::config::ListenOn;
use crate::protocol::{Address, Framing};

/// Counts cover the last `window_seconds`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub window_seconds: u64,
    /// What is wrong with the daemon or its links, as `/healthz` and `/readyz` tell it, and a reload that failed.
    pub faults: Vec<String>,
    pub findings: Vec<Finding>,
    pub buses: Vec<BusStatus>,
    pub listeners: Vec<ListenerStatus>,
    /// The busiest first.
    pub clients: Vec<ClientStatus>,
    /// Oldest first. `None` for a reader who may not see it.
    pub traffic: Option<Vec<Line>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BusStatus {
    pub name: String,
    pub up: bool,
    /// What it is open to, or why it is not.
    pub link: String,
    pub framing: String,
    /// Such as `19200 8E1`. An MBAP bus has none.
    pub line: Option<String>,
    /// From 0 to 1, over the last 20 to 40 seconds.
    pub load: f64,
    pub queue_depth: usize,
    pub noise_bytes: u64,
    pub slaves: Vec<SlaveStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlaveStatus {
    pub address: u8,
    pub name: Option<String>,
    /// `ok`, `errors`, `failing`, `offline` or `idle`.
    pub health: String,
    pub attempts: u32,
    pub timeouts: u32,
    pub crc_errors: u32,
    pub late_replies: u32,
    pub exceptions: u32,
    pub mean_response_seconds: Option<f64>,
    pub max_response_seconds: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListenerStatus {
    pub name: String,
    pub up: bool,
    pub endpoint: String,
    pub framing: String,
    pub connections: u64,
}

/// One host on one listener.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientStatus {
    pub listener: String,
    /// `None` for the master on a serial listener.
    pub address: Option<String>,
    pub connections: u64,
    pub requests: u64,
    pub failed: u64,
    pub bus_seconds: f64,
}

impl BusStatus {
    pub(super) fn new(bus: BusView<'_>, now: Instant) -> Self {
        let BusView { state, recent, .. } = bus;
        let settings = &state.settings;
        Self {
            name: state.name.to_string(),
            up: state.link.is_ok(),
            link: state.link.clone().unwrap_or_else(|reason| reason),
            framing: settings.framing.keyword().into(),
            line: (settings.framing != Framing::Mbap).then(|| settings.defaults.line.to_string()),
            load: (recent.load(now).0 * 1000.0).round() / 1000.0,
            queue_depth: state.queue_depth,
            noise_bytes: recent.line_total(now).noise_bytes,
            slaves: state.counters.slaves.keys().map(|address| SlaveStatus::new(bus, *address, now)).collect(),
        }
    }
}

impl SlaveStatus {
    fn new(bus: BusView<'_>, address: Address, now: Instant) -> Self {
        let recent = bus.recent.slaves.get(&address);
        let tally: SlaveTally = recent.map(|slave| slave.window.total(now)).unwrap_or_default();
        let timeouts = tally.timeouts();
        let health = match () {
            () if bus.state.offline.contains(&address) => "offline",
            () if timeouts.of == 0 => "idle",
            () if tally.answered == 0 || recent.is_some_and(|slave| slave.missed_in_a_row >= 3) => "failing",
            () if tally.answered < timeouts.of => "errors",
            () => "ok",
        };
        let mean = tally.response_sum.checked_div(tally.answered);
        Self {
            address: address.0,
            name: bus.state.settings.slave(address).name.clone(),
            health: health.into(),
            attempts: timeouts.of,
            timeouts: timeouts.hits,
            crc_errors: tally.damaged,
            late_replies: tally.late,
            exceptions: tally.exceptions,
            mean_response_seconds: mean.map(seconds),
            max_response_seconds: mean.map(|_| seconds(tally.slowest_response)),
        }
    }
}

impl ListenerStatus {
    pub(super) fn new(state: &ListenerState) -> Option<Self> {
        let config = state.config.as_ref()?;
        let socket = |transport, bind: &SocketAddr| format!("{transport} {}", state.bound_to.unwrap_or(*bind));
        Some(Self {
            name: state.name.to_string(),
            up: state.is_up(),
            endpoint: match &config.endpoint {
                ListenOn::Tcp { bind, tls: None } => socket("tcp", bind),
                ListenOn::Tcp { bind, tls: Some(_) } => socket("tls", bind),
                ListenOn::Udp { bind } => socket("udp", bind),
                ListenOn::Serial { port, line, .. } => format!("{} {line}", port.device.display()),
            },
            framing: config.framing.keyword().into(),
            connections: state.connections,
        })
    }
}

/// Adds up what buses and listeners know of each client.
#[derive(Default)]
pub(super) struct Clients(BTreeMap<(Arc<str>, Host), (u64, Usage)>);

impl Clients {
    pub fn add_connections(&mut self, listener: &Arc<str>, connections: &BTreeMap<Host, u64>) {
        for (host, count) in connections {
            self.0.entry((listener.clone(), *host)).or_default().0 += count;
        }
    }

    pub fn add_usage<K>(&mut self, hosts: &Hosts<K>, now: Instant, listener: impl Fn(&K) -> Arc<str>) {
        for ((host, key), activity) in hosts.0.iter().filter(|(_, activity)| !activity.window.is_empty(now)) {
            self.0.entry((listener(key), *host)).or_default().1 += activity.window.total(now);
        }
    }

    pub fn into_list(self) -> Vec<ClientStatus> {
        let clients = self.0.into_iter().map(|((listener, host), (connections, usage))| ClientStatus {
            listener: listener.to_string(),
            address: host.0.map(|address| address.to_string()),
            connections,
            requests: usage.requests,
            failed: usage.failed,
            bus_seconds: seconds(usage.bus_time),
        });
        let mut clients: Vec<_> = clients.collect();
        clients.sort_by(|a, b| b.bus_seconds.total_cmp(&a.bus_seconds));
        clients
    }
}

/// To the microsecond, which keeps JSON short.
pub(super) fn seconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e6
}
