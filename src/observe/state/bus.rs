//! What is recorded of one bus. [`BusState::record`] is the one place that decides what an event counts as.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counts::{Histogram, LineCounts, Ratio, RequestCounts};
use super::hosts::HostTable;
use super::listeners::{ListenerChange, ListenerTable};
use super::priorities::Priorities;
use super::read_ahead::BlockTable;
use super::slave::SlaveState;
use super::tally::Tally;
use crate::config::Listener;
use crate::engine::{
    AttemptEnd, AttemptEnded, Broadcast, BusSettings, Client, Event, Finished, Heard, Merging, Outcome, Purpose, Source,
};
use crate::link::OtherUsers;
use crate::protocol::{Address, Framing, LineSettings};

#[derive(Clone)]
pub struct BusState {
    pub name: Arc<str>,
    pub settings: Arc<BusSettings>,
    /// What it is open to, or why it is not.
    pub link: Result<String, String>,
    /// Of its port, at the last search.
    pub other_users: OtherUsers,
    /// One for each slave at most.
    pub refused_lines: Vec<RefusedLine>,
    pub queue_depth: usize,
    /// The addresses that the engine takes to be offline. They stay here when their counts are forgotten.
    pub offline: BTreeSet<Address>,
    pub line: Tally<LineCounts>,
    pub uart_errors: UartErrors,
    pub request_durations: Histogram,
    pub queue_waits: Histogram,
    /// The attempts since the last intact frame of any slave. A hit is one that brought back garbage.
    pub unanswered: Ratio,
    /// Every listener of the configuration.
    pub listeners: ListenerTable,
    /// By listener, for those that have sent any.
    pub requests: BTreeMap<Arc<str>, RequestCounts>,
    /// The key is an index into `listeners`.
    pub hosts: HostTable<usize>,
    pub blocks: BlockTable,
    /// While any listener has a `priority`.
    pub priorities: Option<Box<Priorities>>,
    /// The slave of a refresh that has just ended. The next [`Event::Busy`] tells how long it took.
    refreshed: Option<Address>,
    /// This bus's index in the configuration.
    index: usize,
    /// By address, so 256 at most.
    slaves: BTreeMap<Address, Box<SlaveState>>,
}

/// A slave's own settings, which the port did not take.
#[derive(Clone)]
pub struct RefusedLine {
    pub line: LineSettings,
    pub reason: String,
}

/// What the driver of the port counted.
#[derive(Clone, Copy, Default)]
pub struct UartErrors {
    pub parity: u64,
    pub framing: u64,
    pub overrun: u64,
}

impl BusState {
    pub fn new(name: Arc<str>) -> Self {
        Self {
            name,
            settings: Arc::new(BusSettings::new(Framing::Rtu, LineSettings::DEFAULT)),
            link: Err("not opened yet".into()),
            other_users: OtherUsers::default(),
            refused_lines: Vec::new(),
            queue_depth: 0,
            offline: BTreeSet::new(),
            line: Tally::default(),
            uart_errors: UartErrors::default(),
            request_durations: Histogram::default(),
            queue_waits: Histogram::default(),
            unanswered: Ratio::default(),
            listeners: ListenerTable::default(),
            requests: BTreeMap::new(),
            hosts: HostTable::default(),
            blocks: BlockTable::default(),
            priorities: None,
            refreshed: None,
            index: 0,
            slaves: BTreeMap::new(),
        }
    }

    /// Recent counts from under other settings are dropped, so that a finding goes once its advice has been followed.
    pub fn set_settings(&mut self, settings: &BusSettings) {
        if *self.settings == *settings {
            return;
        }
        self.settings = Arc::new(settings.clone());
        self.refused_lines.clear();
        self.blocks.drop_forbidden(settings);
        self.line.forget_recent();
        self.unanswered = Ratio::default();
        for slave in self.slaves.values_mut() {
            slave.forget_recent();
        }
        for address in settings.slaves.keys() {
            self.slaves.entry(*address).or_default();
        }
    }

    /// The blocks belong to the device, which may have had another name.
    pub fn set_blocks(&mut self, blocks: BlockTable) {
        self.blocks = blocks;
        self.blocks.drop_forbidden(&self.settings);
        for address in self.blocks.addresses() {
            self.slaves.entry(address).or_default();
        }
    }

    /// Drops what was known of a port that is no longer open.
    pub fn forget_port(&mut self) {
        self.other_users = OtherUsers::default();
        self.refused_lines.clear();
    }

    /// Listeners keep their counts by name. `bus_index` is this bus's index in the configuration.
    pub fn set_listeners(&mut self, bus_index: usize, change: &ListenerChange) {
        self.index = bus_index;
        self.listeners = change.current.clone();
        self.priorities = change.has_priorities.then(|| self.priorities.take().unwrap_or_default());
        if !change.keeps_indexes {
            self.hosts = HostTable::default();
            self.requests.retain(|name, _| change.current.index_of(name).is_some());
        }
    }

    /// Whether this bus reports the listener's repeated broadcasts: they get no reply, and this is the first of the
    /// buses that they go to.
    pub fn reports_broadcasts(&self, Listener { routes, .. }: &Listener) -> bool {
        routes.broadcast == Broadcast::Silent && routes.broadcast_buses.first() == Some(&self.index)
    }

    /// The slaves that are configured, have ever answered, were asked lately or have blocks, by address.
    pub fn known_slaves(&self, now: Instant) -> impl Iterator<Item = (Address, &SlaveState)> {
        let slaves = self.slaves.iter().map(|(address, slave)| (*address, &**slave));
        slaves.filter(move |(address, slave)| {
            !slave.is_stale(now)
                || self.settings.slaves.contains_key(address)
                || self.blocks.of(*address, now).next().is_some()
        })
    }

    /// Whether this is a reply that does not fit a block. Some slaves cut a read short that is too long for them, which
    /// is their way to refuse it.
    pub fn refuses_block(&self, heard: Heard) -> bool {
        let (Heard::Mismatch { address } | Heard::WrongLength { address }) = heard else { return false };
        self.slaves.get(&address).is_some_and(|slave| slave.last_request_is_block())
    }

    /// The index in `listeners` of this client's listener, unless a reload has removed it.
    pub fn listener_index(&self, client: &Client) -> Option<usize> {
        self.listeners.index_of(&client.listener)
    }

    /// The share of the last 20 to 40 seconds for which the line was taken, from 0 to 1.
    pub fn load(&self, now: Instant) -> f64 {
        let latest = self.line.latest(now);
        latest.counts.busy.div_duration_f64(latest.span.max(Duration::from_secs(1))).min(1.0)
    }

    /// Drops what is recent of the slaves and hosts that have been idle for a whole window.
    pub fn expire(&mut self, now: Instant) {
        self.hosts.expire(now);
        let mut all_are_idle = true;
        for slave in self.slaves.values_mut() {
            if slave.counts.is_idle(now) {
                slave.forget_recent();
            } else {
                all_are_idle = false;
            }
        }
        if all_are_idle {
            self.unanswered = Ratio::default();
        }
    }

    pub fn record(&mut self, now: Instant, event: &Event) {
        match event {
            Event::Sent(sent) if sent.is_broadcast => self.line.add(now, |line| line.broadcasts += 1),
            Event::Sent(sent) => {
                let wire_time = self.wire_time(&sent.raw);
                self.slave(now, sent.address).sent(now, wire_time, sent);
            }
            Event::AttemptEnded(attempt) => self.attempt_ended(now, attempt),
            Event::Heard { what, raw, .. } => self.heard(now, what, raw),
            Event::Busy { client, duration } => self.busy(now, client.as_deref(), *duration),
            Event::Finished(finished) => self.finished(now, finished),
            Event::Health { address, online: true } => {
                self.offline.remove(address);
            }
            Event::Health { address, online: false } => {
                self.offline.insert(*address);
            }
            Event::Merging { address, what } => self.merging(now, *address, *what),
            Event::EchoLearned(_) => {}
        }
    }

    fn merging(&mut self, now: Instant, address: Address, what: Merging) {
        self.slave(now, address).count_read_ahead(now, |counts| counts.count_merging(what));
        self.blocks.record(now, address, what, self.settings.slave(address));
    }

    fn attempt_ended(&mut self, now: Instant, attempt: &AttemptEnded) {
        self.slave(now, attempt.address).attempt_ended(now, attempt);
        self.refreshed = (attempt.purpose == Purpose::Refresh).then_some(attempt.address);
        match attempt.end {
            AttemptEnd::Answered { .. } => self.heard_a_slave(),
            AttemptEnd::Damaged => self.unanswered.count(true),
            AttemptEnd::Timeout if attempt.is_block => {}
            // One stray byte is no garbage: a driver leaves it when it lets go of an unbiased line.
            AttemptEnd::Timeout => self.unanswered.count(attempt.noise > 1),
            AttemptEnd::Void => {}
        }
    }

    fn heard(&mut self, now: Instant, what: &Heard, raw: &[u8]) {
        let wire_time = self.wire_time(raw);
        match *what {
            Heard::Reply { address } => {
                self.slave(now, address).replied(now, wire_time);
            }
            Heard::Late { address, after } => {
                self.slave(now, address).replied_late(now, wire_time, after);
                self.heard_a_slave();
            }
            Heard::Ambiguous { address } => {
                self.line.add(now, |line| line.ambiguous_replies += 1);
                self.slave(now, address).missed_in_a_row = 0;
                self.heard_a_slave();
            }
            Heard::Mismatch { .. } | Heard::WrongLength { .. } if self.refuses_block(*what) => {
                self.line.add(now, |line| line.mismatches += 1);
                self.heard_a_slave();
            }
            Heard::Mismatch { address } => {
                self.line.add(now, |line| line.mismatches += 1);
                self.slave(now, address).mismatched(now);
                self.heard_a_slave();
            }
            Heard::WrongLength { address } => {
                self.line.add(now, |line| line.mismatches += 1);
                self.slave(now, address).misstated_length(now);
                self.heard_a_slave();
            }
            Heard::ForeignReply { address } => self.foreign_reply(now, address, wire_time),
            Heard::ForeignRequest { .. } => self.line.add(now, |line| line.foreign_requests += 1),
            Heard::Echo => self.line.add(now, |line| line.echoes += 1),
            Heard::Damaged { .. } => self.line.add(now, |line| line.damaged_frames += 1),
            Heard::Noise => self.line.add(now, |line| line.noise_bytes += raw.len() as u64),
        }
    }

    /// The engine could not match this reply to a request. If the slave's last attempt timed out and there is no other
    /// master, it is a late reply all the same, and a finding should say how slow it was.
    fn foreign_reply(&mut self, now: Instant, address: Address, wire_time: Duration) {
        self.line.add(now, |line| line.foreign_replies += 1);
        if let Some(slave) = self.slaves.get_mut(&address)
            && slave.last_attempt_timed_out()
            && self.line.recent(now).foreign_requests == 0
        {
            slave.replied_late_unmatched(now, wire_time);
            self.heard_a_slave();
        }
    }

    /// An intact frame of any slave shows that the wiring and the line settings are right.
    fn heard_a_slave(&mut self) {
        self.unanswered = Ratio::default();
    }

    fn busy(&mut self, now: Instant, client: Option<&Client>, duration: Duration) {
        self.line.add(now, |line| line.busy += duration);
        let Some(client) = client else { return };
        // A refresh is no client's: it serves all who ask for that read, and the last of them may have gone.
        if let Some(address) = self.refreshed.take() {
            self.line.add(now, |line| line.refreshing += duration);
            self.slave(now, address).count_read_ahead(now, |counts| counts.refresh_time += duration);
        } else if let Some(index) = self.listener_index(client) {
            self.hosts.count_bus_time(now, index, client, duration);
            if let Some(priorities) = &mut self.priorities
                && let Some(listener) = self.listeners.get(index)
            {
                priorities.line_taken(now, listener, duration);
            }
        }
    }

    fn finished(&mut self, now: Instant, finished: &Finished) {
        let request = &finished.request;
        self.request_durations.observe(finished.duration);
        if let Some(wait) = finished.queue_wait {
            self.queue_waits.observe(wait);
        }
        if let Some(priorities) = &mut self.priorities {
            priorities.finished(now, finished);
        }
        match finished.source {
            Source::Shared => self.line.add(now, |line| line.shared_reads += 1),
            Source::Cache => self.line.add(now, |line| line.cache_hits += 1),
            Source::Wire | Source::Gateway => {}
        }
        if finished.outcome == Outcome::NoPath {
            self.line.add(now, |line| line.no_path += 1);
        }
        // A slave counts as asked even if nothing was sent to it.
        if request.address != Address::BROADCAST || self.settings.framing == Framing::Mbap {
            self.slave(now, request.address);
        }
        if let Some(index) = self.listener_index(&request.client) {
            self.requests.entry(request.client.listener.clone()).or_default().count(finished);
            self.hosts.count_request(now, index, finished);
        }
    }

    /// The state of a slave that is being asked.
    fn slave(&mut self, now: Instant, address: Address) -> &mut SlaveState {
        let slave = &mut **self.slaves.entry(address).or_default();
        // Its series have been gone, so they start from zero, whether or not a scrape saw the gap.
        if slave.is_stale(now) && !self.settings.slaves.contains_key(&address) {
            *slave = SlaveState::default();
        }
        slave.asked(now);
        slave
    }

    fn wire_time(&self, frame: &[u8]) -> Duration {
        match self.settings.framing {
            Framing::Mbap => Duration::ZERO,
            _ => self.settings.defaults.line.duration(frame.len()),
        }
    }
}
