//! The state of the gateway, as `/status`, the page and `modgate status` show it.

mod clients;
mod exceptions;
mod history;
mod read_ahead;
mod settings;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

pub use self::clients::ClientStatus;
pub(super) use self::clients::ClientTable;
pub use self::exceptions::ExceptionStatus;
pub use self::history::{ChangeStatus, DayStatus};
pub use self::read_ahead::{BlockStatus, MergingStatus, RefreshStatus};
pub use self::settings::{RouteStatus, Routing, Timing};
use super::findings::Finding;
use super::history::Day;
use super::state::{BusState, ListenerState, SlaveState};
use super::text::seconds;
use super::traffic::Line;
use crate::config::ListenOn;
use crate::protocol::{Address, Framing};

/// A slave that has missed this many attempts in a row is `failing`.
const MISSED_TO_FAIL: u64 = 3;

/// Counts cover the last `window_seconds`. Fields that the first release lacked are optional, so that `modgate status`
/// can read a daemon that has not been restarted since an upgrade.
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
    /// Oldest first.
    #[serde(default)]
    pub history: Vec<ChangeStatus>,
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
    #[serde(default)]
    pub listen_only: bool,
    /// From 0 to 1, over the last 20 to 40 seconds.
    pub load: f64,
    pub queue_depth: usize,
    pub noise_bytes: u64,
    pub timing: Option<Timing>,
    #[serde(default)]
    pub day: DayStatus,
    pub slaves: Vec<SlaveStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SlaveStatus {
    pub address: u8,
    pub name: Option<String>,
    /// `ok`, `errors`, `failing`, `offline` or `idle`.
    pub health: String,
    pub attempts: u64,
    pub timeouts: u64,
    pub crc_errors: u64,
    pub late_replies: u64,
    pub exceptions: u64,
    pub mean_response_seconds: Option<f64>,
    pub max_response_seconds: Option<f64>,
    /// `None` if it has never answered.
    pub last_answer_age_seconds: Option<u64>,
    /// Nothing has ever come from this address, and the configuration has no such slave.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub absent: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exceptions_by_address: Vec<ExceptionStatus>,
    /// Where it is not that of the bus.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timing: Option<Timing>,
    /// With `merge_reads`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merging: Option<MergingStatus>,
    /// With `refresh`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh: Option<RefreshStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListenerStatus {
    pub name: String,
    pub up: bool,
    pub endpoint: String,
    pub framing: String,
    pub connections: u64,
    pub routing: Option<Routing>,
}

impl BusStatus {
    pub(super) fn new(bus: &BusState, day: &Day, now: Instant) -> Self {
        let settings = &bus.settings;
        Self {
            name: bus.name.to_string(),
            up: bus.link.is_ok(),
            link: bus.link.clone().unwrap_or_else(|reason| reason),
            framing: settings.framing.keyword().into(),
            line: (settings.framing != Framing::Mbap).then(|| settings.defaults.line.to_string()),
            listen_only: settings.listen_only,
            load: (bus.load(now) * 1000.0).round() / 1000.0,
            queue_depth: bus.queue_depth,
            noise_bytes: bus.line.recent(now).noise_bytes,
            timing: Some(Timing::new(&settings.defaults)),
            day: DayStatus::new(day, now),
            slaves: bus.known_slaves(now).map(|(address, slave)| SlaveStatus::new(bus, address, slave, now)).collect(),
        }
    }
}

impl SlaveStatus {
    fn new(bus: &BusState, address: Address, slave: &SlaveState, now: Instant) -> Self {
        let counts = slave.counts.recent(now);
        let attempts = counts.timeouts().of;
        let health = if bus.offline.contains(&address) {
            "offline"
        } else if attempts == 0 {
            "idle"
        } else if counts.answered == 0 || slave.missed_in_a_row >= MISSED_TO_FAIL {
            "failing"
        } else if counts.answered < attempts {
            "errors"
        } else {
            "ok"
        };
        let mean = counts.mean_response();
        let total = slave.counts.total();
        let was_heard = slave.last_answer.is_some()
            || total.damaged + total.all_late() + total.mismatches + total.wrong_lengths > 0;
        let timing = Timing::new(bus.settings.slave(address));
        Self {
            address: address.0,
            name: bus.settings.slave(address).name.clone(),
            health: health.into(),
            attempts,
            timeouts: counts.timeouts().hits,
            crc_errors: counts.damaged,
            late_replies: counts.all_late(),
            exceptions: counts.exceptions,
            mean_response_seconds: mean.map(seconds),
            max_response_seconds: mean.map(|_| seconds(counts.slowest_response)),
            last_answer_age_seconds: slave.last_answer.map(|at| now.saturating_duration_since(at).as_secs()),
            absent: !was_heard && !bus.settings.slaves.contains_key(&address),
            exceptions_by_address: ExceptionStatus::all(slave, now),
            timing: (timing != Timing::new(&bus.settings.defaults)).then_some(timing),
            merging: MergingStatus::new(bus, address, slave, now),
            refresh: RefreshStatus::new(bus, address, slave, now),
        }
    }
}

impl ListenerStatus {
    pub(super) fn new(state: &ListenerState, bus_names: &[Arc<str>]) -> Option<Self> {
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
            connections: state.connection_count(),
            routing: Some(Routing::new(config, bus_names)),
        })
    }
}
