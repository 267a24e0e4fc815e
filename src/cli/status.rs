//! `modgate status`: what a running gateway knows of its buses, slaves and clients, and what it thinks is wrong.

mod bus;
mod clients;
mod plot;
mod slaves;

use std::io;
use std::time::Duration;

use super::Failure;
use super::http_client::HttpClient;
use super::layout::Layout;
use super::monitor::line_text;
use super::output::print;
use crate::observe::Status;
use crate::observe::text::Millis;

const TRAFFIC_SHOWN: usize = 8;
/// On a terminal. A pipe gets all.
const CHANGES_SHOWN: usize = 8;
/// Of a finding's paragraphs in a pipe.
const PIPED_WIDTH: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  modgate status
  modgate status --http 10.1.0.5:9502
  modgate status --json | jq '.findings[].summary'")]
pub struct Args {
    #[command(flatten)]
    gateway: HttpClient,
    /// Print the JSON of /status
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (status, json) = args.gateway.status()?;
    if args.json {
        return print(&json);
    }
    let layout = Layout::of(io::stdout());
    let span = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let about = format!(
        "modgate {} at {}, up {}. Counts cover the last {}.",
        status.version,
        args.gateway,
        span(status.uptime_seconds),
        span(status.window_seconds)
    );
    let mut lines = layout.after("", &about);
    // Findings come last, where a terminal leaves them in sight.
    let others = [clients::lines, traffic, history, findings].map(|part| part(&status, layout));
    append_parts(&mut lines, status.buses.iter().map(|bus| bus::lines(bus, layout)).chain(others));
    print(&(lines.join("\n") + "\n"))
}

/// With an empty line before each.
fn append_parts(lines: &mut Vec<String>, parts: impl IntoIterator<Item = Vec<String>>) {
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        lines.push(String::new());
        lines.extend(part);
    }
}

fn traffic(status: &Status, layout: Layout) -> Vec<String> {
    match status.traffic.as_deref() {
        None => layout.after("", "Recent traffic is not shown: this machine is not in traffic_allow in [http]."),
        Some([]) => Vec::new(),
        Some(lines) => {
            let latest = lines.iter().skip(lines.len().saturating_sub(TRAFFIC_SHOWN));
            let mut rows = layout.after("", "Recent traffic (UTC); `modgate monitor` follows it:");
            rows.extend(latest.flat_map(|line| line_text::brief(line, layout)));
            rows
        }
    }
}

fn history(Status { history, .. }: &Status, layout: Layout) -> Vec<String> {
    let earlier = if layout.is_terminal() { history.len().saturating_sub(CHANGES_SHOWN) } else { 0 };
    let mut lines = match earlier {
        _ if history.is_empty() => return Vec::new(),
        0 => vec!["History (UTC):".into()],
        _ => {
            layout.after("", &format!("History (UTC); `modgate status | less` also shows the {earlier} before these:"))
        }
    };
    for change in &history[earlier..] {
        let time = change.time.trim_end_matches('Z').replace('T', " ");
        lines.extend(layout.after(&format!("  {time}  {:<7}  ", change.event), &change.text));
    }
    lines
}

fn findings(status: &Status, layout: Layout) -> Vec<String> {
    if status.faults.is_empty() && status.findings.is_empty() {
        return vec!["No findings.".into()];
    }
    let mut lines = vec!["Findings:".into()];
    lines.extend(status.faults.iter().flat_map(|fault| layout.after("  ! ", fault)));
    for finding in &status.findings {
        lines.extend(layout.after("  ! ", &finding.summary));
        for paragraph in [&finding.evidence, &finding.advice] {
            lines.extend(layout.or(PIPED_WIDTH).after("    ", paragraph));
        }
    }
    lines
}

/// A duration of the JSON, as a configuration takes it.
fn setting(seconds: f64) -> Millis {
    Millis(Duration::from_micros((seconds * 1e6).round() as u64))
}

/// In its largest unit that says enough: `45s`, `90m`, `30h`, `12d`.
fn age(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// The line that stands for the rows beyond the first `shown`, if there are any.
fn more(all: usize, shown: usize, indent: &str) -> Option<String> {
    (all > shown).then(|| format!("{indent}and {} more, which --json lists", all - shown))
}
