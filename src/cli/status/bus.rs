//! One bus in `modgate status`.

use super::{age, append_parts, more, plot, setting, slaves};
use crate::cli::layout::Layout;
use crate::observe::status::{BlockStatus, BusStatus, MergingStatus, RefreshStatus, SlaveStatus, Timing};
use crate::observe::text::Count;

/// For each slave.
const BLOCKS_SHOWN: usize = 24;
/// For each bus.
const EXCEPTIONS_SHOWN: usize = 24;

pub fn lines(bus: &BusStatus, layout: Layout) -> Vec<String> {
    let state = if bus.up { "up" } else { "DOWN" };
    let role = if bus.listen_only { " (listen_only)" } else { "" };
    let mut lines = layout.hanging("", &format!("bus {}{role}: {state}, {}", bus.name, bus.link), 4);
    let (load, noise) = (bus.load * 100.0, Count(bus.noise_bytes, "byte"));
    lines.extend(layout.after("  ", &format!("load {load:.0}%, {} waiting, {noise} of noise", bus.queue_depth)));
    lines.extend(timings(bus).iter().flat_map(|text| layout.hanging("  ", text, 4)));
    lines.extend(plot::lines(&bus.day, layout));
    let read_ahead = bus.slaves.iter().flat_map(|slave| read_ahead(slave, layout)).collect();
    append_parts(&mut lines, [slaves::table(bus, layout), exceptions(bus, layout), read_ahead]);
    lines
}

/// The timing of the bus, and how each slave differs from it.
fn timings(bus: &BusStatus) -> Vec<String> {
    let Some(timing) = &bus.timing else { return Vec::new() };
    let of_bus = keys(timing);
    let of_slaves = bus.slaves.iter().filter_map(|slave| {
        let own: Vec<_> = keys(slave.timing.as_ref()?).into_iter().filter(|key| !of_bus.contains(key)).collect();
        Some(format!("slave {}: {}", slave.address, own.join(", ")))
    });
    let in_use: Vec<_> = of_bus.iter().map(String::as_str).filter(|key| !key.ends_with(" 0ms")).collect();
    [in_use.join(", ")].into_iter().chain(of_slaves).collect()
}

fn keys(timing: &Timing) -> [String; 5] {
    [
        format!("timeout {}", setting(timing.timeout_seconds)),
        format!("retries {}", timing.retries),
        format!("late_window {}", setting(timing.late_window_seconds)),
        format!("pause {}", setting(timing.pause_seconds)),
        format!("cache {}", setting(timing.cache_seconds)),
    ]
}

fn exceptions(bus: &BusStatus, layout: Layout) -> Vec<String> {
    let rows = bus.slaves.iter().flat_map(|slave| {
        slave.exceptions_by_address.iter().map(|exception| {
            vec![
                slave.address.to_string(),
                format!("{:02X} {}", exception.code, exception.meaning),
                exception.text.clone(),
                exception.times.to_string(),
                format!("{} ago", age(exception.age_seconds)),
            ]
        })
    });
    let rows: Vec<_> = rows.collect();
    let shown = &rows[..rows.len().min(EXCEPTIONS_SHOWN)];
    let mut lines = layout.table(2, &["slave", "exception", "request", "times", "last"], shown);
    lines.extend(more(rows.len(), EXCEPTIONS_SHOWN, "  "));
    lines
}

/// What `refresh` and `merge_reads` have done for one slave.
fn read_ahead(SlaveStatus { address, merging, refresh, .. }: &SlaveStatus, layout: Layout) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(RefreshStatus { refreshes, failed, bus_seconds }) = refresh {
        let text = format!("{}, {failed} failed, {bus_seconds:.1} s of wire time", Count(*refreshes, "read"));
        lines.extend(layout.after(&format!("  slave {address}, refresh: "), &text));
    }
    if let Some(MergingStatus { merged_reads, saved_seconds, total_saved_seconds, blocks }) = merging {
        let text = format!(
            "{} cut from blocks, {saved_seconds:.1} s of wire time saved, {total_saved_seconds:.1} s since the start",
            Count(*merged_reads, "read")
        );
        lines.extend(layout.after(&format!("  slave {address}, merging: "), &text));
        let rows: Vec<_> = blocks.iter().take(BLOCKS_SHOWN).map(block).collect();
        lines.extend(layout.table(4, &["block", "outcome", "last sent"], &rows));
        lines.extend(more(blocks.len(), BLOCKS_SHOWN, "    "));
    }
    lines
}

fn block(block: &BlockStatus) -> Vec<String> {
    let outcome = match (block.reads, block.exception) {
        (Some(reads), _) => format!("serves {}", Count(reads as u64, "read")),
        (None, Some(code)) => format!("refused with exception {code:02X}"),
        (None, None) => "no usable reply".into(),
    };
    vec![block.text.clone(), outcome, format!("{} ago", age(block.age_seconds))]
}
