//! The metrics of `merge_reads`, `refresh` and `priority`. A gateway that uses none of them has none of these series.

use super::family::{Declaration, Family, counter, histogram};
use super::snapshot::{SlaveSnapshot, Snapshot};
use crate::engine::SlaveSettings;
use crate::observe::state::{Level, ReadAheadCounts, Results};
use crate::protocol::Address;

/// Whether a slave has the series of a feature: while it is set, and for good once it has counted something.
type IsUsed = fn(&SlaveSettings, &ReadAheadCounts) -> bool;

const MERGES: IsUsed = |settings, counts| settings.merge_reads || counts.blocks.all() + counts.merged_reads > 0;
const REFRESHES: IsUsed = |settings, counts| !settings.refresh.is_zero() || counts.refreshes.all() > 0;

pub fn all() -> Vec<Family> {
    vec![
        by_result(counter("modgate_blocks_total", "Merged reads, by how they ended."), MERGES, |counts| counts.blocks),
        by_slave(
            counter("modgate_merged_reads_total", "Reads that were cut from the reply to a longer one."),
            MERGES,
            |counts| counts.merged_reads as f64,
        ),
        by_slave(
            counter("modgate_merge_saved_seconds_total", "Wire time that the reads cut from blocks would have taken."),
            MERGES,
            |counts| counts.saved.as_secs_f64(),
        ),
        by_slave(
            counter("modgate_merge_spent_seconds_total", "Wire time that blocks added, failed ones included."),
            MERGES,
            |counts| counts.spent.as_secs_f64(),
        ),
        by_result(counter("modgate_refreshes_total", "Refreshes, by how they ended."), REFRESHES, |counts| {
            counts.refreshes
        }),
        by_slave(
            counter("modgate_refresh_busy_seconds_total", "Time for which refreshes took the line."),
            REFRESHES,
            |counts| counts.refresh_time.as_secs_f64(),
        ),
        by_priority(
            histogram("modgate_priority_wait_seconds", "From the arrival of a request to its first attempt."),
            |level| level.queue_waits,
        ),
        by_priority(
            counter("modgate_starved_requests_total", "Requests that a higher priority kept from being sent."),
            |level| level.starved as f64,
        ),
    ]
}

fn by_slave(declaration: Declaration<f64>, is_used: IsUsed, value: fn(ReadAheadCounts) -> f64) -> Family {
    declaration.labelled(["bus", "slave"], move |snapshot, series| {
        for (bus, address, counts) in users(snapshot, is_used) {
            series.add([&bus, &address], value(counts));
        }
    })
}

fn by_result(declaration: Declaration<f64>, is_used: IsUsed, results: fn(ReadAheadCounts) -> Results) -> Family {
    declaration.labelled(["bus", "result", "slave"], move |snapshot, series| {
        for (bus, address, counts) in users(snapshot, is_used) {
            let Results { ok, exception, no_response } = results(counts);
            for (result, count) in [("ok", ok), ("exception", exception), ("no_response", no_response)] {
                series.add([&bus, &result, &address], count as f64);
            }
        }
    })
}

fn by_priority<V: 'static>(declaration: Declaration<V>, value: fn(&Level) -> V) -> Family {
    declaration.labelled(["bus", "priority"], move |snapshot, series| {
        for bus in &snapshot.buses {
            for (priority, level) in &bus.priorities {
                series.add([&bus.name, priority], value(level));
            }
        }
    })
}

fn users(snapshot: &Snapshot, is_used: IsUsed) -> impl Iterator<Item = (&str, Address, ReadAheadCounts)> {
    snapshot.slaves().filter_map(move |(bus, SlaveSnapshot { address, read_ahead, .. })| {
        let counts = read_ahead.as_deref().copied().unwrap_or_default();
        is_used(bus.settings.slave(*address), &counts).then_some((&*bus.name, *address, counts))
    })
}
