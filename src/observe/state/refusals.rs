//! What a listener has turned away, by host and cause.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::hosts::Host;
use super::tally::WINDOW_SPAN;
use crate::protocol::{OtherProtocol, Unit};

/// For one listener. A further entry takes the place of the one that was counted longest ago.
const MAX_ENTRIES: usize = 128;
/// Failures that are no further apart still add up, so that a client that seldom asks is judged too.
pub(super) const MEMORY: Duration = Duration::from_secs(3600);

/// A cause, with what is known of its last case.
#[derive(Clone, Debug)]
pub enum Refusal {
    NotAllowed,
    Full,
    /// Its connection was closed for a newcomer.
    Evicted,
    Handshake(Arc<str>),
    OtherProtocol(OtherProtocol),
    /// With the first bytes.
    Garbage(Bytes),
    Denied(RefusedRequest),
    Invalid(RefusedRequest),
    /// A datagram was dropped, since its source had too many requests open.
    Overrun,
}

#[derive(Clone, Debug)]
pub struct RefusedRequest {
    pub unit: Unit,
    pub pdu: Bytes,
    /// From the client's certificate.
    pub role: Option<String>,
}

#[derive(Clone)]
pub struct Refused {
    pub host: Host,
    pub last: Refusal,
    pub count: u64,
    at: Instant,
}

/// By host and [`Refusal::rank`].
#[derive(Clone, Default)]
pub struct Refusals(BTreeMap<(Host, u8), Refused>);

impl Refusal {
    fn rank(&self) -> u8 {
        match self {
            Self::NotAllowed => 0,
            Self::Full => 1,
            Self::Evicted => 2,
            Self::Handshake(_) => 3,
            Self::OtherProtocol(_) => 4,
            Self::Garbage(_) => 5,
            Self::Denied(_) => 6,
            Self::Invalid(_) => 7,
            Self::Overrun => 8,
        }
    }

    /// What also happens now and then to a client that works is soon forgotten.
    fn memory(&self) -> Duration {
        if matches!(self, Self::Evicted | Self::Garbage(_) | Self::Overrun) { WINDOW_SPAN } else { MEMORY }
    }
}

impl Refusals {
    pub fn count(&mut self, now: Instant, host: Host, refusal: Refusal) {
        let key = (host, refusal.rank());
        let earlier = self.0.remove(&key).filter(|earlier| now < earlier.at + refusal.memory());
        if self.0.len() >= MAX_ENTRIES
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, entry)| entry.at)
        {
            self.0.remove(&oldest);
        }
        let count = earlier.map_or(0, |earlier| earlier.count) + 1;
        self.0.insert(key, Refused { host, last: refusal, count, at: now });
    }

    /// Those whose last case is within the window.
    pub fn recent(&self, now: Instant) -> impl Iterator<Item = &Refused> {
        self.0.values().filter(move |entry| now < entry.at + WINDOW_SPAN)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn forget(&mut self, applies: impl Fn(&Refusal) -> bool) {
        self.0.retain(|_, entry| !applies(&entry.last));
    }
}
