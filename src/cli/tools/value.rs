//! Numbers and text in registers. The standard knows only 16 bits, high byte first; the rest is each vendor's choice.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

use super::data_address::DataTable;
use crate::cli::Failure;
use crate::config::parse::{boolean, integer};
use crate::config::text::Printable;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ValueType {
    #[default]
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
    Text,
    #[value(skip)]
    Bit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum WordOrder {
    HighFirst,
    LowFirst,
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Registers")]
pub struct Encoding {
    /// What they hold; text is UTF-8, two bytes to a register [default: u16]
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    kind: Option<ValueType>,
    /// Which end of a value is in its first register [default: high-first]
    #[arg(long, value_name = "ORDER", ignore_case = true)]
    word_order: Option<WordOrder>,
    /// The two bytes of each register are the other way round
    #[arg(long)]
    swap_bytes: bool,
}

/// In JSON, a float that is not finite is `null`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Value {
    Integer(i128),
    Single(f32),
    Double(f64),
    Text(String),
}

impl Encoding {
    pub fn for_table(self, table: DataTable) -> Result<Self, Failure> {
        match table.holds_bits() {
            false => Ok(self),
            true if self.kind.is_some() || self.word_order.is_some() || self.swap_bytes => Err(Failure::Usage(
                format!("a {table} is one bit; --type, --word-order and --swap-bytes are for registers"),
            )),
            true => Ok(Self { kind: Some(ValueType::Bit), ..self }),
        }
    }

    pub fn kind(self) -> ValueType {
        self.kind.unwrap_or_default()
    }

    /// One value from its registers, or from one bit as 0 or 1.
    pub fn decode(self, registers: &[u16]) -> Value {
        let bytes: Vec<u8> = self.arrange(registers.to_vec()).into_iter().flat_map(u16::to_be_bytes).collect();
        let bits = bytes.iter().fold(0u64, |bits, byte| bits << 8 | u64::from(*byte));
        match self.kind() {
            ValueType::Bit | ValueType::U16 | ValueType::U32 | ValueType::U64 => Value::Integer(bits.into()),
            ValueType::I16 => Value::Integer((bits as i16).into()),
            ValueType::I32 => Value::Integer((bits as i32).into()),
            ValueType::I64 => Value::Integer((bits as i64).into()),
            ValueType::F32 => Value::Single(f32::from_bits(bits as u32)),
            ValueType::F64 => Value::Double(f64::from_bits(bits)),
            ValueType::Text => Value::Text(String::from_utf8_lossy(&bytes).trim_end_matches('\0').to_owned()),
        }
    }

    /// The registers of one value. Text is padded with zeros to `text_size` of them.
    pub fn encode(self, text: &str, text_size: Option<usize>) -> Result<Vec<u16>, String> {
        let kind = self.kind();
        let bytes = match kind {
            ValueType::Bit => {
                let is_on = boolean(text)
                    .map_err(|_| format!("{text:?} is not the state of a coil; give 1 or 0, or on or off"))?;
                vec![0, u8::from(is_on)]
            }
            ValueType::Text => padded(text, text_size)?,
            ValueType::F32 => float(text, kind, |number: f32| number.into())?.to_be_bytes().to_vec(),
            ValueType::F64 => float(text, kind, |number: f64| number)?.to_be_bytes().to_vec(),
            _ => whole(text, kind)?.to_be_bytes()[16 - 2 * kind.size()..].to_vec(),
        };
        Ok(self.arrange(bytes.chunks_exact(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect()))
    }

    /// Converts the device's order of words and bytes to big-endian. The same steps convert it back.
    fn arrange(self, mut registers: Vec<u16>) -> Vec<u16> {
        if self.word_order == Some(WordOrder::LowFirst) {
            registers.reverse();
        }
        registers.into_iter().map(|word| if self.swap_bytes { word.swap_bytes() } else { word }).collect()
    }
}

impl ValueType {
    /// The addresses that one value takes, or one step of `--count` for text.
    pub fn size(self) -> usize {
        match self {
            Self::Bit | Self::U16 | Self::I16 | Self::Text => 1,
            Self::U32 | Self::I32 | Self::F32 => 2,
            Self::U64 | Self::I64 | Self::F64 => 4,
        }
    }
}

impl fmt::Display for ValueType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => write!(f, "{number}"),
            // Debug turns to an exponent for the huge and tiny numbers that a wrong word order gives.
            Self::Single(number) => write!(f, "{number:?}"),
            Self::Double(number) => write!(f, "{number:?}"),
            Self::Text(text) => write!(f, "\"{}\"", Printable(text)),
        }
    }
}

/// Eight to a byte, the first in the lowest bit (Application 6.1).
pub fn pack_bits(bits: &[bool]) -> Vec<u8> {
    bits.chunks(8).map(|eight| (0..).zip(eight).map(|(bit_index, bit)| u8::from(*bit) << bit_index).sum()).collect()
}

fn whole(text: &str, kind: ValueType) -> Result<i128, String> {
    let span = 1i128 << (16 * kind.size());
    let least = if matches!(kind, ValueType::I16 | ValueType::I32 | ValueType::I64) { -span / 2 } else { 0 };
    let most = least + span - 1;
    integer(text).filter(|number| (least..=most).contains(number)).ok_or_else(|| {
        format!("{text:?} does not fit {kind}, a whole number from {least} to {most}; change it, or --type")
    })
}

/// A fraction is rounded to the nearest float, as it must be. A whole number has to come out exactly.
fn float<T: std::str::FromStr + Copy>(text: &str, kind: ValueType, widen: fn(T) -> f64) -> Result<T, String> {
    let number: T = text.parse().map_err(|_| format!("{text:?} is not a number such as 21.5 or -1e3"))?;
    let (stored, digits) = (widen(number), text.split(['e', 'E']).next().unwrap_or_default());
    let flaw = if !stored.is_finite() {
        "it is too large, or no number".to_owned()
    } else if stored == 0.0 && digits.contains(|digit| ('1'..='9').contains(&digit)) {
        "it would become 0".to_owned()
    } else if integer(text).is_some_and(|exact| exact != stored as i128) {
        format!("it would become {}", stored as i128)
    } else {
        return Ok(number);
    };
    Err(format!("{text:?} does not fit {kind}: {flaw}; change it, or --type"))
}

fn padded(text: &str, size: Option<usize>) -> Result<Vec<u8>, String> {
    let needed = text.len().div_ceil(2).max(1);
    match size.unwrap_or(needed) {
        size if size < needed => {
            Err(format!("{text:?} does not fit: it needs {needed} registers, and --count is {size}"))
        }
        size => Ok(text.bytes().chain(std::iter::repeat(0)).take(2 * size).collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoding(kind: ValueType) -> Encoding {
        Encoding { kind: Some(kind), word_order: None, swap_bytes: false }
    }

    #[test]
    fn each_type_has_its_known_registers_and_reads_back() {
        for (kind, text, registers) in [
            (ValueType::U16, "65535", &[0xFFFF][..]),
            (ValueType::I16, "-32768", &[0x8000]),
            (ValueType::U32, "305419896", &[0x1234, 0x5678]),
            (ValueType::I32, "-2", &[0xFFFF, 0xFFFE]),
            (ValueType::U64, "18446744073709551614", &[0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE]),
            (ValueType::I64, "-9223372036854775808", &[0x8000, 0, 0, 0]),
            (ValueType::F32, "123.456", &[0x42F6, 0xE979]),
            (ValueType::F64, "-0.1", &[0xBFB9, 0x9999, 0x9999, 0x999A]),
        ] {
            assert_eq!(encoding(kind).encode(text, None).unwrap(), registers, "{kind}");
            let value = encoding(kind).decode(registers);
            assert_eq!((value.to_string(), serde_json::to_string(&value).unwrap()), (text.into(), text.into()));
        }
    }

    #[test]
    fn words_and_bytes_can_each_be_the_other_way_round() {
        for (word_order, swap_bytes, registers) in [
            (WordOrder::LowFirst, false, [0x0708, 0x0506, 0x0304, 0x0102]),
            (WordOrder::HighFirst, true, [0x0201, 0x0403, 0x0605, 0x0807]),
            (WordOrder::LowFirst, true, [0x0807, 0x0605, 0x0403, 0x0201]),
        ] {
            let encoding = Encoding { word_order: Some(word_order), swap_bytes, ..encoding(ValueType::U64) };
            assert_eq!(encoding.encode("0x0102030405060708", None).unwrap(), registers);
            assert_eq!(encoding.decode(&registers), Value::Integer(0x0102_0304_0506_0708));
        }
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        for (kind, texts) in [
            (ValueType::U16, &["65536", "-1", "1.5", "1e3", "", "0x", "0x-0", "ten"][..]),
            (ValueType::I16, &["32768", "-32769", "0xFFFF"]),
            (ValueType::U32, &["4294967296"]),
            (ValueType::I64, &["9223372036854775808"]),
            (ValueType::U64, &["18446744073709551616"]),
            (ValueType::F32, &["1e39", "1e-50", "16777217", "nan", "inf", "21,5"]),
            (ValueType::F64, &["1e309", "1e-400", "9007199254740993"]),
            (ValueType::Bit, &["2", "open"]),
        ] {
            for text in texts {
                assert!(encoding(kind).encode(text, None).is_err(), "{text} as {kind}");
            }
        }
    }

    #[test]
    fn text_is_padded_never_cut_and_shown_harmlessly() {
        let text = encoding(ValueType::Text);
        assert_eq!(text.encode("abc", Some(3)).unwrap(), [0x6162, 0x6300, 0]);
        assert!(text.encode("abc", Some(1)).is_err());
        assert_eq!(text.decode(&[0x611B, 0x6300, 0]).to_string(), r#""a\u{1b}c""#);
    }
}
