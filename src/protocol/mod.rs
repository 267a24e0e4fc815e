//! Modbus itself: PDUs, their length and match rules, and the three framings. No I/O and no clock.
//!
//! "Application" cites the Modbus Application Protocol Specification V1.1b3, and "Serial" the Modbus over
//! Serial Line Specification V1.02.

mod address;
pub mod checksum;
mod decoder;
mod frame;
pub mod function;
mod line;
pub mod matching;
pub mod pdu;
mod read_range;
mod recognition;

pub use address::{Address, Unit};
pub use decoder::{Awaited, Context, Decoded, FrameDecoder, Replies, ReplyTo, Requests, Sent, Side, is_glitch};
pub use frame::{Frame, Framing, Hex};
pub use function::Function;
pub use line::{CharFormat, LineSettings, Parity};
pub use pdu::size;
pub use read_range::{MOST_REGISTERS, ReadRange};
pub use recognition::OtherProtocol;
