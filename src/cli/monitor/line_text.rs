//! A line of the traffic feed as text: in one row where there is room, and else in two.

use super::milliseconds;
use crate::cli::layout::Layout;
use crate::observe::traffic::Line;

/// The columns before the meaning take 73, and a usual meaning and frame this many in all.
const WIDE: usize = 130;
/// The same without the frame.
const WIDE_WITHOUT_FRAME: usize = 110;
/// Further rows begin behind the time, so that each time marks a new line of the feed.
const BEHIND_TIME: usize = 13;

/// All that the line holds, with its frame.
pub fn whole(line: &Line, layout: Layout) -> Vec<String> {
    let frame = line.frame.as_ref().map(|frame| format!("  [{frame}]")).unwrap_or_default();
    if layout.has_room_for(WIDE) {
        return layout.after(&all_columns(line), &format!("{}{frame}", line.text));
    }
    let mut rows = layout.after(&main_columns(line), &line.text);
    let (client, function) = (client(line), number("fc", line.function));
    let details = format!("{:BEHIND_TIME$}{client:<15} {function:<5} {:>9}", "", milliseconds(line.latency_seconds));
    if layout.fits(&format!("{details}{frame}")) {
        rows.extend(layout.after(&details, &frame));
    } else {
        rows.extend(layout.hanging("", &details, BEHIND_TIME));
        rows.extend(layout.hanging(&" ".repeat(BEHIND_TIME), frame.trim_start(), BEHIND_TIME + 1));
    }
    rows
}

/// Indented, and without its frame. On a narrow terminal also without client, function and latency.
pub fn brief(line: &Line, layout: Layout) -> Vec<String> {
    let columns = if layout.has_room_for(WIDE_WITHOUT_FRAME) { all_columns(line) } else { main_columns(line) };
    layout.after(&format!("  {columns}"), &line.text)
}

fn all_columns(line: &Line) -> String {
    format!(
        "{} {:<15} {:<8} {:<5} {:<11} {:>9}  ",
        time_and_bus(line),
        client(line),
        number("slave", line.slave),
        number("fc", line.function),
        line.event,
        milliseconds(line.latency_seconds),
    )
}

fn main_columns(line: &Line) -> String {
    format!("{} {:<9} {:<11} ", time_and_bus(line), number("slave", line.slave), line.event)
}

fn time_and_bus(line: &Line) -> String {
    format!("{} {:<6}", line.time.get(11..23).unwrap_or_default(), line.bus.as_deref().unwrap_or("-"))
}

fn client(line: &Line) -> &str {
    line.client.as_deref().or(line.listener.as_deref()).unwrap_or("-")
}

fn number(name: &str, value: Option<u8>) -> String {
    value.map(|value| format!("{name} {value}")).unwrap_or_default()
}
