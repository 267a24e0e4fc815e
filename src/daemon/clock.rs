//! Turns the kernel's receive times, which are by the wall clock, into times of the monotonic clock.

use std::time::{Duration, Instant, SystemTime};

/// The two clocks are slewed together, so a greater change of their difference is a step of the wall clock.
const STEP: Duration = Duration::from_millis(5);
/// For how long after a step the sockets may still hold bytes from before it.
const DISTRUST: Duration = Duration::from_secs(10);

pub struct WallClock {
    last: Reading,
    distrusted_until: Option<Instant>,
}

/// Both clocks at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    monotonic: Instant,
    wall: SystemTime,
}

impl Reading {
    pub fn now() -> Self {
        let (monotonic, wall) = (Instant::now(), SystemTime::now());
        if monotonic.elapsed() < STEP / 2 {
            return Self { monotonic, wall };
        }
        // The thread was interrupted between the two.
        Self { monotonic: Instant::now(), wall: SystemTime::now() }
    }
}

impl WallClock {
    pub fn new(now: Reading) -> Self {
        Self { last: now, distrusted_until: None }
    }

    /// `None` around a step, when a receive time could be by either setting of the clock.
    pub fn arrival(&mut self, now: Reading, received: SystemTime) -> Option<Instant> {
        let last = std::mem::replace(&mut self.last, now);
        let expected = last.wall + now.monotonic.saturating_duration_since(last.monotonic);
        if now.wall.duration_since(expected).unwrap_or_else(|behind| behind.duration()) > STEP {
            self.distrusted_until = Some(now.monotonic + DISTRUST);
        }
        if self.distrusted_until.is_some_and(|until| now.monotonic < until) {
            return None;
        }
        now.monotonic.checked_sub(now.wall.duration_since(received).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_the_wall_clock_neither_ages_nor_renews_a_request() {
        let (start, second) = (Reading::now(), Duration::from_secs(1));
        for stepped in [start.wall + 3600 * second, start.wall - 3600 * second, start.wall - second] {
            let at = |seconds: u32, base: SystemTime| Reading {
                monotonic: start.monotonic + seconds * second,
                wall: base + seconds * second,
            };
            let mut clock = WallClock::new(start);
            assert_eq!(clock.arrival(at(3, start.wall), start.wall + second), Some(start.monotonic + second));
            assert_eq!(clock.arrival(at(6, stepped), start.wall + 4 * second), None);
            assert_eq!(clock.arrival(at(7, stepped), start.wall + 5 * second), None);
            assert_eq!(clock.arrival(at(20, stepped), stepped + 19 * second), Some(start.monotonic + 19 * second));
        }
    }
}
