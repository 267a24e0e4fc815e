//! The echo probe: a request that changes nothing and that no reply can equal, sent before a write that one can.

use bytes::Bytes;

use crate::protocol::function::code::*;
use crate::protocol::{matching, pdu};

/// In bytes: the longest probe in ASCII, with room for stray bytes before it.
const MOST_RECORDED: usize = 48;

/// Whether the reply to this request could be a copy of it, and so be confused with its echo.
pub fn may_equal_its_reply(request: &[u8], lenient: bool) -> bool {
    matching::answers(request, request, lenient && !pdu::is_read(request))
}

/// A read of what `write` is about to write, or else FC17.
pub fn probe_before(write: &[u8], may_read: impl Fn(&[u8]) -> bool) -> Bytes {
    let read = read_of(write).filter(|read| may_read(read) && !may_equal_its_reply(read, false));
    read.map_or(Bytes::from_static(&[REPORT_SERVER_ID]), Bytes::from)
}

fn read_of(write: &[u8]) -> Option<Vec<u8>> {
    let word = |offset| pdu::word(write, offset);
    let (function, start, quantity) = match *write.first()? {
        WRITE_SINGLE_COIL => (READ_COILS, word(1)?, 1),
        WRITE_MULTIPLE_COILS => (READ_COILS, word(1)?, word(3)?),
        WRITE_SINGLE_REGISTER | MASK_WRITE_REGISTER => (READ_HOLDING_REGISTERS, word(1)?, 1),
        WRITE_MULTIPLE_REGISTERS => (READ_HOLDING_REGISTERS, word(1)?, word(3)?),
        READ_WRITE_MULTIPLE_REGISTERS => (READ_HOLDING_REGISTERS, word(5)?, word(7)?),
        _ => return None,
    };
    Some([&[function][..], &start.to_be_bytes(), &quantity.to_be_bytes()].concat())
}

/// The first bytes that were heard after a probe.
#[derive(Debug, Default)]
pub struct Recording(Vec<u8>);

impl Recording {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0.extend(bytes.iter().take(MOST_RECORDED - self.0.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether nothing came before this frame, but for the 00 or FF of a driver that lets go of an unbiased line.
    pub fn begins_with(&self, frame: &[u8]) -> bool {
        let glitches = self.0.iter().take(2).take_while(|byte| matches!(byte, 0x00 | 0xFF)).count();
        (0..=glitches).any(|skipped| self.0[skipped..].iter().zip(frame).all(|(heard, byte)| heard == byte))
    }

    /// Whether three quarters of the `probe`'s bytes came back in their places, as in an echo that was damaged.
    pub fn resembles(&self, probe: &[u8]) -> bool {
        let matches = |start: usize| self.0[start..].iter().zip(probe).filter(|(heard, sent)| heard == sent).count();
        (0..self.0.len()).any(|start| 4 * matches(start) >= 3 * probe.len())
    }
}
