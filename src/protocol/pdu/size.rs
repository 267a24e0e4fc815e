//! How long a PDU is, told from its first bytes (Application 6).
//!
//! UARTs and USB adapters hide the silences that end RTU frames, so a frame ends by its length first.

use super::{EXCEPTION_FLAG, word};
use crate::protocol::function::DEVICE_IDENTIFICATION;
use crate::protocol::function::code::*;
use crate::protocol::function::diagnostic::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exact(usize),
    /// The bytes that tell have not come yet.
    NeedMore,
    /// There is no rule: a vendor function, or data of any length.
    Open,
}

pub fn of_request(pdu: &[u8]) -> Size {
    match pdu {
        [] | [ENCAPSULATED_INTERFACE] => Size::NeedMore,
        [READ_COILS..=WRITE_SINGLE_REGISTER, ..] => Size::Exact(5),
        [READ_EXCEPTION_STATUS | GET_COMM_EVENT_COUNTER | GET_COMM_EVENT_LOG | REPORT_SERVER_ID, ..] => Size::Exact(1),
        [DIAGNOSTICS, ..] => diagnostics(pdu),
        [WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS, ..] => counted(pdu, 5),
        [READ_FILE_RECORD | WRITE_FILE_RECORD, ..] => counted(pdu, 1),
        [MASK_WRITE_REGISTER, ..] => Size::Exact(7),
        [READ_WRITE_MULTIPLE_REGISTERS, ..] => counted(pdu, 9),
        [READ_FIFO_QUEUE, ..] => Size::Exact(3),
        [ENCAPSULATED_INTERFACE, DEVICE_IDENTIFICATION, ..] => Size::Exact(4),
        _ => Size::Open,
    }
}

/// The size that a reply claims for itself.
pub fn of_reply(pdu: &[u8]) -> Size {
    match pdu {
        [] | [ENCAPSULATED_INTERFACE] => Size::NeedMore,
        [EXCEPTION_FLAG..=u8::MAX | READ_EXCEPTION_STATUS, ..] => Size::Exact(2),
        [
            READ_COILS..=READ_INPUT_REGISTERS
            | GET_COMM_EVENT_LOG
            | REPORT_SERVER_ID
            | READ_FILE_RECORD
            | WRITE_FILE_RECORD
            | READ_WRITE_MULTIPLE_REGISTERS,
            ..,
        ] => counted(pdu, 1),
        [
            WRITE_SINGLE_COIL
            | WRITE_SINGLE_REGISTER
            | GET_COMM_EVENT_COUNTER
            | WRITE_MULTIPLE_COILS
            | WRITE_MULTIPLE_REGISTERS,
            ..,
        ] => Size::Exact(5),
        [DIAGNOSTICS, ..] => diagnostics(pdu),
        [MASK_WRITE_REGISTER, ..] => Size::Exact(7),
        [READ_FIFO_QUEUE, ..] => word(pdu, 1).map_or(Size::NeedMore, |count| Size::Exact(3 + usize::from(count))),
        [ENCAPSULATED_INTERFACE, DEVICE_IDENTIFICATION, ..] => identification(pdu),
        _ => Size::Open,
    }
}

/// Whether a reply of a function that has a byte count lacks it, or some of the bytes that it counts.
pub fn is_truncated(reply: &[u8]) -> bool {
    let claimed = match reply {
        [] | [DIAGNOSTICS | ENCAPSULATED_INTERFACE, ..] => return false,
        // The function alone tells the size, or that there is no rule.
        [function, ..] if of_reply(&[*function]) != Size::NeedMore => return false,
        _ => of_reply(reply),
    };
    !matches!(claimed, Size::Exact(size) if size <= reply.len())
}

/// The size of a normal reply to this request, where the request alone decides it.
pub fn implied_by(request: &[u8]) -> Option<usize> {
    let quantity = || word(request, 3).map(usize::from);
    match request {
        [READ_COILS | READ_DISCRETE_INPUTS, ..] => Some(2 + quantity()?.div_ceil(8)),
        [READ_HOLDING_REGISTERS | READ_INPUT_REGISTERS | READ_WRITE_MULTIPLE_REGISTERS, ..] => {
            Some(2 + 2 * quantity()?)
        }
        [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER | WRITE_FILE_RECORD | MASK_WRITE_REGISTER, ..]
        | [DIAGNOSTICS, 0, RETURN_QUERY_DATA, ..] => Some(request.len()),
        [READ_EXCEPTION_STATUS, ..] => Some(2),
        [DIAGNOSTICS, ..] => (diagnostics(request) == Size::Exact(5)).then_some(5),
        [GET_COMM_EVENT_COUNTER | WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS, ..] => Some(5),
        [READ_FILE_RECORD, _, records @ ..] => {
            records.chunks(7).try_fold(2, |size, record| Some(size + 2 + 2 * usize::from(word(record, 5)?)))
        }
        _ => None,
    }
}

fn counted(pdu: &[u8], count_at: usize) -> Size {
    pdu.get(count_at).map_or(Size::NeedMore, |count| Size::Exact(count_at + 1 + usize::from(*count)))
}

/// The public sub-functions carry one word, except 0, which echoes any data (Application 6.8.1).
fn diagnostics(pdu: &[u8]) -> Size {
    match pdu {
        [] | [_] | [_, _] => Size::NeedMore,
        [_, 0, RESTART_COMMUNICATIONS..=FORCE_LISTEN_ONLY, ..] => Size::Exact(5),
        [_, 0, CLEAR_COUNTERS..=LAST_COUNTER | CLEAR_OVERRUN_COUNTER, ..] => Size::Exact(5),
        _ => Size::Open,
    }
}

/// Seven bytes, the last of which counts the objects; each is an id, a length and a value (Application 6.21).
fn identification(pdu: &[u8]) -> Size {
    let Some(&objects) = pdu.get(6) else { return Size::NeedMore };
    let mut end = 7;
    for _ in 0..objects {
        let Some(&length) = pdu.get(end + 1) else { return Size::NeedMore };
        end += 2 + usize::from(length);
    }
    Size::Exact(end)
}
