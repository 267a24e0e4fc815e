//! What a client speaks, if that is not the framing of its listener.

use super::checksum::crc16;
use super::frame::Framing;
use super::pdu::{self, word};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OtherProtocol {
    Modbus(Framing),
    Http,
    Tls,
}

const HTTP_METHODS: [&[u8]; 6] = [b"GET ", b"HEAD ", b"POST ", b"PUT ", b"OPTIONS ", b"CONNECT "];

impl OtherProtocol {
    /// `bytes` are what a client sent in one go to a listener with the framing `own`.
    ///
    /// Some RTU requests, such as `01 03 00 00 00 02 c4 0b`, are well-formed as Modbus TCP too. Their CRC decides.
    pub fn of(bytes: &[u8], own: Framing) -> Option<Self> {
        let framing = if is_rtu(bytes) {
            Framing::Rtu
        } else if is_mbap(bytes) {
            Framing::Mbap
        } else if is_ascii(bytes) {
            Framing::Ascii
        } else if HTTP_METHODS.iter().any(|method| bytes.starts_with(method)) {
            return Some(Self::Http);
        } else {
            // A handshake record that holds a ClientHello.
            return matches!(bytes, [0x16, 3, 1..=3, _, _, 1, 0, _, _, 3, ..]).then_some(Self::Tls);
        };
        (framing != own).then_some(Self::Modbus(framing))
    }
}

/// Only a function with a length rule counts, so that a CRC which is right by chance is not enough.
fn is_rtu(bytes: &[u8]) -> bool {
    let [_, request @ .., _, _] = bytes else { return false };
    is_standard(request) && crc16(bytes) == 0
}

fn is_standard(request: &[u8]) -> bool {
    matches!(request, [1..=7 | 11 | 12 | 15..=17 | 20..=24, ..] | [8, _, _, _, _] | [43, 14, _, _])
        && pdu::is_consistent(request)
}

/// Further requests may follow the first.
fn is_mbap(bytes: &[u8]) -> bool {
    let (Some(0), Some(length)) = (word(bytes, 2), word(bytes, 4)) else { return false };
    let request = bytes.get(7..6 + usize::from(length));
    request.is_some_and(is_standard)
}

/// A port that is set to 8 data bits takes the parity of 7E1 for the eighth.
fn is_ascii(bytes: &[u8]) -> bool {
    let mut characters = bytes.iter().map(|byte| byte & 0x7F);
    characters.next() == Some(b':') && characters.take(8).filter(u8::is_ascii_hexdigit).count() == 8
}
