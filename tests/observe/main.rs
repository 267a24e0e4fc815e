//! The views of the gateway's work: metrics, logs, status, findings, the traffic feed, and the commands that show them.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod audit;
mod browser;
mod commands;
mod feed;
mod findings;
mod history;
mod http;
mod log;
mod metrics;
mod page;
mod plant;
mod port;
mod responses;
mod scheduling;
mod status;
#[path = "../support/mod.rs"]
mod support;
mod terminal;
