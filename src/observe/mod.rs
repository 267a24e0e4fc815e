//! Views of the events: metrics, status, findings, the traffic feed and logs, and the HTTP server for them.
//!
//! Buses and listeners report through a [`BusObserver`] or a [`ListenerObserver`]. That runs on the thread of the
//! buses, and updates the plain data in `state` under a short lock. `metrics`, `status` and `findings` only read that
//! data. For a scrape or a status, the [`Observer`] copies it, and the copy is rendered on the reader's thread.

mod audit;
mod bus;
mod clock;
mod event_log;
mod findings;
mod history;
pub mod http;
mod listener;
pub mod log;
mod metrics;
mod observer;
mod reporter;
mod state;
pub mod status;
pub mod text;
pub mod traffic;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use bus::BusObserver;
pub use findings::Finding;
pub use listener::ListenerObserver;
pub use observer::{Observer, TaskGuard};
pub use reporter::Reporter;
pub use status::Status;

/// A panic ends the daemon, so only a failing test can leave a lock poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
