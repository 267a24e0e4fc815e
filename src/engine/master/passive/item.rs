//! What bytes on a listened line can be read as.

use crate::protocol::size::{self, Size};
use crate::protocol::{Address, Frame, pdu};

/// What the bytes that are held begin with.
#[derive(Debug)]
pub(super) enum Item {
    Frame(Readings),
    /// This many bytes are in no intact frame.
    Unreadable(usize),
    /// More bytes, or silence, will tell. It may be clear already that they can be a write to this address.
    Pending {
        may_write: Option<Address>,
    },
}

/// Nothing in a frame says who sent it.
#[derive(Debug)]
pub(super) enum Readings {
    Request(Reading),
    Reply(Reading),
    /// In RTU the two can differ in length, since an intact frame with 00 behind it has the right CRC too.
    Either {
        request: Reading,
        reply: Reading,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Reading {
    pub frame: Frame,
    /// On the wire.
    pub length: usize,
}

/// For a frame whose end is certain.
pub(super) fn readings_of(reading: Reading) -> Readings {
    let Frame { address, pdu, .. } = &reading.frame;
    let fits = |rule: fn(&[u8]) -> Size| rule(pdu) == Size::Exact(pdu.len());
    match (fits(size::of_request), fits(size::of_reply)) {
        _ if pdu[0] & pdu::EXCEPTION_FLAG != 0 => Readings::Reply(reading),
        _ if Address(*address) == Address::BROADCAST => Readings::Request(reading),
        (true, false) => Readings::Request(reading),
        (false, true) => Readings::Reply(reading),
        _ => Readings::Either { request: reading.clone(), reply: reading },
    }
}
