//! The blocks that one slave has refused or ignored. Each is split in two for a while.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::plan::Block;
use crate::protocol::{Function, ReadRange};

/// Beyond this, the oldest is forgotten.
const MOST_REFUSALS: usize = 256;
/// How long a block stays split.
const SPLIT_FOR: Duration = Duration::from_secs(15 * 60);
/// The same once a part of it has failed too. The cause is then likely in that part, and this split needless.
const OUTER_SPLIT_FOR: Duration = Duration::from_secs(3 * 60);
/// So many failures that have nothing but their size in common show a limit on the size.
const FAILURES_FOR_LIMIT: usize = 3;

#[derive(Debug, Default)]
pub(super) struct Refusals {
    /// The newest is last.
    refusals: VecDeque<Refusal>,
    /// The read that was due when the newest failed, until that has been sent by itself.
    unconfirmed: Option<ReadRange>,
    /// For each table, the greatest quantity that the slave has answered.
    longest_answered: BTreeMap<Function, u16>,
}

#[derive(Debug)]
struct Refusal {
    block: Block,
    until: Instant,
}

impl Refusals {
    pub fn add(&mut self, now: Instant, block: &Block) {
        self.refusals.retain(|refusal| now < refusal.until);
        for outer in self.refusals.iter_mut().filter(|outer| outer.block.range.covers(block.range)) {
            outer.until = outer.until.min(now + OUTER_SPLIT_FOR);
        }
        if self.refusals.len() == MOST_REFUSALS {
            self.refusals.pop_front();
        }
        self.refusals.push_back(Refusal { block: *block, until: now + SPLIT_FOR });
        self.unconfirmed = Some(block.own);
    }

    /// If the read fails by itself too, the block was not at fault, and soon gets another try.
    pub fn note_own_read(&mut self, range: ReadRange, has_values: bool) {
        if has_values {
            self.note_answered(range);
        }
        if self.unconfirmed.take_if(|own| *own == range).is_some()
            && !has_values
            && let Some(newest) = self.refusals.back_mut()
        {
            newest.until -= SPLIT_FOR - OUTER_SPLIT_FOR;
        }
    }

    pub fn note_answered(&mut self, range: ReadRange) {
        let longest = self.longest_answered.entry(range.function).or_default();
        *longest = range.quantity.max(*longest);
    }

    /// In order, the addresses at which the second half of a failed block begins.
    pub fn splits(&self, now: Instant, function: Function) -> Vec<u32> {
        let mut splits: Vec<u32> = self.in_force(now, function).map(|block| block.middle.into()).collect();
        splits.sort_unstable();
        splits
    }

    /// The greatest quantity that is worth a try. It spares a slave that takes only short reads a failure at each
    /// place of its table.
    pub fn longest_block(&self, now: Instant, function: Function) -> u32 {
        let answered = self.longest_answered.get(&function).copied().unwrap_or(0);
        let too_long = self.in_force(now, function).filter(|block| !block.has_gap && block.range.quantity > answered);
        let mut too_long: Vec<ReadRange> = too_long.map(|block| block.range).collect();
        too_long.sort_unstable_by_key(|range| range.quantity);
        let mut apart: Vec<ReadRange> = Vec::new();
        for range in too_long {
            if apart.iter().all(|other| other.end() <= range.start.into() || range.end() <= other.start.into()) {
                apart.push(range);
            }
            if apart.len() == FAILURES_FOR_LIMIT {
                return u32::from(range.quantity) - 1;
            }
        }
        u32::MAX
    }

    fn in_force(&self, now: Instant, function: Function) -> impl Iterator<Item = &Block> {
        let in_force = self.refusals.iter().filter(move |refusal| now < refusal.until);
        in_force.map(|refusal| &refusal.block).filter(move |block| block.range.function == function)
    }
}
