//! Views of the events: metrics, status, findings, the traffic feed and logs, and the HTTP server for them.
//!
//! Recording runs on the thread of the buses, and only updates fields under a short lock. Whoever wants a view
//! copies those fields and renders the copy on its own thread.

mod audit;
mod bus;
mod counters;
mod event_log;
mod findings;
mod hosts;
pub mod http;
mod listener;
pub mod log;
mod metrics;
mod observer;
mod process;
mod recent;
pub mod status;
pub mod text;
pub mod traffic;
mod window;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use bus::BusObserver;
pub use findings::Finding;
pub use listener::ListenerObserver;
pub use observer::{Observer, TaskGuard};
pub use status::Status;

/// A panic ends the daemon, so only a failing test can leave a lock poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
