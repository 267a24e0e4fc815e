//! Reads Modbus TCP's framing: transaction id, protocol id, length and unit id before each PDU.

use bytes::Bytes;

use super::{Awaited, Context, Decoded, Side};
use crate::protocol::address::Address;
use crate::protocol::frame::Frame;
use crate::protocol::function::Function;
use crate::protocol::pdu::{self, EXCEPTION_FLAG, LONGEST, LONGEST_REPLY, word};
use crate::protocol::size::{self, Size};

const HEADER: usize = 6;

/// What begins at one place in a device's stream.
enum Verdict {
    /// A frame of this many bytes, which may not all have come.
    Frame(usize),
    /// More bytes will tell.
    Wait,
    Stray,
}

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
    Some(cut(transaction, raw, side))
}

/// Like [`decode`], for a device's replies. Bytes that begin none are noise, and the search goes on behind them.
pub(super) fn search(buffer: &[u8], context: &impl Context, ended: bool) -> Option<Decoded> {
    for start in 0..buffer.len() {
        match judge(&buffer[start..], context) {
            Verdict::Stray => {}
            Verdict::Frame(length) if start + length <= buffer.len() => {
                let frame = || Some(cut(word(buffer, 0)?, &buffer[..length], Side::Reply));
                return if start == 0 { frame() } else { Some(Decoded::noise(&buffer[..start])) };
            }
            // What an unfinished frame holds is payload, whatever it spells.
            Verdict::Frame(_) | Verdict::Wait if ended => break,
            Verdict::Frame(_) | Verdict::Wait => return (start > 0).then(|| Decoded::noise(&buffer[..start])),
        }
    }
    Some(Decoded::noise(buffer))
}

fn judge(bytes: &[u8], context: &impl Context) -> Verdict {
    let has_other_protocol = bytes.iter().skip(2).take(2).any(|byte| *byte != 0);
    if has_other_protocol {
        return Verdict::Stray;
    }
    let [_, _, _, _, high, low, address, _, ..] = *bytes else { return Verdict::Wait };
    let (address, pdu) = (Address(address), &bytes[HEADER + 1..]);
    let (function, stated) = (pdu::function(pdu), usize::from(u16::from_be_bytes([high, low])).saturating_sub(1));
    let size = match context.awaited(address, function) {
        Some(_) if pdu[0] & EXCEPTION_FLAG != 0 => match pdu {
            _ if is_shifted_header(bytes, context) => return Verdict::Stray,
            [_] => Size::NeedMore,
            _ => size::of_reply(pdu),
        },
        Some(awaited) if context.has_wrong_length(address, function) => size_by_rule(pdu, awaited),
        Some(_) => Size::Open,
        None if function == Function(0) || !(1..=LONGEST_REPLY).contains(&stated) => return Verdict::Stray,
        // Stray bytes may look like a header, so a frame that nobody awaits has to agree with its own.
        None => match size::of_reply(&pdu[..stated.min(pdu.len())]) {
            Size::Exact(size) if size != stated => return Verdict::Stray,
            Size::NeedMore if pdu.len() >= stated => return Verdict::Stray,
            size => size,
        },
    };
    let size = match size {
        Size::Exact(size) => size,
        Size::Open => stated,
        Size::NeedMore if pdu.len() < LONGEST_REPLY => return Verdict::Wait,
        Size::NeedMore => return Verdict::Stray,
    };
    if (1..=LONGEST_REPLY).contains(&size) { Verdict::Frame(HEADER + 1 + size) } else { Verdict::Stray }
}

/// One stray byte before the id 0 and a unit id above 127 spell an exception with a length of 0. A real one is known
/// by its own id.
fn is_shifted_header(bytes: &[u8], context: &impl Context) -> bool {
    let [high, low, _, _, 0, 0, _, unit, function, ..] = *bytes else { return false };
    let transaction = u16::from_be_bytes([high, low]);
    (transaction == 0 || !context.is_open_id(transaction))
        && context.awaited(Address(unit), pdu::function(&[function])).is_some()
}

/// The size of an awaited reply, without its header's help. From a lenient slave, a byte count of 0 means 256.
fn size_by_rule(reply: &[u8], awaited: Awaited<'_>) -> Size {
    let has_count_of_256 = awaited.lenient && pdu::is_read(reply) && reply.get(1) == Some(&0);
    if has_count_of_256 { Size::Exact(LONGEST_REPLY) } else { size::of_reply(reply) }
}

fn cut(transaction: u16, raw: &[u8], side: Side) -> Decoded {
    let raw = Bytes::copy_from_slice(raw);
    let frame = Frame { transaction, address: raw[HEADER], pdu: raw.slice(HEADER + 1..) };
    Decoded::Frame { frame, raw, side }
}
