//! The handle through which the task of a bus reports.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::findings::{self, Finding, FindingLog};
use super::history::{BusHistory, Changes, Day};
use super::state::{BlockTable, BusState, ListenerChange, ListenerTable, RefusedLine};
use super::traffic::{Tap, Traffic};
use super::{audit, event_log, lock};
use crate::config::Endpoint;
use crate::engine::{BusSettings, Event, Finished, GiveUp, Outcome};
use crate::gateway::LinkReport;
use crate::link::OtherUsers;
use crate::protocol::{Address, LineSettings};

#[derive(Clone)]
pub struct BusObserver(Arc<Mutex<Recorder>>);

struct Recorder {
    state: BusState,
    /// The listeners that the last reload removed. A write of theirs that was on the wire is still audited.
    removed_listeners: ListenerTable,
    finding_log: FindingLog,
    history: BusHistory,
    changes: Changes,
    tap: Tap,
}

/// What goes with a device to another name. Its counts stay with the name.
pub(super) struct DevicePast {
    history: BusHistory,
    last_answers: Vec<(Address, Instant)>,
}

impl BusObserver {
    pub(super) fn new(name: Arc<str>, traffic: Traffic, changes: Changes) -> Self {
        Self(Arc::new(Mutex::new(Recorder {
            state: BusState::new(name.clone()),
            removed_listeners: ListenerTable::default(),
            finding_log: FindingLog::new(changes.clone()),
            history: BusHistory::default(),
            changes,
            tap: Tap::new(name, traffic),
        })))
    }

    pub fn record(&self, now: Instant, event: &Event) {
        lock(&self.0).record(now, event);
    }

    /// The result of a request that awaited delivery.
    pub(super) fn settled(&self, now: Instant, finished: &Finished) {
        let Recorder { state, tap, .. } = &mut *lock(&self.0);
        state.count_result(now, finished);
        if finished.outcome == Outcome::Abandoned {
            tap.record(now, &Event::Finished(finished.clone()));
        }
    }

    pub(super) fn gave_up(&self, now: Instant, give_up: &GiveUp) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        state.gave_up(now, give_up);
        if finding_log.start_review(now, true) {
            state.expire(now);
            finding_log.update(now, &findings::of_bus(state, now));
        }
    }

    /// Keeps count of how the link fails.
    pub(super) fn link_report(&self, now: Instant, report: &LinkReport<'_>) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        state.link_record.record(now, report);
        // No event may follow while it is down.
        if matches!(report, LinkReport::Retrying(..)) && finding_log.start_review(now, true) {
            finding_log.update(now, &findings::of_bus(state, now));
        }
    }

    pub(super) fn misread(&self, now: Instant, address: Address) {
        lock(&self.0).state.failures.note_misread(now, address);
    }

    pub(super) fn set_endpoint(&self, endpoint: &Endpoint) {
        lock(&self.0).state.link_record.set_endpoint(endpoint);
    }

    pub fn link_up(&self, description: &str) {
        lock(&self.0).state.link = Ok(description.into());
    }

    pub fn link_down(&self, reason: &str) {
        let state = &mut lock(&self.0).state;
        state.link = Err(reason.into());
        state.forget_port();
    }

    pub fn other_users(&self, now: Instant, users: OtherUsers) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        let is_news = state.other_users.processes != users.processes;
        if is_news {
            // What ends now has held until now, even on an idle bus.
            finding_log.update(now, &findings::of_bus(state, now));
        }
        state.other_users = users;
        if is_news {
            finding_log.update(now, &findings::of_bus(state, now));
        }
    }

    /// The port did not take a slave's own settings.
    pub fn line_refused(&self, now: Instant, line: LineSettings, reason: &str) {
        let Recorder { state, finding_log, .. } = &mut *lock(&self.0);
        state.refused_lines.retain(|refusal| refusal.line != line);
        state.refused_lines.push(RefusedLine { line, reason: reason.into() });
        finding_log.update(now, &findings::of_bus(state, now));
    }

    pub fn reconnected(&self) {
        lock(&self.0).state.reconnections += 1;
    }

    pub fn queue_depth(&self, depth: usize) {
        lock(&self.0).state.queue_depth = depth;
    }

    /// Adds to the counts.
    pub fn uart_errors(&self, parity: u64, framing: u64, overrun: u64) {
        let state = &mut lock(&self.0).state;
        state.uart_errors.parity += parity;
        state.uart_errors.framing += framing;
        state.uart_errors.overrun += overrun;
        event_log::uart_errors(&state.name, parity + framing, overrun);
    }

    /// `index` is this bus's index in the configuration.
    pub(super) fn configure(&self, index: usize, settings: &BusSettings, listeners: &ListenerChange) {
        let mut recorder = lock(&self.0);
        recorder.state.set_settings(settings);
        recorder.state.set_listeners(index, listeners);
        recorder.removed_listeners = listeners.removed.clone();
    }

    /// A new engine takes every slave to be online, and may have another port.
    pub(super) fn restart(&self) {
        let Recorder { state, history, .. } = &mut *lock(&self.0);
        history.restart();
        state.offline.clear();
        state.forget_port();
    }

    pub(super) fn set_blocks(&self, blocks: BlockTable) {
        lock(&self.0).state.set_blocks(blocks);
    }

    pub(super) fn day(&self) -> Day {
        lock(&self.0).history.day.clone()
    }

    pub(super) fn past(&self) -> DevicePast {
        let Recorder { state, history, .. } = &*lock(&self.0);
        DevicePast { history: history.clone(), last_answers: state.last_answers() }
    }

    pub(super) fn set_past(&self, past: DevicePast) {
        let Recorder { state, history, .. } = &mut *lock(&self.0);
        *history = past.history;
        state.set_last_answers(&past.last_answers);
    }

    /// The bus waits meanwhile, so `copy` should do no more than copy what it needs.
    pub(super) fn read<T>(&self, copy: impl FnOnce(&BusState) -> T) -> T {
        copy(&lock(&self.0).state)
    }

    /// Logs those that are new.
    pub(super) fn log_findings(&self, now: Instant, findings: &[Finding]) {
        lock(&self.0).finding_log.update(now, findings);
    }
}

impl Recorder {
    fn record(&mut self, now: Instant, event: &Event) {
        let review_is_due = self.finding_log.start_review(now, findings::is_fault(event));
        // Before the event is counted, since that would make what has been idle look active.
        if review_is_due {
            self.state.expire(now);
        }
        self.state.record(now, event);
        let state = &self.state;
        self.history.record(now, event, state, &self.changes);
        self.tap.record(now, event);
        event_log::event(state, event);
        if let Event::Finished(finished) = event {
            self.audit(finished);
        }
        if review_is_due {
            self.finding_log.update(now, &findings::of_bus(state, now));
        }
    }

    fn audit(&self, finished: &Finished) {
        let name = &finished.request.client.listener;
        if let Some(listener) = self.state.listeners.named(name).or_else(|| self.removed_listeners.named(name)) {
            audit::request(listener, Some(&self.state.name), finished);
        }
    }
}
