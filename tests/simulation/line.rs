//! The wire and the adapter: who speaks when, what collides, and when the bytes reach the gateway.

use std::collections::VecDeque;

use crate::plan::Nanos;

/// An address and a function: frames that share them can be confused.
pub type Key = (u8, u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// What a slave says to the gateway's request of this number, in whatever state.
    Reply(Key, usize),
    /// A frame not meant for the gateway, or a duplicate of the reply with this number. It never comes after the
    /// next request that it could answer.
    Stray(Key, Option<usize>),
    /// Of the gateway's request of this number.
    Echo(usize),
    Noise,
}

#[derive(Clone, Debug)]
pub struct Speech {
    pub role: Role,
    pub bytes: Vec<u8>,
    pub start: Nanos,
    /// The length of one character.
    pub pace: Nanos,
    /// Before which byte the speaker falters, and for how long.
    pub gap: (usize, Nanos),
}

impl Speech {
    pub fn new(role: Role, bytes: Vec<u8>, start: Nanos, pace: Nanos) -> Self {
        Self { role, bytes, start, pace, gap: (0, 0) }
    }

    pub fn end(&self) -> Nanos {
        self.end_of(self.bytes.len() - 1)
    }

    pub fn end_of(&self, byte: usize) -> Nanos {
        self.start + (byte as u64 + 1) * self.pace + if byte >= self.gap.0 { self.gap.1 } else { 0 }
    }
}

pub struct Line {
    /// The transaction id that a converter puts on each frame as it passes.
    pub label: Option<[u8; 2]>,
    batch: Nanos,
    fifo: usize,
    /// In order and without overlap, each with how many of its bytes have been delivered.
    speeches: VecDeque<(Speech, usize)>,
}

impl Line {
    pub fn new(batch: Nanos, fifo: usize) -> Self {
        Self { label: None, batch: batch.max(1), fifo, speeches: VecDeque::new() }
    }

    /// When a byte that has ended on the wire at this time reaches the gateway.
    pub fn arrival(&self, time: Nanos) -> Nanos {
        time.next_multiple_of(self.batch)
    }

    /// When this byte reaches the gateway. A UART keeps it until its FIFO is full, or the speaker falters or ends.
    pub fn arrival_of(&self, speech: &Speech, byte: usize) -> Nanos {
        let gap = speech.gap.0.min(speech.bytes.len());
        let run = if byte < gap { 0..gap } else { gap..speech.bytes.len() };
        let filled = run.start + (byte + 1 - run.start).next_multiple_of(self.fifo);
        self.arrival(speech.end_of(filled.min(run.end) - 1))
    }

    /// Returns false if it collides with another, and so is lost.
    pub fn put(&mut self, speech: Speech) -> bool {
        let place = self.speeches.partition_point(|(other, _)| other.end() <= speech.start);
        let is_free = self.speeches.get(place).is_none_or(|(next, _)| speech.end() <= next.start);
        if is_free {
            self.speeches.insert(place, (speech, 0));
        }
        is_free
    }

    /// Drowns whatever would start in this time, unless somebody is speaking already: then it returns false.
    pub fn seize(&mut self, from: Nanos, until: Nanos) -> bool {
        let is_free = !self.speeches.iter().any(|(speech, _)| speech.start <= from && from < speech.end());
        self.speeches.retain(|(speech, sent)| !is_free || *sent > 0 || !(from..until).contains(&speech.start));
        is_free
    }

    pub fn remove(&mut self, applies: impl Fn(Role) -> bool) {
        self.speeches.retain(|(speech, _)| !applies(speech.role));
    }

    pub fn remove_after(&mut self, time: Nanos, applies: impl Fn(Role) -> bool) {
        self.speeches.retain(|(speech, _)| speech.start <= time || !applies(speech.role));
    }

    /// Whether a reply of this slave starts by then, and has not all been delivered.
    pub fn has_reply_of_by(&self, address: u8, time: Nanos) -> bool {
        let mut begun = self.speeches.iter().filter(|(speech, _)| speech.start <= time);
        begun.any(|(speech, _)| matches!(speech.role, Role::Reply((other, _), _) if other == address))
    }

    pub fn has_frame_of(&self, address: u8) -> bool {
        let is_its = |role| matches!(role, Role::Reply((other, _), _) | Role::Stray((other, _), _) if other == address);
        self.speeches.iter().any(|(speech, _)| is_its(speech.role))
    }

    pub fn has_reply_for(&self, key: Key) -> bool {
        self.speeches.iter().any(|(speech, _)| matches!(speech.role, Role::Reply(other, _) if other == key))
    }

    pub fn next_wake(&self) -> Option<Nanos> {
        self.speeches.front().map(|(speech, sent)| self.arrival_of(speech, *sent))
    }

    /// The bytes that have reached the gateway by now. `heard` is told whose each one is.
    pub fn deliver(&mut self, now: Nanos, mut heard: impl FnMut(Role)) -> Vec<u8> {
        let mut bytes = Vec::new();
        while self.next_wake().is_some_and(|wake| wake <= now) {
            let (speech, sent) = &mut self.speeches[0];
            let label = self.label.filter(|_| speech.role != Role::Noise);
            bytes.push(label.and_then(|label| label.get(*sent).copied()).unwrap_or(speech.bytes[*sent]));
            heard(speech.role);
            *sent += 1;
            if *sent == speech.bytes.len() {
                self.speeches.pop_front();
            }
        }
        bytes
    }
}
