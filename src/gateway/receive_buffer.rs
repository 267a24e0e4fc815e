//! The bytes that a connection has read and not yet dealt with, and when they came.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::protocol::checksum::crc16;
use crate::protocol::{Decoded, FrameDecoder, Framing, Requests, is_glitch};

/// Reading goes on up to this while the requests have to wait, so that their deadlines run from when they came.
pub const CAPACITY: usize = 4096;
/// Any further read counts as part of the one before it.
const MOST_READS: usize = 64;
/// The silence that ends an RTU request with no length rule, whose CRC is right.
const SILENCE_AFTER_FRAME: Duration = Duration::from_millis(50);
/// The silence after which part of an RTU request is dropped.
const SILENCE_AFTER_PART: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct ReceiveBuffer {
    framing: Framing,
    decoder: FrameDecoder,
    /// For each read that the decoder holds bytes of: how many, and when they came.
    reads: VecDeque<(usize, Instant)>,
    last_read: Instant,
    last_request: Instant,
    /// What is held is no whole item.
    needs_bytes: bool,
}

impl ReceiveBuffer {
    pub fn new(now: Instant, framing: Framing) -> Self {
        let (decoder, reads) = (FrameDecoder::new(framing), VecDeque::new());
        Self { framing, decoder, reads, last_read: now, last_request: now, needs_bytes: true }
    }

    pub fn has_room(&self) -> bool {
        self.decoder.held().len() < CAPACITY
    }

    pub fn is_empty(&self) -> bool {
        self.decoder.held().is_empty()
    }

    /// `arrived` is the earliest that they can have come.
    pub fn push(&mut self, now: Instant, arrived: Instant, bytes: &[u8]) {
        self.decoder.push(bytes);
        let is_full = self.reads.len() >= MOST_READS;
        match self.reads.back_mut() {
            Some((count, _)) if is_full => *count += bytes.len(),
            _ => self.reads.push_back((bytes.len(), arrived)),
        }
        (self.last_read, self.needs_bytes) = (now, false);
    }

    /// Like [`ReceiveBuffer::push`], where the last byte is known to have come at `newest`. A request with further
    /// bytes behind it may still be as old as `oldest`.
    pub fn push_dated(&mut self, now: Instant, oldest: Instant, newest: Instant, bytes: &[u8]) {
        let (most, last) = bytes.split_at(if oldest < newest { bytes.len().saturating_sub(1) } else { 0 });
        if !most.is_empty() {
            self.push(now, oldest, most);
        }
        self.push(now, newest, last);
    }

    /// All that is held may have come as early as this.
    pub fn backdate(&mut self, to: Instant) {
        for (_, arrived) in &mut self.reads {
            *arrived = to.min(*arrived);
        }
    }

    /// Whether the client has begun another request. A device server passes on the 00 or FF that a serial master's
    /// driver leaves just behind a frame.
    pub fn has_begun_request(&self) -> bool {
        let is_left_behind = self.last_read <= self.last_request + SILENCE_AFTER_FRAME;
        !(self.is_empty() || (is_left_behind && is_glitch(self.decoder.held())))
    }

    pub fn last_read(&self) -> Instant {
        self.last_read
    }

    /// The next item, and when its last byte came.
    pub fn next(&mut self, now: Instant, is_at_end: bool) -> Option<(Decoded, Instant)> {
        let ended = is_at_end || self.silent_at().is_some_and(|at| at <= now);
        let Some(item) = self.decoder.next(&Requests, ended) else {
            let unfinished = self.reads.pop_back().map(|(_, arrived)| (self.decoder.held().len(), arrived));
            self.reads.clear();
            self.reads.extend(unfinished);
            self.needs_bytes = true;
            return None;
        };
        let (mut left, mut arrived) = (item.raw().len(), now);
        while let Some((count, at)) = self.reads.front_mut().filter(|_| left > 0) {
            let taken = left.min(*count);
            (left, *count, arrived) = (left - taken, *count - taken, *at);
            if *count == 0 {
                self.reads.pop_front();
            }
        }
        if matches!(item, Decoded::Frame { .. }) {
            self.last_request = arrived;
        }
        Some((item, arrived))
    }

    /// When the newest request came, as far as can be told without dealing with all before it.
    pub fn last_request(&self) -> Instant {
        self.reads.back().filter(|_| !self.needs_bytes).map_or(self.last_request, |(_, arrived)| *arrived)
    }

    /// When silence will have ended what is held.
    pub fn silent_at(&self) -> Option<Instant> {
        let silence = || if crc16(self.decoder.held()) == 0 { SILENCE_AFTER_FRAME } else { SILENCE_AFTER_PART };
        (self.framing == Framing::Rtu && self.needs_bytes && !self.is_empty()).then(|| self.last_read + silence())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: [u8; 5] = [3, 0, 0, 0, 1];
    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn each_request_is_dated_by_its_last_byte_however_long_it_has_waited() {
        let (start, request) = (Instant::now(), Framing::Mbap.encode(1, 1, &READ));
        let mut buffer = ReceiveBuffer::new(start, Framing::Mbap);
        buffer.push(start, start, &[&request, &request[..3]].concat());
        buffer.push(start + 20 * MS, start + 20 * MS, &request[3..]);
        buffer.push(start + 90 * MS, start + 50 * MS, &request);
        let dates: Vec<_> =
            std::iter::from_fn(|| buffer.next(start + 999 * MS, false)).map(|(_, at)| at - start).collect();
        assert_eq!(dates, [Duration::ZERO, 20 * MS, 50 * MS]);
    }

    #[test]
    fn part_of_a_request_is_no_sign_that_the_client_still_waits() {
        let (start, request) = (Instant::now(), Framing::Mbap.encode(1, 1, &READ));
        let mut buffer = ReceiveBuffer::new(start, Framing::Mbap);
        buffer.push(start + MS, start + MS, &request);
        while buffer.next(start + MS, false).is_some() {}
        buffer.push(start + 300 * MS, start + 300 * MS, &request[..1]);
        assert!(buffer.next(start + 300 * MS, false).is_none());
        assert_eq!(buffer.last_request(), start + MS);
    }

    #[test]
    fn a_request_that_comes_a_byte_at_a_time_is_dated_by_its_end() {
        let (start, request) = (Instant::now(), Framing::Mbap.encode(1, 1, &[0x41; 200]));
        let mut buffer = ReceiveBuffer::new(start, Framing::Mbap);
        let dates: Vec<_> = (0..)
            .zip(&request)
            .filter_map(|(index, byte)| {
                buffer.push(start + index * MS, start + index * MS, &[*byte]);
                buffer.next(start + index * MS, false).map(|(_, at)| at - start)
            })
            .collect();
        assert_eq!(dates, [206 * MS]);
    }
}
