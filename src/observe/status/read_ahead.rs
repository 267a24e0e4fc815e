//! The status of one slave's `merge_reads` and `refresh`.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::observe::state::{Block, BlockEnd, BusState, ReadAheadCounts, SlaveState};
use crate::observe::text::seconds;
use crate::observe::traffic::describe;
use crate::protocol::Address;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MergingStatus {
    pub merged_reads: u64,
    /// Wire time, less what the blocks have cost. It is negative if they have cost more.
    pub saved_seconds: f64,
    /// The same since the start.
    pub total_saved_seconds: f64,
    pub blocks: Vec<BlockStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockStatus {
    pub function: u8,
    pub start: u16,
    pub count: u16,
    /// In words, for people.
    pub text: String,
    /// `ok`, `exception` or `no_response`.
    pub result: String,
    /// How many reads it was planned for, if it was answered.
    pub reads: Option<usize>,
    pub exception: Option<u8>,
    /// Since it was last sent.
    pub age_seconds: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RefreshStatus {
    pub refreshes: u64,
    pub failed: u64,
    pub bus_seconds: f64,
}

impl MergingStatus {
    pub(super) fn new(bus: &BusState, address: Address, slave: &SlaveState, now: Instant) -> Option<Self> {
        bus.settings.slave(address).merge_reads.then(|| {
            let recent = recent_counts(slave, now);
            Self {
                merged_reads: recent.merged_reads,
                saved_seconds: net_saving(&recent),
                total_saved_seconds: slave.read_ahead.as_ref().map_or(0.0, |counts| net_saving(counts.total())),
                blocks: bus.blocks.of(address, now).map(|block| BlockStatus::new(block, now)).collect(),
            }
        })
    }
}

impl BlockStatus {
    fn new(Block { range, end, sent, .. }: &Block, now: Instant) -> Self {
        let (result, reads, exception) = match *end {
            BlockEnd::Answered { reads } => ("ok", Some(reads), None),
            BlockEnd::Failed { exception: None } => ("no_response", None, None),
            BlockEnd::Failed { exception } => ("exception", None, exception),
        };
        Self {
            function: range.function.0,
            start: range.start,
            count: range.quantity,
            text: describe::range(*range),
            result: result.into(),
            reads,
            exception,
            age_seconds: now.saturating_duration_since(*sent).as_secs(),
        }
    }
}

impl RefreshStatus {
    pub(super) fn new(bus: &BusState, address: Address, slave: &SlaveState, now: Instant) -> Option<Self> {
        (!bus.settings.slave(address).refresh.is_zero()).then(|| {
            let ReadAheadCounts { refreshes, refresh_time, .. } = recent_counts(slave, now);
            Self { refreshes: refreshes.all(), failed: refreshes.failed(), bus_seconds: seconds(refresh_time) }
        })
    }
}

fn recent_counts(slave: &SlaveState, now: Instant) -> ReadAheadCounts {
    slave.read_ahead.as_ref().map(|counts| counts.recent(now)).unwrap_or_default()
}

fn net_saving(&ReadAheadCounts { saved, spent, .. }: &ReadAheadCounts) -> f64 {
    if saved >= spent { seconds(saved - spent) } else { -seconds(spent - saved) }
}
