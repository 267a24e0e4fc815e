//! A set of units, functions or data addresses.

use std::fmt;
use std::ops::RangeInclusive;

/// Shown as `1-10,15`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(
    /// In order, with a gap between any two.
    Vec<RangeInclusive<u32>>,
);

impl Ranges {
    pub fn contains(&self, number: u8) -> bool {
        self.covers(&(number.into()..=number.into()))
    }

    pub fn covers(&self, span: &RangeInclusive<u32>) -> bool {
        self.0.iter().any(|range| range.contains(span.start()) && range.contains(span.end()))
    }

    /// Whether any of the numbers from `start` up to, but not including, `end` is a member.
    pub fn meets(&self, start: u32, end: u32) -> bool {
        let next = self.0.partition_point(|range| *range.end() < start);
        start < end && self.0.get(next).is_some_and(|range| *range.start() < end)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The members that fit a byte, in order.
    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(|number| self.contains(*number))
    }
}

impl FromIterator<RangeInclusive<u32>> for Ranges {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u32>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let joins = *next.start() <= kept.end().saturating_add(1);
            if joins {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            joins
        });
        Self(ranges)
    }
}

impl FromIterator<u8> for Ranges {
    fn from_iter<I: IntoIterator<Item = u8>>(numbers: I) -> Self {
        numbers.into_iter().map(|number| number.into()..=number.into()).collect()
    }
}

impl fmt::Display for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (i, range) in self.0.iter().enumerate() {
            write!(f, "{}{}", if i == 0 { "" } else { "," }, range.start())?;
            if range.end() > range.start() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}
