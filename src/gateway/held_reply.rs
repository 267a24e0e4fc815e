//! The reply to a client without transaction ids, while the gateway looks whether it has begun another request.
//!
//! Such a client takes the next frame for the answer to its newest request. If that proves to be a repeat, the reply
//! answers it. If not, the reply is dropped.

use std::time::{Duration, Instant};

use crate::protocol::{Frame, Framing, is_glitch, pdu};

/// Older values are read again for a repeat.
const KEEP_READ: Duration = Duration::from_secs(1);
const KEEP_WRITE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct HeldReply {
    /// The client's newest request.
    request: Option<Frame>,
    /// With the time since which it is held.
    reply: Option<(Frame, Instant)>,
    /// Damaged bytes have come since the request, and may have been another.
    is_in_doubt: bool,
}

impl HeldReply {
    pub fn hold(&mut self, now: Instant, reply: Frame) {
        self.reply = Some((reply, now));
    }

    /// Returns whether the reply that is held answers `frame`, which then is not to be run.
    pub fn answers(&mut self, now: Instant, frame: &Frame) -> bool {
        let keep = if pdu::is_read(&frame.pdu) { KEEP_READ } else { KEEP_WRITE };
        let is_repeat = self.request.as_ref() == Some(frame);
        // Values that waited for a repeat that was not yet under way may be from before another client's write.
        let is_outdated = self.is_in_doubt && pdu::is_read(&frame.pdu);
        self.reply.take_if(|(_, since)| !is_repeat || is_outdated || now >= *since + keep);
        self.request = Some(frame.clone());
        self.is_in_doubt = false;
        self.reply.is_some()
    }

    /// If these bytes may have been a request, only a repeat now gets the reply.
    pub fn note_noise(&mut self, framing: Framing, raw: &[u8]) {
        self.is_in_doubt |= if framing == Framing::Ascii { raw.contains(&b':') } else { !is_glitch(raw) };
    }

    /// Since when a reply waits for the last look.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.reply.as_ref().filter(|_| !self.is_in_doubt).map(|(_, since)| *since)
    }

    /// The last look has found no new request.
    pub fn release(&mut self) -> Option<Frame> {
        self.reply.take_if(|_| !self.is_in_doubt).map(|(reply, _)| reply)
    }
}
