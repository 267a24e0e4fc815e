//! The ways in which a device may depart from the standard, and still be understood.

use std::fmt;

use crate::protocol::Framing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    AnyTransactionId,
    AnyAddress,
    WrongLength,
    SwappedCrc,
    AsciiBracket,
}

/// The quirks of one slave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quirks {
    /// It answers Modbus TCP with a constant or wrong transaction id.
    pub any_transaction_id: bool,
    /// It answers from another address or unit id, so it may be any slave of the bus.
    pub any_address: bool,
    /// It puts a wrong length in the MBAP header.
    pub wrong_length: bool,
    /// It sends its CRC high byte first.
    pub swapped_crc: bool,
    /// It begins its ASCII replies with `>`.
    pub ascii_bracket: bool,
}

impl Quirk {
    pub const ALL: [Self; 5] =
        [Self::AnyTransactionId, Self::AnyAddress, Self::WrongLength, Self::SwappedCrc, Self::AsciiBracket];

    /// The word for it in a configuration.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::AnyTransactionId => "any-transaction-id",
            Self::AnyAddress => "any-address",
            Self::WrongLength => "wrong-length",
            Self::SwappedCrc => "swapped-crc",
            Self::AsciiBracket => "ascii-bracket",
        }
    }

    /// The one framing that it can occur in. `None` if it can in all.
    pub fn framing(self) -> Option<Framing> {
        match self {
            Self::AnyTransactionId | Self::WrongLength => Some(Framing::Mbap),
            Self::AnyAddress => None,
            Self::SwappedCrc => Some(Framing::Rtu),
            Self::AsciiBracket => Some(Framing::Ascii),
        }
    }
}

impl Quirks {
    pub fn has(self, quirk: Quirk) -> bool {
        match quirk {
            Quirk::AnyTransactionId => self.any_transaction_id,
            Quirk::AnyAddress => self.any_address,
            Quirk::WrongLength => self.wrong_length,
            Quirk::SwappedCrc => self.swapped_crc,
            Quirk::AsciiBracket => self.ascii_bracket,
        }
    }
}

impl FromIterator<Quirk> for Quirks {
    fn from_iter<T: IntoIterator<Item = Quirk>>(quirks: T) -> Self {
        let listed: Vec<Quirk> = quirks.into_iter().collect();
        Self {
            any_transaction_id: listed.contains(&Quirk::AnyTransactionId),
            any_address: listed.contains(&Quirk::AnyAddress),
            wrong_length: listed.contains(&Quirk::WrongLength),
            swapped_crc: listed.contains(&Quirk::SwappedCrc),
            ascii_bracket: listed.contains(&Quirk::AsciiBracket),
        }
    }
}

/// As in `any-address, swapped-crc`, or `none`.
impl fmt::Display for Quirks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words: Vec<_> = Quirk::ALL.into_iter().filter(|quirk| self.has(*quirk)).map(Quirk::keyword).collect();
        if words.is_empty() { f.write_str("none") } else { f.write_str(&words.join(", ")) }
    }
}
