//! The clients' side of the gateway: sessions, routes, access rules, and what each kind of listener decides.

pub mod access;
pub mod eviction;
mod patience;
mod reason;
mod replay;
mod route;
mod serial_server;
mod session;

pub use patience::{GiveUp, GiveUpSign};
pub use reason::{CloseReason, RefusalReason};
pub use route::{Broadcast, Route, Routes, Target};
pub use serial_server::{Call, LineTraffic, SerialServer};
pub use session::{Action, Policy, Session};
