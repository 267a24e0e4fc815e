//! Whether a host keeps failing on a bus.

use std::collections::BTreeMap;

use super::{FAILURES_TO_JUDGE, HOSTS_SHOWN, about_client};
use crate::config::Listener;
use crate::observe::findings::Finding;
use crate::observe::findings::evidence::Evidence;
use crate::observe::state::{Failing, Failure, FailureCounts, FailureKey, Host, LastFailure};
use crate::observe::text::SlaveName;
use crate::protocol::Address;

/// Failures that come now and then must be one in so many requests.
const RAREST: u64 = 50;

/// One host's failures of one kind, over all slaves.
pub struct Case<'a> {
    pub listener: &'a Listener,
    pub host: Host,
    pub counts: FailureCounts,
    in_a_row: u64,
    slaves: usize,
    /// The slave that failed most, and its last failure.
    pub address: Address,
    pub last: LastFailure,
    pub failure: Failure,
    most: u64,
}

/// The hosts that keep failing in the ways that `counts`.
pub fn cases<'a>(bus: &Evidence<'a>, counts: impl Fn(&FailureKey) -> bool) -> Vec<Case<'a>> {
    let mut cases = BTreeMap::new();
    for (key, failing) in bus.state.failures.recent(bus.now).filter(|(key, _)| counts(key)) {
        let Some(listener) = bus.state.listeners.get(key.listener) else { continue };
        let case = cases.entry((key.listener, key.host)).or_insert_with(|| Case::new(listener, key, failing));
        case.add(bus, key, failing);
    }
    cases.into_values().filter(Case::keeps_failing).take(HOSTS_SHOWN).collect()
}

impl<'a> Case<'a> {
    fn new(listener: &'a Listener, FailureKey { host, address, failure, .. }: FailureKey, failing: &Failing) -> Self {
        let (counts, last) = (FailureCounts::default(), failing.last);
        Self { listener, host, counts, in_a_row: 0, slaves: 0, address, last, failure, most: 0 }
    }

    fn add(&mut self, bus: &Evidence, key: FailureKey, failing: &Failing) {
        let mut counts = failing.counts.recent(bus.now);
        counts.failed = counts.failed.max(failing.in_a_row);
        // One outage that is over is no lasting fault, however many slaves it touched.
        let runs = self.counts.runs + counts.runs.saturating_sub(u64::from(self.slaves > 0));
        self.counts += counts;
        self.counts.runs = runs;
        self.in_a_row += failing.in_a_row;
        self.slaves += usize::from(self.slaves == 0 || key.address != self.address);
        if counts.failed > self.most {
            (self.address, self.last, self.failure, self.most) =
                (key.address, failing.last, key.failure, counts.failed);
        }
    }

    fn keeps_failing(&self) -> bool {
        let FailureCounts { failed, served, runs, .. } = self.counts;
        self.in_a_row >= FAILURES_TO_JUDGE || (runs >= FAILURES_TO_JUDGE && RAREST * failed >= failed + served)
    }

    /// `5 of its 20 requests to slave 7`.
    pub fn rate(&self, bus: &Evidence) -> String {
        let slave = SlaveName(self.address, bus.state.settings.slave(self.address).name.as_deref());
        let others = if self.slaves > 1 { " and others" } else { "" };
        let FailureCounts { failed, served, .. } = self.counts;
        format!("{failed} of its last {} requests to {slave}{others}", failed + served)
    }

    pub fn finding(&self, bus: &Evidence, kind: &str, does: &str, evidence: String, advice: String) -> Finding {
        let mut finding = about_client(self.listener, self.host, kind, does, evidence, advice);
        finding.subject.bus = Some(bus.state.name.to_string());
        finding
    }
}
