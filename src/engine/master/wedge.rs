//! Notices a link that may have wedged: requests go out, and not a byte comes back.

use std::time::{Duration, Instant};

/// Both this time and this many attempts must pass with nothing heard.
const LEAST_TIME: Duration = Duration::from_secs(30);
const LEAST_TIMEOUTS: u32 = 3;

#[derive(Debug, Default)]
pub(in crate::engine) struct WedgeDetector {
    /// When the first of the `timeouts` attempts began.
    since: Option<Instant>,
    timeouts: u32,
}

impl WedgeDetector {
    /// Bytes have come, or the link is a new one.
    pub fn reset(&mut self) {
        *self = Self::default();
    }

    pub fn note_timeout(&mut self, attempt_began: Instant) {
        self.since.get_or_insert(attempt_began);
        self.timeouts = self.timeouts.saturating_add(1);
    }

    pub fn is_wedged(&self, now: Instant) -> bool {
        self.timeouts >= LEAST_TIMEOUTS && self.since.is_some_and(|since| now >= since + LEAST_TIME)
    }
}
