//! Drives the built binary from outside. A test target includes it with `#[path = "../support/mod.rs"] mod support;`.
//!
//! It shares no code with the daemon, so that a mistake there cannot cancel out here. A test plays both the clients
//! and the slaves from one thread, and each step waits for an event: a slow machine makes it slower, never wrong.

#![allow(dead_code, unused_imports, reason = "each test target uses its own part")]
#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod client;
mod frame;
mod gateway;
pub mod holder;
mod line;
mod metrics;
pub mod pdu;
mod process;
pub mod tools;
mod wire;

use std::time::{Duration, Instant};

pub use client::{Client, Sent};
pub use frame::{Framing, hex};
pub use gateway::{Gateway, Response, modgate};
pub use line::{Line, Port};
pub use metrics::Metrics;
pub use process::{Finished, Process, run};
pub use wire::Wire;

/// How long a test waits for something that must happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Polls until `probe` succeeds, and fails with its last complaint if it never does.
#[track_caller]
pub fn eventually<T>(mut probe: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match probe() {
            Ok(value) => return value,
            Err(complaint) => assert!(Instant::now() < deadline, "after {PATIENCE:?}: {complaint}"),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

/// Whether a socket can be bound to this address. Says so if not, for the test is then left out.
#[must_use]
pub fn has_ipv6(address: &str) -> bool {
    let bound = std::net::UdpSocket::bind(address);
    bound.inspect_err(|error| tools::leave_out(&format!("this machine cannot bind {address}: {error}"))).is_ok()
}
