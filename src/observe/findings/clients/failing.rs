//! Clients whose requests reach a bus and keep failing there.

use std::time::Duration;

use super::case::{Case, cases};
use super::giving_up;
use crate::config::Listener;
use crate::engine::{CROWDED_QUEUE, Outcome};
use crate::observe::findings::evidence::Evidence;
use crate::observe::findings::{Finding, quirks};
use crate::observe::state::{Failure, FailureKey};
use crate::observe::text::Millis;
use crate::protocol::Address;

/// These can hold while every request is served, so they explain no failure.
const HARMLESS: [&str; 4] = ["slave_exceptions", "adapter_echoes", "saturated", "mergeable_reads"];

/// `found` are the bus's other findings.
pub fn of_bus(bus: &Evidence, found: &[Finding]) -> Vec<Finding> {
    let is_starved = found.iter().any(|finding| finding.kind == "starved");
    let is_busy = |key: &FailureKey| key.failure == Failure::Exception(Outcome::Busy);
    let giving_up = cases(bus, |key| key.failure == Failure::GaveUp && !is_starved);
    let busy = cases(bus, |key| is_busy(key) && !is_starved);
    let others = cases(bus, |key| {
        // A request that was given up gets no retry.
        let has_given_up = giving_up.iter().any(|case| case.host == key.host && case.address == key.address);
        key.failure != Failure::GaveUp
            && !is_busy(key)
            && !has_given_up
            && !is_explained(bus, key, found)
            && !is_left_over(bus, key)
    });
    let findings = giving_up.iter().map(|case| giving_up::finding(bus, case));
    let listeners = busy.chunk_by(|one, next| one.listener.name == next.listener.name);
    findings
        .chain(listeners.filter_map(|cases| waits(bus, cases)))
        .chain(others.iter().map(|case| plain(bus, case)))
        .collect()
}

/// A slave stays offline for a while after a reload has mended it. Those refusals are no new fault.
fn is_left_over(bus: &Evidence, key: &FailureKey) -> bool {
    let slave = bus.slaves.iter().find(|slave| slave.address == key.address);
    key.failure == Failure::Exception(Outcome::Offline)
        && bus.state.failures.is_over(key)
        && slave.is_some_and(|slave| slave.counts.missed() + slave.counts.damaged + slave.counts.unusable == 0)
}

fn is_explained(bus: &Evidence, key: &FailureKey, found: &[Finding]) -> bool {
    // While one slave's replies keep taking the link down, the others cannot be asked either.
    let culprit = quirks::takes_link_down(bus).filter(|_| key.failure == Failure::Exception(Outcome::NoPath));
    // A listen_only bus refuses writes, however sound its line.
    key.failure != Failure::Exception(Outcome::Denied)
        && found.iter().any(|Finding { kind, subject, .. }| {
            !HARMLESS.contains(&&**kind)
                && subject.client.is_none()
                && subject.slave.is_none_or(|slave| slave == key.address.0 || culprit == Some(Address(slave)))
        })
}

/// Lasting exception 06. The hosts of one listener share its cause, and so one finding.
fn waits(bus: &Evidence, cases: &[Case]) -> Option<Finding> {
    let (case, others) = cases.split_first()?;
    let Listener { name, deadline, answer_within, .. } = case.listener;
    let (key, limit) = match answer_within.filter(|within| within <= deadline) {
        Some(within) => ("answer_within", within),
        None => ("deadline", *deadline),
    };
    let (load, rate) = (bus.state.load(bus.now) * 100.0, case.rate(bus));
    let timeouts: u64 = bus.slaves.iter().map(|slave| slave.counts.timeouts().hits).sum();
    let relieve = if timeouts > 0 {
        "mend or stop asking the slaves that time out, since each timeout holds the line"
    } else {
        "poll less often, raise baud, or set cache"
    };
    let (why, advice) = if case.last.after + bus.state.settings.send_delay >= limit {
        let attempts: u64 = bus.slaves.iter().map(|slave| slave.counts.sent).sum();
        let queue = bus.line.busy.mul_f64(case.counts.deepest_queue as f64 / attempts.max(1) as f64);
        let enough = (limit + queue).mul_f64(1.5).max(2 * limit).as_millis() as u64;
        let enough = Millis(Duration::from_millis(enough.next_multiple_of(50)).min(Duration::from_secs(3600)));
        let advice =
            format!("If the client waits that long, set {key} = \"{enough}\" in [listener.{name}]. Or {relieve}.");
        (format!("they could not be sent within the {key} of {}", Millis(limit)), advice)
    } else if 2 * case.counts.deepest_queue >= CROWDED_QUEUE {
        ("the queue was full".into(), format!("Have the clients keep fewer requests open at once, or {relieve}."))
    } else {
        // The bus is stopping.
        return None;
    };
    let evidence = format!("{rate} got exception 06, because {why}. The load of bus {} is {load:.0}%.", bus.state.name);
    let also = if others.is_empty() { "" } else { " Other hosts get it too." };
    Some(case.finding(bus, "client_waits", "waits too long for the bus", evidence + also, advice))
}

/// Failures that no other finding explains.
fn plain(bus: &Evidence, case: &Case) -> Finding {
    let (name, listener, host) = (&bus.state.name, &case.listener.name, case.host);
    let filter = host.ip().map(|address| format!(" --client {address}")).unwrap_or_default();
    let watch = format!("`modgate monitor --faults{filter}` shows each failure with its bytes.");
    let cut_short = case.listener.answer_within.filter(|within| case.last.after >= *within);
    let (seen, advice) = match (case.failure, &bus.state.link, cut_short) {
        (Failure::Exception(Outcome::Denied), ..) => (
            format!("01, because bus {name} is listen_only and sends nothing"),
            format!(
                "Have the client only read, or remove listen_only from [bus.{name}] if the line has no other master."
            ),
        ),
        (_, Err(reason), _) => (
            format!("0A or 0B, because bus {name} is down: {reason}"),
            format!("Check the device, and how [bus.{name}] names it."),
        ),
        (Failure::Exception(Outcome::NoPath), ..) if bus.state.settings.listen_only => (
            "0A, because those values were not overheard".into(),
            format!("Set cache in [bus.{name}] longer than the master's cycle, and ask only for what it reads."),
        ),
        (Failure::Exception(Outcome::NoPath), ..) => {
            (format!("0A, because bus {name} could not send them"), format!("The log tells of its link. {watch}"))
        }
        (Failure::Exception(Outcome::NoResponse), _, Some(within)) => {
            let raise = format!("answer_within in [listener.{listener}], and the client's timeout with it");
            let advice = match giving_up::read_ahead(bus, case) {
                Some(read_ahead) => format!("{read_ahead} Or raise {raise}."),
                None => format!("Raise {raise}. {watch}"),
            };
            (format!("0B, because no reply had come by the answer_within of {}", Millis(within)), advice)
        }
        (Failure::Exception(Outcome::Offline), ..) => (
            format!("0B, because the slave has stopped answering on bus {name} and counts as offline"),
            format!("Check its power and its connection, and the unit id that the client uses. {watch}"),
        ),
        _ => (
            format!("0B, because no valid reply came on bus {name}"),
            format!("Check the unit ids and the registers that the client asks for. {watch}"),
        ),
    };
    case.finding(bus, "client_failing", "keeps failing", format!("{} got exception {seen}.", case.rate(bus)), advice)
}
