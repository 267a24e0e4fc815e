//! The built daemon, between loopback sockets and pseudo-terminals.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod authority;
mod broadcast;
mod config_file;
mod connections;
mod faults;
mod functions;
mod http;
mod listeners;
mod listening;
mod logs;
mod metrics;
mod pairs;
mod pauses;
mod port;
mod reload;
mod requests;
mod routing;
mod scheduling;
mod serial_listener;
mod setup;
mod shutdown;
mod soak;
mod startup;
mod tls;
mod upstream;
