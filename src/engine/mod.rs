//! Routing, access rules, the queue, transactions and slave health. No I/O, and time is an argument.

mod bus;
mod client;
mod driver;
mod echo;
mod event;
mod link;
mod master;
mod quirks;
mod ranges;
mod request;
mod schedule;
mod settings;
mod worst_wait;

pub use bus::{Bus, LinkState, Transmit};
pub use client::{
    Action, Broadcast, Call, CloseReason, GiveUp, GiveUpSign, LineTraffic, Policy, RefusalReason, Route, Routes,
    SerialServer, Session, Target, access, eviction,
};
pub use driver::{BusIo, Look, READ_SIZE, Received, Sending, step};
pub use event::{AttemptEnd, AttemptEnded, Event, Finished, Heard, Merging, Sent, Source};
pub use link::{LinkAction, LinkKind, LinkPolicy, Loss, Recovery};
pub use quirks::{Quirk, Quirks};
pub use ranges::Ranges;
pub use request::{Client, ClientId, Outcome, Purpose, Request, RequestId, WireRequestId};
pub use schedule::CROWDED_QUEUE;
pub use settings::{Attachment, BusSettings, CharTimeout, Echo, SlaveSettings};
pub use worst_wait::WorstWait;
