//! Finds RTU frames in a stream whose silences cannot be seen (Serial 2.5.1).
//!
//! At each position the lengths that a frame could have are tried, likeliest first, and the CRC decides. A guess
//! that still lacks bytes is waited for, so that a frame spelled by its payload is not taken in its place.

use bytes::Bytes;

use super::{Awaited, Context, Decoded, Side};
use crate::protocol::address::Address;
use crate::protocol::checksum::{crc16, running_crc16};
use crate::protocol::frame::{Frame, Framing};
use crate::protocol::function::Function;
use crate::protocol::function::code::*;
use crate::protocol::function::diagnostic::RETURN_QUERY_DATA;
use crate::protocol::pdu::{self, EXCEPTION_FLAG, LONGEST_REPLY};
use crate::protocol::size::{self, Size};

/// Address and CRC.
const OVERHEAD: usize = 3;
/// Each byte of noise costs a CRC over what follows it. A listener gets it in runs of this size, and can stop between.
const LONGEST_NOISE_RUN: usize = 32;

#[derive(Debug, Default)]
pub(super) struct RtuDecoder {
    /// How many of the next bytes are the payload of a broken frame. A frame that lies within them is not one.
    payload: usize,
}

#[derive(Clone, Copy)]
struct Guess {
    size: Size,
    side: Side,
    /// It has the header of an awaited reply.
    awaited: bool,
}

enum Verdict {
    Intact {
        length: usize,
        side: Side,
    },
    /// All the bytes are an awaited reply with a wrong CRC.
    Damaged,
    /// More bytes, or silence, will tell.
    Wait,
    /// No frame starts here. `payload` bytes belong to a broken one, which is an awaited reply if `suspect`.
    Skip {
        payload: usize,
        suspect: bool,
    },
}

impl RtuDecoder {
    /// Takes the first item off `buffer`. With `ended`, no more of it will come.
    pub(super) fn decode(&mut self, buffer: &[u8], context: &impl Context, ended: bool) -> Option<Decoded> {
        let (mut skipped, mut suspect) = (0, None);
        while let Some(rest) = buffer.get(skipped..).filter(|rest| !rest.is_empty()) {
            let header = || (Address(rest[0]), pdu::function(&rest[1..]));
            match self.judge(rest, context, ended) {
                Verdict::Skip { payload, suspect: is_suspect } => {
                    suspect = suspect.or_else(|| is_suspect.then(header));
                    self.payload = self.payload.max(payload).min(rest.len()).saturating_sub(1);
                    skipped += 1;
                    if skipped == LONGEST_NOISE_RUN && context.expects_requests() {
                        break;
                    }
                }
                Verdict::Intact { length, side } if skipped == 0 => {
                    self.payload = 0;
                    let raw = Bytes::copy_from_slice(&rest[..length]);
                    let frame = Frame { transaction: 0, address: raw[0], pdu: raw.slice(1..length - 2) };
                    return Some(Decoded::Frame { frame, raw, side });
                }
                Verdict::Damaged if skipped == 0 => {
                    self.payload = 0;
                    let (address, function) = header();
                    return Some(Decoded::Damaged { address, function, raw: Bytes::copy_from_slice(rest) });
                }
                _ => break,
            }
        }
        (skipped > 0).then(|| Decoded::Noise { raw: Bytes::copy_from_slice(&buffer[..skipped]), suspect })
    }

    fn judge(&self, bytes: &[u8], context: &impl Context, ended: bool) -> Verdict {
        let [address, code, ..] = *bytes else {
            return if ended { Verdict::Skip { payload: 0, suspect: false } } else { Verdict::Wait };
        };
        let awaited = context.awaited(Address(address), pdu::function(&[code]));
        let longest = Framing::Rtu.longest_frame();
        let is_intact =
            |frame: &[u8], side| has_right_crc(frame, side == Side::Reply && context.swaps_crc(Address(address)));
        let (mut payload, mut suspect, mut damaged) = (0, false, false);
        for guess in guesses(bytes, awaited, context).into_iter().flatten() {
            let length = match guess.size {
                Size::Exact(size) if size <= LONGEST_REPLY => size + OVERHEAD,
                Size::NeedMore | Size::Open if !ended && bytes.len() <= longest => return Verdict::Wait,
                Size::Open if bytes.len() <= longest && bytes.len() > OVERHEAD && is_intact(bytes, guess.side) => {
                    bytes.len()
                }
                Size::Open => {
                    // A frame with no length rule has run into other bytes, so its end is unknown. A CRC can pass by
                    // chance before the real end, so nothing of it is passed on.
                    suspect |= guess.awaited;
                    let unsure = if guess.awaited { bytes.len().min(longest) } else { 0 };
                    let ruleless = size::of_reply(&bytes[1..]) == Size::Open;
                    payload = payload.max(ruleless.then(|| first_crc_pass(bytes)).flatten().unwrap_or(unsure));
                    continue;
                }
                _ => continue,
            };
            // From a lenient slave, a reply of any size may be the awaited one.
            let may_be_awaited =
                guess.awaited || (guess.side == Side::Reply && awaited.is_some_and(|awaited| awaited.lenient));
            match bytes.get(..length) {
                None if !ended => return Verdict::Wait,
                // Any other unfinished frame may be noise, so a frame within its length is still looked for.
                None if !may_be_awaited => {}
                None => payload = payload.max(length - 2),
                Some(_) if length <= self.payload => {}
                Some(frame) if is_intact(frame, guess.side) => return Verdict::Intact { length, side: guess.side },
                Some(_) => {
                    suspect |= guess.awaited;
                    damaged |= may_be_awaited && length == bytes.len();
                    // Noise with a header of the wrong size says nothing about the reply behind it.
                    if may_be_awaited || awaited.is_none() || length == bytes.len() {
                        payload = payload.max(length - 2);
                    }
                }
            }
        }
        match (damaged, ended) {
            (true, true) => Verdict::Damaged,
            (true, false) => Verdict::Wait,
            (false, _) => Verdict::Skip { payload, suspect },
        }
    }
}

/// How many bytes the awaited reply at the start of `bytes` lacks. One with no length rule may grow to the longest
/// frame, unless its CRC passes already.
pub(super) fn bytes_awaited(bytes: &[u8], context: &impl Context) -> Option<usize> {
    let [address, code, ..] = *bytes else { return None };
    let size = match context.awaited(Address(address), pdu::function(&[code]))?.reply_size(&bytes[1..]) {
        Some(size) => size,
        None if has_right_crc(bytes, context.swaps_crc(Address(address))) => return Some(0),
        None => LONGEST_REPLY,
    };
    (size + OVERHEAD).checked_sub(bytes.len())
}

/// The sizes that a frame at the start of `bytes` could have, likeliest first.
fn guesses(bytes: &[u8], awaited: Option<Awaited<'_>>, context: &impl Context) -> [Option<Guess>; 7] {
    let (address, pdu) = (Address(bytes[0]), &bytes[1..]);
    let other = |size, side| Some(Guess { size, side, awaited: false });
    let sent = context.sent().filter(|sent| sent.raw.iter().zip(bytes).all(|(ours, heard)| ours == heard));
    let copy = sent.and_then(|sent| other(Size::Exact(sent.raw.len().saturating_sub(OVERHEAD)), Side::Request));
    let request = other(size::of_request(pdu), Side::Request).filter(|_| pdu[0] & EXCEPTION_FLAG == 0);
    let reply = other(size::of_reply(pdu), Side::Reply).filter(|_| address != Address::BROADCAST);

    if let Some(awaited) = awaited {
        let [first, claimed, whole] = awaited_guesses(pdu, awaited);
        // A CRC may pass early in either: of our own frame and its reply, the longer is tried first.
        let reply_is_longer = |sent: &[u8]| matches!(first.size, Size::Exact(size) if size + OVERHEAD > sent.len());
        let copy_first = sent.is_some_and(|sent| sent.echo_due || !reply_is_longer(sent.raw));
        let any_length = other(Size::Open, Side::Reply).filter(|_| pdu[0] & EXCEPTION_FLAG == 0);
        [copy.filter(|_| copy_first), Some(first), Some(claimed), copy, request, Some(whole), any_length]
    } else if pdu::function(pdu) == Function(0) {
        [None; 7]
    } else if context.expects_requests() {
        let any_length = other(Size::Open, Side::Request).filter(|_| request.is_some());
        [copy, request, reply, any_length, None, None, None]
    } else if address == Address(0xFF) || (address == Address::BROADCAST && !Function(pdu[0]).is_plain_write()) {
        [copy, None, None, None, None, None, None]
    } else {
        [copy, reply, request, None, None, None, None]
    }
}

/// The size that the reply to an open request should have, the size that it claims, and all of `pdu` if that fits.
fn awaited_guesses(pdu: &[u8], Awaited { request, lenient }: Awaited<'_>) -> [Guess; 3] {
    let guess = |size, awaited| Guess { size, side: Side::Reply, awaited };
    let claimed = size::of_reply(pdu);
    let implied = size::implied_by(request).filter(|_| pdu[0] & EXCEPTION_FLAG == 0).map(Size::Exact);
    let first = match (implied, pdu) {
        (_, [READ_COILS..=READ_INPUT_REGISTERS, 0, ..]) if lenient => guess(Size::Exact(LONGEST_REPLY), false),
        (Some(implied), [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER, ..] | [DIAGNOSTICS, 0, RETURN_QUERY_DATA, ..]) => {
            guess(implied, true)
        }
        (Some(implied), _) => guess(claimed, claimed == implied),
        (None, _) => guess(claimed, true),
    };
    // The byte count may itself be the damaged byte, in a frame of the right length.
    let whole = implied.filter(|size| !lenient && *size == Size::Exact(pdu.len().saturating_sub(2)));
    [first, guess(claimed, false), guess(whole.unwrap_or(claimed), whole.is_some())]
}

/// Only one order passes, so that a slave which swaps its CRC has no more damage overlooked than any other.
fn has_right_crc(frame: &[u8], is_swapped: bool) -> bool {
    let Some((body, sent)) = frame.split_last_chunk() else { return false };
    crc16(body) == if is_swapped { u16::from_be_bytes(*sent) } else { u16::from_le_bytes(*sent) }
}

fn first_crc_pass(bytes: &[u8]) -> Option<usize> {
    let mut lengths = (1..=Framing::Rtu.longest_frame()).zip(running_crc16(bytes));
    lengths.find_map(|(length, crc)| (length > OVERHEAD && crc == 0).then_some(length))
}
