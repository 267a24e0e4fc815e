//! The copy of the totals that one scrape renders. It leaves out the windows, which are most of the state.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use crate::engine::{BusSettings, CloseReason, RefusalReason};
use crate::observe::clock::Clock;
use crate::observe::findings::{self, Finding, Subject};
use crate::observe::state::{
    BusState, Histogram, Level, LineCounts, ListenerState, ReadAheadCounts, RequestCounts, SlaveCounts, UartErrors,
};
use crate::protocol::Address;

pub struct Snapshot {
    pub(super) started: SystemTime,
    pub(super) reload_failed: bool,
    /// When each file expires.
    pub(super) certificates: BTreeMap<PathBuf, SystemTime>,
    pub(super) buses: Vec<BusSnapshot>,
    pub(super) listeners: Vec<ListenerSnapshot>,
    /// Those that differ only in their client or unit are one series.
    pub(super) findings: BTreeSet<(String, Subject)>,
    /// What the buses carried and what the listeners refused. Both may have counted the same series.
    pub(super) requests: Vec<(RequestLabels, u64)>,
}

pub(super) struct BusSnapshot {
    pub name: Arc<str>,
    pub settings: Arc<BusSettings>,
    pub is_up: bool,
    pub reconnections: u64,
    pub queue_depth: usize,
    pub line: LineCounts,
    pub uart_errors: UartErrors,
    pub request_durations: Histogram,
    pub queue_waits: Histogram,
    pub priorities: BTreeMap<u8, Level>,
    pub slaves: Box<[SlaveSnapshot]>,
}

pub(super) struct SlaveSnapshot {
    pub address: Address,
    pub is_online: bool,
    pub last_answer: Option<SystemTime>,
    pub counts: SlaveCounts,
    pub response_times: Histogram,
    pub exceptions: BTreeMap<u8, u64>,
    pub read_ahead: Option<Box<ReadAheadCounts>>,
}

pub(super) struct ListenerSnapshot {
    pub name: Arc<str>,
    pub is_up: bool,
    pub connections: u64,
    pub closed: BTreeMap<CloseReason, u64>,
    pub refused: BTreeMap<RefusalReason, u64>,
    pub repeated_requests: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestLabels {
    pub listener: Arc<str>,
    pub bus: Arc<str>,
    pub function: u8,
    pub result: &'static str,
}

impl Snapshot {
    pub fn new(started: SystemTime, reload_failed: bool, certificates: BTreeMap<PathBuf, SystemTime>) -> Self {
        Self {
            started,
            reload_failed,
            certificates,
            findings: BTreeSet::new(),
            buses: Vec::new(),
            listeners: Vec::new(),
            requests: Vec::new(),
        }
    }

    pub fn add_bus(&mut self, now: Instant, bus: &BusState) {
        self.add_findings(findings::of_bus(bus, now));
        for (listener, requests) in &bus.requests {
            self.add_requests(listener, &bus.name, requests);
        }
        let clock = Clock::read();
        let slaves = bus.known_slaves(now).map(|(address, slave)| SlaveSnapshot {
            address,
            is_online: !bus.offline.contains(&address),
            last_answer: slave.last_answer.map(|at| clock.time_of(at)),
            counts: *slave.counts.total(),
            response_times: slave.response_times,
            exceptions: slave.exceptions.clone(),
            read_ahead: slave.read_ahead.as_ref().map(|counts| Box::new(*counts.total())),
        });
        self.buses.push(BusSnapshot {
            name: bus.name.clone(),
            settings: bus.settings.clone(),
            is_up: bus.link.is_ok(),
            reconnections: bus.reconnections,
            queue_depth: bus.queue_depth,
            line: *bus.line.total(),
            uart_errors: bus.uart_errors,
            request_durations: bus.request_durations,
            queue_waits: bus.queue_waits,
            priorities: bus.priorities.as_ref().map(|priorities| priorities.levels.clone()).unwrap_or_default(),
            slaves: slaves.collect(),
        });
    }

    pub fn add_listener(&mut self, now: Instant, listener: &ListenerState) {
        self.add_findings(findings::of_listener(listener, now));
        for (bus, requests) in &listener.requests {
            self.add_requests(&listener.name, bus, requests);
        }
        self.listeners.push(ListenerSnapshot {
            name: listener.name.clone(),
            is_up: listener.is_up(),
            connections: listener.connection_count(),
            closed: listener.closed.clone(),
            refused: listener.refused.clone(),
            repeated_requests: listener.repeated_requests,
        });
    }

    /// Every slave, with its bus.
    pub(super) fn slaves(&self) -> impl Iterator<Item = (&BusSnapshot, &SlaveSnapshot)> {
        self.buses.iter().flat_map(|bus| bus.slaves.iter().map(move |slave| (bus, slave)))
    }

    fn add_findings(&mut self, findings: Vec<Finding>) {
        let labels = |Finding { kind, subject, .. }| (kind, Subject { client: None, unit: None, ..subject });
        self.findings.extend(findings.into_iter().map(labels));
    }

    fn add_requests(&mut self, listener: &Arc<str>, bus: &Arc<str>, requests: &RequestCounts) {
        for (kind, count) in requests.iter() {
            let (function, result) = (kind.function, kind.outcome.label());
            self.requests
                .push((RequestLabels { listener: listener.clone(), bus: bus.clone(), function, result }, count));
        }
    }
}
