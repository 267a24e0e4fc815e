//! A bus's load and errors over 24 hours, each as a line of characters.

use crate::cli::layout::Layout;
use crate::observe::status::DayStatus;

/// For nothing, and then for each eighth.
const BLOCKS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const ASCII: [char; 9] = ['.', ':', '-', '=', '+', '*', '#', '%', '@'];
/// It is the gateway that says how many steps there are.
const MOST_STEPS: usize = 200;

/// The load is drawn against 100%, and the errors against their worst step. The newest step is on the right.
pub fn lines(day: &DayStatus, layout: Layout) -> Vec<String> {
    let Some(peak) = day.load_percent.iter().max() else { return Vec::new() };
    let (levels, steps) = (if has_utf8_locale() { &BLOCKS } else { &ASCII }, day.steps.min(MOST_STEPS));
    let load = plot(day.load_percent.iter().map(|percent| u64::from(*percent)), 100, levels);
    let errors = || day.errors.iter().map(|count| u64::from(*count));
    let (all, errors) = (errors().sum::<u64>(), plot(errors(), errors().max().unwrap_or(0), levels));
    let rows = [
        format!("load, 24 h   |{load:>steps$}| peak {peak}%"),
        format!("errors, 24 h |{errors:>steps$}| {all} in all"),
    ];
    rows.iter().flat_map(|row| layout.after("  ", row)).collect()
}

fn plot(values: impl Iterator<Item = u64>, full: u64, levels: &[char; 9]) -> String {
    values.map(|value| levels[(value * 8).div_ceil(full.max(1)).min(8) as usize]).collect()
}

fn has_utf8_locale() -> bool {
    let mut set = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().filter_map(|name| std::env::var(name).ok());
    set.find(|locale| !locale.is_empty()).is_some_and(|locale| locale.to_lowercase().replace('-', "").contains("utf8"))
}
