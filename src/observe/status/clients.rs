//! The status of clients, from what the buses and the listeners have each counted of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::observe::state::{BusState, ClientCounts, Host, ListenerState};
use crate::observe::text::seconds;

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

/// By listener and host.
#[derive(Default)]
pub(in crate::observe) struct ClientTable(BTreeMap<(Arc<str>, Host), Row>);

#[derive(Default)]
struct Row {
    connections: u64,
    counts: ClientCounts,
}

impl ClientTable {
    pub fn add_bus(&mut self, bus: &BusState, now: Instant) {
        for entry in bus.hosts.active(now) {
            if let Some(listener) = bus.listeners.get(entry.key) {
                self.row(&listener.name, entry.host).counts += entry.counts.recent(now);
            }
        }
    }

    pub fn add_listener(&mut self, listener: &ListenerState, now: Instant) {
        for (host, count) in &listener.connections {
            self.row(&listener.name, *host).connections += count;
        }
        for entry in listener.hosts.active(now) {
            self.row(&listener.name, entry.host).counts += entry.counts.recent(now);
        }
    }

    /// The busiest first.
    pub fn into_list(self) -> Vec<ClientStatus> {
        let clients = self.0.into_iter().map(|((listener, host), row)| ClientStatus {
            listener: listener.to_string(),
            address: host.ip().map(|address| address.to_string()),
            connections: row.connections,
            requests: row.counts.requests,
            failed: row.counts.failed,
            bus_seconds: seconds(row.counts.bus_time),
        });
        let mut clients: Vec<_> = clients.collect();
        clients.sort_by(|a, b| b.bus_seconds.total_cmp(&a.bus_seconds));
        clients
    }

    fn row(&mut self, listener: &Arc<str>, host: Host) -> &mut Row {
        self.0.entry((listener.clone(), host)).or_default()
    }
}
