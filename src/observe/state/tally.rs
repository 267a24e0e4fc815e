//! Counts over time: since the start, and over the last two minutes.

use std::ops::AddAssign;
use std::time::{Duration, Instant};

const SLOT: Duration = Duration::from_secs(20);
const SLOTS: usize = 6;
/// Nothing older is in a window. Counts leave it a slot at a time, so they may go up to 20 s sooner.
pub const WINDOW_SPAN: Duration = SLOT.saturating_mul(SLOTS as u32);

/// One set of counts, as a total for the metrics and as a window for the status and the findings.
#[derive(Clone, Default)]
pub struct Tally<C> {
    total: C,
    /// Made by the first count, so that what is idle takes little memory.
    window: Option<Box<Window<C>>>,
}

impl<C: Copy + Default + AddAssign> Tally<C> {
    /// Makes the same change to the total and to the window.
    pub fn add(&mut self, now: Instant, change: impl Fn(&mut C)) {
        change(&mut self.total);
        change(self.window.get_or_insert_with(|| Box::new(Window::new(now))).current(now));
    }

    pub fn total(&self) -> &C {
        &self.total
    }

    /// See [`Window::recent`].
    pub fn recent(&self, now: Instant) -> C {
        self.window.as_ref().map(|window| window.recent(now)).unwrap_or_default()
    }

    /// See [`Window::latest`].
    pub fn latest(&self, now: Instant) -> Period<C> {
        self.window.as_ref().map(|window| window.latest(now)).unwrap_or_default()
    }

    /// Whether the window is empty.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.window.as_ref().is_none_or(|window| window.is_empty(now))
    }

    /// Empties the window. The total stays.
    pub fn forget_recent(&mut self) {
        self.window = None;
    }
}

/// Counts, and the time that they cover.
#[derive(Debug, Default, PartialEq)]
pub struct Period<C> {
    pub counts: C,
    pub span: Duration,
}

/// Counts over the last two minutes.
#[derive(Clone)]
pub struct Window<C> {
    /// Newest first.
    slots: [C; SLOTS],
    newest_began: Instant,
    began: Instant,
}

impl<C: Copy + Default + AddAssign> Window<C> {
    pub fn new(now: Instant) -> Self {
        Self { slots: [C::default(); SLOTS], newest_began: now, began: now }
    }

    /// The counts to add to at this time.
    pub fn current(&mut self, now: Instant) -> &mut C {
        let passed = self.slots_passed(now);
        if passed > 0 {
            self.newest_began += SLOT * passed as u32;
            let passed = passed.min(SLOTS);
            self.slots.rotate_right(passed);
            self.slots[..passed].fill(C::default());
        }
        &mut self.slots[0]
    }

    pub fn is_empty(&self, now: Instant) -> bool {
        self.slots_passed(now) >= SLOTS
    }

    /// The counts of the whole window.
    pub fn recent(&self, now: Instant) -> C {
        self.sum(now, SLOTS).counts
    }

    /// The counts of the last 20 to 40 seconds.
    pub fn latest(&self, now: Instant) -> Period<C> {
        self.sum(now, 2)
    }

    /// Adds up this many slots, of which the newest is the one that `now` falls into.
    fn sum(&self, now: Instant, slots: usize) -> Period<C> {
        let passed = self.slots_passed(now);
        let mut counts = C::default();
        for slot in &self.slots[..slots.saturating_sub(passed)] {
            counts += *slot;
        }
        let full_slots = SLOT * (slots as u32 - 1);
        let into_slot = now.saturating_duration_since(self.newest_began + SLOT * passed as u32);
        let age = now.saturating_duration_since(self.began);
        Period { counts, span: (full_slots + into_slot).min(age) }
    }

    fn slots_passed(&self, now: Instant) -> usize {
        (now.saturating_duration_since(self.newest_began).as_secs() / SLOT.as_secs()) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_leave_after_two_minutes_whether_or_not_more_are_added() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut window = Window::<u32>::new(start);
        *window.current(at(1)) += 1;
        assert_eq!(window.latest(at(5)), Period { counts: 1, span: Duration::from_secs(5) });
        *window.current(at(65)) += 10;
        assert_eq!(window.latest(at(70)), Period { counts: 10, span: Duration::from_secs(30) });
        assert_eq!([119, 120, 179, 180].map(|seconds| window.recent(at(seconds))), [11, 10, 10, 0]);
        assert_eq!([179, 180].map(|seconds| window.is_empty(at(seconds))), [false, true]);
        *window.current(at(100_000)) += 100;
        assert_eq!(window.recent(at(100_000)), 100);
    }

    #[test]
    fn a_total_keeps_what_has_left_the_window() {
        let start = Instant::now();
        let later = start + WINDOW_SPAN;
        let mut tally = Tally::<u32>::default();
        tally.add(start, |count| *count += 1);
        tally.add(later, |count| *count += 10);
        assert_eq!((*tally.total(), tally.recent(later)), (11, 10));
        tally.forget_recent();
        assert_eq!((*tally.total(), tally.recent(later)), (11, 0));
    }
}
