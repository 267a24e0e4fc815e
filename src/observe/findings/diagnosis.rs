//! Chooses among the findings about a bus's link, line and slaves, so that a cause stands in place of its symptoms.

use super::evidence::{Evidence, SlaveEvidence};
use super::{Finding, damage, exceptions, line, link, quirks, slaves};

/// Why nothing gets through. Any finding about a slave or the load would only be a symptom of that.
pub fn blockage(bus: &Evidence) -> Option<Finding> {
    // A reply with the right address, function and length has come at the right baud rate.
    let is_heard = |slave: &SlaveEvidence| {
        quirks::needs_quirk(bus, slave).is_some() || damage::is_all_damaged(slave) || slaves::is_behind(bus, slave)
    };
    let finding = link::unusable(bus)
        .or_else(|| quirks::wrong_framing(bus))
        .or_else(|| line::never_silent(bus).filter(|_| !bus.state.settings.listen_only))
        .or_else(|| line::no_answers(bus).filter(|_| !bus.slaves.iter().any(is_heard)))?;
    link::needs_connect_delay(bus).filter(|_| finding.kind != "link_down").or(Some(finding))
}

/// What is wrong on a bus on which something gets through. Each slave that keeps failing is accounted for once.
pub fn faults(bus: &Evidence) -> Vec<Finding> {
    let connect_delay = link::needs_connect_delay(bus);
    let is_slow_to_start = connect_delay.is_some();
    let mut findings = Vec::from_iter(connect_delay.or_else(|| link::unsteady(bus)));
    let link_is_at_fault = !findings.is_empty();
    let mut unexplained = Vec::new();
    for slave in &bus.slaves {
        match quirks::needs_quirk(bus, slave) {
            Some(finding) => findings.push(finding),
            None => unexplained.push(slave),
        }
    }
    let damage = damage::crc_errors(bus, &unexplained);
    for slave in unexplained.iter().filter(|_| !is_slow_to_start) {
        // What damages replies damages requests too, and another master's frames collide with ours.
        let is_disturbed = link_is_at_fault
            || line::other_master(bus).is_some()
            || damage.iter().any(|finding| finding.subject.slave.is_none_or(|address| address == slave.address.0));
        let is_shown = |finding: &Finding| !is_disturbed || finding.kind == "slave_silent";
        findings.extend(slaves::cause(bus, slave).or_else(|| slaves::symptom(bus, slave).filter(is_shown)));
    }
    findings.extend(damage);
    findings.extend(bus.slaves.iter().filter_map(|slave| exceptions::refused(bus, slave)));
    findings
}
