//! The gateway's names for its parts. No id is used twice, and each outlasts a reload that keeps its part.

use crate::engine::ClientId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BusId(pub u64);

impl BusId {
    pub fn task(self) -> Task {
        Task::Link(LinkId::Bus(self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListenerId(pub u64);

/// A TCP or TLS connection of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub listener: ListenerId,
    pub client: ClientId,
}

/// The port or socket of a bus, or the port of a serial listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    Bus(BusId),
    Listener(ListenerId),
}

/// A part of the gateway that takes turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    /// A bus or a serial listener.
    Link(LinkId),
    UdpListener(ListenerId),
    Connection(ConnectionId),
}

impl Task {
    /// `None` for a bus.
    pub fn listener(self) -> Option<ListenerId> {
        match self {
            Self::Link(LinkId::Bus(_)) => None,
            Self::Link(LinkId::Listener(id)) | Self::UdpListener(id) => Some(id),
            Self::Connection(id) => Some(id.listener),
        }
    }
}
