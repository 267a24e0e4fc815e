//! The grouping of reads into blocks that is expected to take the least wire time.

use std::time::Duration;

use crate::engine::ranges::Ranges;
use crate::protocol::ReadRange;

/// A set of past windows, with a bit for each.
pub(super) type Windows = u8;

/// A merged read.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine::schedule) struct Block {
    pub range: ReadRange,
    /// The read that is due. It lies within `range`, and is shorter.
    pub own: ReadRange,
    /// How many reads it is planned for.
    pub reads: usize,
    /// The address at which its second half begins.
    pub middle: u16,
    /// It has registers that no read covers.
    pub has_gap: bool,
    /// Its wire time beyond that of `own`.
    pub extra_cost: Duration,
}

/// A read that the slave has answered by itself, and the windows in which it was wanted. One that is wanted in none
/// still fills the gap between its neighbours.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub range: ReadRange,
    pub windows: Windows,
}

/// In bits or registers.
pub(super) struct Limits<'a> {
    pub longest: u32,
    pub widest_gap: u32,
    pub volatile: &'a Ranges,
    /// In order. No block holds both such an address and the one before it.
    pub splits: Vec<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Cost {
    pub fixed: Duration,
    pub per_byte: Duration,
}

impl Cost {
    pub fn of(self, range: ReadRange) -> Duration {
        self.fixed + self.per_byte * range.data_size() as u32
    }
}

impl Limits<'_> {
    /// Whether a block from `start` up to `end` would reach across a split.
    fn is_split(&self, start: u32, end: u32) -> bool {
        self.splits.get(self.splits.partition_point(|split| *split <= start)).is_some_and(|split| *split < end)
    }
}

/// The block that holds `own` in the cheapest grouping of the `candidates`, which are in order. `None` if `own` is
/// best sent as it is.
pub(super) fn best_block(
    own: ReadRange,
    candidates: impl Iterator<Item = Candidate>,
    limits: &Limits<'_>,
    cost: Cost,
) -> Option<Block> {
    let stretch = stretch_around(own, candidates, limits);
    let wanted: Vec<Candidate> = stretch.iter().copied().filter(|candidate| candidate.windows != 0).collect();
    let place = wanted.iter().position(|candidate| candidate.range == own)?;
    let group = group_of(place, &wanted, limits.longest, cost);
    let (start, end) = (group.first()?.range.start, group.iter().map(|read| read.range.end()).max()?);
    let range = ReadRange { start, quantity: (end - u32::from(start)) as u16, ..own };
    let middle = group[group.len() / 2..].iter().map(|read| read.range.start).find(|middle| *middle > start);
    (range != own).then(|| Block {
        range,
        own,
        reads: group.len(),
        middle: middle.unwrap_or(start + 1),
        has_gap: has_gap(range, &stretch),
        extra_cost: cost.of(range) - cost.of(own),
    })
}

/// The candidates that hang together with `own`: no wide gap, volatile address or split lies between them.
fn stretch_around(own: ReadRange, candidates: impl Iterator<Item = Candidate>, limits: &Limits<'_>) -> Vec<Candidate> {
    let (mut stretch, mut end, mut has_own) = (Vec::new(), 0, false);
    for candidate in candidates.filter(|read| !limits.is_split(read.range.start.into(), read.range.end())) {
        let start = u32::from(candidate.range.start);
        let is_apart = !stretch.is_empty()
            && (start > end + limits.widest_gap
                || limits.volatile.meets(end, start)
                || limits.is_split(end - 1, start + 1));
        if is_apart && has_own {
            break;
        } else if is_apart {
            stretch.clear();
        }
        stretch.push(candidate);
        end = end.max(candidate.range.end());
        has_own |= candidate.range == own;
    }
    stretch
}

/// Cuts `reads` into the runs that would have cost least over the past windows, and returns the run that holds the
/// one at `place`. A run costs its wire time once for each window in which any of its reads was wanted.
fn group_of(place: usize, reads: &[Candidate], longest: u32, cost: Cost) -> &[Candidate] {
    // For the first so many reads: their least cost, and where their last run begins.
    let mut cheapest = vec![(Duration::ZERO, 0)];
    for last in 0..reads.len() {
        let (mut end, mut windows, mut best) = (0, 0, (Duration::MAX, last));
        for (first, read) in reads[..=last].iter().enumerate().rev() {
            end = read.range.end().max(end);
            windows |= read.windows;
            let quantity = end - u32::from(read.range.start);
            if first < last && quantity > longest {
                break;
            }
            let run = ReadRange { quantity: quantity as u16, ..read.range };
            let total = cheapest[first].0 + cost.of(run) * Windows::count_ones(windows);
            if total < best.0 {
                best = (total, first);
            }
        }
        cheapest.push(best);
    }
    let mut end = reads.len();
    while cheapest[end].1 > place {
        end = cheapest[end].1;
    }
    &reads[cheapest[end].1..end]
}

fn has_gap(block: ReadRange, reads: &[Candidate]) -> bool {
    let covered_to = reads.iter().fold(u32::from(block.start), |end, read| {
        if u32::from(read.range.start) <= end { end.max(read.range.end()) } else { end }
    });
    covered_to < block.end()
}
