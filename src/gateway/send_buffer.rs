//! The replies that a connection has not yet handed to the kernel.

use std::time::Instant;

use super::held_reply::HeldReply;
use super::ids::ConnectionId;
use super::io::{Io, StreamOutput};
use crate::engine::CloseReason;
use crate::protocol::{Frame, Framing};

/// It is bounded by the requests that a session holds, since none is taken while the client leaves replies unread.
#[derive(Debug)]
pub(super) struct SendBuffer {
    framing: Framing,
    bytes: Vec<u8>,
    is_blocked: bool,
    /// Unused with transaction ids.
    held: HeldReply,
}

impl SendBuffer {
    pub fn new(framing: Framing) -> Self {
        Self { framing, bytes: Vec::new(), is_blocked: false, held: HeldReply::default() }
    }

    /// Whether the client leaves its replies unread.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    pub fn awaits_last_look(&self) -> bool {
        self.held.waiting_since().is_some()
    }

    /// Without transaction ids, it is held until [`SendBuffer::release`].
    pub fn push(&mut self, now: Instant, reply: Frame) {
        if self.framing == Framing::Mbap {
            self.encode(&reply);
        } else {
            self.held.hold(now, reply);
        }
    }

    /// Returns whether a reply that is held answers this request. If not, that reply is dropped.
    pub fn answers(&mut self, now: Instant, request: &Frame) -> bool {
        self.framing != Framing::Mbap && self.held.answers(now, request)
    }

    pub fn note_noise(&mut self, raw: &[u8]) {
        self.held.note_noise(self.framing, raw);
    }

    pub fn release(&mut self) {
        if let Some(reply) = self.held.release() {
            self.encode(&reply);
        }
    }

    pub fn flush(&mut self, io: &mut dyn Io, connection: ConnectionId) -> Result<(), CloseReason> {
        if self.bytes.is_empty() && !self.is_blocked {
            return Ok(());
        }
        let written = io.write_connection(connection, &self.bytes);
        self.bytes.clear();
        self.is_blocked = written == StreamOutput::Blocked;
        if written == StreamOutput::Broken { Err(CloseReason::Error) } else { Ok(()) }
    }

    fn encode(&mut self, reply: &Frame) {
        self.framing.encode_into(reply.transaction, reply.address, &reply.pdu, &mut self.bytes);
    }
}
