//! What is known of the whole daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use super::bus::{BusObserver, BusState};
use super::listener::{ListenerObserver, ListenerState};
use super::status::{BusStatus, Clients, ListenerStatus, Status};
use super::traffic::{Reader, Traffic};
use super::{lock, metrics, window};
use crate::config::Config;

#[derive(Clone)]
pub struct Observer(Arc<Mutex<State>>);

#[derive(Clone)]
struct State {
    started: SystemTime,
    /// A board with no clock of its own sets the time of day long after it has started.
    running_since: Instant,
    traffic: Traffic,
    buses: BTreeMap<Arc<str>, BusObserver>,
    listeners: BTreeMap<Arc<str>, ListenerObserver>,
    reload_failed: bool,
    certificates: BTreeMap<PathBuf, SystemTime>,
    dead_tasks: BTreeSet<String>,
    stalled: bool,
}

/// A copy of everything, to be rendered at leisure.
pub(super) struct Snapshot {
    pub started: SystemTime,
    pub buses: Vec<BusState>,
    pub listeners: Vec<ListenerState>,
    pub reload_failed: bool,
    pub certificates: BTreeMap<PathBuf, SystemTime>,
}

impl Observer {
    pub fn new(config: &Config) -> Self {
        let observer = Self(Arc::new(Mutex::new(State {
            started: SystemTime::now(),
            running_since: Instant::now(),
            traffic: Traffic::default(),
            buses: BTreeMap::new(),
            listeners: BTreeMap::new(),
            reload_failed: false,
            certificates: BTreeMap::new(),
            dead_tasks: BTreeSet::new(),
            stalled: false,
        })));
        observer.configure(config);
        observer
    }

    /// Buses and listeners keep their counts and their handles by name. The series of those that are gone go too.
    pub fn configure(&self, config: &Config) {
        let mut state = lock(&self.0);
        state.buses.retain(|name, _| config.buses.iter().any(|bus| bus.name == *name));
        state.listeners.retain(|name, _| config.listeners.iter().any(|listener| listener.name == *name));
        let listeners: Vec<_> = config.listeners.iter().cloned().map(Arc::new).collect();
        for (index, bus) in config.buses.iter().enumerate() {
            state.bus(&bus.name).configure(index, &bus.settings, &listeners);
        }
        for listener in &listeners {
            state.listener(&listener.name).configure(listener, config);
        }
    }

    pub fn reloaded(&self, success: bool) {
        lock(&self.0).reload_failed = !success;
    }

    /// Replaces the set of certificate files, each with the time at which it expires.
    pub fn certificates(&self, certificates: &[(PathBuf, SystemTime)]) {
        lock(&self.0).certificates = certificates.iter().cloned().collect();
    }

    /// To be called once for each engine that is started for this bus.
    pub fn bus(&self, name: &str) -> BusObserver {
        let bus = lock(&self.0).bus(name).clone();
        bus.restart();
        bus
    }

    pub fn listener(&self, name: &str) -> ListenerObserver {
        lock(&self.0).listener(name).clone()
    }

    pub fn task(&self, name: String) -> TaskGuard {
        TaskGuard { observer: self.clone(), name: Some(name) }
    }

    /// Whether the thread of the buses has stopped turning.
    pub fn stalled(&self, stalled: bool) {
        lock(&self.0).stalled = stalled;
    }

    /// The text of `/metrics` as it stands at this time, rendered a family at a time as the iterator is read.
    pub fn metrics(&self, now: Instant) -> impl Iterator<Item = String> + Send + Unpin + use<> {
        metrics::render(self.snapshot(now))
    }

    /// With the recent traffic.
    pub fn status(&self) -> Status {
        self.status_at(Instant::now())
    }

    pub fn status_at(&self, now: Instant) -> Status {
        let state = lock(&self.0).clone();
        let (mut findings, mut clients) = (Vec::new(), Clients::default());
        let buses = state.buses.values().map(|bus| bus.report(now, &mut findings, &mut clients));
        let buses: Vec<BusStatus> = buses.collect();
        let listeners =
            state.listeners.values().filter_map(|listener| listener.report(now, &mut findings, &mut clients));
        let listeners: Vec<ListenerStatus> = listeners.collect();
        let reload = state.reload_failed.then(|| "the last reload was refused; the log says why".to_string());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: now.saturating_duration_since(state.running_since).as_secs(),
            window_seconds: window::SPAN.as_secs(),
            faults: self.health_faults().into_iter().chain(self.link_faults()).chain(reload).collect(),
            findings,
            buses,
            listeners,
            clients: clients.into_list(),
            traffic: Some(state.traffic.recent()),
        }
    }

    /// The traffic from now on.
    pub fn traffic(&self) -> Reader {
        lock(&self.0).traffic.follow()
    }

    /// Why `/healthz` fails.
    pub(super) fn health_faults(&self) -> Vec<String> {
        let state = lock(&self.0);
        let dead = state.dead_tasks.iter().map(|name| format!("{name} has stopped; restart modgate"));
        dead.chain(state.stalled.then(|| "the thread of the buses has stalled; restart modgate".into())).collect()
    }

    /// Why `/readyz` fails.
    pub(super) fn link_faults(&self) -> Vec<String> {
        let state = lock(&self.0).clone();
        let buses = state.buses.iter().filter_map(|(name, bus)| Some(format!("bus {name}: {}", bus.fault()?)));
        let listeners = state.listeners.iter().filter(|(_, listener)| !listener.snapshot().is_up());
        buses.chain(listeners.map(|(name, _)| format!("listener {name}: its port is not open"))).collect()
    }

    fn snapshot(&self, now: Instant) -> Snapshot {
        let State { started, buses, listeners, reload_failed, certificates, .. } = lock(&self.0).clone();
        let buses = buses.values().map(|bus| bus.snapshot(now)).collect();
        let listeners = listeners.values().map(ListenerObserver::snapshot).collect();
        Snapshot { started, buses, listeners, reload_failed, certificates }
    }
}

impl State {
    fn bus(&mut self, name: &str) -> &BusObserver {
        self.buses.entry(name.into()).or_insert_with_key(|name| BusObserver::new(name.clone(), self.traffic.clone()))
    }

    fn listener(&mut self, name: &str) -> &ListenerObserver {
        self.listeners
            .entry(name.into())
            .or_insert_with_key(|name| ListenerObserver::new(name.clone(), self.traffic.clone()))
    }
}

/// Held by a task that must not end unasked. Dropping it without [`TaskGuard::finish`] fails `/healthz` for good.
#[must_use]
pub struct TaskGuard {
    observer: Observer,
    name: Option<String>,
}

impl TaskGuard {
    pub fn finish(mut self) {
        self.name = None;
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        lock(&self.observer.0).dead_tasks.extend(self.name.take());
    }
}
