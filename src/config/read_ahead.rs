//! `merge_reads`, `refresh` and `volatile`, and what they need of the other keys.

use super::parse::{joined, ranges, word_or};
use super::table::Table;
use crate::engine::{Ranges, SlaveSettings};

pub fn volatile(table: &Table) -> Option<Ranges> {
    let listed = table.list("volatile", word_or("none", Vec::new(), ranges(0..=65_535)))?;
    if listed.len() > 1 && listed.iter().any(Vec::is_empty) {
        table.reject("volatile", "\"none\" contradicts the others; keep either it or them");
    }
    Some(joined(listed))
}

/// `table` is `bus` itself, or one of its slaves. A conflict is told at the key that `table` has, so a slave does not
/// repeat one that it only inherits.
pub fn check(table: &Table, bus: &Table, settings: &SlaveSettings) {
    let conflict = |keys: [&str; 2], message: String| {
        let own = keys.into_iter().find(|key| table.has(key));
        if let Some(key) = own.filter(|_| table.is_valid(&keys) && bus.is_valid(&keys)) {
            table.reject(key, message);
        }
    };
    let SlaveSettings { merge_reads, refresh, cache, lenient, .. } = *settings;
    if merge_reads && cache.is_zero() {
        let message = "merge_reads answers the reads that follow from the cache, which is off; set cache = \"1s\", or \
                       merge_reads = false";
        conflict(["merge_reads", "cache"], message.into());
    }
    if merge_reads && lenient {
        let message = "merge_reads cuts replies by their length, which lenient does not check; set merge_reads = false \
                       here, or lenient = false";
        conflict(["merge_reads", "lenient"], message.into());
    }
    if !refresh.is_zero() && cache <= refresh {
        let message = format!(
            "a value must last until it is read again, so cache must be longer than refresh; set cache = \"{}ms\", or \
             refresh = \"off\"",
            2 * refresh.as_millis().max(1)
        );
        conflict(["refresh", "cache"], message);
    }
}
