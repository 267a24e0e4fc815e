//! What `merge_reads` and `refresh` have done: the counts of one slave, and the blocks of one bus.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use crate::engine::{AttemptEnd, BusSettings, Merging, SlaveSettings};
use crate::protocol::{Address, ReadRange, pdu};

/// For one slave. Beyond it, the block that was sent longest ago goes.
const MOST_BLOCKS: usize = 128;
/// A block that has not been sent for so long goes.
const BLOCK_MEMORY: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Default)]
pub struct ReadAheadCounts {
    pub blocks: Results,
    /// Reads that would have needed the wire, and were cut from a longer reply.
    pub merged_reads: u64,
    /// The wire time that those would have taken.
    pub saved: Duration,
    /// The wire time of blocks beyond that of the read which was due, and all that of blocks which failed.
    pub spent: Duration,
    pub refreshes: Results,
    pub refresh_time: Duration,
}

/// How the reads that the gateway made by itself have ended.
#[derive(Clone, Copy, Default)]
pub struct Results {
    pub ok: u64,
    pub exception: u64,
    pub no_response: u64,
}

impl ReadAheadCounts {
    pub(super) fn count_merging(&mut self, what: Merging) {
        match what {
            Merging::Answered { cost, .. } => {
                self.blocks.ok += 1;
                self.spent += cost;
            }
            Merging::Failed { exception, cost, .. } => {
                self.blocks.exception += u64::from(exception.is_some());
                self.blocks.no_response += u64::from(exception.is_none());
                self.spent += cost;
            }
            Merging::Cut { saved } => {
                self.merged_reads += 1;
                self.saved += saved;
            }
        }
    }

    pub(super) fn count_refresh(&mut self, end: &AttemptEnd) {
        match end {
            AttemptEnd::Answered { reply, .. } if pdu::exception_code(reply).is_some() => self.refreshes.exception += 1,
            AttemptEnd::Answered { .. } => self.refreshes.ok += 1,
            AttemptEnd::Damaged | AttemptEnd::Timeout | AttemptEnd::Void => self.refreshes.no_response += 1,
        }
    }
}

impl AddAssign for ReadAheadCounts {
    fn add_assign(&mut self, other: Self) {
        self.blocks += other.blocks;
        self.merged_reads += other.merged_reads;
        self.saved += other.saved;
        self.spent += other.spent;
        self.refreshes += other.refreshes;
        self.refresh_time += other.refresh_time;
    }
}

impl Results {
    pub fn failed(self) -> u64 {
        self.exception + self.no_response
    }

    pub fn all(self) -> u64 {
        self.ok + self.failed()
    }
}

impl AddAssign for Results {
    fn add_assign(&mut self, other: Self) {
        self.ok += other.ok;
        self.exception += other.exception;
        self.no_response += other.no_response;
    }
}

/// The blocks that each slave was last sent, in the order of their ranges.
#[derive(Clone, Default)]
pub struct BlockTable(BTreeMap<Address, Vec<Block>>);

#[derive(Clone, Copy)]
pub struct Block {
    pub range: ReadRange,
    pub end: BlockEnd,
    pub sent: Instant,
    /// The `merge_gap` under which it was planned.
    merge_gap: u16,
}

#[derive(Clone, Copy)]
pub enum BlockEnd {
    Answered { reads: usize },
    Failed { exception: Option<u8> },
}

impl BlockTable {
    pub fn of(&self, address: Address, now: Instant) -> impl Iterator<Item = &Block> {
        self.0.get(&address).into_iter().flatten().filter(move |block| now < block.sent + BLOCK_MEMORY)
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Address> {
        self.0.keys().copied()
    }

    pub(super) fn record(&mut self, now: Instant, address: Address, what: Merging, settings: &SlaveSettings) {
        let (range, end) = match what {
            Merging::Answered { block, reads, .. } => (block, BlockEnd::Answered { reads }),
            Merging::Failed { block, exception, .. } => (block, BlockEnd::Failed { exception }),
            Merging::Cut { .. } => return,
        };
        let new = Block { range, end, sent: now, merge_gap: settings.merge_gap };
        // It may have been on the wire during a reload.
        if !new.is_allowed_by(settings) {
            return;
        }
        let blocks = self.0.entry(address).or_default();
        blocks.retain(|old| !new.replaces(old));
        if blocks.len() >= MOST_BLOCKS
            && let Some(oldest) = (0..blocks.len()).min_by_key(|index| blocks[*index].sent)
        {
            blocks.remove(oldest);
        }
        blocks.insert(blocks.partition_point(|other| other.range < range), new);
    }

    pub(super) fn drop_forbidden(&mut self, settings: &BusSettings) {
        self.0.retain(|address, blocks| {
            blocks.retain(|block| block.is_allowed_by(settings.slave(*address)));
            !blocks.is_empty()
        });
    }
}

impl Block {
    /// A block that failed stays while only its parts are answered, since it tells why they are apart.
    fn replaces(&self, old: &Self) -> bool {
        let (new_range, old_range) = (self.range, old.range);
        match (self.end, old.end) {
            (BlockEnd::Answered { .. }, BlockEnd::Failed { .. }) => new_range.covers(old_range),
            _ => {
                new_range.function == old_range.function
                    && u32::from(new_range.start) < old_range.end()
                    && u32::from(old_range.start) < new_range.end()
            }
        }
    }

    fn is_allowed_by(&self, settings: &SlaveSettings) -> bool {
        settings.merge_reads
            && self.merge_gap <= settings.merge_gap
            && u32::from(self.range.quantity) <= self.range.in_own_units(settings.merge_limit)
            && !settings.volatile.meets(self.range.start.into(), self.range.end())
    }
}
