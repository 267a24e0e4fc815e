//! The three framings, written from the standard.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Mbap,
    Rtu,
    Ascii,
}

impl Framing {
    pub const ALL: [Self; 3] = [Self::Mbap, Self::Rtu, Self::Ascii];
    pub const SERIAL: [Self; 2] = [Self::Rtu, Self::Ascii];

    /// The line of configuration that selects it.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Mbap => "framing = 'tcp'",
            Self::Rtu => "framing = 'rtu'",
            Self::Ascii => "framing = 'ascii'",
        }
    }

    /// Only MBAP carries the transaction id.
    pub fn encode(self, transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let body = [&[unit], pdu].concat();
        match self {
            Self::Mbap => [&transaction.to_be_bytes()[..], &[0, 0], &(body.len() as u16).to_be_bytes(), &body].concat(),
            Self::Rtu => [&body[..], &crc(&body).to_le_bytes()].concat(),
            Self::Ascii => {
                let lrc = body.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
                let digits: String = body.iter().chain([&lrc]).map(|byte| format!("{byte:02X}")).collect();
                format!(":{digits}\r\n").into_bytes()
            }
        }
    }

    /// The quirk of a slave that sends its serial frames as [`Framing::bend`] leaves them.
    pub fn quirk(self) -> &'static str {
        if self == Self::Ascii { "ascii-bracket" } else { "swapped-crc" }
    }

    pub fn bend(self, frame: &mut [u8]) {
        if self == Self::Ascii {
            frame[0] = b'>';
        } else {
            frame.swap(frame.len() - 2, frame.len() - 1);
        }
    }

    /// A serial frame whose checksum is wrong, and all else right.
    pub fn damaged(self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        let mut frame = self.encode(0, unit, pdu);
        let index = frame.len() - if self == Self::Ascii { 3 } else { 1 };
        frame[index] = if frame[index] == b'1' { b'2' } else { b'1' };
        frame
    }
}

fn crc(bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 1 == 1 { (crc >> 1) ^ 0xA001 } else { crc >> 1 };
    bytes.iter().fold(0xFFFF, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift))
}

/// Bytes from hexadecimal digits, between which there may be spaces.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text.chars().filter(|c| *c != ' ').map(|c| c.to_digit(16).unwrap()).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}
