//! Findings about what clients ask.

use std::time::{Duration, Instant};

use super::evidence::Evidence;
use super::{Finding, Subject, scheduling};
use crate::observe::event_log::NoRoute;
use crate::observe::state::{ListenerState, Unrouted};
use crate::observe::text::Count;

const SATURATED: f64 = 0.9;
/// A shorter burst is no saturation.
const SUSTAINED: Duration = Duration::from_secs(10);
const UNROUTED_TO_JUDGE: u64 = 3;
/// For one listener. A client that sweeps all units would otherwise bury every other finding.
const UNROUTED_SHOWN: usize = 10;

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

pub fn repeated_broadcasts(bus: &Evidence) -> impl Iterator<Item = Finding> {
    bus.state.hosts.active(bus.now).filter_map(|entry| {
        let listener = bus.state.listeners.get(entry.key).filter(|listener| bus.state.reports_broadcasts(listener))?;
        let (listener, host) = (&listener.name, entry.host);
        let repeats = entry.counts.recent(bus.now).repeated_broadcasts;
        (repeats > 0).then(|| Finding {
            kind: "repeated_broadcasts".into(),
            subject: Subject {
                listener: Some(listener.to_string()),
                client: Some(host.to_string()),
                ..Subject::default()
            },
            summary: format!("listener {listener}: {host} repeats its broadcasts"),
            evidence: format!(
                "{} came as the third or a later copy in a row, with no other request between.",
                Count(repeats, "broadcast")
            ),
            advice: format!(
                "It seems to wait for a reply, which a broadcast does not have, and the slaves obey each copy. If \
                 so, set broadcast = \"reply\" in [listener.{listener}]."
            ),
        })
    })
}

pub fn of_listener(state: &ListenerState, now: Instant) -> Vec<Finding> {
    let Some(listener) = &state.config else { return Vec::new() };
    let name = &listener.name;
    let findings = state.unrouted.active(now).filter_map(|entry| {
        let host = entry.host;
        let Unrouted { unit, is_read } = entry.key;
        let requests = entry.counts.recent(now).requests;
        (requests >= UNROUTED_TO_JUDGE).then(|| Finding {
            kind: "no_route".into(),
            subject: Subject {
                listener: Some(name.to_string()),
                client: Some(host.to_string()),
                unit: Some(unit.0),
                ..Subject::default()
            },
            summary: format!("listener {name}: {host} keeps asking for unit {unit}, which has no route"),
            evidence: format!("{requests} requests got exception 0A."),
            advice: NoRoute { listener, unit, is_read }.to_string(),
        })
    });
    findings.take(UNROUTED_SHOWN).collect()
}
