//! Tells a new fault from one that was logged already, and sums up the repeats.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::Location;
use std::time::{Duration, Instant};

use tracing::Level;

use crate::observe::text::Count;

const INTERVAL: Duration = Duration::from_secs(60);
/// A fault keeps its entry for an interval at least, so this bounds the rate of lines as well as the table.
const FAULTS_PER_CALL_SITE: usize = 32;

type CallSite = &'static Location<'static>;

#[derive(Default)]
pub struct Repeats {
    /// By call site, and then by the hash of their key. The entry under `None` counts all that found the table full.
    faults: HashMap<CallSite, HashMap<Option<u64>, Fault>>,
    hasher: RandomState,
}

struct Fault {
    level: Level,
    message: String,
    due: Instant,
    unlogged: u64,
}

impl Repeats {
    /// Whether the caller is to log this now. If not, it has been counted. `text` is for the summaries to quote.
    pub fn is_first(
        &mut self,
        now: Instant,
        call_site: CallSite,
        key: impl Hash,
        level: Level,
        text: impl FnOnce() -> String,
    ) -> bool {
        let faults = self.faults.entry(call_site).or_default();
        let hash = self.hasher.hash_one(key);
        let has_room = faults.len() < FAULTS_PER_CALL_SITE || faults.contains_key(&Some(hash));
        match faults.entry(has_room.then_some(hash)) {
            Entry::Occupied(mut known) => {
                known.get_mut().unlogged += 1;
                false
            }
            Entry::Vacant(new) => {
                new.insert(Fault { level, message: text(), due: now + INTERVAL, unlogged: u64::from(!has_room) });
                has_room
            }
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.faults.values().flat_map(HashMap::values).map(|fault| fault.due).min()
    }

    /// The summaries that are due by this time, or all. A fault that has not come for a whole interval is forgotten.
    pub fn summarize(&mut self, due_by: Option<Instant>) -> Vec<(Level, String)> {
        let mut lines = Vec::new();
        for faults in self.faults.values_mut() {
            faults.retain(|key, fault| {
                if due_by.is_some_and(|now| now < fault.due) {
                    return true;
                }
                let (count, message) = (std::mem::take(&mut fault.unlogged), &fault.message);
                if count > 0 {
                    let line = match key {
                        Some(_) => format!("{} in the last minute: {message}", Count(count, "more time")),
                        None => format!("{} in the last minute, such as: {message}", Count(count, "other fault")),
                    };
                    lines.push((fault.level, line));
                }
                fault.due = due_by.unwrap_or(fault.due) + INTERVAL;
                count > 0 && key.is_some()
            });
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn note(repeats: &mut Repeats, now: Instant, key: u32) -> bool {
        repeats.is_first(now, Location::caller(), key, Level::WARN, || format!("fault {key}"))
    }

    #[test]
    fn a_fault_is_logged_once_summed_up_after_it_stopped_and_then_forgotten() {
        let (mut repeats, start) = (Repeats::default(), Instant::now());
        let fault = |repeats: &mut Repeats, now| note(repeats, now, 1);
        assert_eq!([(); 4].map(|()| fault(&mut repeats, start)), [true, false, false, false]);
        assert_eq!(repeats.next_due(), Some(start + INTERVAL));
        assert_eq!(repeats.summarize(Some(start + INTERVAL / 2)), []);
        let summary = (Level::WARN, "3 more times in the last minute: fault 1".to_string());
        assert_eq!(repeats.summarize(Some(start + INTERVAL)), [summary]);
        assert_eq!(repeats.summarize(Some(start + 2 * INTERVAL)), []);
        assert_eq!(repeats.next_due(), None);
        assert!(fault(&mut repeats, start + 2 * INTERVAL));
    }

    #[test]
    fn a_flood_of_keys_is_bounded_counted_and_hides_no_other_kind_of_fault() {
        let (mut repeats, start) = (Repeats::default(), Instant::now());
        assert_eq!((0..1000).filter(|key| note(&mut repeats, start, *key)).count(), FAULTS_PER_CALL_SITE);
        assert!(note(&mut repeats, start, 0));
        let summary = (Level::WARN, "968 other faults in the last minute, such as: fault 32".to_string());
        assert_eq!(repeats.summarize(None), [summary]);
    }
}
