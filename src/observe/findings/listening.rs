//! The findings of a `listen_only` bus. Another master is no fault there, and nor is one that fills the line.

use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence};
use super::{Finding, diagnosis, port};

/// Joining a line in the middle of the longest frame makes less.
const NOISE_TO_JUDGE: u64 = 600;

pub fn of_bus(bus: &Evidence) -> Vec<Finding> {
    let mut findings = Vec::from_iter(no_requests(bus).or_else(|| diagnosis::blockage(bus)));
    if findings.is_empty() {
        findings.extend(diagnosis::faults(bus));
        findings.extend(not_overheard(bus));
    }
    port::account_for_other_users(bus, &mut findings);
    findings
}

/// None of the master's requests can be read, and there is a sign that some should be.
fn no_requests(bus: &Evidence) -> Option<Finding> {
    let has_requests = bus.line.broadcasts > 0 || bus.slaves.iter().any(|slave| slave.counts.sent > 0);
    if has_requests || bus.state.link.is_err() {
        return None;
    }
    let (settings, line) = (&bus.state.settings, &bus.line);
    if line.noise_bytes >= NOISE_TO_JUDGE {
        let evidence = format!("{} bytes were heard, and no request among them.", line.noise_bytes);
        let advice = format!(
            "The baud rate, the parity or the framing is probably wrong: the bus is set to {} {}. Compare that with \
             the line's master. Swapped A and B wires can look the same.",
            settings.defaults.line,
            settings.framing.keyword()
        );
        return Some(bus.finding("only_garbage", "only garbage is heard", evidence, advice));
    }
    let evidence = match (line.foreign_replies, line.no_path) {
        (replies @ ATTEMPTS_TO_JUDGE.., _) => format!("{replies} replies were heard, and no request."),
        (_, refused @ ATTEMPTS_TO_JUDGE..) => format!("No request was overheard, and {refused} of clients got 0A."),
        _ => return None,
    };
    let advice = "Check that the line's master is polling, and that the port is wired to the pair on which it sends. \
                  If the line has no other master, remove listen_only.";
    Some(bus.finding("no_master", "no master is heard", evidence, advice.into()))
}

/// A few reads miss on any line, after the start and after each write. One in five is a mistake in the set-up.
fn not_overheard(bus: &Evidence) -> Option<Finding> {
    let (missed, all) = (bus.line.no_path, bus.line.no_path + bus.line.cache_hits);
    (missed >= 5 * ATTEMPTS_TO_JUDGE && 5 * missed >= all && bus.state.link.is_ok()).then(|| {
        let evidence = format!("{missed} of {all} reads got exception 0A.");
        let advice = format!(
            "Set cache in [bus.{}] longer than the master's cycle, and ask only for what lies within one of its \
             reads; `modgate monitor` shows them. Noise and the master's writes also empty the cache.",
            bus.state.name
        );
        bus.finding("not_overheard", "clients ask for values that were not overheard", evidence, advice)
    })
}
