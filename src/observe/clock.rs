//! The time of day of an instant. Only instants are recorded, so a clock that is set later puts the past right too.

use std::time::{Instant, SystemTime};

/// One reading of both clocks, so that the times which it gives never step back.
pub struct Clock(Instant, SystemTime);

impl Clock {
    pub fn read() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub fn time_of(&self, at: Instant) -> SystemTime {
        self.1 + at.saturating_duration_since(self.0) - self.0.saturating_duration_since(at)
    }
}
