//! Another master and its slaves: what passes on the line, what of it reaches the gateway when, and what it meant.
//!
//! The faults stay within the limits of docs/listening.md: a late reply comes within `late_window`, its request was
//! readable, and its slave drops the request that it was sent meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::support::frame::Framing;
use crate::support::pdu::{exception, request, write, write_many};

pub const VOLATILE: u16 = 40;
const VENDOR: u8 = 0x41;
pub const SLAVES: u8 = 4;
/// Asked only in the exchange that is under way as the gateway joins.
const FIRST_SLAVE: u8 = 9;
pub const FAULTS: [&str; 9] = [
    "no reply",
    "damaged reply",
    "exception",
    "broadcast",
    "late reply",
    "damaged request",
    "cut reply",
    "noise",
    "glitch",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Faults {
    None,
    /// Replies are lost or have a wrong checksum, which a listener can count exactly.
    Countable,
    Any,
}

#[derive(Clone, Copy, Debug)]
pub struct Poll {
    pub address: u8,
    pub function: u8,
    pub start: u16,
    pub count: u16,
}

#[derive(Debug)]
pub struct Plant {
    pub framing: Framing,
    pub baud: u32,
    pub is_remote: bool,
    pub faults: Faults,
    pub timeout: Duration,
    pub late_window: Duration,
    pub cache: Duration,
    pub polls: Vec<Poll>,
    retries: u8,
    /// What the master leaves before a request.
    silence: Duration,
    /// The longest that a slave thinks.
    thinking: Duration,
    /// The adapter hands over what it has at this interval. Zero: each frame as it ends, in random pieces.
    latency: Duration,
}

/// What one read of the gateway's link gives.
pub struct Read {
    pub at: Duration,
    pub bytes: Vec<u8>,
    pub is_of_write: bool,
}

/// The values that a slave had at one moment, and sent.
pub struct Snapshot {
    pub poll: Poll,
    pub values: Vec<u16>,
    pub taken: Duration,
    pub heard: Duration,
}

pub struct Write {
    /// 0 for all.
    pub address: u8,
    pub began: Duration,
    /// From then on the gateway must know of it.
    pub heard: Duration,
}

/// It comes just after one of the master's next requests, or never if it would be too late by then.
struct LateReply {
    address: u8,
    raw: Vec<u8>,
    snapshot: Option<Snapshot>,
    by: Duration,
}

#[derive(Default)]
pub struct Traffic {
    pub reads: Vec<Read>,
    pub snapshots: Vec<Snapshot>,
    pub writes: Vec<Write>,
    /// For each slave: attempts, replies, damaged replies, timeouts.
    pub counts: BTreeMap<u8, [u64; 4]>,
    pub tally: BTreeMap<&'static str, u64>,
    /// When the last byte so far has ended.
    pub end: Duration,
    late: Option<LateReply>,
    is_of_write: bool,
    noise_ended: Option<Duration>,
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plant {
    pub fn new(rng: &mut Rng) -> Self {
        // Many have replies of one size, and some begin like their own reply.
        let poll = |rng: &mut Rng| {
            let function = pick(rng, &[1, 2, 3, 3, 3, 4]);
            let count = if function < 3 { pick(rng, &[5, 20, 20, 200]) } else { pick(rng, &[1, 2, 2, 2, 10, 60]) };
            let start = pick(rng, &[0, 0, 0x0200, 0x0300, 0x0400, 0x9C40]) + rng.u16(..48);
            Poll { address: rng.u8(1..=SLAVES), function, start, count }
        };
        let baud = pick(rng, &[9600, 19200, 115_200]);
        Self {
            framing: pick(rng, &[Framing::Rtu, Framing::Rtu, Framing::Ascii]),
            baud,
            is_remote: rng.bool(),
            faults: pick(rng, &[Faults::None, Faults::Countable, Faults::Any]),
            timeout: ms(pick(rng, &[250, 500])),
            late_window: ms(1000),
            cache: ms(pick(rng, &[300, 1000, 5000])),
            polls: (0..rng.usize(2..12)).map(|_| poll(rng)).collect(),
            retries: rng.u8(..3),
            silence: pick(rng, &[ms(0), ms(4), ms(30), ms(100)]),
            thinking: ms(pick(rng, &[0, 5, 60])),
            latency: ms(pick(rng, &[0, 1, 16])),
        }
    }

    fn wire_time(&self, characters: usize) -> Duration {
        Duration::from_secs(11 * characters as u64) / self.baud
    }
}

impl Traffic {
    pub fn new(rng: &mut Rng, plant: &Plant) -> Self {
        let mut traffic = Self::default();
        let under_way = [write_many(0, 3), request(16, 0, 3)].map(|pdu| plant.framing.encode(0, FIRST_SLAVE, &pdu));
        let under_way = under_way.concat();
        let joined = rng.usize(..under_way.len());
        traffic.put(rng, plant, ms(10), &under_way[joined..]);
        for poll in plant.polls.iter().cycle().take(120) {
            match rng.u8(..40) {
                0 => traffic.broadcast(rng, plant),
                1 | 2 => traffic.transact(rng, plant, poll.address, &write(poll.start, 1), None),
                3 => traffic.transact(rng, plant, poll.address, &write_many(poll.start, 20), None),
                // Behind the frame that was under way, nothing would mark the start of a vendor's.
                4 if traffic.counts.is_empty() => {}
                4 => traffic.transact(rng, plant, poll.address, &[VENDOR, 1, 2, 3, 4, 5, 6], None),
                _ => {}
            }
            traffic.transact(rng, plant, poll.address, &request(poll.function, poll.start, poll.count), Some(*poll));
        }
        traffic
    }

    /// Whether this fault happens now. It can in plants with `least` or worse.
    fn befalls(&mut self, rng: &mut Rng, plant: &Plant, least: Faults, fault: &'static str) -> bool {
        let happens = plant.faults >= least && rng.u8(..25) == 0;
        *self.tally.entry(fault).or_default() += u64::from(happens);
        happens
    }

    fn broadcast(&mut self, rng: &mut Rng, plant: &Plant) {
        *self.tally.entry("broadcast").or_default() += 1;
        self.put_request(rng, plant, 0, &write(1, 1), false);
        self.end += ms(100);
    }

    fn transact(&mut self, rng: &mut Rng, plant: &Plant, address: u8, pdu: &[u8], poll: Option<Poll>) {
        for _ in 0..=plant.retries {
            if self.attempt(rng, plant, address, pdu, poll) {
                return;
            }
        }
    }

    /// Returns whether the master takes it as answered.
    fn attempt(&mut self, rng: &mut Rng, plant: &Plant, address: u8, pdu: &[u8], poll: Option<Poll>) -> bool {
        let is_garbled = self.befalls(rng, plant, Faults::Any, "damaged request");
        self.put_request(rng, plant, address, pdu, is_garbled);
        let gives_up = self.end + plant.timeout;
        self.count(address, 0);
        if let Some(late) = self.late.take_if(|_| rng.bool()).filter(|late| self.end + plant.thinking < late.by) {
            self.put_reply(rng, plant, &late.raw, late.snapshot);
            if late.address == address {
                return true;
            }
        }
        if self.befalls(rng, plant, Faults::Any, "glitch") {
            let glitch = pick(rng, &[0x00, 0xFF]);
            self.put(rng, plant, ms(0), &[glitch]);
        }
        let (reply, snapshot) = match poll {
            _ if self.befalls(rng, plant, Faults::None, "exception") => (exception(pdu, 6), None),
            Some(poll) => take_snapshot(rng, poll, self.end),
            None => (pdu[..5].to_vec(), None),
        };
        let mut raw = plant.framing.encode(0, address, &reply);
        if self.befalls(rng, plant, Faults::Countable, "no reply") {
            self.count(address, 3);
        } else if !is_garbled && self.befalls(rng, plant, Faults::Any, "late reply") {
            self.late = Some(LateReply { address, raw, snapshot, by: gives_up + plant.late_window });
        } else if self.befalls(rng, plant, Faults::Any, "cut reply") {
            raw.truncate(rng.usize(1..raw.len() - 1));
            self.put_reply(rng, plant, &raw, None);
        } else if self.befalls(rng, plant, Faults::Countable, "damaged reply") {
            self.count(address, 2);
            self.put_reply(rng, plant, &plant.framing.damaged(address, &reply), None);
            return false;
        } else {
            self.count(address, 1);
            self.put_reply(rng, plant, &raw, snapshot);
            if self.befalls(rng, plant, Faults::Any, "noise") {
                let noise: Vec<u8> = (0..rng.usize(1..40)).map(|_| rng.u8(..)).collect();
                self.put(rng, plant, ms(0), &noise);
                self.noise_ended = Some(self.end);
            }
            return true;
        }
        self.end = self.end.max(gives_up);
        false
    }

    fn count(&mut self, address: u8, column: usize) {
        self.counts.entry(address).or_default()[column] += 1;
    }

    /// A request that is garbled only where the gateway listens still reaches its slave.
    fn put_request(&mut self, rng: &mut Rng, plant: &Plant, address: u8, pdu: &[u8], is_garbled: bool) {
        let mut raw = plant.framing.encode(0, address, pdu);
        if is_garbled {
            let index = rng.usize(..raw.len());
            raw[index] ^= 1 << rng.u8(..5);
        }
        self.is_of_write = pdu[0] > 4;
        let began = self.end + plant.silence;
        let is_unreadable = is_garbled || (pdu[0] == VENDOR && self.noise_ended == Some(began));
        let heard = self.put(rng, plant, plant.silence, &raw);
        if self.is_of_write {
            // Nothing marks the start of a vendor's frame that adjoins noise. It or a damaged one may
            // look unfinished until silence or the next frame shows otherwise.
            let judged = if is_unreadable { ms(1000) } else { ms(0) };
            self.writes.push(Write { address, began, heard: heard + judged });
        }
    }

    fn put_reply(&mut self, rng: &mut Rng, plant: &Plant, raw: &[u8], snapshot: Option<Snapshot>) {
        let thinking = plant.thinking.mul_f64(rng.f64());
        let heard = self.put(rng, plant, thinking, raw);
        self.snapshots.extend(snapshot.map(|snapshot| Snapshot { heard, ..snapshot }));
    }

    /// Returns when the gateway has the last of these bytes.
    fn put(&mut self, rng: &mut Rng, plant: &Plant, silence: Duration, bytes: &[u8]) -> Duration {
        let start = self.end + silence;
        let piece = if plant.latency.is_zero() { pick(rng, &[1, 8, 16]) } else { 1 };
        let mut sent = 0;
        for bytes in bytes.chunks(piece) {
            sent += bytes.len();
            self.end = start + plant.wire_time(sent);
            let tick = plant.latency.as_nanos().max(1);
            let at = Duration::from_nanos(self.end.as_nanos().next_multiple_of(tick) as u64);
            match self.reads.last_mut().filter(|last| (last.at, last.is_of_write) == (at, self.is_of_write)) {
                Some(last) => last.bytes.extend(bytes),
                None => self.reads.push(Read { at, bytes: bytes.to_vec(), is_of_write: self.is_of_write }),
            }
        }
        self.reads.last().unwrap().at
    }
}

/// Every value changes all the time, so a reply in the wrong place shows.
fn take_snapshot(rng: &mut Rng, poll: Poll, taken: Duration) -> (Vec<u8>, Option<Snapshot>) {
    let highest = if poll.function < 3 { 1 } else { u16::MAX };
    let values: Vec<u16> = (0..poll.count).map(|_| rng.u16(..=highest)).collect();
    (encode(poll.function, &values), Some(Snapshot { poll, values, taken, heard: taken }))
}

/// The reply that holds these bits or registers.
pub fn encode(function: u8, values: &[u16]) -> Vec<u8> {
    let data: Vec<u8> = if function < 3 {
        values.chunks(8).map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | *bit as u8)).collect()
    } else {
        values.iter().flat_map(|value| value.to_be_bytes()).collect()
    };
    [vec![function, data.len() as u8], data].concat()
}
