//! Whether a reply can be the answer to a request.

use super::function::DEVICE_IDENTIFICATION;
use super::function::code::*;
use super::pdu::{self, EXCEPTION_FLAG};
use super::size::{self, Size};

/// Whether `reply` has the function, and the size or echo, that `request` implies.
/// For a `lenient` slave the function is enough, unless the reply is shorter than its own byte count.
pub fn answers(request: &[u8], reply: &[u8], lenient: bool) -> bool {
    if reply.is_empty() || pdu::function(reply) != pdu::function(request) {
        return false;
    }
    if reply[0] & EXCEPTION_FLAG != 0 {
        return reply.len() == 2 || (lenient && reply.len() > 2);
    }
    if lenient {
        return !size::is_truncated(reply);
    }
    let whole = match size::of_reply(reply) {
        Size::Exact(size) => size == reply.len(),
        Size::NeedMore => false,
        Size::Open => true,
    };
    let echoes = |bytes: usize| request.get(..bytes).is_some_and(|start| reply.starts_with(start));
    whole
        && pdu::acknowledgement(request).is_none_or(|acknowledgement| reply == acknowledgement)
        && size::implied_by(request).is_none_or(|size| size == reply.len())
        && match request {
            _ if pdu::has_no_reply(request) => false,
            [DIAGNOSTICS, ..] | [ENCAPSULATED_INTERFACE, DEVICE_IDENTIFICATION, ..] => echoes(3),
            [READ_FILE_RECORD, _, asked @ ..] => records_fit(asked, &reply[2..]),
            [READ_FIFO_QUEUE, ..] => pdu::word(reply, 3).is_some_and(|count| reply.len() == 5 + 2 * usize::from(count)),
            [ENCAPSULATED_INTERFACE, ..] => echoes(2),
            _ => true,
        }
}

/// Each sub-response of FC20 is a length, a reference type and as many registers as were asked (Application 6.14).
fn records_fit(asked: &[u8], mut given: &[u8]) -> bool {
    asked.chunks(7).all(|record| {
        let size = 1 + 2 * usize::from(pdu::word(record, 5).unwrap_or(0));
        let fits = given.first().is_some_and(|claimed| usize::from(*claimed) == size);
        given = given.get(1 + size..).unwrap_or_default();
        fits
    })
}
