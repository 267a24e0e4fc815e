//! One random plant: its line, its slaves with their maps and limits, its listeners, and the configuration.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use super::span::Span;
use crate::plan::{MS, Nanos, one_in, pick};
use crate::support::frame::Framing;

pub const SECOND: Nanos = 1000 * MS;
pub const LONGEST_PAUSE: Nanos = 3 * SECOND;

/// A setting that the gateway is given behind the oracle's back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    LongerCache,
    NoVolatile,
    WiderGap,
    HigherLimit,
    FasterRefresh,
    NoPriority,
    /// Attempts take longer than the figures of `check` allow for.
    LongerTimeout,
}

#[derive(Clone, Debug)]
pub struct Plant {
    pub framing: Framing,
    pub baud: u64,
    /// The adapter hands over what it has at this interval.
    pub batch: Nanos,
    pub echoes: bool,
    pub learns_echo: bool,
    pub max_in_flight: usize,
    /// How long after a reply the device closes the connection.
    pub closes_after: Option<Nanos>,
    /// Of a hundred requests, how many meet a fault.
    pub fault_rate: u8,
    pub slaves: Vec<Slave>,
    pub listeners: Vec<Listener>,
}

#[derive(Clone, Debug)]
pub struct Slave {
    pub address: u8,
    pub is_absent: bool,
    /// `late_window` is as long.
    pub timeout: Nanos,
    /// What clients ask of it, in the order of a sweep.
    pub map: Vec<Span>,
    pub limit: Limit,
    /// It is silent at a read beyond its limit, where others give an exception.
    pub ignores: bool,
    pub keys: Keys,
}

/// The reads that a slave does not serve.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    None,
    /// Those of more registers.
    Size(u32),
    /// Those with an address that is not in its map.
    Gaps,
    /// Those with both this address and the one before it.
    Boundary(u32),
}

/// What a reload may change.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    pub retries: usize,
    pub offline_after: u8,
    pub share_reads: bool,
    pub cache: Nanos,
    pub merge_reads: bool,
    pub merge_gap: u32,
    pub merge_limit: u32,
    /// 0: off.
    pub refresh: Nanos,
    pub volatile: Vec<Range<u32>>,
}

#[derive(Clone, Debug)]
pub struct Listener {
    pub priority: u8,
    pub deadline: Nanos,
    pub answer_within: Option<Nanos>,
}

impl Plant {
    pub fn new(random: &mut Rng) -> Self {
        let framing = pick(random, &[Framing::Rtu, Framing::Rtu, Framing::Ascii, Framing::Mbap, Framing::Mbap]);
        let (is_serial, fault_rate) = (framing != Framing::Mbap, pick(random, &[0, 2, 8, 25]));
        let is_calm = fault_rate == 0;
        let mut slaves: Vec<_> = (1..=random.u8(1..=3)).map(|address| Slave::new(random, address, is_calm)).collect();
        if !is_calm && random.bool() {
            slaves.push(Slave { is_absent: true, ..Slave::new(random, 9, false) });
        }
        let has_priorities = !one_in(random, 3);
        let listeners = [0, 0, 3, 9].map(|priority| Listener {
            priority: if has_priorities { priority } else { 0 },
            deadline: if is_calm { 3600 * SECOND } else { pick(random, &[300, 2000, 30_000, 30_000]) * MS },
            answer_within: (!is_calm && one_in(random, 5)).then(|| pick(random, &[85, 400]) * MS),
        });
        Self {
            framing,
            baud: pick(random, &[9600, 19_200, 115_200]),
            batch: u64::from(is_serial) * pick(random, &[4, 16]) * MS,
            echoes: is_serial && one_in(random, 4),
            learns_echo: is_serial && random.bool(),
            max_in_flight: if is_serial { 1 } else { pick(random, &[1, 2, 8]) },
            closes_after: (!is_serial && !is_calm && one_in(random, 3)).then(|| pick(random, &[0, 5, 150]) * MS),
            fault_rate,
            slaves,
            listeners: listeners.into(),
        }
    }

    /// Nothing goes wrong but blocks that are beyond a slave's limit.
    pub fn is_calm(&self) -> bool {
        self.fault_rate == 0
    }

    pub fn is_serial(&self) -> bool {
        self.framing != Framing::Mbap
    }

    pub fn slave(&self, address: u8) -> Option<&Slave> {
        self.slaves.iter().find(|slave| slave.address == address)
    }

    /// The plant as the gateway is told of it.
    pub fn with(&self, sabotage: Option<Sabotage>) -> Self {
        let mut plant = self.clone();
        for Slave { keys, timeout, .. } in &mut plant.slaves {
            match sabotage {
                Some(Sabotage::LongerCache) => keys.cache += keys.cache / 4,
                Some(Sabotage::NoVolatile) => keys.volatile.clear(),
                Some(Sabotage::WiderGap) => keys.merge_gap += 3,
                Some(Sabotage::HigherLimit) => keys.merge_limit = 125,
                Some(Sabotage::FasterRefresh) => keys.refresh /= 2,
                Some(Sabotage::LongerTimeout) => *timeout *= 100,
                Some(Sabotage::NoPriority) => plant.listeners.iter_mut().for_each(|listener| listener.priority = 0),
                None => {}
            }
        }
        plant
    }

    pub fn toml(&self) -> String {
        let mut text = String::new();
        let mut line = |line: String| writeln!(text, "{line}").unwrap();
        let duration = |key: &str, time: Nanos| format!("{key} = '{}ms'", time / MS);
        for (index, Listener { priority, deadline, answer_within }) in self.listeners.iter().enumerate() {
            line(format!("[listener.l{index}]\nbind = '127.0.0.1:{}'\npriority = {priority}", 502 + index));
            line(format!("broadcast = 'reply'\n{}", duration("deadline", *deadline)));
            answer_within.iter().for_each(|within| line(duration("answer_within", *within)));
        }
        line(format!("[bus.a]\nunits = '1-9'\ntimeout = '100ms'\nprobe_interval = '2s'\n{}", self.framing.setting()));
        if self.is_serial() {
            line(format!("device = '/dev/a'\nbaud = {}\nformat = '8E1'\nturnaround = '30ms'", self.baud));
            line(if self.learns_echo { "echo = 'auto'".into() } else { format!("echo = {}", self.echoes) });
        } else {
            line(format!("connect = '127.0.0.1:1502'\nmax_in_flight = {}", self.max_in_flight));
        }
        for Slave { address, timeout, keys, .. } in &self.slaves {
            let Keys { retries, offline_after, share_reads, merge_reads, merge_gap, merge_limit, .. } = keys;
            line(format!("[bus.a.slave.{address}]\nretries = {retries}\noffline_after = {offline_after}"));
            line(format!("share_reads = {share_reads}\nmerge_reads = {merge_reads}"));
            line(format!("merge_gap = {merge_gap}\nmerge_limit = {merge_limit}"));
            let times =
                [("timeout", *timeout), ("late_window", *timeout), ("cache", keys.cache), ("refresh", keys.refresh)];
            times.iter().filter(|(_, time)| *time > 0).for_each(|(key, time)| line(duration(key, *time)));
            let volatile: Vec<_> =
                keys.volatile.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
            if !volatile.is_empty() {
                line(format!("volatile = {volatile:?}"));
            }
        }
        text
    }
}

impl Slave {
    fn new(random: &mut Rng, address: u8, is_calm: bool) -> Self {
        let mut functions = [1, 2, 3, 4];
        random.shuffle(&mut functions);
        let map: Vec<_> =
            functions[..random.usize(1..=2)].iter().flat_map(|function| table(random, *function)).collect();
        let (size, boundary) = (pick(random, &[4, 12, 32]), pick(random, &map).start);
        let mut slave = Self {
            address,
            is_absent: false,
            timeout: pick(random, &[100, 200, 400]) * MS,
            map,
            limit: pick(random, &[Limit::None, Limit::None, Limit::Size(size), Limit::Gaps, Limit::Boundary(boundary)]),
            ignores: random.bool(),
            keys: Keys::default(),
        };
        if is_calm {
            slave.map = slave.map.iter().copied().filter(|read| slave.serves(*read)).collect();
        }
        slave.retune(random);
        slave
    }

    pub fn retune(&mut self, random: &mut Rng) {
        let cache = pick(random, &[0, 200, 1000, 1000, 3000]) * MS;
        let near_a_read = |random: &mut Rng| {
            let read = pick(random, &self.map);
            let start = pick(random, &[read.start, read.end - 1, read.end]).min(65_535);
            start..(start + pick(random, &[1, 1, 3])).min(65_536)
        };
        self.keys = Keys {
            retries: random.usize(..=2),
            offline_after: pick(random, &[0, 2, 3]),
            share_reads: !one_in(random, 8),
            cache,
            merge_reads: cache > 0 && !one_in(random, 4),
            merge_gap: pick(random, &[0, 0, 2, 10, 125]),
            merge_limit: pick(random, &[6, 20, 125, 125]),
            refresh: cache / 10 * pick(random, &[0, 0, 0, 3, 8]),
            volatile: (0..pick(random, &[0, 1, 2])).map(|_| near_a_read(random)).collect(),
        };
    }

    pub fn serves(&self, read: Span) -> bool {
        let is_mapped = |start| self.map.iter().any(|known| known.covers(Span { start, end: start + 1, ..read }));
        match self.limit {
            Limit::None => true,
            Limit::Size(most) => read.len() <= most * read.scale(),
            Limit::Gaps => (read.start..read.end).all(is_mapped),
            Limit::Boundary(address) => address <= read.start || read.end <= address,
        }
    }

    pub fn is_volatile(&self, read: Span) -> bool {
        self.keys.volatile.iter().any(|addresses| read.meets(addresses))
    }
}

/// Reads that touch, overlap or leave gaps, from the first address, from the last, or between.
fn table(random: &mut Rng, function: u8) -> Vec<Span> {
    let mut reads = Vec::new();
    let mut start = pick(random, &[0, 0, 1000]);
    for index in 0..random.usize(3..14) {
        let scale = if function <= 2 { pick(random, &[1, 5, 11, 16]) } else { 1 };
        let size = if index > 0 && one_in(random, 15) { random.u32(1..=125) } else { pick(random, &[1, 1, 2, 2, 4]) };
        let end = start + scale * size;
        reads.push(Span { function, start, end });
        start = end - u32::from(one_in(random, 8)) + scale * pick(random, &[0, 0, 0, 0, 1, 3, 11]);
    }
    let shift = if one_in(random, 6) { 65_536 - reads.iter().map(|read| read.end).max().unwrap() } else { 0 };
    reads.iter().map(|read| Span { function, start: read.start + shift, end: read.end + shift }).collect()
}
