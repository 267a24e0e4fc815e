//! Which slaves are offline, and when a read is let through as a probe.

mod reads;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::reads::Reads;
use super::kind::{Kind, ReadKey};
use crate::engine::request::ClientId;
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::Address;

const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// A failed probe costs this many times its length. Other work pays that off in real time and an idle bus this many
/// times faster, so probes take about a tenth of a busy bus.
const PROBE_COST_FACTOR: u32 = 10;
/// A shorter gap between transactions is the silence, or a client turning round, on a bus that is still busy.
const IDLE_AFTER: Duration = Duration::from_millis(10);
/// How many failed probes may be unpaid before further ones are refused.
const PROBE_BUDGET: u32 = 2;

/// Who asked which slave for what.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asked {
    pub client: ClientId,
    pub address: Address,
    pub kind: Kind,
}

#[derive(Debug)]
pub(super) struct Health {
    slaves: BTreeMap<Address, Slave>,
    /// The last two different slaves to answer, the latest first.
    answers: [Option<Answer>; 2],
    /// What failed probes have cost that is not paid off yet.
    probe_cost: Duration,
    idle_since: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Admission {
    Usual,
    /// Once, without retries.
    Probe(ProbeClass),
    Refused,
}

/// Some devices ignore a bad register address. Each kind of read has its own probes, so that one client's mistake
/// does not use up those of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProbeClass {
    AnsweredBefore,
    /// It has gone unanswered, or comes from the connection whose request last did.
    Suspect,
    Untried,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Liveness {
    Alive,
    Silent,
    /// A damaged reply that ended its attempt, or a broken link.
    Unclear,
}

#[derive(Clone, Copy, Debug)]
struct Answer {
    address: Address,
    at: Instant,
}

#[derive(Clone, Copy, Debug)]
struct NextProbe {
    due: Instant,
    /// The wait that led to `due`. It doubles with each failure, up to `probe_interval`.
    wait: Duration,
}

#[derive(Debug, Default)]
struct Slave {
    reads: Reads,
    /// Unanswered in a row: reads that were answered before, and all other requests.
    known_timeouts: u32,
    other_timeouts: u32,
    last_failed_client: Option<ClientId>,
    /// The `timeout` of the last request that it left unanswered.
    failed_within: Duration,
    /// One for each [`ProbeClass`].
    schedules: [Option<NextProbe>; 3],
    is_offline: bool,
}

impl Health {
    pub fn new(now: Instant) -> Self {
        Self { slaves: BTreeMap::new(), answers: [None; 2], probe_cost: Duration::ZERO, idle_since: Some(now) }
    }

    pub fn admit(&self, now: Instant, asked: Asked, settings: &SlaveSettings) -> Admission {
        let (Kind::Read(key), Some(slave)) = (asked.kind, self.slaves.get(&asked.address)) else {
            return Admission::Usual;
        };
        let Some(class) = slave.class(key, asked.client, settings.offline_after) else { return Admission::Usual };
        // While nothing else is being answered, a timeout delays nobody. A slave that is online answers other reads.
        let is_delayed = |answer: &Answer| answer.address != asked.address || !slave.is_offline;
        if !self.answers.iter().flatten().any(|answer| is_delayed(answer) && now < answer.at + settings.probe_interval)
        {
            return Admission::Usual;
        }
        // The fastest poller would get every probe, though its read may be the one that the slave ignores.
        let gives_way =
            class != ProbeClass::AnsweredBefore && slave.reads.has_contender(now, key, settings.probe_interval);
        let due = slave.schedules[class as usize]
            .map_or(now, |NextProbe { due, wait }| if gives_way { due + wait } else { due });
        // The longer a probe is overdue, the sooner it is afforded, so that all slaves get their turn.
        let probe_budget = settings.timeout * PROBE_COST_FACTOR * PROBE_BUDGET + now.saturating_duration_since(due) / 8;
        if now >= due && self.probe_cost_at(now) <= probe_budget { Admission::Probe(class) } else { Admission::Refused }
    }

    pub fn note_refusal(&mut self, now: Instant, asked: Asked) {
        if let (Kind::Read(Some(key)), Some(slave)) = (asked.kind, self.slaves.get_mut(&asked.address))
            && !slave.reads.was_answered(Some(key))
        {
            slave.reads.note_failure(now, key, false);
        }
    }

    pub fn transaction_began(&mut self, now: Instant) {
        self.probe_cost = self.probe_cost_at(now);
        self.idle_since = None;
    }

    pub fn transaction_ended(&mut self, now: Instant, took: Duration, is_failed_probe: bool) {
        self.probe_cost = if is_failed_probe {
            self.probe_cost + took * PROBE_COST_FACTOR
        } else {
            self.probe_cost.saturating_sub(took)
        };
        self.idle_since = Some(now + IDLE_AFTER);
    }

    /// Returns whether the slave is online, if that has changed.
    pub fn record(
        &mut self,
        now: Instant,
        asked: Asked,
        admission: Admission,
        liveness: Liveness,
        settings: &SlaveSettings,
    ) -> Option<bool> {
        let key = asked.kind.read_key();
        let slave = self.slaves.entry(asked.address).or_default();
        let was_offline = slave.is_offline;
        match liveness {
            Liveness::Alive => {
                slave.answer(key, settings.offline_after);
                if self.answers[0].is_some_and(|answer| answer.address != asked.address) {
                    self.answers[1] = self.answers[0];
                }
                self.answers[0] = Some(Answer { address: asked.address, at: now });
            }
            Liveness::Silent => slave.record_timeout(now, key, asked.client, settings),
            Liveness::Unclear => {}
        }
        if let Admission::Probe(class) = admission
            && liveness != Liveness::Alive
        {
            let schedule = &mut slave.schedules[class as usize];
            let wait = (schedule.map_or(FIRST_INTERVAL, |probe| probe.wait) * 2).min(settings.probe_interval);
            *schedule = Some(NextProbe { due: now + wait, wait });
        }
        (slave.is_offline != was_offline).then_some(was_offline)
    }

    /// Brings back the slaves for which `never_offline` now holds, and returns them.
    pub fn reset_offline(&mut self, never_offline: impl Fn(Address) -> bool) -> Vec<Address> {
        let reset = self.slaves.iter().filter(|(address, slave)| slave.is_offline && never_offline(**address));
        let reset: Vec<Address> = reset.map(|(address, _)| *address).collect();
        self.slaves.retain(|address, _| !reset.contains(address));
        reset
    }

    /// A slave whose `timeout` has been raised may only have been slow, so its next read is tried at once.
    pub fn retry_with_longer_timeouts(&mut self, settings: &BusSettings) {
        for (address, slave) in &mut self.slaves {
            if settings.slave(*address).timeout > slave.failed_within {
                slave.schedules = [None; 3];
                slave.reads.forget_failures();
            }
        }
    }

    pub fn is_offline(&self, address: Address) -> bool {
        self.slaves.get(&address).is_some_and(|slave| slave.is_offline)
    }

    pub fn offline_slaves(&self) -> impl Iterator<Item = Address> {
        self.slaves.iter().filter(|(_, slave)| slave.is_offline).map(|(address, _)| *address)
    }

    fn probe_cost_at(&self, now: Instant) -> Duration {
        let idle = self.idle_since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since));
        self.probe_cost.saturating_sub(idle * PROBE_COST_FACTOR)
    }
}

impl Slave {
    /// `None` if the read is sent as usual.
    fn class(&self, key: Option<ReadKey>, client: ClientId, limit: u32) -> Option<ProbeClass> {
        let ignored = self.reads.times_ignored(key);
        if limit == 0 {
            None
        } else if self.reads.was_answered(key) {
            (self.is_offline && self.known_timeouts >= limit).then_some(ProbeClass::AnsweredBefore)
        } else if ignored >= limit || (self.is_offline && (ignored > 0 || self.last_failed_client == Some(client))) {
            Some(ProbeClass::Suspect)
        } else {
            self.is_offline.then_some(ProbeClass::Untried)
        }
    }

    fn answer(&mut self, key: Option<ReadKey>, limit: u32) {
        if self.is_offline {
            self.schedules = [None; 3];
            // If it was really gone, what it ignored meanwhile says nothing about those reads.
            if self.known_timeouts >= limit || !self.reads.was_answered(key) {
                self.reads.forget_failures();
            }
        }
        self.known_timeouts = 0;
        self.other_timeouts = 0;
        self.is_offline = false;
        if let Some(key) = key {
            self.reads.note_answer(key);
        }
    }

    fn record_timeout(&mut self, now: Instant, key: Option<ReadKey>, client: ClientId, settings: &SlaveSettings) {
        let limit = settings.offline_after;
        let first = FIRST_INTERVAL.min(settings.probe_interval);
        let first = Some(NextProbe { due: now + first, wait: first });
        self.last_failed_client = Some(client);
        self.failed_within = settings.timeout;
        if self.reads.was_answered(key) {
            self.known_timeouts = self.known_timeouts.saturating_add(1);
            if self.known_timeouts == limit {
                self.schedules[ProbeClass::AnsweredBefore as usize] = first;
            }
        } else {
            self.other_timeouts = self.other_timeouts.saturating_add(1);
            if let Some(key) = key {
                self.reads.note_failure(now, key, true);
            }
            if self.reads.times_ignored(key) == limit && !self.is_offline {
                self.schedules[ProbeClass::Suspect as usize] = first;
            }
        }
        if !self.is_offline && limit > 0 && self.known_timeouts.max(self.other_timeouts) >= limit {
            self.is_offline = true;
            self.schedules = [first; 3];
        }
    }
}
