//! Findings about single slaves whose attempts go unanswered.

use std::time::Duration;

use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence, SlaveEvidence, stands_out};
use super::{Finding, exceptions, quirks};
use crate::observe::state::{Ratio, SILENCES};
use crate::observe::text::Millis;
use crate::protocol::Framing;
use crate::protocol::pdu::ExceptionCode;

/// A slave that falls silent and comes back so often, and misses this share of its attempts, keeps failing.
const LAPSES_TO_JUDGE: u64 = 5;
const MISSED_SHARE: f64 = 0.02;
/// One that is slow to listen again misses nearly every request that comes too soon.
const DEAF_SHARE: f64 = 0.8;
/// A reply that takes this many times as long as the slave works on a request has waited behind others.
const BACKLOG_TURNS: u32 = 3;

/// Why a slave's attempts time out, where the traffic shows it.
pub fn cause(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    // What it did before it fell silent explains nothing now.
    if slave.missed_in_a_row >= 3 * ATTEMPTS_TO_JUDGE && !is_behind(bus, slave) {
        return exceptions::ignored(bus, slave);
    }
    // A very late reply may fail to fit the open request, and one of the wrong size may fit an earlier request.
    let misfit = if slave.counts.slow_replies() > slave.counts.mismatches {
        late(bus, slave)
    } else {
        needs_lenient(bus, slave)
    };
    misfit.or_else(|| needs_pause(bus, slave)).or_else(|| exceptions::ignored(bus, slave))
}

/// Whether its replies have been so late that its present silence is no news. One that queues its requests falls ever
/// further behind.
pub fn is_behind(bus: &Evidence, slave: &SlaveEvidence) -> bool {
    let waited = bus.state.settings.slave(slave.address).timeout.mul_f64(slave.missed_in_a_row as f64);
    late(bus, slave).is_some() && waited <= 2 * slave.counts.slowest_late_reply
}

fn late(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let counts = &slave.counts;
    let timeout = bus.state.settings.slave(slave.address).timeout;
    // Just after a reload, replies still come that were late under the old timeout, and one request ends under it.
    let attempts = 1 + u64::from(bus.state.settings.slave(slave.address).retries);
    let enough_timeouts = if counts.slowest_late_reply < timeout { 1 + attempts } else { 2 };
    let has_timed_out = counts.timeouts().hits >= enough_timeouts || bus.state.settings.listen_only;
    (counts.slow_replies() >= 2 && has_timed_out).then(|| {
        let evidence = format!(
            "{} replies came after the timeout of {}, the latest after {}.",
            counts.slow_replies(),
            Millis(timeout),
            Millis(counts.slowest_late_reply)
        );
        let enough = with_margin(counts.slowest_late_reply.max(timeout));
        let also = if bus.state.settings.listen_only { ", and see that the line's master waits as long" } else { "" };
        let mut advice = format!("Set timeout = \"{enough}\" in {}{also}.", bus.section_of(slave));
        let turn = slave.state.longest_turn.max(timeout);
        if counts.slowest_late_reply > BACKLOG_TURNS * turn {
            let later = with_margin(turn);
            advice += &format!(
                " It seems to queue its requests, and has fallen behind. Once it has caught up, {later} should do."
            );
        }
        bus.finding_of(slave, "late_replies", "answers too late", evidence, advice)
    })
}

/// The `timeout` to advise for replies that take so long.
fn with_margin(slowest: Duration) -> Millis {
    Millis(Duration::from_millis((slowest.mul_f64(1.5).as_millis() as u64).next_multiple_of(50)))
}

fn needs_lenient(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    // The replies to another master do not fit our requests either.
    (slave.counts.mismatches >= 2 && bus.line.foreign_requests == 0).then(|| {
        let evidence = format!(
            "{} intact replies had the right address and function, but not the size or echo that the request implies.{}",
            slave.counts.mismatches, quirks::harm_to_link(bus, slave)
        );
        let advice = format!(
            "If its manual describes this (32-bit registers, say), set lenient = true in {}.",
            bus.section_of(slave)
        );
        bus.finding_of(slave, "needs_lenient", "sends replies that do not fit the request", evidence, advice)
    })
}

/// Each bound within which it misses nearly all requests, with the timeouts within it and beyond.
fn deaf_spells(slave: &SlaveEvidence) -> impl Iterator<Item = (Duration, Ratio, Ratio)> {
    SILENCES.iter().enumerate().filter_map(|(class, bound)| {
        let (close, apart) = slave.counts.timeouts_by_silence.split_at(class + 1);
        let (close, apart): (Ratio, Ratio) = (close.iter().copied().sum(), apart.iter().copied().sum());
        (close.share() >= DEAF_SHARE && apart.share() <= close.share() / 10.0).then_some((*bound, close, apart))
    })
}

fn needs_pause(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let (bound, close, apart) = deaf_spells(slave).find(|(_, close, apart)| stands_out(*close, *apart))?;
    // A request that is ignored wherever it comes may happen to follow other traffic most of the time.
    if apart.hits >= 2 && exceptions::ignored(bus, slave).is_some() {
        return None;
    }
    let evidence = format!(
        "It missed {} of {} requests that came within {} of other traffic, and {} of the {} others.",
        close.hits,
        close.of,
        Millis(bound),
        apart.hits,
        apart.of
    );
    let pause = Millis(bound * 2);
    let advice = if bus.state.settings.listen_only {
        format!("Have the line's master wait {pause} before each request, and longer if this comes back.")
    } else {
        format!("Set pause = \"{pause}\" in {}, and raise it if this comes back.", bus.section_of(slave))
    };
    Some(bus.finding_of(slave, "needs_pause", "misses requests that closely follow other traffic", evidence, advice))
}

/// For a slave that keeps failing with no known cause.
pub fn symptom(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let (counts, missed) = (&slave.counts, slave.missed_in_a_row);
    // A few more attempts will tell whether it needs a pause.
    let may_need_pause = deaf_spells(slave).any(|(_, _, apart)| apart.of > 0);
    let enough_lapses = if may_need_pause { 3 * LAPSES_TO_JUDGE } else { LAPSES_TO_JUDGE };
    let lapses = counts.lapses >= enough_lapses
        && (counts.missed() + counts.unusable) as f64 >= MISSED_SHARE * counts.timeouts().of as f64;
    // The next attempt to one that has gone offline is a while away, and its clients fail meanwhile.
    let is_offline = bus.state.offline.contains(&slave.address);
    let enough_missed = if lapses { 3 * ATTEMPTS_TO_JUDGE } else { ATTEMPTS_TO_JUDGE - u64::from(is_offline) };
    if missed >= enough_missed && slave.state.streak.damaged == 0 {
        Some(silent(bus, slave))
    } else {
        (lapses || slave.state.streak.failed >= ATTEMPTS_TO_JUDGE).then(|| unreliable(bus, slave))
    }
}

fn silent(bus: &Evidence, slave: &SlaveEvidence) -> Finding {
    let missed = slave.missed_in_a_row;
    let others_answer = bus.slaves.iter().any(|other| other.missed_in_a_row == 0 && other.counts.answered > 0);
    let others = if others_answer { ", while other slaves answer" } else { "" };
    let evidence = match slave.state.streak.gateway_exception {
        Some(code) => format!(
            "Its last {missed} attempts had no reply{others}. The gateway at the far end gave exception {code:02X}."
        ),
        None => format!("Its last {missed} attempts had no reply{others}."),
    };
    let advice = match slave.state.streak.gateway_exception.map(ExceptionCode::new) {
        Some(ExceptionCode::GatewayPathUnavailable) => {
            "That gateway has no path to this unit id: check the id, and that gateway's routes and its own line."
        }
        Some(_) => "Check the slave's power, its address and its wiring, and that gateway's line settings and timeout.",
        None if bus.state.settings.framing == Framing::Mbap => {
            "Check that the device has this unit id and, if it is a gateway, that the slave behind it has power. Some \
             devices also ignore a request for registers that they do not have."
        }
        None => {
            "Check its power, its wiring, its address and its line settings. Some devices also ignore a request for \
             registers that they do not have."
        }
    };
    let mut advice = advice.to_string();
    if slave.state.streak.gateway_exception.is_none()
        && !bus.state.settings.listen_only
        && deaf_spells(slave).any(|(_, _, apart)| apart.of == 0)
    {
        let section = bus.section_of(slave);
        advice += &format!(" Each attempt closely followed other traffic, so also try pause = \"200ms\" in {section}.");
    }
    bus.finding_of(slave, "slave_silent", "does not answer", evidence, advice)
}

fn unreliable(bus: &Evidence, slave: &SlaveEvidence) -> Finding {
    let counts = &slave.counts;
    let failed =
        Ratio { hits: counts.missed() + counts.damaged + counts.unusable, of: counts.timeouts().of + counts.unusable };
    let seen = [
        (counts.timeouts().hits, "had no reply"),
        (counts.damaged, "had a damaged one"),
        (counts.unusable, "had a reply that may have been another request's"),
        (counts.unreachable, "got 0A or 0B from the gateway at the far end"),
    ];
    let seen =
        Vec::from_iter(seen.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")));
    let evidence = format!(
        "{} of its {} attempts failed ({:.0}%): {}. The traffic shows no cause.",
        failed.hits,
        failed.of,
        failed.share() * 100.0,
        seen.join(", ")
    );
    let path = match (bus.is_network(), bus.state.settings.framing) {
        (_, Framing::Mbap) => "its power supply and the network to it",
        (true, _) => "its power supply, its drop and the network to its line",
        (false, _) => "its power supply, its drop and its ground",
    };
    let advice = format!(
        "Check {path}. Some devices ignore requests while they are busy: have {} ask less often. \
         `modgate monitor --faults --slave {}` shows each failure.",
        bus.asker(),
        slave.address
    );
    bus.finding_of(slave, "slave_unreliable", "misses requests", evidence, advice)
}
