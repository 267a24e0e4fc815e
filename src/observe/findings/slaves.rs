//! Findings about the replies of single slaves.

use std::time::Duration;

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence, SlaveEvidence};
use crate::observe::state::{Ratio, SILENCES};
use crate::observe::text::{Millis, SlaveName};

/// A sound line damages a reply now and then. A finding takes at least this many, and this share of all replies.
const DAMAGED_TO_JUDGE: u64 = 5;
const DAMAGED_SHARE: f64 = 0.01;

/// Why a slave's attempts time out.
pub fn unanswered(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    // A very late reply may fail to fit the open request, and one of the wrong size may fit an earlier request.
    if slave.counts.all_late() > slave.counts.mismatches {
        late(bus, slave)
    } else if slave.counts.wrong_lengths > 0 {
        wrong_length(bus, slave)
    } else if slave.counts.mismatches > 0 {
        needs_lenient(bus, slave)
    } else {
        needs_pause(bus, slave).or_else(|| silent(bus, slave))
    }
}

fn late(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let counts = &slave.counts;
    let timeout = bus.state.settings.slave(slave.address).timeout;
    (counts.all_late() >= 2).then(|| {
        let evidence = format!(
            "{} replies came after the timeout of {}, the latest after {}.",
            counts.all_late(),
            Millis(timeout),
            Millis(counts.slowest_late_reply)
        );
        let with_margin = counts.slowest_late_reply.max(timeout).mul_f64(1.5).as_millis() as u64;
        let enough = Millis(Duration::from_millis(with_margin.next_multiple_of(50)));
        let also = if bus.state.settings.listen_only { ", and see that the line's master waits as long" } else { "" };
        let advice = format!("Set timeout = \"{enough}\" in {}{also}.", section(bus, slave));
        finding(bus, slave, "late_replies", "answers too late", evidence, advice)
    })
}

fn wrong_length(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let count = slave.counts.wrong_lengths;
    (count >= 2).then(|| {
        let evidence = format!("In {count} replies, the length in the header disagreed with the reply's own.");
        let advice = format!(
            "Add \"wrong-length\" to quirks in {}. If that does not help, the device cuts its replies short: ask \
             it for fewer registers at a time.",
            section(bus, slave)
        );
        finding(bus, slave, "wrong_length", "states a wrong length in its replies", evidence, advice)
    })
}

fn needs_lenient(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    // The replies to another master do not fit our requests either.
    (slave.counts.mismatches >= 2 && bus.line.foreign_requests == 0).then(|| {
        let evidence = format!(
            "{} intact replies had the right address and function, but not the size or echo that the request implies.",
            slave.counts.mismatches
        );
        let advice = format!(
            "If its manual describes this (32-bit registers, say), set lenient = true in {}.",
            section(bus, slave)
        );
        finding(bus, slave, "needs_lenient", "sends replies that do not fit the request", evidence, advice)
    })
}

fn needs_pause(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    SILENCES.iter().enumerate().find_map(|(class, bound)| {
        let (close, apart) = slave.counts.timeouts_by_silence.split_at(class + 1);
        let close: Ratio = close.iter().copied().sum();
        let apart: Ratio = apart.iter().copied().sum();
        (stands_out(close, apart) && apart.share() <= close.share() / 10.0).then(|| {
            let evidence = format!(
                "It missed {} of {} requests that came within {} of other traffic, and {} of the {} others.",
                close.hits,
                close.of,
                Millis(*bound),
                apart.hits,
                apart.of
            );
            let pause = Millis(*bound * 2);
            let advice = if bus.state.settings.listen_only {
                format!("Have the line's master wait {pause} before each request, and longer if this comes back.")
            } else {
                format!("Set pause = \"{pause}\" in {}, and raise it if this comes back.", section(bus, slave))
            };
            finding(bus, slave, "needs_pause", "misses requests that closely follow other traffic", evidence, advice)
        })
    })
}

fn silent(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let missed = slave.missed_in_a_row;
    (missed >= ATTEMPTS_TO_JUDGE && slave.counts.damaged == 0).then(|| {
        let evidence = format!("Its last {missed} attempts had no reply, while other slaves answer.");
        let advice = "Check its power, its wiring, its address and its line settings. Some devices also ignore a \
                      request for registers that they do not have.";
        finding(bus, slave, "slave_silent", "does not answer", evidence, advice.into())
    })
}

/// Blames damaged replies on single slaves if any stand out, and else on the line.
pub fn crc_errors(bus: &Evidence) -> Vec<Finding> {
    let all: Ratio = bus.slaves.iter().map(|slave| slave.counts.damage()).sum();
    if all.hits < DAMAGED_TO_JUDGE {
        return Vec::new();
    }
    let of_slaves: Vec<_> = bus.slaves.iter().filter_map(|slave| crc_errors_of_slave(bus, slave, all)).collect();
    if of_slaves.is_empty() { Vec::from_iter(crc_errors_of_line(bus, all)) } else { of_slaves }
}

fn crc_errors_of_line(bus: &Evidence, all: Ratio) -> Option<Finding> {
    let replying = bus.slaves.iter().filter(|slave| slave.counts.damage().of > 0).count();
    let affected = bus.slaves.iter().filter(|slave| slave.counts.damaged > 0).count();
    // More than half of those that reply, but at least two; and five are always enough.
    let enough_affected = (replying / 2 + 1).clamp(2, 5);
    if all.share() < DAMAGED_SHARE || affected < enough_affected {
        return None;
    }
    let evidence = format!("{} of {} replies were damaged, from {affected} of {replying} slaves.", all.hits, all.of);
    let advice = "Check for a terminator at each end of the line and nowhere else, one pair of bias resistors, a \
                  common ground, and drives or power cables near the line. A lower baud rate tolerates more.";
    Some(bus.finding("bus_crc_errors", "replies are damaged all along the line", evidence, advice.into()))
}

fn crc_errors_of_slave(bus: &Evidence, slave: &SlaveEvidence, all: Ratio) -> Option<Finding> {
    let own = slave.counts.damage();
    let rest = Ratio { hits: all.hits - own.hits, of: all.of - own.of };
    let is_alone = rest.hits == 0 && (rest.of == 0 || own.hits >= 2 * DAMAGED_TO_JUDGE);
    (own.hits >= DAMAGED_TO_JUDGE && own.share() >= DAMAGED_SHARE && (is_alone || stands_out(own, rest))).then(|| {
        let (others, also) = match rest.of {
            0 => (String::new(), " No other slave replies to compare it with, so check termination and bias too."),
            _ => (format!(", and {} of the other slaves' {}", rest.hits, rest.of), ""),
        };
        let evidence = format!("{} of its {} replies were damaged{others}.", own.hits, own.of);
        let advice = format!(
            "Check its drop: the length of the stub, its terminals and its ground. Two devices with one address \
             look the same.{also}"
        );
        finding(bus, slave, "slave_crc_errors", "sends damaged replies", evidence, advice)
    })
}

/// Whether `suspect` is much higher than `rest`, and by more than chance explains (a z-test of two proportions).
fn stands_out(suspect: Ratio, rest: Ratio) -> bool {
    let pooled = (suspect + rest).share();
    let error = (pooled * (1.0 - pooled) * (1.0 / suspect.of as f64 + 1.0 / rest.of as f64)).sqrt();
    suspect.hits >= 5 && suspect.share() >= 4.0 * rest.share() && suspect.share() - rest.share() >= 4.0 * error
}

/// A finding about one slave. `does` follows its name in the summary.
fn finding(bus: &Evidence, slave: &SlaveEvidence, kind: &str, does: &str, evidence: String, advice: String) -> Finding {
    let name = SlaveName(slave.address, bus.state.settings.slave(slave.address).name.as_deref());
    let mut finding = bus.finding(kind, format_args!("{name} {does}"), evidence, advice);
    finding.subject.slave = Some(slave.address.0);
    finding
}

fn section(bus: &Evidence, slave: &SlaveEvidence) -> String {
    format!("[bus.{}.slave.{}]", bus.state.name, slave.address)
}
