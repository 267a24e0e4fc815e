//! Names the likely cause of a fault, from the events of the last two minutes and with no traffic of its own.
//!
//! Findings are a function of that evidence and the time, so each clears by itself. docs/troubleshooting.md gives
//! the thresholds.

mod clients;
mod damage;
mod diagnosis;
mod evidence;
mod exceptions;
mod line;
mod link;
mod listeners;
mod listening;
mod log;
mod port;
mod quirks;
mod scheduling;
mod slaves;

use std::fmt;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use self::evidence::Evidence;
pub(super) use self::log::FindingLog;
use super::state::{BusState, ListenerState};
use crate::engine::{AttemptEnd, Event, Heard, Outcome};
use crate::protocol::pdu;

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

pub(super) fn of_bus(state: &BusState, now: Instant) -> Vec<Finding> {
    let bus = Evidence::new(state, now);
    let mut findings = if state.settings.listen_only { listening::of_bus(&bus) } else { of_line(&bus) };
    findings.extend(clients::of_bus(&bus, &findings));
    findings
}

fn of_line(bus: &Evidence) -> Vec<Finding> {
    let mut findings = Vec::from_iter(diagnosis::blockage(bus));
    let nothing_gets_through = !findings.is_empty();
    findings.extend(line::echo(bus));
    findings.extend(line::other_master(bus));
    // While nothing gets through, these would only be symptoms of that.
    if !nothing_gets_through {
        findings.extend(diagnosis::faults(bus));
    }
    // Nor is it a fault of its own if timeouts alone fill the line.
    let one_answers = bus.slaves.iter().any(|slave| slave.state.counts.latest(bus.now).counts.answered > 0);
    if !nothing_gets_through && (findings.is_empty() || one_answers) {
        findings.extend(scheduling::starved(bus).or_else(|| clients::saturated(bus)));
    }
    findings.extend(port::settings_refused(bus));
    port::account_for_other_users(bus, &mut findings);
    findings
}

pub(super) fn of_listener(state: &ListenerState, now: Instant) -> Vec<Finding> {
    port::shared_by_listener(state).into_iter().chain(listeners::of_listener(state, now)).collect()
}

/// Whether this event is worth a review at once, because it may complete a finding. Echoes and noise can come with
/// every request, so they wait for the regular review.
pub(super) fn is_fault(event: &Event) -> bool {
    match event {
        Event::AttemptEnded(attempt) => match &attempt.end {
            AttemptEnd::Answered { reply, .. } => pdu::exception_code(reply).is_some(),
            AttemptEnd::Timeout | AttemptEnd::Damaged | AttemptEnd::Void => true,
        },
        Event::Heard { what, .. } => !matches!(what, Heard::Reply { .. } | Heard::Echo | Heard::Noise),
        Event::Finished(finished) => !matches!(finished.outcome, Outcome::Ok | Outcome::Exception),
        _ => false,
    }
}
