//! The load and the errors of one bus over 24 hours, in 400 bytes.

use std::time::{Duration, Instant};

use crate::engine::{AttemptEnd, Event, Outcome};
use crate::protocol::pdu;

pub const STEP: Duration = Duration::from_secs(30 * 60);
pub const STEPS: usize = 48;
/// A step that has just begun is judged as if it had lasted so long, or one attempt would show as a full load.
const SHORTEST_SPAN: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Day {
    /// The first event, from which the steps are numbered.
    began: Option<Instant>,
    /// The number of the step of the last event.
    newest: usize,
    /// By their number modulo [`STEPS`].
    steps: [Step; STEPS],
}

#[derive(Clone, Copy, Default)]
struct Step {
    /// It holds 71 minutes, which is more than a step.
    busy_micros: u32,
    errors: u32,
}

impl Default for Day {
    fn default() -> Self {
        Self { began: None, newest: 0, steps: [Step::default(); STEPS] }
    }
}

impl Day {
    pub(super) fn record(&mut self, now: Instant, event: &Event) {
        if let Event::Busy { duration, .. } = event {
            let step = self.current(now);
            step.busy_micros = step.busy_micros.saturating_add(duration.as_micros().try_into().unwrap_or(u32::MAX));
        } else if is_error(event) {
            let step = self.current(now);
            step.errors = step.errors.saturating_add(1);
        }
    }

    /// The load, from 0 to 1, and the errors of each step since the first event, oldest first. The last is under way.
    pub fn steps(&self, now: Instant) -> impl Iterator<Item = (f64, u32)> {
        let age = self.began.map(|began| now.saturating_duration_since(began));
        let count = age.map_or(0, |age| step_number(age).max(self.newest) + 1);
        (count.saturating_sub(STEPS)..count).map(move |number| {
            let step = if number <= self.newest { self.steps[number % STEPS] } else { Step::default() };
            let span = age.unwrap_or_default().saturating_sub(STEP * number as u32).clamp(SHORTEST_SPAN, STEP);
            (Duration::from_micros(step.busy_micros.into()).div_duration_f64(span).min(1.0), step.errors)
        })
    }

    fn current(&mut self, now: Instant) -> &mut Step {
        let number = step_number(now.saturating_duration_since(*self.began.get_or_insert(now))).max(self.newest);
        for begun in (self.newest + 1..=number).take(STEPS) {
            self.steps[begun % STEPS] = Step::default();
        }
        self.newest = number;
        &mut self.steps[number % STEPS]
    }
}

fn step_number(age: Duration) -> usize {
    (age.as_secs() / STEP.as_secs()) as usize
}

/// An attempt that got no answer of its slave, or a request that the bus could not send.
fn is_error(event: &Event) -> bool {
    match event {
        Event::AttemptEnded(attempt) => match &attempt.end {
            AttemptEnd::Damaged => true,
            // A sound slave may ignore a block.
            AttemptEnd::Timeout => !attempt.is_block,
            AttemptEnd::Answered { reply, .. } => pdu::is_gateway_exception(reply) && !attempt.is_block,
            AttemptEnd::Void => false,
        },
        Event::Finished(finished) => matches!(finished.outcome, Outcome::Offline | Outcome::Busy | Outcome::NoPath),
        _ => false,
    }
}
