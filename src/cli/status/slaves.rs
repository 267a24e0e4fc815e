//! The table of one bus's slaves in `modgate status`.

use super::age;
use crate::cli::layout::Layout;
use crate::cli::monitor::milliseconds;
use crate::engine::Ranges;
use crate::observe::status::{BusStatus, SlaveStatus};
use crate::observe::text::Count;

const WIDE: [&str; 11] =
    ["slave", "name", "health", "attempts", "timeouts", "crc", "late", "exceptions", "mean", "slowest", "last answer"];
const NARROW: [&str; 10] =
    ["slave", "health", "tries", "time-\nouts", "crc", "late", "excep-\ntions", "mean\nms", "max\nms", "last\nanswer"];

/// Two or more absent addresses, as a scan leaves them, are folded into one row.
pub fn table(bus: &BusStatus, layout: Layout) -> Vec<String> {
    let folds = bus.slaves.iter().filter(|slave| slave.absent).count() > 1;
    let (folded, listed): (Vec<_>, Vec<_>) = bus.slaves.iter().partition(|slave| folds && slave.absent);
    let wide = listed.iter().map(|slave| wide_row(bus, slave)).collect();
    let narrow = listed.iter().map(|slave| narrow_row(bus, slave)).collect();
    let mut lines = layout.first_table_that_fits(2, &[(&WIDE, wide), (&NARROW, narrow)]);
    if folds {
        let sum = |count: fn(&SlaveStatus) -> u64| folded.iter().map(|slave| count(slave)).sum();
        let text = format!(
            "{} addresses never answered ({}, {}): {}",
            folded.len(),
            Count(sum(|slave| slave.attempts), "attempt"),
            Count(sum(|slave| slave.timeouts), "timeout"),
            Ranges::from_iter(folded.iter().map(|slave| slave.address)).to_string().replace(',', ", ")
        );
        lines.extend(layout.hanging("  ", &text, 4));
    }
    lines
}

fn wide_row(bus: &BusStatus, slave: &SlaveStatus) -> Vec<String> {
    let words = [slave.address.to_string(), slave.name.clone().unwrap_or_default(), slave.health.clone()];
    let times = [slave.mean_response_seconds, slave.max_response_seconds].map(milliseconds);
    [&words[..], &counts(slave), &times, &[last_answer(bus, slave)]].concat()
}

fn narrow_row(bus: &BusStatus, slave: &SlaveStatus) -> Vec<String> {
    let label = format!("{} {}", slave.address, slave.name.as_deref().unwrap_or_default());
    let times = [slave.mean_response_seconds, slave.max_response_seconds]
        .map(|seconds| seconds.map(|seconds| format!("{:.0}", seconds * 1000.0)).unwrap_or_default());
    [&[label, slave.health.clone()][..], &counts(slave), &times, &[last_answer(bus, slave)]].concat()
}

fn counts(slave: &SlaveStatus) -> [String; 5] {
    [slave.attempts, slave.timeouts, slave.crc_errors, slave.late_replies, slave.exceptions].map(|n| n.to_string())
}

fn last_answer(bus: &BusStatus, slave: &SlaveStatus) -> String {
    match slave.last_answer_age_seconds {
        Some(seconds) => format!("{} ago", age(seconds)),
        // A daemon of the first release tells neither.
        None if bus.timing.is_none() => String::new(),
        None => "never".into(),
    }
}
