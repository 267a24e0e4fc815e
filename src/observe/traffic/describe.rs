//! PDUs in words. Addresses are zero-based, as on the wire.

use crate::engine::access::{Touched, touched};
use crate::observe::text::Count;
use crate::protocol::ReadRange;
use crate::protocol::function::DEVICE_IDENTIFICATION;
use crate::protocol::function::code::*;
use crate::protocol::pdu::{self, ExceptionCode, word};

/// Values beyond these are in the hex only.
const VALUES_SHOWN: usize = 10;

/// Such as `read holding registers 0-9` or `write register 5 = 1200`.
pub fn request(request: &[u8]) -> String {
    let touched = touched(request);
    let text = without_values(request, &touched);
    if touched.written.is_none() {
        return text;
    }
    let values = match request {
        [WRITE_SINGLE_COIL, _, _, 0xFF, 0] => "1".into(),
        [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER, _, _, value @ ..] => registers(value),
        [WRITE_MULTIPLE_COILS, _, _, _, _, _, data @ ..] => bits(data, word(request, 3)),
        [WRITE_MULTIPLE_REGISTERS, _, _, _, _, _, data @ ..] => registers(data),
        _ => return text,
    };
    format!("{text} = {values}")
}

/// Such as `write register 5`. Only the start of `request` is looked at, for its function.
pub fn without_values(request: &[u8], touched: &Touched) -> String {
    let name = name(request);
    match (&touched.read, &touched.written) {
        (Some(_), Some(_)) => format!("{name} ({touched})"),
        (Some(span), None) | (None, Some(span)) if span.start() == span.end() => format!("{name} {}", span.start()),
        (Some(span), None) | (None, Some(span)) => format!("{name} {}-{}", span.start(), span.end()),
        (None, None) => name,
    }
}

/// Such as `illegal data address`.
pub fn exception(code: u8) -> String {
    ExceptionCode::new(code).to_string().to_lowercase()
}

/// Such as `holding registers 0-9`.
pub fn range(range: ReadRange) -> String {
    request(&range.request()).trim_start_matches("read ").into()
}

/// The values, the exception, or the size.
pub fn reply(request: Option<&[u8]>, reply: &[u8]) -> String {
    if let Some(code) = pdu::exception_code(reply) {
        return format!("exception {code:02X} ({})", exception(code));
    }
    match reply {
        [READ_COILS | READ_DISCRETE_INPUTS, _, data @ ..] => {
            format!("values {}", bits(data, request.and_then(|request| word(request, 3))))
        }
        [READ_HOLDING_REGISTERS | READ_INPUT_REGISTERS | READ_WRITE_MULTIPLE_REGISTERS, _, data @ ..] => {
            format!("values {}", registers(data))
        }
        [
            WRITE_SINGLE_COIL
            | WRITE_SINGLE_REGISTER
            | WRITE_MULTIPLE_COILS
            | WRITE_MULTIPLE_REGISTERS
            | WRITE_FILE_RECORD
            | MASK_WRITE_REGISTER,
            ..,
        ] => "acknowledged".into(),
        _ => format!("{} of data", Count(reply.len().saturating_sub(1) as u64, "byte")),
    }
}

/// The public functions (Application 5.1).
fn name(request: &[u8]) -> String {
    let name = match request.first().copied().unwrap_or(0) {
        READ_COILS => "read coils",
        READ_DISCRETE_INPUTS => "read discrete inputs",
        READ_HOLDING_REGISTERS => "read holding registers",
        READ_INPUT_REGISTERS => "read input registers",
        WRITE_SINGLE_COIL => "write coil",
        WRITE_SINGLE_REGISTER => "write register",
        READ_EXCEPTION_STATUS => "read exception status",
        DIAGNOSTICS => "diagnostics",
        GET_COMM_EVENT_COUNTER => "get event counter",
        GET_COMM_EVENT_LOG => "get event log",
        WRITE_MULTIPLE_COILS => "write coils",
        WRITE_MULTIPLE_REGISTERS => "write registers",
        REPORT_SERVER_ID => "report server id",
        READ_FILE_RECORD => "read file record",
        WRITE_FILE_RECORD => "write file record",
        MASK_WRITE_REGISTER => "mask write register",
        READ_WRITE_MULTIPLE_REGISTERS => "read and write registers",
        READ_FIFO_QUEUE => "read FIFO queue",
        ENCAPSULATED_INTERFACE if request.get(1) == Some(&DEVICE_IDENTIFICATION) => "read device identification",
        code => return format!("function {code}"),
    };
    name.into()
}

fn registers(data: &[u8]) -> String {
    listed((0..).map_while(|place| word(data, 2 * place)))
}

/// The lowest bit of a byte comes first (Application 6.1).
fn bits(data: &[u8], quantity: Option<u16>) -> String {
    let all = data.iter().flat_map(|byte| (0..8).map(move |bit| u16::from(byte >> bit & 1)));
    listed(all.take(quantity.map_or(usize::MAX, usize::from)))
}

fn listed(mut values: impl Iterator<Item = u16>) -> String {
    let mut shown: Vec<_> = values.by_ref().take(VALUES_SHOWN).map(|value| value.to_string()).collect();
    shown.extend(values.next().map(|_| "...".into()));
    shown.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_told_with_their_range_and_values() {
        let cases: [(&[u8], &str); 8] = [
            (&[3, 0, 0, 0, 10], "read holding registers 0-9"),
            (&[5, 0, 7, 0xFF, 0], "write coil 7 = 1"),
            (&[6, 0, 5, 4, 0xB0], "write register 5 = 1200"),
            (&[15, 0, 19, 0, 3, 1, 0b101], "write coils 19-21 = 1 0 1"),
            (&[16, 0, 1, 0, 2, 4, 0, 10, 1, 2], "write registers 1-2 = 10 258"),
            (&[23, 0, 3, 0, 6, 0, 14, 0, 1, 2, 0, 1], "read and write registers (read 3-8, write 14)"),
            (&[16, 0, 1], "write registers"),
            (&[65, 1], "function 65"),
        ];
        for (pdu, words) in cases {
            assert_eq!(request(pdu), words);
        }
    }

    #[test]
    fn replies_are_told_with_their_first_values_or_their_exception() {
        assert_eq!(reply(Some(&[1, 0, 0, 0, 2]), &[1, 1, 0b10]), "values 0 1");
        assert_eq!(reply(None, &[&[3, 22][..], &[0; 22]].concat()), "values 0 0 0 0 0 0 0 0 0 0 ...");
        assert_eq!(reply(None, &[0x83, 2]), "exception 02 (illegal data address)");
        assert_eq!(reply(None, &[65, 1, 2]), "2 bytes of data");
    }
}
