//! What is recorded of one bus.

mod record;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counts::{Histogram, LineCounts, Ratio, RequestCounts};
use super::failures::Failures;
use super::hosts::HostTable;
use super::link::LinkRecord;
use super::listeners::{ListenerChange, ListenerTable};
use super::near_miss::StrayBytes;
use super::polls::Polls;
use super::priorities::Priorities;
use super::read_ahead::BlockTable;
use super::slave::SlaveState;
use super::tally::Tally;
use crate::config::Listener;
use crate::engine::{Broadcast, BusSettings, Client, Heard};
use crate::link::OtherUsers;
use crate::protocol::{Address, Framing, LineSettings};

#[derive(Clone)]
pub struct BusState {
    pub name: Arc<str>,
    pub settings: Arc<BusSettings>,
    /// What it is open to, or why it is not.
    pub link: Result<String, String>,
    pub link_record: LinkRecord,
    /// Of its port, at the last search.
    pub other_users: OtherUsers,
    /// One for each slave at most.
    pub refused_lines: Vec<RefusedLine>,
    pub reconnections: u64,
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
    pub failures: Failures,
    pub polls: Polls,
    pub blocks: BlockTable,
    /// While any listener has a `priority`.
    pub priorities: Option<Box<Priorities>>,
    /// The slave of a refresh that has just ended. The next `Event::Busy` tells how long it took.
    refreshed: Option<Address>,
    open_attempts: usize,
    /// Since an attempt last began while no other was open.
    stray_bytes: StrayBytes,
    /// The next attempt to end had a reply that did not fit, or could not be told from an earlier one's.
    had_unusable_reply: bool,
    /// A damaged frame came while the next attempt to end was open.
    had_damaged_reply: bool,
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
            reconnections: 0,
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
            failures: Failures::default(),
            polls: Polls::default(),
            blocks: BlockTable::default(),
            priorities: None,
            refreshed: None,
            link_record: LinkRecord::default(),
            open_attempts: 0,
            stray_bytes: StrayBytes::default(),
            had_unusable_reply: false,
            had_damaged_reply: false,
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
        self.failures.forget(|_| true);
        self.polls = Polls::default();
        self.link_record.forget_recent();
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

    pub fn last_answers(&self) -> Vec<(Address, Instant)> {
        self.slaves.iter().filter_map(|(address, slave)| Some((*address, slave.last_answer?))).collect()
    }

    /// They too belong to the device.
    pub fn set_last_answers(&mut self, answers: &[(Address, Instant)]) {
        for slave in self.slaves.values_mut() {
            slave.last_answer = None;
        }
        for (address, at) in answers {
            self.slaves.entry(*address).or_default().last_answer = Some(*at);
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
        self.failures.forget(|key| !self.listeners.has_same(key.listener, &change.current));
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
    /// is their way to refuse it. So is to answer it too late.
    pub fn refuses_block(&self, heard: Heard) -> bool {
        let timer = |address| self.slaves.get(&address).map(|slave| &slave.timer);
        match heard {
            Heard::Mismatch { address } | Heard::WrongLength { address } => {
                timer(address).is_some_and(|it| it.is_block())
            }
            Heard::Late { address, .. } => timer(address).is_some_and(|timer| timer.was_late_for_block),
            _ => false,
        }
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
        self.failures.expire(now);
        self.polls.expire(now, self.load(now));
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
}
