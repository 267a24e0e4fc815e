//! Learns that a device closes its connection after each reply, so that no write races the close.
//!
//! One close may be chance. So after a connection's first reply the bus waits a moment for the next close, and uses
//! the connection again if none comes. A device that closes only when the second request arrives gives no such sign;
//! after it has done so twice in a row, the gateway closes each connection itself.

use std::time::{Duration, Instant};

/// A close within this of the reply is taken to follow from it, and not from idleness.
const PROMPT: Duration = Duration::from_millis(100);
/// A close that cut off the second request may be this much later.
const LONGEST_LAG: Duration = Duration::from_secs(1);
/// The bus waits for half as long again as the device took, and this.
const MARGIN: Duration = Duration::from_millis(50);
const MOST_CUT_OFF: u32 = 2;

/// What has happened on one connection.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub open_attempts: u32,
    pub answers: u32,
    pub last_answer: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct ClosingHabit {
    /// How long after a connection's first reply the device may close it.
    wait: Option<Duration>,
    /// Connections in a row that were closed on their second request.
    cut_off: u32,
}

impl Usage {
    fn only_answer(&self) -> Option<Instant> {
        self.last_answer.filter(|_| self.answers == 1)
    }
}

impl ClosingHabit {
    pub fn closes_by(&self, usage: &Usage) -> Option<Instant> {
        Some(usage.only_answer()? + self.wait?)
    }

    pub fn is_spent(&self, usage: &Usage) -> bool {
        self.cut_off >= MOST_CUT_OFF && usage.answers > 0 && usage.open_attempts == 0
    }

    /// The device has closed a connection.
    pub fn note_close(&mut self, now: Instant, usage: &Usage) {
        if usage.answers > 1 {
            *self = Self::default();
        }
        let Some(answered) = usage.only_answer() else { return };
        let (lag, has_cut_off) = (now.saturating_duration_since(answered), usage.open_attempts > 0);
        self.cut_off = if has_cut_off { self.cut_off.saturating_add(1) } else { 0 };
        if lag <= if has_cut_off { LONGEST_LAG } else { PROMPT } {
            self.wait = self.wait.max(Some(lag + lag / 2 + MARGIN));
        } else {
            self.wait.take_if(|wait| lag > *wait);
        }
    }
}
