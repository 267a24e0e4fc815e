//! Checks that the event loop makes progress, from a thread that a stuck one cannot hold up. It feeds systemd's
//! watchdog, and tells `/healthz`.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use sd_notify::NotifyState;
use tracing::error;

use super::event_loop::EventLoop;
use crate::observe::Observer;

const INTERVAL: Duration = Duration::from_secs(5);
const STALLED_AFTER: Duration = Duration::from_secs(25);

/// The thread ends when this is dropped.
pub struct Watchdog {
    _running: mpsc::Sender<()>,
}

impl Watchdog {
    pub fn start(event_loop: EventLoop, observer: Observer) -> std::io::Result<Self> {
        let interval = sd_notify::watchdog_enabled().map_or(INTERVAL, |limit| (limit / 3).min(INTERVAL));
        let (running, ended) = mpsc::channel();
        let watch = move || {
            loop {
                await_progress(&event_loop, &observer);
                sd_notify::notify(&[NotifyState::Watchdog]).ok();
                if ended.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        };
        std::thread::Builder::new().name("watchdog".into()).spawn(watch)?;
        Ok(Self { _running: running })
    }
}

fn await_progress(event_loop: &EventLoop, observer: &Observer) {
    let answer = event_loop.ping();
    if answer.recv_timeout(STALLED_AFTER) == Err(RecvTimeoutError::Timeout) {
        error!("a bus has made no progress for {} s; restart modgate", STALLED_AFTER.as_secs());
        observer.stalled(true);
        answer.recv().ok();
        observer.stalled(false);
    }
}
