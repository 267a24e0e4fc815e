//! The engine's rules, one scenario each, in virtual time.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

mod always_late;
mod driver;
mod machine;
mod rig;
#[path = "../support"]
#[allow(dead_code, reason = "each test target uses its own part")]
mod support {
    pub mod frame;
    pub mod inverter;
    pub mod metrics;
    pub mod pdu;
}

mod answer_within;
mod broadcasts;
mod cache;
mod client_findings;
mod connections;
mod converters;
mod doubt;
mod echo;
mod echo_probe;
mod eviction;
mod fairness;
mod floods;
mod in_flight;
mod last_look;
mod late_replies;
mod lifecycle;
mod link;
mod listening;
mod mbap;
mod merging;
mod noise;
mod offline;
mod order;
mod owner;
mod pauses;
mod ports;
mod priority;
mod refresh;
mod reloads;
mod replies;
mod serial_quirks;
mod serial_server;
mod sessions;
mod sharing;
mod timing;
mod uarts;
mod volatile;
