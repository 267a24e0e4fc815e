//! What the findings of a bus are judged by.

use std::fmt;
use std::time::Instant;

use super::{Finding, Subject};
use crate::engine::Attachment;
use crate::observe::state::{BusState, LineCounts, Ratio, SlaveCounts, SlaveState};
use crate::observe::text::SlaveName;
use crate::protocol::Address;

/// Fewer attempts than this prove nothing. It is two reads with their retries.
pub const ATTEMPTS_TO_JUDGE: u64 = 4;

/// The state of one bus, with its windows summed up.
pub struct Evidence<'a> {
    pub state: &'a BusState,
    pub now: Instant,
    pub line: LineCounts,
    /// Those that had traffic within the window.
    pub slaves: Vec<SlaveEvidence<'a>>,
}

pub struct SlaveEvidence<'a> {
    pub state: &'a SlaveState,
    pub address: Address,
    pub missed_in_a_row: u64,
    pub counts: SlaveCounts,
}

impl<'a> Evidence<'a> {
    pub fn new(state: &'a BusState, now: Instant) -> Self {
        let active = state.known_slaves(now).filter(|(_, slave)| !slave.counts.is_idle(now));
        let active = active.filter(|(address, slave)| {
            !state.failures.is_misread(now, *address) || slave.counts.recent(now).answered > 0
        });
        let slaves = active.map(|(address, slave)| SlaveEvidence {
            state: slave,
            address,
            missed_in_a_row: slave.missed_in_a_row,
            counts: slave.counts.recent(now),
        });
        Self { state, now, line: state.line.recent(now), slaves: slaves.collect() }
    }

    /// A finding about this bus.
    pub fn finding(&self, kind: &str, summary: impl fmt::Display, evidence: String, advice: String) -> Finding {
        let bus = &self.state.name;
        let subject = Subject { bus: Some(bus.to_string()), ..Subject::default() };
        Finding { kind: kind.into(), subject, summary: format!("bus {bus}: {summary}"), evidence, advice }
    }

    /// A finding about one slave. `does` follows its name in the summary.
    pub fn finding_of(
        &self,
        slave: &SlaveEvidence,
        kind: &str,
        does: &str,
        evidence: String,
        advice: String,
    ) -> Finding {
        let name = SlaveName(slave.address, self.state.settings.slave(slave.address).name.as_deref());
        let mut finding = self.finding(kind, format_args!("{name} {does}"), evidence, advice);
        finding.subject.slave = Some(slave.address.0);
        finding
    }

    pub fn section(&self) -> String {
        format!("[bus.{}]", self.state.name)
    }

    pub fn section_of(&self, slave: &SlaveEvidence) -> String {
        format!("[bus.{}.slave.{}]", self.state.name, slave.address)
    }

    pub fn is_network(&self) -> bool {
        self.state.settings.attachment == Attachment::Network
    }

    /// Who decides what the slaves are asked.
    pub fn asker(&self) -> &'static str {
        if self.state.settings.listen_only { "the line's master" } else { "the client" }
    }
}

/// Whether `suspect` is much higher than `rest`, and by more than chance explains (a z-test of two proportions).
pub fn stands_out(suspect: Ratio, rest: Ratio) -> bool {
    let pooled = (suspect + rest).share();
    let error = (pooled * (1.0 - pooled) * (1.0 / suspect.of as f64 + 1.0 / rest.of as f64)).sqrt();
    suspect.hits >= 5 && suspect.share() >= 4.0 * rest.share() && suspect.share() - rest.share() >= 4.0 * error
}
