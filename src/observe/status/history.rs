//! The history in the status: the latest changes, and the day of one bus.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::observe::clock::Clock;
use crate::observe::findings::Subject;
use crate::observe::history::{Changes, Day, STEP, STEPS};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeStatus {
    /// RFC 3339 in UTC, to the second.
    pub time: String,
    pub age_seconds: u64,
    /// `raised` or `cleared` for a finding, `offline` or `online` for a slave, `down` or `up` for a link.
    pub event: String,
    /// Of the finding.
    pub kind: Option<String>,
    #[serde(flatten)]
    pub subject: Subject,
    /// In words, for people.
    pub text: String,
}

/// Each list has one number for each step since the bus was first used, oldest first. The last step is under way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DayStatus {
    pub step_seconds: u64,
    /// How long the lists become.
    pub steps: usize,
    /// Rounded up, so that only an idle step has 0.
    pub load_percent: Vec<u8>,
    pub errors: Vec<u32>,
}

impl ChangeStatus {
    pub(in crate::observe) fn all(changes: &Changes, now: Instant) -> Vec<Self> {
        let clock = Clock::read();
        let changes = changes.to_vec().into_iter().map(|change| Self {
            time: humantime::format_rfc3339_seconds(clock.time_of(change.at)).to_string(),
            age_seconds: now.saturating_duration_since(change.at).as_secs(),
            event: change.turn.label().into(),
            kind: change.kind,
            subject: change.subject,
            text: change.text,
        });
        changes.collect()
    }
}

impl DayStatus {
    pub(super) fn new(day: &Day, now: Instant) -> Self {
        let (load_percent, errors) = day.steps(now).map(|(load, errors)| ((load * 100.0).ceil() as u8, errors)).unzip();
        Self { step_seconds: STEP.as_secs(), steps: STEPS, load_percent, errors }
    }
}
