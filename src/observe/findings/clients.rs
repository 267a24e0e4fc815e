//! Findings about what clients ask.

use std::time::{Duration, Instant};

use super::{Evidence, Finding, Subject};
use crate::config::Listener;
use crate::observe::event_log::NoRoute;
use crate::observe::hosts::Hosts;
use crate::observe::text::Count;
use crate::protocol::Unit;

const SATURATED: f64 = 0.9;
/// A shorter burst is no saturation.
const SUSTAINED: Duration = Duration::from_secs(10);
const UNROUTED_TO_JUDGE: u64 = 3;
/// For one listener. A client that sweeps all units would otherwise bury every other finding.
const UNROUTED_SHOWN: usize = 10;

pub fn saturated(bus: &Evidence) -> Option<Finding> {
    let (load, span) = bus.view.recent.load(bus.now);
    if load < SATURATED || span < SUSTAINED {
        return None;
    }
    let shares = bus.view.hosts.0.iter().map(|(key, activity)| {
        let (usage, own_span) = activity.window.latest(bus.now);
        (key, usage.bus_time.div_duration_f64(own_span.max(SUSTAINED)).min(load))
    });
    let ((host, index), share) = shares.max_by(|a, b| a.1.total_cmp(&b.1))?;
    let evidence = format!(
        "The line was taken for {:.0}% of the last {} s. The busiest client is {host} on listener {}, with {:.0}%.",
        load * 100.0,
        span.as_secs(),
        bus.view.state.listeners.get(*index)?.config.name,
        share * 100.0
    );
    let advice = "Poll less often, read more registers in each request, raise baud, or set cache. Timeouts take \
                  the line too. To favour some clients, give them a listener with a higher weight.";
    Some(bus.finding("saturated", "the line is saturated", evidence, advice.into()))
}

pub fn repeated_broadcasts(bus: &Evidence) -> impl Iterator<Item = Finding> {
    bus.view.hosts.0.iter().filter_map(|((host, index), activity)| {
        let listener = bus.view.state.listeners.get(*index).filter(|listener| listener.reports_broadcasts)?;
        let (listener, repeats) = (&listener.config.name, activity.window.total(bus.now).repeated_broadcasts);
        (repeats > 0).then(|| Finding {
            kind: "repeated_broadcasts".into(),
            subject: Subject { listener: Some(listener.to_string()), client: Some(host.to_string()), ..<_>::default() },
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

/// `unrouted` is by unit, and by whether the request was a read.
pub fn of_listener(listener: &Listener, unrouted: &Hosts<(Unit, bool)>, now: Instant) -> Vec<Finding> {
    let name = &listener.name;
    let findings = unrouted.0.iter().filter_map(|(&(host, (unit, is_read)), activity)| {
        let requests = activity.window.total(now).requests;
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
