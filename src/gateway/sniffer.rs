//! Tells what a client sends if that is no request in its listener's framing. It only reports, and decides nothing.

use std::time::{Duration, Instant};

use super::report::Unreadable;
use crate::protocol::{Framing, OtherProtocol, is_glitch};

/// A longer burst counts as several.
const LONGEST_BURST: usize = 256;
/// Once a client has sent a request, fewer bursts of noise in a row are a device server's heartbeat or a glitch.
const TOLERATED_NOISE: u32 = 3;

/// It takes the bytes that come with no `gap` between them as one burst, and reports each burst once.
#[derive(Debug)]
pub(super) struct Sniffer {
    framing: Framing,
    gap: Duration,
    burst: Vec<u8>,
    last_read: Option<Instant>,
    is_reported: bool,
    other: Option<OtherProtocol>,
    /// The noise since the client's last request. `None` before its first.
    noisy_bursts: Option<u32>,
}

impl Sniffer {
    pub fn new(framing: Framing, gap: Duration) -> Self {
        Self { framing, gap, burst: Vec::new(), last_read: None, is_reported: false, other: None, noisy_bursts: None }
    }

    /// Called before they are decoded. A client that is understood costs nothing.
    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) -> Option<Unreadable<'static>> {
        let is_apart = self.last_read.replace(now).is_none_or(|last| now >= last + self.gap);
        if is_apart || self.burst.len() >= LONGEST_BURST {
            self.burst.clear();
            self.is_reported = false;
        }
        if self.noisy_bursts == Some(0) {
            return None;
        }
        self.burst.extend(bytes.iter().take(LONGEST_BURST));
        let other = OtherProtocol::of(&self.burst, self.framing)?;
        self.other = Some(other);
        self.is_reported = true;
        self.burst.clear();
        Some(Unreadable::Other(other))
    }

    /// A frame has been decoded. Returns whether it is made of another protocol's bytes.
    pub fn handle_frame(&mut self) -> bool {
        // A request's checksum shows that the client has been put right. Modbus TCP has none.
        self.other.take_if(|_| self.framing != Framing::Mbap);
        if self.other.is_none() {
            (self.burst, self.noisy_bursts, self.is_reported) = (Vec::new(), Some(0), false);
        }
        self.other.is_some()
    }

    /// `is_fatal` says that the connection is closed for it.
    pub fn handle_noise<'a>(&mut self, raw: &'a [u8], is_fatal: bool) -> Option<Unreadable<'a>> {
        if is_glitch(raw) || std::mem::replace(&mut self.is_reported, true) {
            return None;
        }
        self.noisy_bursts = self.noisy_bursts.map(|count| count.saturating_add(1));
        (is_fatal || self.noisy_bursts.is_none_or(|count| count > TOLERATED_NOISE)).then_some(Unreadable::Garbage(raw))
    }
}
