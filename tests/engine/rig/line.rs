//! The far end of one bus: slaves that follow a script. The simulator's `Pacer` says when their bytes arrive.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use modgate::protocol::LineSettings;
use modgate::sim::{Pacer, Transmission};

use super::{ms, pdu};
use crate::support::frame::{Framing, hex};

/// Bytes that go on the line together.
#[derive(Clone, Debug)]
pub struct Burst {
    pub bytes: Vec<u8>,
    /// From the end of the silence after the request.
    delay: Duration,
    /// How many bytes the adapter hands over at a time.
    chunk: usize,
}

impl Burst {
    pub fn raw(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), delay: Duration::ZERO, chunk: 1 }
    }

    pub fn after(self, millis: u64) -> Self {
        Self { delay: ms(millis), ..self }
    }

    pub fn in_chunks(self, chunk: usize) -> Self {
        Self { chunk, ..self }
    }

    pub fn split_at(self, place: usize) -> (Self, Self) {
        (Self::raw(&self.bytes[..place]), Self::raw(&self.bytes[place..]))
    }

    pub fn between(self, before: &[u8], after: &[u8]) -> Self {
        Self { bytes: [before, &self.bytes, after].concat(), ..self }
    }
}

/// A request that the gateway sent.
#[derive(Clone, Debug)]
pub struct Asked {
    pub at: Instant,
    pub ended: Instant,
    pub silence: Duration,
    pub line: LineSettings,
    pub transaction: u16,
    pub address: u8,
    pub pdu: Vec<u8>,
}

type Behaviour = Box<dyn Fn(&Asked) -> Vec<Burst>>;

pub struct Line {
    pub framing: Framing,
    pub asked: Vec<Asked>,
    pub echoes: bool,
    /// A pseudo-terminal or a socket has no pace.
    pub is_paced: bool,
    pub(super) slaves: BTreeMap<u8, Behaviour>,
    /// What each slave answers before it behaves as usual.
    pub(super) scripts: BTreeMap<u8, VecDeque<Vec<Burst>>>,
    settings: LineSettings,
    pacer: Pacer,
    last_delivery: Instant,
}

impl Line {
    pub fn new(now: Instant, framing: Framing, settings: LineSettings) -> Self {
        Self {
            framing,
            asked: Vec::new(),
            echoes: false,
            is_paced: framing != Framing::Mbap,
            slaves: BTreeMap::new(),
            scripts: BTreeMap::new(),
            settings,
            pacer: Pacer::default(),
            last_delivery: now,
        }
    }

    pub fn revive(&mut self, address: u8) {
        let framing = self.framing;
        let healthy = move |asked: &Asked| {
            let reply = Burst::raw(&framing.encode(asked.transaction, address, &pdu::reply(address, &asked.pdu)));
            vec![if framing == Framing::Mbap { reply.after(1).in_chunks(usize::MAX) } else { reply }]
        };
        self.slaves.insert(address, Box::new(healthy));
    }

    pub fn put(&mut self, start: Instant, burst: Burst) {
        let Burst { bytes, delay, chunk } = burst;
        let line = self.is_paced.then_some(self.settings);
        self.pacer.schedule(Transmission { start: start + delay, bytes, line, chunk_size: chunk, is_echo: false });
    }

    pub fn hear(&mut self, now: Instant, raw: &[u8], line: LineSettings) {
        let (transaction, body) = match self.framing {
            Framing::Mbap => (u16::from_be_bytes([raw[0], raw[1]]), raw[6..].to_vec()),
            Framing::Rtu => (0, raw[..raw.len() - 2].to_vec()),
            Framing::Ascii => (0, hex(str::from_utf8(&raw[1..raw.len() - 4]).unwrap())),
        };
        assert_eq!(raw, self.framing.encode(transaction, body[0], &body[1..]), "the gateway sent a bad frame");
        self.settings = line;
        let quiet_from = self.asked.last().map_or(self.last_delivery, |last| last.ended.max(self.last_delivery));
        let silence = now.saturating_duration_since(quiet_from);
        let ended = if self.is_paced { now + line.duration(raw.len()) } else { now };
        let asked = Asked { at: now, ended, silence, line, transaction, address: body[0], pdu: body[1..].to_vec() };
        if self.echoes {
            self.put(now, Burst::raw(raw));
        }
        let scripted = self.scripts.get_mut(&asked.address).and_then(VecDeque::pop_front);
        for burst in scripted.or_else(|| Some(self.slaves.get(&asked.address)?(&asked))).unwrap_or_default() {
            self.put(if self.is_paced { ended + line.t35() } else { ended }, burst);
        }
        self.asked.push(asked);
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.pacer.next_due()
    }

    /// The bytes that reach the gateway now, if any.
    pub fn deliver(&mut self, now: Instant) -> Option<Vec<u8>> {
        let chunk = self.pacer.poll_chunk(now)?;
        self.last_delivery = now;
        Some(chunk.bytes)
    }
}
