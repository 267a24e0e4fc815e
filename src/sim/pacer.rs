//! When the bytes on a simulated line reach the master. No I/O, and time is an argument.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::protocol::LineSettings;

/// Bytes that go on the line without a gap between them.
#[derive(Clone, Debug)]
pub struct Transmission {
    /// If the line is taken at that time, it starts as soon as the line is free.
    pub start: Instant,
    pub bytes: Vec<u8>,
    /// With `None`, characters take no time, as on a socket.
    pub line: Option<LineSettings>,
    /// How many bytes the master's adapter hands over at a time. At least 1.
    pub chunk_size: usize,
    /// Whether these are the master's own bytes.
    pub is_echo: bool,
}

/// The part of a transmission that the adapter hands over at once.
#[derive(Debug)]
pub struct Chunk {
    pub bytes: Vec<u8>,
    /// When its last character ended on the wire.
    pub due: Instant,
    pub is_last: bool,
    pub is_echo: bool,
}

/// The transmissions that are under way or still to come. They take turns, and never collide.
#[derive(Debug, Default)]
pub struct Pacer {
    /// In the order of their starts.
    queue: VecDeque<Transmission>,
    /// How many bytes of the first have been handed over.
    delivered: usize,
}

impl Pacer {
    /// Of two transmissions with one start, the one that was scheduled first goes first.
    pub fn schedule(&mut self, transmission: Transmission) {
        if transmission.bytes.is_empty() {
            return;
        }
        let under_way = usize::from(self.delivered > 0);
        let earlier = self.queue.iter().rposition(|other| other.start <= transmission.start);
        self.queue.insert(earlier.map_or(under_way, |index| index + 1), transmission);
    }

    /// How many transmissions have not been handed over in full.
    pub fn pending(&self) -> usize {
        self.queue.len()
    }

    pub fn next_due(&self) -> Option<Instant> {
        let first = self.queue.front()?;
        let characters = self.chunk_end(first);
        Some(first.start + first.line.map_or(Duration::ZERO, |line| line.duration(characters)))
    }

    /// The next chunk, if it is due by now.
    pub fn poll_chunk(&mut self, now: Instant) -> Option<Chunk> {
        let due = self.next_due().filter(|due| *due <= now)?;
        let first = self.queue.front()?;
        let end = self.chunk_end(first);
        let bytes = first.bytes[self.delivered..end].to_vec();
        let chunk = Chunk { bytes, due, is_last: end == first.bytes.len(), is_echo: first.is_echo };
        self.delivered = end;
        if chunk.is_last {
            self.queue.pop_front();
            self.delivered = 0;
            if let Some(next) = self.queue.front_mut() {
                next.start = next.start.max(due);
            }
        }
        Some(chunk)
    }

    fn chunk_end(&self, first: &Transmission) -> usize {
        first.bytes.len().min(self.delivered.saturating_add(first.chunk_size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: LineSettings = LineSettings::DEFAULT;

    #[test]
    fn transmissions_take_turns_and_come_in_chunks_at_the_pace_of_the_line() {
        let (mut pacer, began) = (Pacer::default(), Instant::now());
        for (start, bytes) in [(began + LINE.duration(1), vec![4]), (began, vec![1, 2, 3]), (began, Vec::new())] {
            pacer.schedule(Transmission { start, bytes, line: Some(LINE), chunk_size: 2, is_echo: false });
        }
        assert!(pacer.poll_chunk(began + LINE.duration(1)).is_none());
        let chunks = std::iter::from_fn(|| pacer.poll_chunk(began + Duration::from_secs(1)));
        assert_eq!(
            chunks.map(|chunk| (chunk.bytes, chunk.due - began)).collect::<Vec<_>>(),
            [
                (vec![1, 2], LINE.duration(2)),
                (vec![3], LINE.duration(3)),
                (vec![4], LINE.duration(3) + LINE.duration(1))
            ]
        );
    }
}
