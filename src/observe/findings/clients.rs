//! Findings about what clients ask.

mod case;
mod failing;
mod giving_up;
mod merging;

use std::time::Duration;

use super::evidence::Evidence;
use super::{Finding, Subject, scheduling};
use crate::config::Listener;
use crate::observe::state::{ClientCounts, Host};
use crate::observe::text::Count;

const SATURATED: f64 = 0.9;
/// A shorter burst is no saturation.
const SUSTAINED: Duration = Duration::from_secs(10);
pub const FAILURES_TO_JUDGE: u64 = 4;
/// Of one kind. A client that sweeps all units, or a crowd of hosts, would otherwise bury every other finding.
pub const HOSTS_SHOWN: usize = 10;

pub fn saturated(bus: &Evidence) -> Option<Finding> {
    let load = bus.state.load(bus.now);
    let span = bus.state.line.latest(bus.now).span;
    if load < SATURATED || span < SUSTAINED {
        return None;
    }
    let shares = bus.state.hosts.active(bus.now).map(|entry| {
        let latest = entry.counts.latest(bus.now);
        (entry, latest.counts.bus_time.div_duration_f64(latest.span.max(SUSTAINED)).min(load))
    });
    let (busiest, share) = shares.max_by(|(_, a), (_, b)| a.total_cmp(b))?;
    let refreshing = bus.state.line.latest(bus.now).counts.refreshing.div_duration_f64(span).min(load);
    let (cause, advice) = if refreshing > share {
        scheduling::filled_by_refreshes(refreshing)
    } else {
        let (host, listener) = (busiest.host, &bus.state.listeners.get(busiest.key)?.name);
        let advice = "Poll less often, read more registers in each request, raise baud, or set cache and merge_reads. \
                      Timeouts take the line too. To favour some clients, give them a listener with a higher weight.";
        (format!("The busiest client is {host} on listener {listener}, with {:.0}%.", share * 100.0), advice)
    };
    let evidence = format!("The line was taken for {:.0}% of the last {} s. {cause}", load * 100.0, span.as_secs());
    Some(bus.finding("saturated", "the line is saturated", evidence, advice.into()))
}

/// The findings about the clients of a bus. `found` are its others, which may explain their failures.
pub fn of_bus(bus: &Evidence, found: &[Finding]) -> Vec<Finding> {
    let mut findings = failing::of_bus(bus, found);
    findings.extend(unintended_broadcasts(bus).take(HOSTS_SHOWN));
    findings.extend(repeated_broadcasts(bus).take(HOSTS_SHOWN));
    findings.extend(merging::mergeable_reads(bus));
    findings
}

/// `does` follows the host in the summary.
pub fn about_client(
    listener: &Listener,
    host: Host,
    kind: &str,
    does: &str,
    evidence: String,
    advice: String,
) -> Finding {
    let name = &listener.name;
    let subject = Subject { listener: Some(name.to_string()), client: Some(host.to_string()), ..Subject::default() };
    Finding { kind: kind.into(), subject, summary: format!("listener {name}: {host} {does}"), evidence, advice }
}

/// The hosts whose broadcasts get no reply, each with its listener and its counts.
fn broadcasters<'a>(bus: &Evidence<'a>) -> impl Iterator<Item = (&'a Listener, Host, ClientCounts)> {
    let (state, now) = (bus.state, bus.now);
    state.hosts.active(now).filter_map(move |entry| {
        let listener = state.listeners.get(entry.key).filter(|listener| state.reports_broadcasts(listener))?;
        Some((listener, entry.host, entry.counts.recent(now)))
    })
}

fn unintended_broadcasts(bus: &Evidence) -> impl Iterator<Item = Finding> {
    let hosts =
        broadcasters(bus).filter(|(listener, _, counts)| listener.broadcast_is_default && counts.broadcasts > 0);
    hosts.map(|(listener, host, counts)| {
        let evidence = format!(
            "It sent {} to unit 0, the broadcast address, and broadcast is not set. Home Assistant and pymodbus 2 do \
             so when they are given no unit id.",
            Count(counts.broadcasts, "write")
        );
        let advice = format!(
            "Give the client its slave's unit id, check what the other slaves now hold, and set broadcast = \"off\" \
             in [listener.{}]. If it means to broadcast, set broadcast = \"silent\" there.",
            listener.name
        );
        about_client(listener, host, "unintended_broadcast", "has written to every slave", evidence, advice)
    })
}

fn repeated_broadcasts(bus: &Evidence) -> impl Iterator<Item = Finding> {
    broadcasters(bus).filter(|(.., counts)| counts.repeated_broadcasts > 0).map(|(listener, host, counts)| {
        let evidence = format!(
            "{} came as the third or a later copy in a row, with no other request between.",
            Count(counts.repeated_broadcasts, "broadcast")
        );
        let advice = format!(
            "It seems to wait for a reply, which a broadcast does not have, and the slaves obey each copy. If it means \
             to broadcast, set broadcast = \"reply\" in [listener.{}]. If not, give it its slave's unit id.",
            listener.name
        );
        about_client(listener, host, "repeated_broadcasts", "repeats its broadcasts", evidence, advice)
    })
}
