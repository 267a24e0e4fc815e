//! What the scheduler tells apart among requests.

use crate::engine::request::Request;
use crate::protocol::{Address, ReadRange, pdu};

/// Two reads with the same key have the same answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReadKey {
    pub address: Address,
    pub range: ReadRange,
}

impl ReadKey {
    /// Another read of the same slave and table.
    pub fn at(self, start: u16, quantity: u16) -> Self {
        Self { range: ReadRange { start, quantity, ..self.range }, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// `None` for one of an unusual length, which only a `lenient` slave is sent.
    Read(Option<ReadKey>),
    Write,
    Broadcast,
}

impl Kind {
    pub fn of(request: &Request, is_broadcast: bool) -> Self {
        if is_broadcast {
            Self::Broadcast
        } else if pdu::is_read(&request.pdu) {
            Self::Read(ReadRange::of(&request.pdu).map(|range| ReadKey { address: request.address, range }))
        } else {
            Self::Write
        }
    }

    pub fn read_key(self) -> Option<ReadKey> {
        match self {
            Self::Read(key) => key,
            Self::Write | Self::Broadcast => None,
        }
    }
}
