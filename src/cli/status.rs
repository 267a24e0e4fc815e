//! `modgate status`: what a running gateway knows of its buses, slaves and clients, and what it thinks is wrong.

use std::time::Duration;

use super::Failure;
use super::http_client::HttpClient;
use super::monitor::{describe, milliseconds};
use super::output::{columns, print};
use crate::config::text::Printable;
use crate::observe::Status;
use crate::observe::status::{BlockStatus, BusStatus, ClientStatus, MergingStatus, RefreshStatus, SlaveStatus};
use crate::observe::text::Count;

const CLIENTS_SHOWN: usize = 20;
/// For each slave.
const BLOCKS_SHOWN: usize = 24;
const TRAFFIC_SHOWN: usize = 8;
const WIDTH: usize = 100;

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
    let span = |seconds| humantime::format_duration(Duration::from_secs(seconds));
    let mut lines = vec![format!(
        "modgate {} at {}, up {}. Counts cover the last {}.",
        status.version,
        args.gateway,
        span(status.uptime_seconds),
        span(status.window_seconds)
    )];
    // Findings come last, where a terminal leaves them in sight.
    let parts = status.buses.iter().map(bus).chain([clients(&status), traffic(&status), findings(&status)]);
    for part in parts.filter(|part| !part.is_empty()) {
        lines.push(String::new());
        lines.extend(part);
    }
    print(&lines.iter().map(|line| format!("{}\n", Printable(line.trim_end()))).collect::<String>())
}

fn bus(bus: &BusStatus) -> Vec<String> {
    let mut lines = vec![
        format!("bus {}: {}, {}", bus.name, if bus.up { "up" } else { "DOWN" }, bus.link),
        format!(
            "  load {:.0}%, {} waiting, {} of noise",
            bus.load * 100.0,
            bus.queue_depth,
            Count(bus.noise_bytes, "byte")
        ),
    ];
    let rows = bus.slaves.iter().map(|slave| {
        let counts = [slave.attempts, slave.timeouts, slave.crc_errors, slave.late_replies, slave.exceptions];
        let times = [slave.mean_response_seconds, slave.max_response_seconds];
        let words = [slave.address.to_string(), slave.name.clone().unwrap_or_default(), slave.health.clone()];
        words.into_iter().chain(counts.map(|count| count.to_string())).chain(times.map(milliseconds)).collect()
    });
    let head = ["slave", "name", "health", "attempts", "timeouts", "crc", "late", "exceptions", "mean", "slowest"];
    lines.extend(table(&head, rows.collect()));
    lines.extend(bus.slaves.iter().flat_map(read_ahead));
    lines
}

/// What `refresh` and `merge_reads` have done for one slave.
fn read_ahead(SlaveStatus { address, merging, refresh, .. }: &SlaveStatus) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(RefreshStatus { refreshes, failed, bus_seconds }) = refresh {
        let reads = Count(*refreshes, "read");
        lines.push(format!("  slave {address}, refresh: {reads}, {failed} failed, {bus_seconds:.1} s of wire time"));
    }
    if let Some(MergingStatus { merged_reads, saved_seconds, total_saved_seconds, blocks }) = merging {
        lines.push(format!(
            "  slave {address}, merging: {} cut from blocks, {saved_seconds:.1} s of wire time saved, \
             {total_saved_seconds:.1} s since the start",
            Count(*merged_reads, "read")
        ));
        let rows = table(&["block", "outcome", "last sent"], blocks.iter().take(BLOCKS_SHOWN).map(block).collect());
        lines.extend(rows.iter().map(|row| format!("  {row}")));
        let more = blocks.len().saturating_sub(BLOCKS_SHOWN);
        lines.extend((more > 0).then(|| format!("    and {more} more, which --json lists")));
    }
    lines
}

fn block(block: &BlockStatus) -> Vec<String> {
    let outcome = match (block.reads, block.exception) {
        (Some(reads), _) => format!("serves {}", Count(reads as u64, "read")),
        (None, Some(code)) => format!("refused with exception {code:02X}"),
        (None, None) => "no usable reply".into(),
    };
    vec![block.text.clone(), outcome, format!("{} s ago", block.age_seconds)]
}

fn clients(status: &Status) -> Vec<String> {
    let listeners = status.listeners.iter().map(|listener| {
        let state = if listener.up { Count(listener.connections, "connection").to_string() } else { "DOWN".into() };
        format!("listener {}: {}, framing {}, {state}", listener.name, listener.endpoint, listener.framing)
    });
    let row = |client: &ClientStatus| {
        let words = [client.address.clone().unwrap_or("serial master".into()), client.listener.clone()];
        let counts = [client.connections, client.requests, client.failed].map(|count| count.to_string());
        words.into_iter().chain(counts).chain([format!("{:.1} s", client.bus_seconds)]).collect()
    };
    let head = ["client", "listener", "connections", "requests", "failed", "bus time"];
    let rows = table(&head, status.clients.iter().take(CLIENTS_SHOWN).map(row).collect());
    let more = status.clients.len().saturating_sub(CLIENTS_SHOWN);
    listeners.chain(rows).chain((more > 0).then(|| format!("  and {more} more, which --json lists"))).collect()
}

fn traffic(status: &Status) -> Vec<String> {
    match status.traffic.as_deref() {
        None => vec!["Recent traffic is not shown: this machine is not in traffic_allow in [http].".into()],
        Some([]) => Vec::new(),
        Some(lines) => {
            let latest = lines.iter().skip(lines.len().saturating_sub(TRAFFIC_SHOWN));
            let latest = latest.map(|line| format!("  {}", describe(line)));
            ["Recent traffic (UTC); `modgate monitor` follows it:".into()].into_iter().chain(latest).collect()
        }
    }
}

fn findings(status: &Status) -> Vec<String> {
    if status.faults.is_empty() && status.findings.is_empty() {
        return vec!["No findings.".into()];
    }
    let mut lines = vec!["Findings:".into()];
    lines.extend(status.faults.iter().map(|fault| format!("  ! {fault}")));
    for finding in &status.findings {
        lines.push(format!("  ! {}", finding.summary));
        lines.extend([&finding.evidence, &finding.advice].into_iter().flat_map(|text| paragraph(text)));
    }
    lines
}

/// Indented, and broken between words.
fn paragraph(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("    {word}")),
        }
    }
    lines
}

/// Indented. With no rows there is no head either.
fn table(head: &[&str], mut rows: Vec<Vec<String>>) -> Vec<String> {
    if !rows.is_empty() {
        rows.insert(0, head.iter().map(ToString::to_string).collect());
    }
    columns(&rows).lines().map(|line| format!("  {line}")).collect()
}
