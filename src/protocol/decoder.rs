//! Cuts received bytes into frames, damaged frames and noise, in any framing.

mod ascii;
mod mbap;
mod rtu;

use bytes::Bytes;

use super::address::Address;
use super::frame::{Frame, Framing};
use super::function::Function;
use super::pdu;
use super::size::{self, Size};

/// What the owner of a [`FrameDecoder`] knows about the frames that may come. RTU cannot be cut reliably without it.
pub trait Context {
    /// The open request to this address with this function, if there is one.
    fn awaited(&self, _address: Address, _function: Function) -> Option<Awaited<'_>> {
        None
    }

    /// The frame that the owner sent last, which an adapter may echo.
    fn sent(&self) -> Option<Sent<'_>> {
        None
    }

    /// Whether a frame that answers nothing is more likely a request than a reply.
    fn expects_requests(&self) -> bool {
        false
    }

    /// Whether an MBAP stream comes from a device, which may put stray bytes between its replies.
    fn searches_for_replies(&self) -> bool {
        false
    }

    /// Whether an open request has this transaction id, and its reply must have it too.
    fn is_open_id(&self, _transaction: u16) -> bool {
        false
    }

    /// Whether the MBAP header of this awaited reply may have a wrong length.
    fn has_wrong_length(&self, _address: Address, _function: Function) -> bool {
        false
    }

    /// Whether RTU replies from this address have their CRC high byte first.
    fn swaps_crc(&self, _address: Address) -> bool {
        false
    }

    /// Whether ASCII replies from this address may begin with `>`. With `None`, whether those of any address may.
    fn allows_bracket(&self, _address: Option<Address>) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Awaited<'a> {
    pub request: &'a [u8],
    pub lenient: bool,
}

impl Awaited<'_> {
    /// The size of the reply that begins with `start`, if the request or those bytes tell it.
    fn reply_size(self, start: &[u8]) -> Option<usize> {
        let is_exception = start.first().is_some_and(|code| code & pdu::EXCEPTION_FLAG != 0);
        let implied = size::implied_by(self.request).filter(|_| !is_exception && !self.lenient);
        let claimed = match size::of_reply(start) {
            Size::Exact(2) if self.lenient && pdu::is_read(start) => Some(pdu::LONGEST_REPLY),
            Size::Exact(size) => Some(size),
            Size::NeedMore | Size::Open => None,
        };
        implied.or(claimed).map(|size| size.min(pdu::LONGEST_REPLY))
    }
}

#[derive(Clone, Copy)]
pub struct Sent<'a> {
    pub raw: &'a [u8],
    /// The adapter is known to echo, and has not yet.
    pub echo_due: bool,
}

/// The context of a slave or a listener: whatever comes is a request.
pub struct Requests;

impl Context for Requests {
    fn expects_requests(&self) -> bool {
        true
    }
}

/// The context of a master with no open request.
pub struct Replies;

impl Context for Replies {}

/// The context of a master with one open request.
pub struct ReplyTo<'a> {
    pub address: Address,
    pub awaited: Awaited<'a>,
}

impl Context for ReplyTo<'_> {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        (address == self.address && function == pdu::function(self.awaited.request)).then_some(self.awaited)
    }
}

/// Which length rule a frame fits. One that fits both has the side that its context expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Request,
    Reply,
}

/// Every received byte ends up in exactly one item.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decoded {
    Frame {
        frame: Frame,
        raw: Bytes,
        side: Side,
    },
    /// The address, function and length of an awaited reply, with a wrong checksum.
    Damaged {
        address: Address,
        function: Function,
        raw: Bytes,
    },
    Noise {
        raw: Bytes,
        /// The address and function of an awaited reply that may be in here, damaged, with no certain end.
        suspect: Option<(Address, Function)>,
    },
    /// An MBAP header with an impossible length. Nothing tells where the stream's next frame begins.
    OutOfStep(Bytes),
}

impl Decoded {
    pub(super) fn noise(raw: &[u8]) -> Self {
        Self::Noise { raw: Bytes::copy_from_slice(raw), suspect: None }
    }

    pub fn raw(&self) -> &Bytes {
        match self {
            Self::Frame { raw, .. } | Self::Damaged { raw, .. } | Self::Noise { raw, .. } | Self::OutOfStep(raw) => raw,
        }
    }
}

/// Once [`FrameDecoder::next`] has returned `None`, it holds no more than the framing's longest frame.
#[derive(Debug)]
pub struct FrameDecoder {
    framing: Framing,
    buffer: Vec<u8>,
    rtu: rtu::RtuDecoder,
}

impl FrameDecoder {
    pub fn new(framing: Framing) -> Self {
        Self { framing, buffer: Vec::new(), rtu: rtu::RtuDecoder::default() }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next item, or `None` if more bytes are needed to tell. `ended` says that the line has fallen silent or
    /// the datagram is over: then everything held is given out.
    pub fn next(&mut self, context: &impl Context, ended: bool) -> Option<Decoded> {
        if self.buffer.is_empty() {
            return None;
        }
        let item = match self.framing {
            Framing::Mbap if context.searches_for_replies() => mbap::search(&self.buffer, context, ended),
            Framing::Mbap => mbap::decode(&self.buffer, context, ended),
            Framing::Rtu => self.rtu.decode(&self.buffer, context, ended),
            Framing::Ascii => ascii::decode(&self.buffer, context, ended),
        }?;
        self.buffer.drain(..item.raw().len());
        Some(item)
    }

    /// The bytes that are in no item yet.
    pub fn held(&self) -> &[u8] {
        &self.buffer
    }

    /// Whether somebody may be in the middle of a frame. A driver that lets go of an unbiased line leaves 00 or FF.
    pub fn is_mid_frame(&self) -> bool {
        self.buffer.iter().any(|byte| !matches!(byte, 0x00 | 0xFF))
    }

    /// How many bytes the echo or an awaited reply still lacks, if one has begun in what is held.
    pub fn bytes_awaited(&self, context: &impl Context) -> usize {
        if self.buffer.is_empty() {
            return 0;
        }
        let echo = context.sent().and_then(|sent| sent.raw.strip_prefix(&self.buffer[..])).map_or(0, <[u8]>::len);
        let reply = match self.framing {
            Framing::Mbap => None,
            Framing::Rtu => (0..self.buffer.len()).find_map(|start| rtu::bytes_awaited(&self.buffer[start..], context)),
            Framing::Ascii => ascii::bytes_awaited(&self.buffer, context),
        };
        echo.max(reply.unwrap_or(0))
    }

    /// Whether a reply of this address and function may begin in the first `within` bytes held. `None` stands for
    /// any slave's address.
    pub fn may_hold_reply(&self, address: impl Into<Option<Address>>, function: Function, within: usize) -> bool {
        let (address, held) = (address.into(), self.buffer.len().min(within));
        match self.framing {
            Framing::Mbap => held > 0,
            Framing::Rtu => self.rtu_starts(address, function, within).next().is_some(),
            Framing::Ascii => held > 0 && may_begin(&ascii::decode_start(&self.buffer[1..]), address, function),
        }
    }

    /// Whether each such reply has had its whole length, and further bytes after it.
    pub fn is_past_reply(&self, address: Option<Address>, function: Function, within: usize) -> bool {
        let is_past = |start: &[u8]| match size::of_reply(&start[1..]) {
            Size::Exact(size) => self.framing.frame_size(size) < start.len(),
            Size::NeedMore | Size::Open => false,
        };
        self.framing == Framing::Rtu && self.rtu_starts(address, function, within).all(is_past)
    }

    fn rtu_starts(&self, address: Option<Address>, function: Function, within: usize) -> impl Iterator<Item = &[u8]> {
        let starts = (0..self.buffer.len().min(within)).map(|start| &self.buffer[start..]);
        starts.filter(move |start| may_begin(start, address, function))
    }
}

/// Whether these bytes are what a driver leaves as it lets go of an unbiased line.
pub fn is_glitch(bytes: &[u8]) -> bool {
    matches!(bytes, [0x00 | 0xFF] | [0x00 | 0xFF, 0x00 | 0xFF])
}

fn may_begin(bytes: &[u8], address: Option<Address>, function: Function) -> bool {
    let is_sender = |first: Address| address.map_or(first != Address::BROADCAST, |address| first == address);
    bytes.first().is_none_or(|first| is_sender(Address(*first)))
        && bytes.get(1).is_none_or(|second| pdu::function(&[*second]) == function)
}
