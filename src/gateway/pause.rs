//! Notices that the process has not run for a while: it was stopped, swapped out or starved.
//!
//! Bytes that are read after a pause may have come at any time during it. A sleeping process cannot be told from a
//! paused one, so the gateway never sleeps for longer than a tick, and a tick that comes late reveals the pause.

use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(50);
/// A wake-up that is later than this is a pause.
const SLACK: Duration = Duration::from_millis(20);
/// The longest that it takes to accept the connections that were made during a pause.
const LONGEST_BACKLOG: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct PauseWatch {
    last_ran: Option<Instant>,
    /// When the gateway has asked to be woken, if it sleeps.
    sleeps_until: Option<Instant>,
    last_pause: Option<Pause>,
}

#[derive(Clone, Copy, Debug)]
struct Pause {
    start: Instant,
    end: Instant,
    /// A connection that is accepted before this may have been made during the pause.
    backlog_until: Instant,
}

impl PauseWatch {
    /// The gateway runs now. If that ends a pause, returns the earliest that the pause can have begun.
    pub fn check(&mut self, now: Instant) -> Option<Instant> {
        let start = self.last_ran.replace(now)?;
        let expected = self.sleeps_until.take().map_or(start, |until| until.max(start));
        if now <= expected + SLACK {
            return None;
        }
        // What came during an earlier pause may still wait to be accepted.
        let earlier = self.last_pause.filter(|earlier| start < earlier.backlog_until);
        let backlog_start = earlier.map_or(start, |earlier| earlier.start);
        self.last_pause = Some(Pause { start: backlog_start, end: now, backlog_until: now + SLACK });
        Some(start)
    }

    pub fn sleep_until(&mut self, wake: Option<Instant>) {
        self.sleeps_until = wake;
    }

    pub fn next_tick(&self) -> Option<Instant> {
        self.last_ran.map(|last_ran| last_ran + TICK)
    }

    /// The start of the pause during which a connection that is accepted now may have been made. The kernel's
    /// backlog is accepted without a break, so the first break ends it.
    pub fn start_for_newcomer(&mut self, now: Instant) -> Option<Instant> {
        let pause = self.last_pause.as_mut().filter(|pause| now < pause.backlog_until)?;
        pause.backlog_until = (now + SLACK).min(pause.end + LONGEST_BACKLOG);
        Some(pause.start)
    }
}
