//! A timer that sleeps until a deadline, or for ever if there is none. It is exact, with few system calls.

use std::io;
use std::time::Instant;

use crate::link::Timer;

pub struct WakeTimer {
    timer: Timer,
    set_for: Option<Instant>,
}

impl WakeTimer {
    pub fn new() -> io::Result<Self> {
        Ok(Self { timer: Timer::new()?, set_for: None })
    }

    /// Never returns after `deadline`, but may before it: each byte of a reply moves the deadline a little further
    /// off, and the timer is not set again for that. Cancel-safe.
    pub async fn sleep_until(&mut self, deadline: Option<Instant>) {
        let Some(deadline) = deadline else { return std::future::pending().await };
        let running = self.set_for.filter(|set_for| *set_for > Instant::now());
        let at = running.map_or(deadline, |set_for| set_for.min(deadline));
        self.set_for = Some(at);
        self.timer.sleep_until(at).await;
    }
}
