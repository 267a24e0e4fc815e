//! Findings about a serial port itself, as opposed to the line behind it.

use super::evidence::Evidence;
use super::{Finding, Subject};
use crate::config::ListenOn;
use crate::link::OtherUsers;
use crate::observe::state::ListenerState;

/// What a program that reads and writes on the same port can cause.
const SYMPTOMS_OF_SHARING: [&str; 9] = [
    "nobody_answers",
    "only_garbage",
    "never_silent",
    "other_master",
    "slave_silent",
    "slave_unreliable",
    "request_ignored",
    "slave_crc_errors",
    "bus_crc_errors",
];
const LOOK_AS_ROOT: &str = " Another program may also have the port open, which modgate is not allowed to see: run \
                            `sudo modgate ports` on the host.";

/// Puts a program that shares the port in the place of its symptoms. Where one could be hidden, they say how to look.
pub fn account_for_other_users(bus: &Evidence, findings: &mut Vec<Finding>) {
    let is_symptom = |finding: &Finding| SYMPTOMS_OF_SHARING.contains(&&*finding.kind);
    let (name, users) = (&bus.state.name, &bus.state.other_users);
    if !users.processes.is_empty() {
        findings.retain(|finding| !is_symptom(finding));
        let subject = Subject { bus: Some(name.to_string()), ..Subject::default() };
        findings.insert(0, shared(subject, &format!("bus {name}"), users));
    } else if users.may_be_more {
        for finding in findings.iter_mut().filter(|finding| is_symptom(finding)) {
            finding.advice += LOOK_AS_ROOT;
        }
    }
}

pub fn shared_by_listener(ListenerState { name, config, other_users, .. }: &ListenerState) -> Option<Finding> {
    let is_serial = config.as_ref().is_some_and(|config| matches!(config.endpoint, ListenOn::Serial { .. }));
    (is_serial && !other_users.processes.is_empty()).then(|| {
        let subject = Subject { listener: Some(name.to_string()), ..Subject::default() };
        shared(subject, &format!("listener {name}"), other_users)
    })
}

fn shared(subject: Subject, owner: &str, users: &OtherUsers) -> Finding {
    Finding {
        kind: "port_shared".into(),
        subject,
        summary: format!("{owner}: another program has the port open"),
        evidence: format!("It is open in {users}."),
        advice: "Stop that program: it can take bytes that are meant for modgate, and change the port's settings."
            .into(),
    }
}

/// For each slave whose own baud rate or format the port has not taken.
pub fn settings_refused(bus: &Evidence) -> Vec<Finding> {
    let state = bus.state;
    let findings = state.settings.slaves.iter().filter_map(|(address, slave)| {
        let refusal = state.refused_lines.iter().find(|refusal| refusal.line == slave.line)?;
        let summary = format!("the port cannot be set for slave {address}");
        let evidence = format!("Its requests get 0A, because {}.", refusal.reason);
        let advice = format!("Its baud and format are in [bus.{}.slave.{address}].", state.name);
        let mut finding = bus.finding("settings_refused", summary, evidence, advice);
        finding.subject.slave = Some(address.0);
        Some(finding)
    });
    findings.collect()
}
