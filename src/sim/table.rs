//! One table of a simulated device.

use std::collections::BTreeMap;
use std::ops::{Index, RangeInclusive};

/// Values by address; a bit is 0 or 1. An address that is not here gets exception 02.
///
/// A range that is filled with one value takes the room of one value, so a short file makes a small plant.
#[derive(Clone, Debug, Default)]
pub struct Table {
    /// By their first address. No two overlap.
    runs: BTreeMap<u16, Run>,
}

#[derive(Clone, Copy, Debug)]
struct Run {
    last: u16,
    value: u16,
}

impl Table {
    pub fn get(&self, address: u16) -> Option<u16> {
        self.run_at(address).map(|(_, run)| run.value)
    }

    /// Adds this address, or changes its value.
    pub fn insert(&mut self, address: u16, value: u16) {
        if let Some((&first, &run)) = self.run_at(address) {
            if first < address {
                self.runs.insert(first, Run { last: address - 1, ..run });
            }
            if address < run.last {
                self.runs.insert(address + 1, run);
            }
        }
        self.runs.insert(address, Run { last: address, value });
    }

    /// Adds these addresses. If it has any of them already, it adds none, and the error is the first such.
    pub fn fill(&mut self, addresses: RangeInclusive<u16>, value: u16) -> Result<(), u16> {
        let (first, last) = (*addresses.start(), *addresses.end());
        if self.get(first).is_some() {
            return Err(first);
        }
        if let Some((taken, _)) = self.runs.range(addresses).next() {
            return Err(*taken);
        }
        self.runs.insert(first, Run { last, value });
        Ok(())
    }

    pub fn clear(&mut self) {
        self.runs.clear();
    }

    /// Each address with its value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (u16, u16)> {
        self.runs.iter().flat_map(|(first, run)| (*first..=run.last).map(|address| (address, run.value)))
    }

    fn run_at(&self, address: u16) -> Option<(&u16, &Run)> {
        self.runs.range(..=address).next_back().filter(|(_, run)| address <= run.last)
    }
}

impl Index<&u16> for Table {
    type Output = u16;

    /// Panics if the table lacks this address, as a map does.
    fn index(&self, address: &u16) -> &u16 {
        &self.run_at(*address).expect("the table has this address").1.value
    }
}

impl FromIterator<(u16, u16)> for Table {
    fn from_iter<I: IntoIterator<Item = (u16, u16)>>(values: I) -> Self {
        Self { runs: values.into_iter().map(|(address, value)| (address, Run { last: address, value })).collect() }
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for Table {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_within_a_range_changes_one_address() {
        let mut table = Table::default();
        table.fill(0..=u16::MAX, 7).unwrap();
        for address in [0, 100, 101, u16::MAX] {
            table.insert(address, 1);
        }
        let values = [0, 1, 99, 100, 101, 102, u16::MAX - 1, u16::MAX].map(|address| table[&address]);
        assert_eq!(values, [1, 7, 7, 1, 1, 7, 7, 1]);
        assert_eq!((table.iter().count(), table.runs.len()), (65_536, 6));
    }

    #[test]
    fn a_range_that_overlaps_another_is_refused() {
        let mut table = Table::default();
        table.fill(10..=19, 7).unwrap();
        assert_eq!([0..=10, 15..=16, 19..=30, 0..=99].map(|range| table.fill(range, 1)), [10, 15, 19, 10].map(Err));
        assert_eq!([9, 10, 19, 20].map(|address| table.get(address)), [None, Some(7), Some(7), None]);
    }
}
