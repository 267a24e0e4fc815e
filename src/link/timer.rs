//! A timer that is fine enough for t3.5. Those of tokio end up to 2 ms late.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};

use super::readable::Readable;

pub struct Timer {
    fd: Arc<OwnedFd>,
    readable: Readable,
    armed_for: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let fd = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        let fd = Arc::new(fd);
        Ok(Self { readable: Readable::new(Arc::clone(&fd))?, fd, armed_for: None })
    }

    /// Never returns before `instant`, and returns at once if that has passed. Cancel-safe.
    ///
    /// The descriptor is never read: arming it resets its count, and the clock tells an expiry from a stale wake-up.
    pub async fn sleep_until(&mut self, instant: Instant) {
        loop {
            let left = instant.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return;
            }
            if self.wait(instant, left).await.is_err() {
                // Fall back on tokio's coarser timer: waking late is safe, and waking early is not.
                return tokio::time::sleep_until(instant.into()).await;
            }
        }
    }

    async fn wait(&mut self, instant: Instant, left: Duration) -> io::Result<()> {
        if self.armed_for != Some(instant) {
            let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.fd, TimerfdTimerFlags::empty(), &once)?;
            self.armed_for = Some(instant);
        }
        self.readable.ready().await?.clear_ready();
        Ok(())
    }
}
