//! The handle through which a listener and its connections report.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::findings::{self, Finding, FindingLog};
use super::history::Changes;
use super::log::listener_span;
use super::state::{ListenerState, Refusal};
use super::traffic::Traffic;
use super::{audit, event_log, lock};
use crate::config::{Config, Listener};
use crate::engine::{Client, CloseReason, Finished, RefusalReason};
use crate::gateway::{LineFrame, Unreadable};
use crate::link::OtherUsers;

/// Of the cause of a failed handshake, which may quote a certificate.
const CHARACTERS_KEPT: usize = 300;

#[derive(Clone)]
pub struct ListenerObserver(Arc<Mutex<Recorder>>);

struct Recorder {
    state: ListenerState,
    finding_log: FindingLog,
    traffic: Traffic,
}

impl ListenerObserver {
    pub(super) fn new(name: Arc<str>, traffic: Traffic, changes: Changes) -> Self {
        let recorder = Recorder { state: ListenerState::new(name), finding_log: FindingLog::new(changes), traffic };
        Self(Arc::new(Mutex::new(recorder)))
    }

    pub fn opened(&self, client: &Arc<Client>) {
        lock(&self.0).state.connection_opened(client);
        tracing::debug!(parent: &listener_span(&client.listener), "{client} connected");
    }

    pub fn closed(&self, client: &Client, reason: CloseReason) {
        let state = &mut lock(&self.0).state;
        state.connection_closed(client, reason);
        tracing::debug!(parent: &listener_span(&state.name), "the connection of {client} ended ({})", reason.label());
    }

    /// Only counts. The caller knows the cause, and logs it.
    pub fn refused(&self, reason: RefusalReason) {
        *lock(&self.0).state.refused.entry(reason).or_default() += 1;
    }

    /// It counts as refused. The caller logs it.
    pub fn handshake_failed(&self, now: Instant, host: IpAddr, cause: &str) {
        let cause: String = cause.trim_end_matches('.').chars().take(CHARACTERS_KEPT).collect();
        self.refused(RefusalReason::Tls);
        self.turned_away(now, host, Refusal::Handshake(cause.into()));
    }

    /// Evidence for the findings. It is in no metric.
    pub(super) fn turned_away(&self, now: Instant, host: IpAddr, refusal: Refusal) {
        self.review_after(now, true, |state| state.refusals.count(now, Some(host).into(), refusal));
    }

    pub(super) fn unreadable(&self, now: Instant, host: Option<IpAddr>, what: Unreadable<'_>) {
        self.review_after(now, true, |state| state.unreadable(now, host.into(), what));
    }

    pub(super) fn heard(&self, now: Instant, frame: LineFrame) {
        self.review_after(now, false, |state| state.heard(now, frame));
    }

    /// The port of a serial listener is not open, for this reason.
    pub(super) fn link_down(&self, now: Instant, reason: &str) {
        self.link(false);
        self.review_after(now, true, |state| state.port_failure = Some(reason.trim_end_matches('.').into()));
    }

    /// For a request that was refused before it reached a bus.
    pub fn finished(&self, now: Instant, bus: Option<&str>, finished: &Finished) {
        let Recorder { state, finding_log, traffic } = &mut *lock(&self.0);
        state.request_refused(now, bus, finished);
        traffic.answered(now, bus.and_then(|bus| state.bus_name(bus)), finished);
        if let Some(config) = &state.config {
            audit::request(config, bus, finished);
            event_log::refusal(config, state.device.as_ref(), finished);
        }
        if finding_log.start_review(now, true) {
            state.expire(now);
            finding_log.update(now, &findings::of_listener(state, now));
        }
    }

    /// A client repeated a request that was still open.
    pub fn repeated(&self) {
        lock(&self.0).state.repeated_requests += 1;
    }

    /// The address that its socket got, which tells more than a `bind` with port 0.
    pub fn bound(&self, address: SocketAddr) {
        lock(&self.0).state.bound_to = Some(address);
    }

    /// Whether the port of a serial listener is open.
    pub fn link(&self, up: bool) {
        let state = &mut lock(&self.0).state;
        state.port_is_open = up;
        state.port_failure = None;
        state.other_users = OtherUsers::default();
    }

    pub fn other_users(&self, now: Instant, users: OtherUsers) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        // What ends now has held until now, even on an idle line.
        finding_log.update(now, &findings::of_listener(state, now));
        state.other_users = users;
        finding_log.update(now, &findings::of_listener(state, now));
    }

    pub(super) fn configure(&self, listener: &Arc<Listener>, config: &Config, bus_names: &HashSet<&str>) {
        lock(&self.0).state.configure(listener, config, bus_names);
    }

    /// The listener waits meanwhile, so `copy` should do no more than copy what it needs.
    pub(super) fn read<T>(&self, copy: impl FnOnce(&ListenerState) -> T) -> T {
        copy(&lock(&self.0).state)
    }

    /// Logs those that are new.
    pub(super) fn log_findings(&self, now: Instant, findings: &[Finding]) {
        lock(&self.0).finding_log.update(now, findings);
    }

    fn review_after(&self, now: Instant, is_fault: bool, change: impl FnOnce(&mut ListenerState)) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        change(state);
        if finding_log.start_review(now, is_fault) {
            state.expire(now);
            finding_log.update(now, &findings::of_listener(state, now));
        }
    }
}
