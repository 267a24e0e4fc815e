//! When findings are looked for, and how they get into the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Finding, Subject};

/// A finding is logged as cleared once it has stayed away for this long. If it comes back sooner, nothing is logged.
const CLEARED_AFTER: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const REVIEWS_PER_INTERVAL: u32 = 16;

/// Logs each finding of one bus or listener when it appears, and when it has cleared.
#[derive(Default)]
pub struct FindingLog {
    /// By kind and subject.
    logged: BTreeMap<(String, Subject), Logged>,
    interval_began: Option<Instant>,
    reviews: u32,
}

struct Logged {
    summary: String,
    last_seen: Instant,
}

impl FindingLog {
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
            if self.logged.insert(key, Logged { summary: finding.summary.clone(), last_seen: now }).is_none() {
                tracing::warn!(finding = finding.kind, "finding: {finding}");
            }
        }
        self.logged.retain(|(kind, _), Logged { summary, last_seen }| {
            let has_cleared = now >= *last_seen + CLEARED_AFTER;
            if has_cleared {
                tracing::info!(finding = kind, "finding cleared: {summary}");
            }
            !has_cleared
        });
    }
}
