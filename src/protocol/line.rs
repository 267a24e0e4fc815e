//! A serial line's settings, and the times that follow from them (Serial 2.5.1.1).

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

/// Data bits, parity and stop bits, written as `8E1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CharFormat {
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl CharFormat {
    pub const RTU: Self = Self { data_bits: 8, parity: Parity::Even, stop_bits: 1 };
    pub const ASCII: Self = Self { data_bits: 7, ..Self::RTU };
    /// 8N1, which every port takes.
    pub const PLAIN: Self = Self { parity: Parity::None, ..Self::RTU };

    fn bits(self) -> u64 {
        u64::from(1 + self.data_bits + u8::from(self.parity != Parity::None) + self.stop_bits)
    }
}

impl FromStr for CharFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parity = |letter| match letter {
            b'N' => Parity::None,
            b'E' => Parity::Even,
            _ => Parity::Odd,
        };
        let mut letters = text.trim().to_ascii_uppercase().replace(['-', ',', '/', ' '], "").into_bytes();
        if let [data @ (b'7' | b'8'), letter @ (b'N' | b'E' | b'O'), stop @ (b'1' | b'2')] = *letters {
            return Ok(Self { data_bits: data - b'0', parity: parity(letter), stop_bits: stop - b'0' });
        }
        letters.sort_unstable();
        match *letters {
            [stop @ (b'1' | b'2'), data @ (b'7' | b'8'), letter @ (b'N' | b'E' | b'O')] => {
                let meant = String::from_iter([data, letter, stop].map(char::from));
                Err(format!("{text:?} is in another order; write \"{meant}\": data bits, parity, stop bits"))
            }
            _ => Err(format!(
                "{text:?} is not a character format; give data bits (7 or 8), parity (N, E or O) and stop bits \
                 (1 or 2), such as \"8E1\""
            )),
        }
    }
}

impl fmt::Display for CharFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{}{parity}{}", self.data_bits, self.stop_bits)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineSettings {
    pub baud: u32,
    pub format: CharFormat,
}

impl LineSettings {
    /// The standard's default (Serial 3.2).
    pub const DEFAULT: Self = Self { baud: 19200, format: CharFormat::RTU };

    /// How long this many characters take on the wire.
    pub fn duration(self, characters: usize) -> Duration {
        self.half_bits(2 * characters as u64 * self.format.bits())
    }

    /// The silence between frames.
    pub fn t35(self) -> Duration {
        self.silence(7, Duration::from_micros(1750))
    }

    /// The longest gap that the standard allows within an RTU frame.
    pub fn t15(self) -> Duration {
        self.silence(3, Duration::from_micros(750))
    }

    /// The longest gap that a UART's FIFO and a USB adapter's batching put into a frame that has none on the wire.
    pub fn delivery_gap(self) -> Duration {
        Duration::from_millis(50) + self.duration(16)
    }

    /// The standard's character has 11 bits, and many slaves time their silences by that even at 8N1.
    fn silence(self, half_characters: u64, above_19200: Duration) -> Duration {
        if self.baud > 19200 { above_19200 } else { self.half_bits(half_characters * self.format.bits().max(11)) }
    }

    fn half_bits(self, count: u64) -> Duration {
        Duration::from_nanos((count * 500_000_000).div_ceil(u64::from(self.baud.max(1))))
    }
}

impl fmt::Display for LineSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.baud, self.format)
    }
}
