//! The signs that a client has stopped waiting for a reply. They are only reported, and decide nothing.

use std::time::Duration;

use crate::engine::request::Request;

/// A copy that comes sooner was made by the network.
pub(super) const SHORTEST_REPEAT: Duration = Duration::from_millis(10);
/// A client that sends a further request sooner than this does not wait for each reply.
pub(super) const SHORTEST_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct GiveUp {
    pub request: Request,
    pub sign: GiveUpSign,
    /// From the request's arrival.
    pub after: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GiveUpSign {
    Closed,
    NewRequest,
    Repeat,
    /// On a serial listener, no reply goes out after `deadline`, when the master is taken to have gone on.
    Deadline,
}
