//! What a PDU means, as far as a gateway needs to know.

pub mod size;

use bytes::Bytes;
pub use tokio_modbus::ExceptionCode;

use self::size::Size;
use super::function::Function;
use super::function::code::*;
use super::function::diagnostic::*;

/// The longest PDU (Application 4.1).
pub const LONGEST: usize = 253;
/// The longest that a `lenient` slave may send: function, a byte count of 0, and 256 bytes.
pub const LONGEST_REPLY: usize = 258;
/// Set in the function code of an exception (Application 7).
pub const EXCEPTION_FLAG: u8 = 0x80;

/// The function that a request asks for, or that a reply or an exception answers.
pub fn function(pdu: &[u8]) -> Function {
    Function(pdu.first().map_or(0, |code| code & !EXCEPTION_FLAG))
}

/// FC 1 to 4. Everything else is treated as a write: never repeated, shared or cached.
pub fn is_read(pdu: &[u8]) -> bool {
    pdu.first().is_some_and(|code| Function(*code).is_read())
}

/// FC8/4, Force Listen Only Mode, has no reply (Application 6.8.1).
pub fn has_no_reply(request: &[u8]) -> bool {
    request.starts_with(&[DIAGNOSTICS, 0, FORCE_LISTEN_ONLY])
}

pub fn exception(request: &[u8], code: ExceptionCode) -> Bytes {
    Bytes::copy_from_slice(&[function(request).0 | EXCEPTION_FLAG, code.into()])
}

pub fn exception_code(reply: &[u8]) -> Option<u8> {
    match *reply {
        [function, code, ..] if function & EXCEPTION_FLAG != 0 => Some(code),
        _ => None,
    }
}

/// Whether this is 0A or 0B, which come from a gateway and not from the slave.
pub fn is_gateway_exception(reply: &[u8]) -> bool {
    let code = exception_code(reply).map(ExceptionCode::new);
    matches!(code, Some(ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice))
}

/// The reply that a write gets when it succeeds, if the request alone decides that.
pub fn acknowledgement(request: &[u8]) -> Option<&[u8]> {
    match request {
        [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER | WRITE_FILE_RECORD | MASK_WRITE_REGISTER, ..]
        | [DIAGNOSTICS, 0, RETURN_QUERY_DATA | RESTART_COMMUNICATIONS | CHANGE_ASCII_DELIMITER, ..]
        | [DIAGNOSTICS, 0, CLEAR_COUNTERS | CLEAR_OVERRUN_COUNTER, ..] => Some(request),
        [WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS, ..] => request.get(..5),
        _ => None,
    }
}

/// The big-endian number at this offset.
pub fn word(pdu: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes([*pdu.get(offset)?, *pdu.get(offset + 1)?]))
}

/// Whether a request agrees with its own length. That of a vendor function does, up to [`LONGEST`].
pub fn is_consistent(request: &[u8]) -> bool {
    let counted = |quantity_at: usize, bytes: fn(usize) -> usize| {
        word(request, quantity_at).map(|quantity| bytes(quantity.into()))
            == request.get(quantity_at + 2).map(|count| usize::from(*count))
    };
    match size::of_request(request) {
        _ if request.len() > LONGEST => false,
        Size::Open => true,
        Size::NeedMore => false,
        Size::Exact(size) if size != request.len() => false,
        Size::Exact(_) => match function(request).0 {
            WRITE_MULTIPLE_COILS => counted(3, |coils| coils.div_ceil(8)),
            WRITE_MULTIPLE_REGISTERS => counted(3, |registers| registers * 2),
            READ_WRITE_MULTIPLE_REGISTERS => counted(7, |registers| registers * 2),
            READ_FILE_RECORD => (request.len() - 2).is_multiple_of(7),
            _ => true,
        },
    }
}
