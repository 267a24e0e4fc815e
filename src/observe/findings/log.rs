//! When findings are looked for, and how they get into the log and the history.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Finding, Subject};
use crate::observe::history::{Change, ChangeId, Changes, Turn};
use crate::observe::state::WINDOW_SPAN;

/// A finding is logged as cleared once it has stayed away for this long. If it comes back sooner, nothing is logged.
const CLEARED_AFTER: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const REVIEWS_PER_INTERVAL: u32 = 16;

/// Logs each finding of one bus or listener when it appears, and when it has cleared.
///
/// The history has it as cleared at once, and takes that back if it returns within [`CLEARED_AFTER`].
pub struct FindingLog {
    changes: Changes,
    /// By kind and subject.
    logged: BTreeMap<(String, Subject), Logged>,
    interval_began: Option<Instant>,
    reviews: u32,
}

struct Logged {
    summary: String,
    last_seen: Instant,
    /// Its end in the history, while it is away.
    cleared: Option<ChangeId>,
}

impl FindingLog {
    pub fn new(changes: Changes) -> Self {
        Self { changes, logged: BTreeMap::new(), interval_began: None, reviews: 0 }
    }

    /// Whether to look for findings after this event. That is done for the first event of each second, and for its
    /// first few faults.
    pub fn start_review(&mut self, now: Instant, is_fault: bool) -> bool {
        if self.interval_began.is_none_or(|began| now >= began + REVIEW_INTERVAL) {
            self.interval_began = Some(now);
            self.reviews = 0;
        }
        let limit = if is_fault { REVIEWS_PER_INTERVAL } else { 1 };
        if self.reviews >= limit {
            return false;
        }
        self.reviews += 1;
        true
    }

    /// `findings` are all that hold now.
    pub fn update(&mut self, now: Instant, findings: &[Finding]) {
        for finding in findings {
            let key = (finding.kind.clone(), finding.subject.clone());
            let logged = Logged { summary: finding.summary.clone(), last_seen: now, cleared: None };
            match self.logged.get(&key) {
                None => {
                    tracing::warn!(finding = finding.kind, "finding: {finding}");
                    self.changes.add(logged.change(now, Turn::Raised, &key));
                }
                Some(Logged { cleared: Some(id), .. }) => self.changes.take_back(*id),
                Some(_) => {}
            }
            self.logged.insert(key, logged);
        }
        self.logged.retain(|key, logged| {
            if now > logged.last_seen && logged.cleared.is_none() {
                // With no traffic nothing is reviewed, and its evidence may have run out long ago.
                let ended = now.min(logged.last_seen + WINDOW_SPAN);
                logged.cleared = Some(self.changes.add(logged.change(ended, Turn::Cleared, key)));
            }
            let has_cleared = now >= logged.last_seen + CLEARED_AFTER;
            if has_cleared {
                tracing::info!(finding = key.0, "finding cleared: {}", logged.summary);
            }
            !has_cleared
        });
    }
}

/// A reload has removed or renamed its bus or listener, which ends the findings.
impl Drop for FindingLog {
    fn drop(&mut self) {
        for (key, logged) in self.logged.iter().filter(|(_, logged)| logged.cleared.is_none()) {
            self.changes.add(logged.change(logged.last_seen, Turn::Cleared, key));
        }
    }
}

impl Logged {
    fn change(&self, at: Instant, turn: Turn, (kind, subject): &(String, Subject)) -> Change {
        Change { kind: Some(kind.clone()), ..Change::new(at, turn, subject.clone(), &self.summary) }
    }
}
