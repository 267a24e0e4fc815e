//! Looks for the reply in the bytes that a failed attempt brought back, bent by a quirk or in another framing.

use crate::engine::{Attachment, BusSettings, Quirk, Quirks};
use crate::protocol::checksum::{crc16, lrc};
use crate::protocol::size::{self, Size};
use crate::protocol::{Address, Framing, matching, pdu};

/// Two of the longest ASCII frames.
const MOST_BYTES: usize = 1050;

/// What would have made an attempt succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NearMiss {
    /// All the `quirks` that the slave needs. Its reply came `from` this address.
    Quirks {
        quirks: Quirks,
        from: Address,
    },
    Framing(Framing),
}

/// The bytes that were heard lately and answered nothing.
#[derive(Clone, Default)]
pub struct StrayBytes(Vec<u8>);

/// An attempt that has had no reply.
pub struct Unanswered<'a> {
    pub address: Address,
    /// On Modbus TCP.
    pub transaction: u16,
    pub request: &'a [u8],
    pub settings: &'a BusSettings,
}

/// A reply that fits the request, and how it departs from the standard.
struct Bent {
    from: Address,
    quirks: Quirks,
}

impl StrayBytes {
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn add(&mut self, bytes: &[u8]) {
        if self.0.len() + bytes.len() > MOST_BYTES {
            self.0.clear();
        }
        self.0.extend_from_slice(&bytes[..bytes.len().min(MOST_BYTES)]);
    }

    pub fn explain(&self, attempt: &Unanswered<'_>) -> Option<NearMiss> {
        if attempt.has_come_back_in(&self.0) {
            return Some(NearMiss::Framing(Framing::Rtu));
        }
        let Some(Bent { from, quirks }) = self.find(attempt.settings.framing, attempt) else {
            return self.other_framing(attempt).map(NearMiss::Framing);
        };
        let set = attempt.settings.slave(attempt.address).quirks;
        // Only `swapped-crc` refuses what the standard allows.
        let is_needed = |quirk: &Quirk| quirks.has(*quirk) || (set.has(*quirk) && *quirk != Quirk::SwappedCrc);
        let quirks: Quirks = Quirk::ALL.into_iter().filter(is_needed).collect();
        (quirks != set).then_some(NearMiss::Quirks { quirks, from })
    }

    fn other_framing(&self, attempt: &Unanswered<'_>) -> Option<Framing> {
        let BusSettings { framing: own, attachment, .. } = *attempt.settings;
        // A Modbus TCP device takes a serial request for the start of a header, so its reply fits nothing.
        let is_mbap =
            matches!(self.0[..], [_, _, 0, 0, 0, length @ 3..=u8::MAX, ..] if self.0.len() == 6 + usize::from(length));
        let mut serial = [Framing::Rtu, Framing::Ascii].into_iter().filter(|framing| *framing != own);
        serial
            .find(|framing| self.find(*framing, attempt).is_some())
            .or((is_mbap && own != Framing::Mbap && attachment == Attachment::Network).then_some(Framing::Mbap))
    }

    /// The reply that is bent the least.
    fn find(&self, framing: Framing, attempt: &Unanswered<'_>) -> Option<Bent> {
        let replies = (0..self.0.len()).filter_map(|start| match framing {
            Framing::Mbap => attempt.mbap_reply(&self.0[start..]),
            Framing::Rtu => attempt.rtu_reply(&self.0[start..]),
            Framing::Ascii => attempt.ascii_reply(&self.0[start..]),
        });
        replies.min_by_key(|reply| Quirk::ALL.into_iter().filter(|quirk| reply.quirks.has(*quirk)).count())
    }
}

impl Unanswered<'_> {
    /// Whether a Modbus TCP request was echoed, as by the serial line behind a device server.
    fn has_come_back_in(&self, bytes: &[u8]) -> bool {
        self.settings.framing == Framing::Mbap
            && bytes == Framing::Mbap.encode(self.transaction, self.address.0, self.request)
    }

    /// The reply at the start of `bytes`, cut by its function's length rule.
    fn reply_in<'b>(&self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        let Size::Exact(size) = size::of_reply(bytes) else { return None };
        bytes.get(..size).filter(|reply| matching::answers(self.request, reply, self.is_lenient()))
    }

    fn is_lenient(&self) -> bool {
        self.settings.slave(self.address).lenient
    }

    fn sent_by(&self, from: u8, quirks: Quirks) -> Option<Bent> {
        let from = Address(from);
        let is_possible = from != Address::BROADCAST || self.settings.framing == Framing::Mbap;
        is_possible.then_some(Bent { from, quirks: Quirks { any_address: from != self.address, ..quirks } })
    }

    fn mbap_reply(&self, bytes: &[u8]) -> Option<Bent> {
        let [_, _, 0, 0, _, _, from, ref rest @ ..] = *bytes else { return None };
        let Some(reply) = self.reply_in(rest) else { return self.unfinished_mbap_reply(bytes) };
        let has_right_length = usize::from(pdu::word(bytes, 4)?) == 1 + reply.len();
        let quirks = Quirks {
            any_transaction_id: pdu::word(bytes, 0)? != self.transaction,
            wrong_length: !has_right_length && pdu::exception_code(reply).is_none(),
            ..Quirks::default()
        };
        self.sent_by(from, quirks)
    }

    /// A header with an impossible length is skipped, and the reply's last bytes are then held as the start of another.
    fn unfinished_mbap_reply(&self, bytes: &[u8]) -> Option<Bent> {
        let size = size::implied_by(self.request).filter(|size| *size <= pdu::LONGEST)?;
        let right = Framing::Mbap.encode(self.transaction, self.address.0, &vec![0; size]);
        let header = Framing::Mbap.frame_size(0);
        let is_nearly_whole = bytes.len() < right.len() && right.len() - bytes.len() <= header;
        let has_only_wrong_length = bytes[..4] == right[..4] && bytes[4..6] != right[4..6] && bytes[6] == right[6];
        (is_nearly_whole && has_only_wrong_length && bytes.get(header) == self.request.first())
            .then_some(Bent { from: self.address, quirks: Quirks { wrong_length: true, ..Quirks::default() } })
    }

    fn rtu_reply(&self, bytes: &[u8]) -> Option<Bent> {
        let (from, rest) = bytes.split_first()?;
        let end = 1 + self.reply_in(rest)?.len();
        let (sent, right) = (pdu::word(bytes, end)?, crc16(&bytes[..end]));
        let swapped_crc = match (sent == right, sent == right.swap_bytes()) {
            (false, false) => return None,
            (true, true) => self.settings.slave(self.address).quirks.swapped_crc,
            (is_swapped, _) => is_swapped,
        };
        self.sent_by(*from, Quirks { swapped_crc, ..Quirks::default() })
    }

    fn ascii_reply(&self, bytes: &[u8]) -> Option<Bent> {
        let [start @ (b':' | b'>'), ref digits @ ..] = *bytes else { return None };
        let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let body: Vec<u8> = digits.chunks_exact(2).map_while(byte).collect();
        let [from, ref reply @ .., _] = body[..] else { return None };
        (lrc(&body) == 0 && matching::answers(self.request, reply, self.is_lenient())).then_some(())?;
        self.sent_by(from, Quirks { ascii_bracket: start == b'>', ..Quirks::default() })
    }
}
