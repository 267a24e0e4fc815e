//! Findings about what a listener turns away, before it reaches a bus.

mod framing;
mod serial;

use std::time::Instant;

use super::clients::{FAILURES_TO_JUDGE, HOSTS_SHOWN, about_client};
use super::{Finding, Subject};
use crate::config::{ListenOn, Listener};
use crate::engine::access;
use crate::observe::event_log::NoRoute;
use crate::observe::state::{Host, ListenerState, Refusal, Refused, RefusedRequest, Unrouted};
use crate::observe::text::Count;
use crate::protocol::Hex;

const UNROUTED_TO_JUDGE: u64 = 3;

pub fn of_listener(state: &ListenerState, now: Instant) -> Vec<Finding> {
    let Some(listener) = &state.config else { return Vec::new() };
    let is_symptom = |entry: &Refused| {
        matches!(entry.last, Refusal::Garbage(_) | Refusal::Denied(_) | Refusal::Invalid(_))
            && is_misread(state, now, entry.host, entry.count)
    };
    let lasting = state.refusals.recent(now).filter(|entry| entry.count >= FAILURES_TO_JUDGE && !is_symptom(entry));
    let mut findings: Vec<_> = lasting.filter_map(|entry| refused(listener, entry)).take(HOSTS_SHOWN).collect();
    findings.extend(full(state, listener, now));
    findings.extend(unrouted(state, listener, now).take(HOSTS_SHOWN));
    if findings.is_empty() || !state.is_up() {
        findings.extend(serial::of_listener(state, listener, now));
    }
    findings
}

/// Whether so many failures of this host can be the pieces of what it sent in another protocol.
fn is_misread(state: &ListenerState, now: Instant, host: Host, failures: u64) -> bool {
    let mut own = state.refusals.recent(now).filter(|entry| entry.host == host);
    own.any(|entry| matches!(entry.last, Refusal::OtherProtocol(_)) && 2 * entry.count >= failures)
}

fn refused(listener: &Listener, &Refused { host, ref last, count, .. }: &Refused) -> Option<Finding> {
    let name = &listener.name;
    let finding = |kind, does, evidence, advice| about_client(listener, host, kind, does, evidence, advice);
    Some(match last {
        Refusal::Full | Refusal::Evicted => return None,
        Refusal::NotAllowed => {
            let what = if matches!(listener.endpoint, ListenOn::Udp { .. }) { "datagrams" } else { "connections" };
            let networks: String = listener.allow.0.iter().map(|network| format!("\"{network}\", ")).collect();
            let evidence = format!("{count} of its {what} were refused, because it is not in allow.");
            let advice = format!("If it is one of yours, set allow = [{networks}\"{host}\"] in [listener.{name}].");
            finding("not_allowed", "is not allowed in", evidence, advice)
        }
        Refusal::Handshake(cause) => {
            let evidence = format!("{count} handshakes failed. The last: {cause}.");
            let advice = format!(
                "See that the client uses TLS, trusts this listener's certificate and, if [listener.{name}] asks for \
                 one, has its own from that authority. A client without TLS needs a listener without it."
            );
            finding("tls_fails", "fails its TLS handshakes", evidence, advice)
        }
        Refusal::OtherProtocol(protocol) => framing::other_protocol(listener, host, count, *protocol),
        Refusal::Garbage(start) => framing::garbage(listener, host, count, start),
        Refusal::Denied(request) => {
            let (why, advice) = denial(listener, host, request);
            let evidence = format!("{count} requests got exception 01. {why} the last, {}.", describe(request));
            finding("denied", "asks for what it may not", evidence, advice)
        }
        Refusal::Invalid(request) => {
            let RefusedRequest { unit, pdu, .. } = request;
            let start = Hex(&pdu[..pdu.len().min(16)]);
            let evidence = format!("{count} requests were not sent. The last, for unit {unit}, began {start}.");
            let advice = if matches!(pdu.first(), Some(1..=127)) {
                "Its length contradicts its function or its byte count. Correct the client or, if the slave expects \
                 such requests, set lenient = true for that slave."
            } else {
                "Its function code is not from 1 to 127. Correct the client, and check its framing."
            };
            finding("invalid_requests", "sends invalid requests", evidence, advice.into())
        }
        Refusal::Overrun => {
            let evidence = format!("{count} datagrams were dropped, because it had too many requests open.");
            finding(
                "client_overruns",
                "asks faster than it is answered",
                evidence,
                "Have it wait for its replies.".into(),
            )
        }
    })
}

/// What refused this request, and what would allow it.
fn denial(listener: &Listener, host: Host, request: &RefusedRequest) -> (&'static str, String) {
    let (name, RefusedRequest { unit, pdu, role }) = (&listener.name, request);
    if listener.routes.access.read_only && !access::changes_nothing(pdu) {
        let advice = format!(
            "If it is meant to write, set read_only = false in [listener.{name}], or give it a listener of its own."
        );
        return ("read_only refused", advice);
    }
    let clients = host.ip().map(|address| format!("clients = [\"{address}\"], ")).unwrap_or_default();
    let role = role.as_ref().map(|role| format!(" Its certificate has the role {role:?}.")).unwrap_or_default();
    let function = pdu.first().unwrap_or(&0);
    let advice = format!(
        "If it is meant to, add a [[listener.{name}.rule]] with {clients}units = \"{unit}\" and functions = \"{function}\", \
         and with addresses if it needs only some.{role}"
    );
    ("No rule allows", advice)
}

/// `function 6 for unit 1 (write 100)`.
fn describe(RefusedRequest { unit, pdu, .. }: &RefusedRequest) -> String {
    let touched = access::touched(pdu).to_string();
    let touched = if touched.is_empty() { touched } else { format!(" ({touched})") };
    format!("function {} for unit {unit}{touched}", pdu.first().unwrap_or(&0))
}

fn full(state: &ListenerState, listener: &Listener, now: Instant) -> Option<Finding> {
    let sum = |applies: fn(&Refusal) -> bool| -> u64 {
        state.refusals.recent(now).filter(|entry| applies(&entry.last)).map(|entry| entry.count).sum()
    };
    let (refused, evicted) = (sum(|last| matches!(last, Refusal::Full)), sum(|last| matches!(last, Refusal::Evicted)));
    (refused + evicted >= FAILURES_TO_JUDGE).then(|| {
        let Listener { name, max_connections, .. } = listener;
        let busiest = state.connections.iter().max_by_key(|(_, count)| **count);
        let busiest = busiest.map(|(host, count)| format!(" {host} has {count} of them.")).unwrap_or_default();
        let evidence = format!(
            "It refused {} and closed {} to make room. It has {max_connections} places.{busiest}",
            Count(refused, "newcomer"),
            Count(evicted, "connection")
        );
        let advice = format!(
            "Set max_connections = {} in [listener.{name}], and raise the limit on open files if that is lower. If \
             one host has most, see that it closes the connections that it no longer uses.",
            (2 * max_connections).max(8)
        );
        about_listener(listener, "listener_full", "it is full", evidence, advice)
    })
}

fn unrouted(state: &ListenerState, listener: &Listener, now: Instant) -> impl Iterator<Item = Finding> {
    state.unrouted.active(now).filter_map(move |entry| {
        let Unrouted { unit, is_read } = entry.key;
        let requests = entry.counts.recent(now).requests;
        (requests >= UNROUTED_TO_JUDGE && !is_misread(state, now, entry.host, requests)).then(|| {
            let does = format!("keeps asking for unit {unit}, which has no route");
            let evidence = format!("{requests} requests got exception 0A.");
            let advice = NoRoute { listener, device: state.device.as_ref(), unit, is_read }.to_string();
            let mut finding = about_client(listener, entry.host, "no_route", &does, evidence, advice);
            finding.subject.unit = Some(unit.0);
            finding
        })
    })
}

fn about_listener(listener: &Listener, kind: &str, summary: &str, evidence: String, advice: String) -> Finding {
    let name = &listener.name;
    let subject = Subject { listener: Some(name.to_string()), ..Subject::default() };
    Finding { kind: kind.into(), subject, summary: format!("listener {name}: {summary}"), evidence, advice }
}
