//! Routing, access rules, the queue, transactions and slave health. No I/O, and time is an argument.

pub mod access;
mod attempt;
mod bus;
mod cache;
mod echo;
mod event;
pub mod eviction;
mod fairness;
mod guards;
mod health;
mod master;
mod queue;
mod ranges;
mod request;
mod route;
mod serial_server;
mod session;
mod settings;

pub use bus::{Bus, LinkState, Transmit};
pub use event::{AttemptEnd, AttemptEnded, Event, Finished, Heard, Sent, Source};
pub use ranges::Ranges;
pub use request::{Client, Outcome, Request};
pub use route::{Broadcast, Route, Routes, Target};
pub use serial_server::{Call, SerialServer};
pub use session::{Action, Policy, Session};
pub use settings::{BusSettings, CharTimeout, Echo, SlaveSettings};
