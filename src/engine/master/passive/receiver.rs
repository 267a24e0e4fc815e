//! The bytes of a line that is only listened to, each with the time at which it came, until they can be told apart.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::awaited::Awaited;
use super::item::{Item, Reading, readings_of};
use super::rtu::Cutter;
use crate::engine::settings::{BusSettings, CharTimeout};
use crate::protocol::{Address, Context, Decoded, FrameDecoder, Framing, LineSettings};

/// Bytes, and when they were on the wire as far as can be told.
#[derive(Debug)]
pub(super) struct Timed {
    pub raw: Bytes,
    pub began: Instant,
    pub ended: Instant,
}

/// Once [`Receiver::next`] has given [`Item::Pending`], it holds no more than two of the longest frames.
#[derive(Debug)]
pub(super) struct Receiver {
    framing: Framing,
    bytes: Vec<u8>,
    /// When each byte ended. Those of one read are taken to have come at the line's pace, the last at the read.
    times: Vec<Instant>,
    last_read: Instant,
    /// How many bytes the frame that has begun still lacks.
    lacking: usize,
}

struct Brackets<'a>(&'a BusSettings);

impl Context for Brackets<'_> {
    fn allows_bracket(&self, _address: Option<Address>) -> bool {
        self.0.slaves.values().chain([&self.0.defaults]).any(|slave| slave.quirks.ascii_bracket)
    }
}

impl Receiver {
    pub fn new(now: Instant, framing: Framing) -> Self {
        Self { framing, bytes: Vec::new(), times: Vec::new(), last_read: now, lacking: 0 }
    }

    pub fn push(&mut self, now: Instant, line: LineSettings, bytes: &[u8]) {
        let since_last = now.saturating_duration_since(self.last_read);
        self.times.extend((0..bytes.len()).rev().map(|behind| now - line.duration(behind).min(since_last)));
        self.bytes.extend_from_slice(bytes);
        self.last_read = now;
    }

    /// Its bytes stay until [`Receiver::take`]. With `ended`, no more will come of what is held.
    pub fn next(&mut self, settings: &BusSettings, awaited: &Awaited, ended: bool) -> Item {
        self.lacking = 0;
        if self.bytes.is_empty() {
            Item::Pending { may_write: None }
        } else if self.framing == Framing::Ascii {
            self.next_ascii(settings, ended)
        } else {
            let (item, lacking) = Cutter { settings, awaited, bytes: &self.bytes, times: &self.times }.cut(ended);
            self.lacking = lacking;
            item
        }
    }

    pub fn held(&self) -> &[u8] {
        &self.bytes
    }

    pub fn first_arrival(&self) -> Option<Instant> {
        self.times.first().copied()
    }

    /// Removes the first `length` bytes, of which there is at least one.
    pub fn take(&mut self, line: LineSettings, length: usize) -> Timed {
        let (first, ended) = (self.times[0], self.times[length - 1]);
        self.times.drain(..length);
        let raw = self.bytes.drain(..length).collect();
        Timed { raw, began: first.checked_sub(line.duration(1)).unwrap_or(first), ended }
    }

    /// When what is held counts as ended, unless more comes. A UART may hand over nothing more until the frame's end.
    pub fn silent_at(&self, settings: &BusSettings, awaited: &Awaited) -> Option<Instant> {
        let slave = awaited.open().map_or(&settings.defaults, |open| settings.slave(open.asked.address));
        let line = settings.defaults.line;
        let rest =
            if slave.char_timeout == CharTimeout::Default { line.duration(self.lacking) } else { Duration::ZERO };
        (!self.bytes.is_empty()).then(|| self.last_read + slave.char_timeout.on(self.framing, line) + rest)
    }

    fn next_ascii(&self, settings: &BusSettings, ended: bool) -> Item {
        let mut decoder = FrameDecoder::new(Framing::Ascii);
        decoder.push(&self.bytes);
        match decoder.next(&Brackets(settings), ended) {
            None => Item::Pending { may_write: None },
            Some(Decoded::Frame { frame, raw, .. }) => Item::Frame(readings_of(Reading { frame, length: raw.len() })),
            Some(other) => Item::Unreadable(other.raw().len()),
        }
    }
}
