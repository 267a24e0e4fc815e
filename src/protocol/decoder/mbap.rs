//! Reads Modbus TCP's framing: transaction id, protocol id, length and unit id before each PDU.

use bytes::Bytes;

use super::{Context, Decoded, Side};
use crate::protocol::frame::Frame;
use crate::protocol::pdu::{LONGEST, LONGEST_REPLY, word};

const HEADER: usize = 6;

/// Takes the first item off `buffer`. With `ended`, no more of it will come.
pub(super) fn decode(buffer: &[u8], context: &impl Context, ended: bool) -> Option<Decoded> {
    let unfinished = || ended.then(|| Decoded::noise(buffer));
    let (Some(transaction), Some(protocol), Some(length)) = (word(buffer, 0), word(buffer, 2), word(buffer, 4)) else {
        return unfinished();
    };
    let (side, longest) =
        if context.expects_requests() { (Side::Request, LONGEST) } else { (Side::Reply, LONGEST_REPLY) };
    if !(2..=1 + longest).contains(&usize::from(length)) {
        return Some(Decoded::OutOfStep(Bytes::copy_from_slice(buffer)));
    }
    let Some(raw) = buffer.get(..HEADER + usize::from(length)) else { return unfinished() };
    if protocol != 0 {
        return Some(Decoded::noise(raw));
    }
    let raw = Bytes::copy_from_slice(raw);
    let frame = Frame { transaction, address: raw[HEADER], pdu: raw.slice(HEADER + 1..) };
    Some(Decoded::Frame { frame, raw, side })
}
