//! The handles of all buses and listeners, and the views of the whole daemon that are put together from them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use super::bus::BusObserver;
use super::history::Changes;
use super::listener::ListenerObserver;
use super::metrics::{self, Snapshot};
use super::state::{BusState, ListenerState, ListenerTable, WINDOW_SPAN};
use super::status::{BusStatus, ChangeStatus, ClientTable, ListenerStatus, Status};
use super::traffic::{Reader, Traffic};
use super::{findings, lock};
use crate::config::Config;

#[derive(Clone)]
pub struct Observer(Arc<Mutex<State>>);

#[derive(Clone)]
struct State {
    started: SystemTime,
    /// For the uptime. `started` will not do: a board with no real-time clock sets its time of day long after booting.
    running_since: Instant,
    traffic: Traffic,
    changes: Changes,
    /// In the order of the configuration, to which routes refer.
    bus_names: Arc<[Arc<str>]>,
    buses: BTreeMap<Arc<str>, BusObserver>,
    listeners: BTreeMap<Arc<str>, ListenerObserver>,
    listener_table: ListenerTable,
    reload_failed: bool,
    certificates: BTreeMap<PathBuf, SystemTime>,
    dead_tasks: BTreeSet<String>,
    stalled: bool,
}

impl Observer {
    pub fn new(config: &Config) -> Self {
        let observer = Self(Arc::new(Mutex::new(State {
            started: SystemTime::now(),
            running_since: Instant::now(),
            traffic: Traffic::default(),
            changes: Changes::default(),
            bus_names: Arc::default(),
            buses: BTreeMap::new(),
            listeners: BTreeMap::new(),
            listener_table: ListenerTable::default(),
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
        let bus_names: HashSet<&str> = config.buses.iter().map(|bus| &*bus.name).collect();
        let listeners = state.listener_table.change_to(&config.listeners);
        state.buses.retain(|name, _| bus_names.contains(&**name));
        state.listeners.retain(|name, _| listeners.current.index_of(name).is_some());
        for (index, bus) in config.buses.iter().enumerate() {
            state.bus(&bus.name).configure(index, &bus.settings, &listeners);
            state.bus(&bus.name).set_endpoint(&bus.endpoint);
        }
        for listener in listeners.current.iter() {
            state.listener(&listener.name).configure(listener, config, &bus_names);
        }
        state.listener_table = listeners.current;
        state.bus_names = config.buses.iter().map(|bus| bus.name.clone()).collect();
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

    /// Whether the thread of the buses has stalled.
    pub fn stalled(&self, stalled: bool) {
        lock(&self.0).stalled = stalled;
    }

    /// The text of `/metrics` as it stands at this time, rendered a family at a time as the iterator is read.
    pub fn metrics(&self, now: Instant) -> impl Iterator<Item = String> + Send + Unpin + use<> {
        metrics::render(self.snapshot(now))
    }

    /// The status at this moment, the recent traffic included.
    pub fn status(&self) -> Status {
        self.status_at(Instant::now())
    }

    pub fn status_at(&self, now: Instant) -> Status {
        let state = lock(&self.0).clone();
        let reload = state.reload_failed.then(|| "the last reload was refused; the log says why".to_string());
        let mut status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: now.saturating_duration_since(state.running_since).as_secs(),
            window_seconds: WINDOW_SPAN.as_secs(),
            faults: self.health_faults().into_iter().chain(self.link_faults()).chain(reload).collect(),
            findings: Vec::new(),
            buses: Vec::new(),
            listeners: Vec::new(),
            clients: Vec::new(),
            history: Vec::new(),
            traffic: Some(state.traffic.recent()),
        };
        let mut clients = ClientTable::default();
        // Findings are logged here too, since the last events of a burst may not have been reviewed, and the log
        // should have whatever the status shows.
        for observer in state.buses.values() {
            let bus = observer.read(BusState::clone);
            let found = findings::of_bus(&bus, now);
            observer.log_findings(now, &found);
            status.findings.extend(found);
            status.buses.push(BusStatus::new(&bus, &observer.day(), now));
            clients.add_bus(&bus, now);
        }
        for observer in state.listeners.values() {
            let listener = observer.read(ListenerState::clone);
            let found = findings::of_listener(&listener, now);
            observer.log_findings(now, &found);
            status.findings.extend(found);
            status.listeners.extend(ListenerStatus::new(&listener, &state.bus_names));
            clients.add_listener(&listener, now);
        }
        status.clients = clients.into_list();
        status.history = ChangeStatus::all(&state.changes, now);
        status
    }

    /// The traffic from now on.
    pub fn traffic(&self) -> Reader {
        lock(&self.0).traffic.follow()
    }

    pub(super) fn changes(&self) -> Changes {
        lock(&self.0).changes.clone()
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
        let mut faults = Vec::new();
        for (name, bus) in &state.buses {
            if let Err(reason) = bus.read(|bus| bus.link.clone()) {
                faults.push(format!("bus {name}: {reason}"));
            }
        }
        for (name, listener) in &state.listeners {
            if !listener.read(ListenerState::is_up) {
                faults.push(format!("listener {name}: its port is not open"));
            }
        }
        faults
    }

    fn snapshot(&self, now: Instant) -> Snapshot {
        let state = lock(&self.0).clone();
        let mut snapshot = Snapshot::new(state.started, state.reload_failed, state.certificates);
        for bus in state.buses.values() {
            bus.read(|bus| snapshot.add_bus(now, bus));
        }
        for listener in state.listeners.values() {
            listener.read(|listener| snapshot.add_listener(now, listener));
        }
        snapshot
    }
}

impl State {
    fn bus(&mut self, name: &str) -> &BusObserver {
        self.buses
            .entry(name.into())
            .or_insert_with_key(|name| BusObserver::new(name.clone(), self.traffic.clone(), self.changes.clone()))
    }

    fn listener(&mut self, name: &str) -> &ListenerObserver {
        self.listeners
            .entry(name.into())
            .or_insert_with_key(|name| ListenerObserver::new(name.clone(), self.traffic.clone(), self.changes.clone()))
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
        if let Some(name) = self.name.take() {
            lock(&self.observer.0).dead_tasks.insert(name);
        }
    }
}
