//! What every change must keep.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

#[path = "../daemon/authority.rs"]
#[allow(dead_code, reason = "each test target uses its own part")]
mod authority;
#[path = "../daemon/setup.rs"]
#[allow(dead_code, reason = "each test target uses its own part")]
mod setup;
#[path = "../support/mod.rs"]
mod support;

mod layers;
mod released;
