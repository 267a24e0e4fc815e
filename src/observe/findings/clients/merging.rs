//! A busy bus whose reads `merge_reads` would join, and the load that would remain.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::engine::SlaveSettings;
use crate::observe::findings::Finding;
use crate::observe::findings::evidence::Evidence;
use crate::observe::state::Poll;
use crate::observe::text::Millis;
use crate::protocol::{Address, Framing, ReadRange};

const BUSY: f64 = 0.5;
const SUSTAINED: Duration = Duration::from_secs(5);
/// A smaller part of the load is not worth values that are older.
const WORTH_SAVING: f64 = 1.0 / 3.0;
const ADVISED_CACHE: Duration = Duration::from_secs(1);
/// With more slaves, the advice is for the whole bus.
const SLAVES_NAMED: usize = 3;

/// Reads of one slave that one block would cover.
struct Block {
    address: Address,
    range: ReadRange,
    /// With how often each comes in a second.
    reads: Vec<(ReadRange, Poll, f64)>,
}

pub fn mergeable_reads(bus: &Evidence) -> Option<Finding> {
    let (load, span) = (bus.state.load(bus.now), bus.state.line.latest(bus.now).span);
    if load < BUSY || span < SUSTAINED {
        return None;
    }
    let (mut reads, mut joined, mut before, mut after, mut caches) = (0, 0, 0.0, 0.0, BTreeMap::new());
    for block in blocks(bus).iter().filter(|block| block.reads.len() > 1) {
        let cache = bus.state.settings.slave(block.address).cache.max(ADVISED_CACHE);
        let (own, merged) = (block.load(), block.merged_load(bus, cache));
        if merged < own {
            (reads, joined, before, after) = (reads + block.reads.len(), joined + 1, before + own, after + merged);
            caches.insert(block.address, cache);
        }
    }
    let places = bus.state.settings.max_in_flight as f64;
    let remaining = (load - before / places).max(0.0) + after / places;
    if load - remaining < WORTH_SAVING * load {
        return None;
    }
    let evidence = format!(
        "The line was taken for {:.0}% of the last {} s. Clients keep asking for {reads} neighbouring ranges that fit \
         into {joined}. Joined, and asked as often as now, they would leave a load of about {:.0}%.",
        load * 100.0,
        span.as_secs(),
        (remaining * 100.0).ceil()
    );
    let (name, cache) = (&bus.state.name, Millis(*caches.values().max()?));
    let sections: Vec<_> = caches.keys().map(|address| format!("[bus.{name}.slave.{address}]")).collect();
    let sections = if sections.len() > SLAVES_NAMED { format!("[bus.{name}]") } else { sections.join(" and ") };
    let advice = format!(
        "Set merge_reads = true and cache = \"{cache}\" in {sections}, if values may be that old. Then compare a few \
         values, since some devices answer a longer read with others."
    );
    Some(bus.finding("mergeable_reads", "many short reads keep the line busy", evidence, advice))
}

fn blocks(bus: &Evidence) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    for (&(address, range), poll) in &bus.state.polls.reads {
        let Some(rate) = poll.rate(bus.now) else { continue };
        let (read, slave) = ((range, *poll, rate), bus.state.settings.slave(address));
        match blocks.last_mut().filter(|block| block.address == address && block.has_room_for(range, slave)) {
            Some(block) => {
                block.range.quantity = (block.range.end().max(range.end()) - u32::from(block.range.start)) as u16;
                block.reads.push(read);
            }
            None => blocks.push(Block { address, range, reads: vec![read] }),
        }
    }
    blocks
}

impl Block {
    fn has_room_for(&self, read: ReadRange, slave: &SlaveSettings) -> bool {
        let (range, start) = (self.range, u32::from(read.start));
        range.function == read.function
            && start <= range.end() + range.in_own_units(slave.merge_gap)
            && read.end().max(range.end()) - u32::from(range.start) <= range.in_own_units(slave.merge_limit)
            && !slave.volatile.meets(range.end(), start)
    }

    /// The share of the time that its reads take one by one.
    fn load(&self) -> f64 {
        self.reads.iter().map(|(_, poll, rate)| poll.took.as_secs_f64() * rate).sum()
    }

    /// It is fetched anew for the first read after its cache has expired, or after a write.
    fn merged_load(&self, bus: &Evidence, cache: Duration) -> f64 {
        let rates = || self.reads.iter().map(|(.., rate)| *rate);
        let sweeps = rates().fold(0.0, f64::max);
        let writes = bus.state.polls.writes.get(&self.address).and_then(|write| write.rate(bus.now)).unwrap_or(0.0);
        let expiries = (sweeps * self.fetches_in_sweep(sweeps.recip(), cache)).min(cache.as_secs_f64().recip());
        (expiries + writes).min(rates().sum()) * self.wire_time(bus).as_secs_f64()
    }

    /// The reads take up all of a sweep but its longest pause. From the cache, they no longer need their wire time.
    fn fetches_in_sweep(&self, period: f64, cache: Duration) -> f64 {
        let newest = self.reads.iter().map(|(_, poll, _)| poll.last).max();
        let age = |poll: &Poll| newest.map_or(0.0, |newest| (newest - poll.last).as_secs_f64() % period);
        let mut ages: Vec<f64> = self.reads.iter().map(|(_, poll, _)| age(poll)).chain([period]).collect();
        ages.sort_by(f64::total_cmp);
        let longest_pause = ages.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max);
        ((period - longest_pause - self.load() * period).max(0.0) / cache.as_secs_f64()).floor() + 1.0
    }

    /// That of its quickest read, and of the further values.
    fn wire_time(&self, bus: &Evidence) -> Duration {
        let settings = &bus.state.settings;
        let characters_for_byte = match settings.framing {
            Framing::Mbap => 0,
            Framing::Rtu => 1,
            Framing::Ascii => 2,
        };
        let further = |read: &ReadRange| (self.range.data_size() - read.data_size()) * characters_for_byte;
        let line = settings.slave(self.address).line;
        self.reads.iter().map(|(read, poll, _)| poll.took + line.duration(further(read))).min().unwrap_or_default()
    }
}
