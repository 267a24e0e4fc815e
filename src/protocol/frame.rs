//! A frame, and how each framing writes it.

use std::fmt;

use bytes::Bytes;

use super::checksum::{crc16, lrc};
use super::function::Function;
use super::line::CharFormat;
use super::pdu::LONGEST_REPLY;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Modbus TCP's header, which has a transaction id and a length.
    Mbap,
    Rtu,
    Ascii,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// 0 in the framings that have none.
    pub transaction: u16,
    /// The byte on the wire: a unit id on the client's side, a slave's address on a bus.
    pub address: u8,
    /// Never empty in a frame that was decoded.
    pub pdu: Bytes,
}

impl Frame {
    pub fn function(&self) -> Function {
        super::pdu::function(&self.pdu)
    }
}

impl Framing {
    /// The word for it in a configuration.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Mbap => "tcp",
            Self::Rtu => "rtu",
            Self::Ascii => "ascii",
        }
    }

    /// The standard's default (Serial 2.5.1, 2.5.2).
    pub fn usual_format(self) -> CharFormat {
        if self == Self::Ascii { CharFormat::ASCII } else { CharFormat::RTU }
    }

    /// The characters that a PDU of this size takes on the wire.
    pub fn frame_size(self, pdu_size: usize) -> usize {
        match self {
            Self::Mbap => 7 + pdu_size,
            Self::Rtu => 1 + pdu_size + 2,
            Self::Ascii => 1 + 2 * (1 + pdu_size + 1) + 2,
        }
    }

    pub fn longest_frame(self) -> usize {
        self.frame_size(LONGEST_REPLY)
    }

    /// Appends one frame to `out`.
    pub fn encode_into(self, transaction: u16, address: u8, pdu: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.reserve(self.frame_size(pdu.len()));
        match self {
            Self::Mbap => {
                out.extend(transaction.to_be_bytes());
                out.extend([0, 0]);
                out.extend((pdu.len() as u16 + 1).to_be_bytes());
                out.push(address);
                out.extend(pdu);
            }
            Self::Rtu => {
                out.push(address);
                out.extend(pdu);
                out.extend(crc16(&out[start..]).to_le_bytes());
            }
            Self::Ascii => {
                const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
                out.push(b':');
                for byte in [&[address], pdu, &[lrc(pdu).wrapping_sub(address)]].into_iter().flatten() {
                    out.extend([DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
                }
                out.extend(b"\r\n");
            }
        }
    }

    pub fn encode(self, transaction: u16, address: u8, pdu: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode_into(transaction, address, pdu, &mut out);
        out
    }
}

/// Shows bytes as `01 03 0a`.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            let separator = if index == 0 { "" } else { " " };
            write!(f, "{separator}{byte:02x}")?;
        }
        Ok(())
    }
}
