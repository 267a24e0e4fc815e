//! What is known of one listener.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::counters::Requests;
use super::findings::{self, Finding, FindingLog};
use super::hosts::{Host, Hosts};
use super::status::{Clients, ListenerStatus};
use super::traffic::Traffic;
use super::{audit, event_log, lock};
use crate::config::{Config, ListenOn, Listener};
use crate::engine::{Client, CloseReason, Finished, Outcome, RefusalReason};
use crate::protocol::{Unit, pdu};

/// The `reason` labels, in the order of the variants.
pub(super) const CLOSED: [&str; 7] = ["client", "error", "idle", "evicted", "protocol", "reload", "shutdown"];
pub(super) const REFUSED: [&str; 3] = ["not_allowed", "full", "tls"];

/// The handle through which a listener and its connections report.
#[derive(Clone)]
pub struct ListenerObserver(Arc<Mutex<Recorder>>);

#[derive(Default)]
struct Recorder {
    state: ListenerState,
    connections: BTreeMap<Host, u64>,
    refusals: Hosts<()>,
    /// By unit, and by whether the request was a read.
    unrouted: Hosts<(Unit, bool)>,
    finding_log: FindingLog,
    traffic: Traffic,
}

/// What the metrics need.
#[derive(Clone, Default)]
pub(super) struct ListenerState {
    pub name: Arc<str>,
    pub config: Option<Arc<Listener>>,
    port_is_open: bool,
    pub bound_to: Option<SocketAddr>,
    pub connections: u64,
    pub closed: [u64; CLOSED.len()],
    pub refused: [u64; REFUSED.len()],
    pub repeated: u64,
    /// Those that never reached a bus, by the bus that they were for; `""` if they had no route.
    pub requests: Vec<(Arc<str>, Requests)>,
}

impl ListenerState {
    /// A socket that cannot be bound fails the start or the reload, so only a port can be down.
    pub fn is_up(&self) -> bool {
        self.port_is_open
            || !self.config.as_ref().is_some_and(|config| matches!(config.endpoint, ListenOn::Serial { .. }))
    }
}

impl ListenerObserver {
    pub(super) fn new(name: Arc<str>, traffic: Traffic) -> Self {
        let state = ListenerState { name, ..ListenerState::default() };
        Self(Arc::new(Mutex::new(Recorder { state, traffic, ..Recorder::default() })))
    }

    pub fn opened(&self, client: &Arc<Client>) {
        let mut recorder = lock(&self.0);
        recorder.state.connections += 1;
        *recorder.connections.entry(Host::of(client)).or_default() += 1;
        tracing::debug!("listener {}: {client} connected", client.listener);
    }

    pub fn closed(&self, client: &Client, reason: CloseReason) {
        let Recorder { state, connections, .. } = &mut *lock(&self.0);
        state.closed[reason as usize] += 1;
        if let Entry::Occupied(mut count) = connections.entry(Host::of(client)) {
            state.connections -= 1;
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        tracing::debug!("listener {}: the connection of {client} ended ({})", state.name, CLOSED[reason as usize]);
    }

    /// Only counts. The caller knows the cause, and logs it.
    pub fn refused(&self, reason: RefusalReason) {
        lock(&self.0).state.refused[reason as usize] += 1;
    }

    /// For a request that was refused before it reached a bus.
    pub fn finished(&self, now: Instant, bus: Option<&str>, finished: &Finished) {
        let recorder = &mut *lock(&self.0);
        let (requests, name) = (&mut recorder.state.requests, bus.unwrap_or_default());
        let index = requests.iter().position(|(known, _)| **known == *name).unwrap_or_else(|| {
            requests.push((name.into(), Requests::default()));
            requests.len() - 1
        });
        requests[index].1.count(finished);
        recorder.traffic.answered(now, bus.map(|_| &requests[index].0), finished);
        recorder.refusals.finished(now, (), finished);
        if finished.outcome == Outcome::NoPath {
            let request = &finished.request;
            recorder.unrouted.finished(now, (request.unit, pdu::is_read(&request.pdu)), finished);
        }
        if let Some(config) = &recorder.state.config {
            audit::request(config, bus, finished);
            event_log::refusal(config, finished);
        }
        if recorder.finding_log.is_due(now, true) {
            recorder.review(now);
        }
    }

    /// A client repeated a request that was still open.
    pub fn repeated(&self) {
        lock(&self.0).state.repeated += 1;
    }

    /// The address that its socket got, which tells more than a `bind` with port 0.
    pub fn bound(&self, address: SocketAddr) {
        lock(&self.0).state.bound_to = Some(address);
    }

    /// Whether the port of a serial listener is open.
    pub fn link(&self, up: bool) {
        lock(&self.0).state.port_is_open = up;
    }

    pub(super) fn configure(&self, listener: &Arc<Listener>, config: &Config) {
        let Recorder { state, unrouted, .. } = &mut *lock(&self.0);
        if state.config.replace(listener.clone()).is_some_and(|old| old.routes != listener.routes) {
            *unrouted = Hosts::default();
        }
        state.requests.retain(|(name, _)| name.is_empty() || config.buses.iter().any(|bus| bus.name == *name));
    }

    pub(super) fn snapshot(&self) -> ListenerState {
        lock(&self.0).state.clone()
    }

    /// Its part of the status.
    pub(super) fn report(
        &self,
        now: Instant,
        findings: &mut Vec<Finding>,
        clients: &mut Clients,
    ) -> Option<ListenerStatus> {
        let (state, connections, refusals) = {
            let mut recorder = lock(&self.0);
            findings.extend(recorder.review(now));
            (recorder.state.clone(), recorder.connections.clone(), recorder.refusals.clone())
        };
        clients.add_connections(&state.name, &connections);
        clients.add_usage(&refusals, now, |()| state.name.clone());
        ListenerStatus::new(&state)
    }
}

impl Recorder {
    fn review(&mut self, now: Instant) -> Vec<Finding> {
        self.refusals.expire(now);
        self.unrouted.expire(now);
        let findings = self.state.config.as_ref().map(|config| findings::of_listener(config, &self.unrouted, now));
        let findings = findings.unwrap_or_default();
        self.finding_log.update(now, &findings);
        findings
    }
}
