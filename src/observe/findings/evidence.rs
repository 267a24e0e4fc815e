//! What the findings of a bus are judged by.

use std::fmt;
use std::time::Instant;

use super::{Finding, Subject};
use crate::observe::state::{BusState, LineCounts, SlaveCounts};
use crate::protocol::Address;

/// Fewer attempts than this prove nothing. It is two reads with their retries.
pub const ATTEMPTS_TO_JUDGE: u64 = 4;

/// The state of one bus, with its windows summed up.
pub struct Evidence<'a> {
    pub state: &'a BusState,
    pub now: Instant,
    pub line: LineCounts,
    /// Those that had traffic within the window.
    pub slaves: Vec<SlaveEvidence>,
}

pub struct SlaveEvidence {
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
}
