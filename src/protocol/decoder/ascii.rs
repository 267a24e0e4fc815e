//! Reads ASCII frames: a colon, hex digits, LRC, CR LF (Serial 2.5.2).

use bytes::Bytes;

use super::{Context, Decoded, Side};
use crate::protocol::address::Address;
use crate::protocol::checksum::lrc;
use crate::protocol::frame::{Frame, Framing};
use crate::protocol::pdu::{self, EXCEPTION_FLAG};
use crate::protocol::size::{self, Size};

/// Takes the first item off `buffer`. With `ended`, no more of it will come.
pub(super) fn decode(buffer: &[u8], context: &impl Context, ended: bool) -> Option<Decoded> {
    // A colon restarts the frame, and so does a bracket where a slave begins with one.
    let has_brackets = context.allows_bracket(None);
    let is_start = |byte: &u8| *byte == b':' || (*byte == b'>' && has_brackets);
    let next_start = buffer[1..].iter().position(is_start).map(|at| at + 1);
    let candidate = &buffer[..next_start.unwrap_or(buffer.len())];
    let address = || decode_start(candidate.get(1..3)?).first().copied().map(Address);
    if !is_start(&candidate[0]) || (candidate[0] == b'>' && !context.allows_bracket(address())) {
        return Some(Decoded::noise(candidate));
    }
    let longest = Framing::Ascii.longest_frame();
    match candidate.iter().take(longest).position(|byte| *byte == b'\n') {
        Some(end) => Some(classify(&candidate[..=end], context)),
        None if ended => Some(damage(candidate, context)),
        None if next_start.is_some() || candidate.len() >= longest => Some(Decoded::noise(candidate)),
        None => None,
    }
}

/// How many characters the awaited reply at the start of `buffer` lacks.
pub(super) fn bytes_awaited(buffer: &[u8], context: &impl Context) -> Option<usize> {
    // The start, and the digits of an address, a function and a byte count of up to two bytes.
    const HEADER: usize = 9;
    let header = decode_start(buffer.get(1..buffer.len().min(HEADER))?);
    let [address, code, ..] = header[..] else { return None };
    let size = context.awaited(Address(address), pdu::function(&[code]))?.reply_size(&header[1..]);
    Framing::Ascii.frame_size(size.unwrap_or(pdu::LONGEST_REPLY)).checked_sub(buffer.len())
}

/// The bytes that `digits` spell, up to the first pair that is not hex.
pub(super) fn decode_start(digits: &[u8]) -> Vec<u8> {
    let digit = |character: u8| char::from(character).to_digit(16);
    digits.chunks_exact(2).map_while(|pair| Some((digit(pair[0])? << 4 | digit(pair[1])?) as u8)).collect()
}

fn classify(raw: &[u8], context: &impl Context) -> Decoded {
    let body = decode_start(&raw[1..]);
    if body.len() < 3 || raw.len() != 2 * body.len() + 3 || !raw.ends_with(b"\r\n") || lrc(&body) != 0 {
        return damage(raw, context);
    }
    let frame = Frame { transaction: 0, address: body[0], pdu: Bytes::copy_from_slice(&body[1..body.len() - 1]) };
    let fits = |rule: fn(&[u8]) -> Size| rule(&frame.pdu) == Size::Exact(frame.pdu.len());
    let awaited = context.awaited(Address(frame.address), frame.function()).is_some();
    let side = match (fits(size::of_request), fits(size::of_reply)) {
        (true, false) => Side::Request,
        (false, true) => Side::Reply,
        _ if context.expects_requests() && !awaited => Side::Request,
        _ => Side::Reply,
    };
    Decoded::Frame { frame, raw: Bytes::copy_from_slice(raw), side }
}

fn damage(raw: &[u8], context: &impl Context) -> Decoded {
    let body = decode_start(&raw[1..]);
    let [address, code, ..] = body[..] else { return Decoded::noise(raw) };
    let address = Address(address);
    let function = pdu::function(&[code]);
    let Some(awaited) = context.awaited(address, function) else { return Decoded::noise(raw) };
    let claimed = match size::of_reply(&body[1..]) {
        Size::Exact(size) => Some(size),
        _ => None,
    };
    let implied = size::implied_by(awaited.request).filter(|_| code & EXCEPTION_FLAG == 0 && !awaited.lenient);
    let raw = Bytes::copy_from_slice(raw);
    match implied.or(claimed) {
        Some(size) if raw.len() == Framing::Ascii.frame_size(size) => Decoded::Damaged { address, function, raw },
        Some(_) => Decoded::Noise { raw, suspect: None },
        None => Decoded::Noise { suspect: raw.ends_with(b"\n").then_some((address, function)), raw },
    }
}
