//! The built daemon between programs that others wrote.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

#[path = "../support/mod.rs"]
mod support;

mod listening;
mod programs;
mod serial;
mod tls;
mod transports;
