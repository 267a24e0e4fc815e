//! Findings about the link of a bus: its port or its connection.

use std::time::Duration;

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence};
use super::line::{other_framing, try_connect_delay};
use crate::observe::state::Breaks;
use crate::observe::text::{Count, Millis};

/// Breaks between which requests succeed make a finding at this many, and this share of the attempts.
const BREAKS_TO_JUDGE: u64 = 5;
const BREAKS_SHARE: f64 = 0.02;
/// So many connections in a row must close on a request before the link counts as down.
const CLOSES_BEFORE_DOWN: u64 = 3;

/// No request gets as far as a slave.
pub fn unusable(bus: &Evidence) -> Option<Finding> {
    let (record, refused) = (&bus.state.link_record, bus.line.no_path);
    let Breaks { cut_off, drops, .. } = record.breaks(bus.now);
    let opens = record.failed_openings == 0;
    let has_given_up = drops > 0 && refused > 0 && (record.is_tcp() || (bus.is_network() && cut_off >= 2));
    if opens && (has_given_up || cut_off.max(drops) >= ATTEMPTS_TO_JUDGE) {
        let times = cut_off.max(drops + if record.is_tcp() && drops > 0 { CLOSES_BEFORE_DOWN - 1 } else { 0 });
        return Some(breaks(bus, format!("It opens, but has broken {} in a row with no reply.", Count(times, "time"))));
    }
    let reason = bus.state.link.as_ref().err().filter(|_| !opens || record.last_loss.is_none())?;
    // A listen_only bus also gives 0A for what it has not overheard.
    let refused = if bus.state.settings.listen_only { 0 } else { refused };
    (record.failed_openings.max(refused) >= ATTEMPTS_TO_JUDGE).then(|| down(bus, reason, refused))
}

fn down(bus: &Evidence, reason: &str, refused: u64) -> Finding {
    let (section, reason) = (bus.section(), reason.trim_end_matches('.'));
    let evidence = match refused {
        0 => format!("The last try to open it: {reason}."),
        _ => format!("{} got exception 0A. The last try to open it: {reason}.", Count(refused, "request")),
    };
    let advice = if bus.is_network() {
        format!(
            "Check that the device is on, that connect in {section} has its address and port, and that no firewall \
             or other client keeps modgate out."
        )
    } else {
        format!("Check that the adapter is plugged in, and compare device in {section} with `modgate ports`.")
    };
    bus.finding("link_down", "its link is down", evidence, advice)
}

/// The link breaks on some requests, and carries others.
pub fn unsteady(bus: &Evidence) -> Option<Finding> {
    let (cut_off, sent) = (bus.line.cut_off, bus.slaves.iter().map(|slave| slave.counts.sent).sum::<u64>());
    // A device that closes after each reply also does so after a late one, while the next attempt is open.
    let unexplained = cut_off.saturating_sub(bus.slaves.iter().map(|slave| slave.counts.all_late()).sum());
    (unexplained >= BREAKS_TO_JUDGE && unexplained as f64 >= BREAKS_SHARE * sent as f64)
        .then(|| breaks(bus, format!("It broke during {cut_off} of {sent} attempts.")))
}

fn breaks(bus: &Evidence, mut evidence: String) -> Finding {
    let record = &bus.state.link_record;
    if let Some(loss) = &record.last_loss {
        evidence += &format!(" The last time: {}.", loss.trim_end_matches('.'));
    }
    let advice = if !bus.is_network() {
        "Check the adapter's cable and power, and see what the kernel's log says of it.".into()
    } else if !record.is_tcp() {
        format!("Nothing may listen there: check the port of connect, and transport, in {}.", bus.section())
    } else if record.has_worked {
        "Look for another client that takes the device's only connection, and for a request that it cannot bear: \
         `modgate monitor --faults` shows which were cut off."
            .into()
    } else {
        format!(
            "Many devices take only one connection, or only listed hosts: stop any other client, and check that it \
             allows this host.{}{}",
            other_framing(bus),
            try_connect_delay(bus)
        )
    };
    bus.finding("link_breaks", "its link keeps breaking on requests", evidence, advice)
}

/// Requests on a new connection fail, and none does on one that is older.
pub fn needs_connect_delay(bus: &Evidence) -> Option<Finding> {
    let warm_up = bus.state.link_record.warm_up(bus.now).filter(|_| bus.state.link_record.is_tcp())?;
    let answered_at = warm_up.answered_at.filter(|age| *age > warm_up.failed_at)?;
    let slave = bus.slaves.iter().find(|slave| Some(slave.address) == warm_up.address)?;
    let is_repeated = warm_up.failed_attempts >= ATTEMPTS_TO_JUDGE && warm_up.failed_connections >= 2;
    // A slave whose turn always comes on a new connection never answers, so the others must show that it is not dead.
    let others_fail_too = warm_up.failed_by_known_slaves >= ATTEMPTS_TO_JUDGE
        && bus.slaves.iter().all(|other| other.counts.slow_replies() < 2);
    let has_no_other_cause = (slave.counts.answered > 0 && slave.counts.slow_replies() < 2) || others_fail_too;
    (is_repeated && has_no_other_cause && !bus.state.settings.listen_only).then(|| {
        let evidence = format!(
            "On {} new connections, {} attempts failed, all within {} of connecting. No request was answered that \
             came sooner than {} after it.",
            warm_up.failed_connections,
            warm_up.failed_attempts,
            Millis(warm_up.failed_at.max(Duration::from_millis(1))),
            Millis(answered_at)
        );
        let enough = answered_at.min(warm_up.failed_at + Duration::from_secs(2)).as_millis() as u64;
        let delay = Millis(Duration::from_millis((enough + 1).next_multiple_of(100)));
        let advice = format!("Set connect_delay = \"{delay}\" in {}, and raise it if this comes back.", bus.section());
        bus.finding("needs_connect_delay", "the device is not ready just after connecting", evidence, advice)
    })
}
