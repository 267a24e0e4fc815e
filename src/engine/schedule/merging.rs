//! What `merge_reads` has learned of one bus's slaves and clients, and the block that follows from it.
//!
//! Clients such as Home Assistant wait for each reply, so the queue has nothing to merge. The gain comes from reading
//! ahead: when a read needs the wire, a block also fetches the reads that followed it the last two times.

mod demand;
mod plan;
mod refusals;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::demand::Demand;
pub(super) use self::plan::Block;
use self::plan::{Candidate, Cost, Limits, Windows};
use self::refusals::Refusals;
use super::kind::ReadKey;
use crate::engine::master::Wire;
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::{Address, MOST_REGISTERS, ReadRange, pdu};

#[derive(Debug, Default)]
pub(super) struct Merger {
    demand: Demand,
    slaves: BTreeMap<Address, Slave>,
}

#[derive(Debug, Default)]
struct Slave {
    /// What a read takes beyond its frames and silences, on average.
    thinking: Option<Duration>,
    /// It answered the last read that it was sent. A block would only add to the wait for one that is gone.
    is_answering: bool,
    refusals: Refusals,
}

impl Merger {
    /// Forgets the slaves that no longer merge, and the reads that have become volatile.
    pub fn reconfigure(&mut self, settings: &BusSettings) {
        self.slaves.retain(|address, _| settings.slave(*address).merge_reads);
        self.demand.retain(|key| {
            let slave = settings.slave(key.address);
            slave.merge_reads && !slave.is_volatile(&key.range.request())
        });
    }

    pub fn note_asked(&mut self, now: Instant, key: ReadKey, settings: &SlaveSettings) {
        self.demand.note_asked(now, key, settings);
    }

    /// The cache has been emptied, so what is asked next gains nothing from what was asked before.
    pub fn note_write(&mut self, is_written: impl Fn(Address) -> bool) {
        self.demand.close_windows(is_written);
    }

    /// This read was sent as it was asked. `thinking` is known if that took one attempt.
    pub fn note_outcome(&mut self, key: ReadKey, reply: Option<&[u8]>, thinking: Option<Duration>) {
        let slave = self.slaves.entry(key.address).or_default();
        let reply = reply.filter(|reply| !pdu::is_gateway_exception(reply));
        let has_values = reply.is_some_and(|reply| pdu::exception_code(reply).is_none());
        slave.is_answering = reply.is_some();
        slave.refusals.note_own_read(key.range, has_values);
        if reply.is_some() {
            self.demand.note_answer(key, has_values);
        }
        if let Some(thinking) = thinking.filter(|_| has_values) {
            slave.thinking = Some(slave.thinking.map_or(thinking, |average| (3 * average + thinking) / 4));
        }
    }

    /// A reply that covers this read is in the cache until then.
    pub fn note_fetched(&mut self, key: ReadKey, expires: Instant) {
        self.demand.note_fetched(key, expires);
    }

    pub fn note_block_answered(&mut self, address: Address, block: &Block) {
        self.slaves.entry(address).or_default().refusals.note_answered(block.range);
    }

    pub fn note_block_failed(&mut self, now: Instant, address: Address, block: &Block) {
        self.slaves.entry(address).or_default().refusals.add(now, block);
    }

    /// Whether the slave answers this read with an exception, which its client must see too.
    pub fn is_refused(&self, key: ReadKey) -> bool {
        self.demand.is_refused(key)
    }

    /// For a read that was answered from the cache: the wire time that it would have taken without merging, if any.
    pub fn take_saving(&mut self, wire: &dyn Wire, key: ReadKey) -> Option<Duration> {
        self.demand.take_miss(key).then(|| self.cost(wire, key).of(key.range))
    }

    /// The block to send for a client's read, if one is expected to save wire time. `is_cached` tells the reads that
    /// need none for now.
    pub fn plan(
        &self,
        now: Instant,
        wire: &dyn Wire,
        key: ReadKey,
        settings: &SlaveSettings,
        is_cached: impl Fn(ReadKey) -> bool,
    ) -> Option<Block> {
        let (windows, followed_in) = self.demand.followers(now, key, settings.cache)?;
        let expected = |other| Some(followed_in(other)).filter(|windows| *windows != 0 && !is_cached(other));
        self.best_block(now, wire, key, settings, windows, |other| expected(other).unwrap_or(0))
    }

    /// The block that refreshes this read together with others that are `due`.
    pub fn plan_refresh(
        &self,
        now: Instant,
        wire: &dyn Wire,
        key: ReadKey,
        settings: &SlaveSettings,
        is_due: impl Fn(ReadKey) -> bool,
    ) -> Option<Block> {
        self.best_block(now, wire, key, settings, 1, |other| is_due(other).into())
    }

    fn best_block(
        &self,
        now: Instant,
        wire: &dyn Wire,
        key: ReadKey,
        settings: &SlaveSettings,
        windows: Windows,
        wanted_in: impl Fn(ReadKey) -> Windows,
    ) -> Option<Block> {
        let slave = self.slaves.get(&key.address).filter(|slave| slave.is_answering)?;
        let candidates = self.demand.answered_near(key, settings.merge_limit).map(|other| Candidate {
            range: other.range,
            windows: if other == key { windows } else { wanted_in(other) },
        });
        let longest = key.range.in_own_units(settings.merge_limit);
        let limits = Limits {
            longest: longest.min(slave.refusals.longest_block(now, key.range.function)),
            widest_gap: key.range.in_own_units(settings.merge_gap),
            volatile: &settings.volatile,
            splits: slave.refusals.splits(now, key.range.function),
        };
        plan::best_block(key.range, candidates, &limits, self.cost(wire, key))
    }

    fn cost(&self, wire: &dyn Wire, key: ReadKey) -> Cost {
        let longest = ReadRange { quantity: key.range.in_own_units(MOST_REGISTERS) as u16, ..key.range };
        let [empty, full] = [key.at(0, 0).range, longest].map(|range| wire.estimate(key.address, &range.request()));
        let thinking = self.slaves.get(&key.address).and_then(|slave| slave.thinking).unwrap_or_default();
        Cost { fixed: empty + thinking, per_byte: full.saturating_sub(empty) / longest.data_size() as u32 }
    }
}
