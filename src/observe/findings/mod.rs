//! Names the likely cause of a fault, from the events of the last two minutes and with no traffic of its own.
//!
//! Findings are a function of that evidence and the time, so each clears by itself. docs/troubleshooting.md gives
//! the thresholds.

mod clients;
mod line;
mod slaves;

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub(super) use self::clients::of_listener;
use super::bus::BusView;
use super::recent::{LineTally, Ratio, RecentSlave, SlaveTally};
use crate::protocol::Address;

/// A finding that comes back within this time is not logged again.
const QUIET: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const REVIEWS_PER_INTERVAL: u32 = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// A fixed word, such as `late_replies`.
    pub kind: String,
    #[serde(flatten)]
    pub subject: Subject,
    pub summary: String,
    pub evidence: String,
    pub advice: String,
}

/// What a finding is about.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subject {
    pub bus: Option<String>,
    pub slave: Option<u8>,
    pub listener: Option<String>,
    pub client: Option<String>,
    pub unit: Option<u8>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {} {}", self.summary, self.evidence, self.advice)
    }
}

/// The evidence of one bus, summed up.
struct Evidence<'a> {
    view: BusView<'a>,
    now: Instant,
    line: LineTally,
    slaves: Vec<SlaveEvidence<'a>>,
}

struct SlaveEvidence<'a> {
    address: Address,
    recent: &'a RecentSlave,
    tally: SlaveTally,
}

pub(super) fn of_bus(view: BusView<'_>, now: Instant) -> Vec<Finding> {
    let asked = view.recent.slaves.iter().filter(|(_, recent)| !recent.window.is_empty(now));
    let slaves =
        asked.map(|(address, recent)| SlaveEvidence { address: *address, recent, tally: recent.window.total(now) });
    let bus = Evidence { view, now, line: view.recent.line_total(now), slaves: slaves.collect() };
    let mut findings = Vec::from_iter(line::echo(&bus).into_iter().chain(line::other_master(&bus)));
    // While nothing gets through, whatever else could be said is only a symptom of that.
    if let Some(cause) = line::never_silent(&bus).or_else(|| line::no_answers(&bus)) {
        findings.insert(0, cause);
    } else {
        findings.extend(slaves::crc_errors(&bus));
        findings.extend(bus.slaves.iter().filter_map(|slave| slaves::unanswered(&bus, slave)));
        findings.extend(clients::saturated(&bus));
    }
    findings.extend(clients::repeated_broadcasts(&bus));
    findings
}

impl Evidence<'_> {
    fn finding(&self, kind: &str, summary: impl fmt::Display, evidence: String, advice: String) -> Finding {
        let bus = &self.view.state.name;
        let subject = Subject { bus: Some(bus.to_string()), ..Subject::default() };
        Finding { kind: kind.into(), subject, summary: format!("bus {bus}: {summary}"), evidence, advice }
    }
}

/// Whether `suspect` is much higher than `rest`, and by more than chance explains (a z-test of two proportions).
fn stands_out(suspect: Ratio, rest: Ratio) -> bool {
    let pooled = Ratio { hits: suspect.hits + rest.hits, of: suspect.of + rest.of }.share();
    let error = (pooled * (1.0 - pooled) * (1.0 / f64::from(suspect.of) + 1.0 / f64::from(rest.of))).sqrt();
    suspect.hits >= 5 && suspect.share() >= 4.0 * rest.share() && suspect.share() - rest.share() >= 4.0 * error
}

/// Logs each finding when it appears, and when it has stayed away for a minute.
#[derive(Default)]
pub(super) struct FindingLog {
    /// With its summary, and when it was last seen.
    known: BTreeMap<(String, Subject), (String, Instant)>,
    interval_began: Option<Instant>,
    reviews: u32,
}

impl FindingLog {
    /// The evidence is weighed once a second while there are events, and at once after each of the first few faults.
    pub fn is_due(&mut self, now: Instant, after_fault: bool) -> bool {
        if self.interval_began.is_none_or(|began| now >= began + REVIEW_INTERVAL) {
            (self.interval_began, self.reviews) = (Some(now), 0);
        }
        let is_due = self.reviews < if after_fault { REVIEWS_PER_INTERVAL } else { 1 };
        self.reviews += u32::from(is_due);
        is_due
    }

    pub fn update(&mut self, now: Instant, findings: &[Finding]) {
        for finding in findings {
            let key = (finding.kind.clone(), finding.subject.clone());
            if self.known.insert(key, (finding.summary.clone(), now)).is_none() {
                tracing::warn!(finding = finding.kind, "finding: {finding}");
            }
        }
        self.known.retain(|(kind, _), (summary, seen)| {
            let has_cleared = now >= *seen + QUIET;
            if has_cleared {
                tracing::info!(finding = kind, "finding cleared: {summary}");
            }
            !has_cleared
        });
    }
}
