//! What is known of one bus.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::counters::{BusCounters, Requests};
use super::findings::{self, Finding, FindingLog};
use super::hosts::Hosts;
use super::recent::Recent;
use super::status::{BusStatus, Clients};
use super::traffic::{Tap, Traffic};
use super::{audit, event_log, lock};
use crate::config::Listener;
use crate::engine::{AttemptEnd, Broadcast, BusSettings, Client, Event, Heard, Outcome};
use crate::protocol::{Address, Framing, LineSettings};

/// The handle through which the task of a bus reports.
#[derive(Clone)]
pub struct BusObserver(Arc<Mutex<Recorder>>);

struct Recorder {
    state: BusState,
    recent: Recent,
    /// By their listener's index in `listeners`.
    hosts: Hosts<usize>,
    /// The listeners that the last reload removed. A write of theirs that was on the wire is still audited.
    removed: Vec<Arc<Listener>>,
    finding_log: FindingLog,
    tap: Tap,
}

/// What the metrics need.
#[derive(Clone)]
pub(super) struct BusState {
    pub name: Arc<str>,
    pub settings: Arc<BusSettings>,
    /// What it is open to, or why it is not.
    pub link: Result<String, String>,
    pub queue_depth: usize,
    pub offline: BTreeSet<Address>,
    pub counters: BusCounters,
    pub listeners: Vec<BusListener>,
}

/// A listener, as one bus sees it.
#[derive(Clone)]
pub(super) struct BusListener {
    pub config: Arc<Listener>,
    pub requests: Requests,
    /// Its broadcasts get no reply, and this is the first of the buses that they go to.
    pub reports_broadcasts: bool,
}

/// What the status and the findings need.
#[derive(Clone, Copy)]
pub(super) struct BusView<'a> {
    pub state: &'a BusState,
    pub recent: &'a Recent,
    pub hosts: &'a Hosts<usize>,
}

impl BusObserver {
    pub(super) fn new(name: Arc<str>, traffic: Traffic) -> Self {
        let state = BusState {
            name: name.clone(),
            settings: Arc::new(BusSettings::new(Framing::Rtu, LineSettings::DEFAULT)),
            link: Err("not opened yet".into()),
            queue_depth: 0,
            offline: BTreeSet::new(),
            counters: BusCounters::default(),
            listeners: Vec::new(),
        };
        let (recent, hosts, removed, finding_log) = Default::default();
        Self(Arc::new(Mutex::new(Recorder {
            state,
            recent,
            hosts,
            removed,
            finding_log,
            tap: Tap::new(name, traffic),
        })))
    }

    pub fn record(&self, now: Instant, event: &Event) {
        let mut recorder = lock(&self.0);
        recorder.record(now, event);
        if recorder.finding_log.is_due(now, is_fault(event)) {
            recorder.review(now);
        }
    }

    pub fn link_up(&self, description: &str) {
        lock(&self.0).state.link = Ok(description.into());
    }

    pub fn link_down(&self, reason: &str) {
        lock(&self.0).state.link = Err(reason.into());
    }

    pub fn queue_depth(&self, depth: usize) {
        lock(&self.0).state.queue_depth = depth;
    }

    /// Adds to the counts.
    pub fn uart_errors(&self, parity: u64, framing: u64, overrun: u64) {
        let state = &mut lock(&self.0).state;
        for (total, more) in state.counters.uart_errors.iter_mut().zip([parity, framing, overrun]) {
            *total += more;
        }
        event_log::uart_errors(&state.name, parity + framing, overrun);
    }

    /// `index` is this bus's in the configuration. Evidence that was gathered under other settings is dropped, so
    /// that a finding goes as soon as its advice has been followed.
    pub(super) fn configure(&self, index: usize, settings: &BusSettings, listeners: &[Arc<Listener>]) {
        let Recorder { state, recent, hosts, removed, .. } = &mut *lock(&self.0);
        if *state.settings != *settings {
            state.settings = Arc::new(settings.clone());
            *recent = Recent::default();
        }
        let mut old = std::mem::take(&mut state.listeners);
        if !old.iter().map(|entry| &entry.config.name).eq(listeners.iter().map(|listener| &listener.name)) {
            *hosts = Hosts::default();
        }
        state.listeners.extend(listeners.iter().map(|listener| {
            let kept = old.iter_mut().find(|entry| entry.config.name == listener.name);
            let routes = &listener.routes;
            BusListener {
                config: listener.clone(),
                requests: kept.map(|entry| std::mem::take(&mut entry.requests)).unwrap_or_default(),
                reports_broadcasts: routes.broadcast == Broadcast::Silent
                    && routes.broadcast_buses.first() == Some(&index),
            }
        }));
        *removed = old.into_iter().map(|entry| entry.config).collect();
        removed.retain(|old| listeners.iter().all(|listener| listener.name != old.name));
    }

    /// A new engine takes every slave to be online.
    pub(super) fn restart(&self) {
        lock(&self.0).state.offline.clear();
    }

    pub(super) fn fault(&self) -> Option<String> {
        lock(&self.0).state.link.clone().err()
    }

    pub(super) fn snapshot(&self, now: Instant) -> BusState {
        let mut copy = lock(&self.0).state.clone();
        copy.counters.expire(now, &copy.settings);
        copy
    }

    /// Its part of the status.
    pub(super) fn report(&self, now: Instant, findings: &mut Vec<Finding>, clients: &mut Clients) -> BusStatus {
        let (mut state, recent, hosts) = {
            let recorder = lock(&self.0);
            (recorder.state.clone(), recorder.recent.clone(), recorder.hosts.clone())
        };
        state.counters.expire(now, &state.settings);
        let view = BusView { state: &state, recent: &recent, hosts: &hosts };
        let found = findings::of_bus(view, now);
        // The last events of a burst may not have been reviewed, and the log is to have whatever the status shows.
        lock(&self.0).finding_log.update(now, &found);
        findings.extend(found);
        clients.add_usage(&hosts, now, |entry| state.listeners[*entry].config.name.clone());
        BusStatus::new(view, now)
    }
}

impl Recorder {
    fn record(&mut self, now: Instant, event: &Event) {
        let state = &mut self.state;
        state.counters.record(now, event, &state.settings);
        self.recent.record(now, event, &state.settings);
        self.tap.record(now, state.settings.framing, event);
        event_log::event(&state.name, &state.settings, event);
        match event {
            Event::Health { address, online: true } => _ = state.offline.remove(address),
            Event::Health { address, online: false } => _ = state.offline.insert(*address),
            Event::Busy { client: Some(client), duration } => {
                if let Some(index) = state.listener_index(client) {
                    self.hosts.count_bus_time(now, index, client, *duration);
                }
            }
            Event::Finished(finished) => {
                let client = &finished.request.client;
                if let Some(index) = state.listener_index(client) {
                    let entry = &mut state.listeners[index];
                    entry.requests.count(finished);
                    self.hosts.finished(now, index, finished);
                    audit::request(&entry.config, Some(&state.name), finished);
                } else if let Some(listener) = self.removed.iter().find(|listener| listener.name == client.listener) {
                    audit::request(listener, Some(&state.name), finished);
                }
            }
            _ => {}
        }
    }

    fn review(&mut self, now: Instant) {
        self.recent.expire(now);
        self.hosts.expire(now);
        let view = BusView { state: &self.state, recent: &self.recent, hosts: &self.hosts };
        self.finding_log.update(now, &findings::of_bus(view, now));
    }
}

impl BusState {
    /// A client's name for its listener is mostly the very pointer that is here, which compares at once.
    fn listener_index(&self, client: &Client) -> Option<usize> {
        self.listeners.iter().position(|entry| entry.config.name == client.listener)
    }
}

/// Whether this event may complete a finding. An echo comes with every request, so it waits for the next review.
fn is_fault(event: &Event) -> bool {
    match event {
        Event::AttemptEnded(attempt) => matches!(attempt.end, AttemptEnd::Timeout | AttemptEnd::Damaged),
        Event::Heard { what, .. } => !matches!(what, Heard::Reply { .. } | Heard::Echo | Heard::Noise),
        Event::Finished(finished) => matches!(finished.outcome, Outcome::Broadcast | Outcome::NoPath),
        _ => false,
    }
}
