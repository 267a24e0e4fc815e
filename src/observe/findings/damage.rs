//! Findings about damaged replies: of single slaves if any stand out, and else of the line.

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence, SlaveEvidence, stands_out};
use crate::observe::state::Ratio;

/// A sound line damages a reply now and then. A finding takes at least this many, and this share of all replies.
const DAMAGED_TO_JUDGE: u64 = 5;
const DAMAGED_SHARE: f64 = 0.01;
/// A device server has the line, so its termination is not the first thing to look at.
const BEHIND_A_SERVER: &str = "Compare the device server's baud rate and format with the slaves', and check the line \
                               behind it. Its own error counts show whether the damage is done there.";

/// `slaves` are those whose replies no quirk explains.
pub fn crc_errors(bus: &Evidence, slaves: &[&SlaveEvidence]) -> Vec<Finding> {
    let mut replying = Vec::from_iter(slaves.iter().copied().filter(|slave| slave.counts.damage().of > 0));
    replying.sort_by(|one, other| other.counts.damage().share().total_cmp(&one.counts.damage().share()));
    // Damaged slaves would hide each other, so the worst few are compared with the rest together.
    let stand_out = |count: &usize| {
        let (worst, rest) = replying.split_at(*count);
        let rest = total(rest);
        worst.iter().all(|slave| is_often(slave) && (stands_out(slave.counts.damage(), rest) || is_alone(slave, rest)))
    };
    let affected = replying.iter().take_while(|slave| slave.counts.damaged > 0).count();
    let (suspects, rest) = match (1..=replying.len().div_ceil(2).min(affected)).rev().find(stand_out) {
        Some(count) => (replying[..count].to_vec(), total(&replying[count..])),
        None => match of_line(bus, &replying, affected) {
            Some(finding) => return vec![finding],
            None => {
                let (suspects, rest): (Vec<_>, Vec<_>) = replying.iter().partition(|slave| is_beyond_chance(slave));
                (suspects, total(&rest))
            }
        },
    };
    let mut findings = Vec::from_iter(suspects.iter().map(|slave| of_slave(bus, slave, rest)));
    findings.sort_by_key(|finding| finding.subject.slave);
    findings
}

fn total(slaves: &[&SlaveEvidence]) -> Ratio {
    slaves.iter().map(|slave| slave.counts.damage()).sum()
}

fn is_often(slave: &SlaveEvidence) -> bool {
    let own = slave.counts.damage();
    own.hits >= DAMAGED_TO_JUDGE && own.share() >= DAMAGED_SHARE
}

fn is_alone(slave: &SlaveEvidence, rest: Ratio) -> bool {
    rest.hits == 0 && (rest.of == 0 || is_beyond_chance(slave))
}

/// Whether it has so many that no comparison is needed.
fn is_beyond_chance(slave: &SlaveEvidence) -> bool {
    (is_often(slave) && slave.counts.damaged >= 2 * DAMAGED_TO_JUDGE) || is_all_damaged(slave)
}

/// Whether several replies in a row were damaged, and most attempts since its last answer had one.
pub fn is_all_damaged(slave: &SlaveEvidence) -> bool {
    let streak = slave.state.streak;
    streak.damaged >= ATTEMPTS_TO_JUDGE && 2 * streak.damaged > streak.failed
}

fn of_line(bus: &Evidence, replying: &[&SlaveEvidence], affected: usize) -> Option<Finding> {
    let (all, replying) = (total(replying), replying.len());
    // More than half of those that reply, but at least two; and five are always enough.
    let enough_affected = (replying / 2 + 1).clamp(2, 5);
    if all.hits < DAMAGED_TO_JUDGE || all.share() < DAMAGED_SHARE || affected < enough_affected {
        return None;
    }
    let evidence = format!("{} of {} replies were damaged, from {affected} of {replying} slaves.", all.hits, all.of);
    let advice = if bus.is_network() {
        BEHIND_A_SERVER
    } else {
        "Check for a terminator at each end of the line and nowhere else, one pair of bias resistors, a common \
         ground, and drives or power cables near the line. A lower baud rate tolerates more."
    };
    Some(bus.finding("bus_crc_errors", "replies are damaged all along the line", evidence, advice.into()))
}

fn of_slave(bus: &Evidence, slave: &SlaveEvidence, rest: Ratio) -> Finding {
    let own = slave.counts.damage();
    let (others, also) = match rest.of {
        0 if bus.is_network() => (String::new(), format!(" {BEHIND_A_SERVER}")),
        0 => (String::new(), " No other slave replies to compare it with, so check termination and bias too.".into()),
        _ => (format!(", and {} of the other slaves' {}", rest.hits, rest.of), String::new()),
    };
    let evidence = format!("{} of its {} replies were damaged{others}.", own.hits, own.of);
    let advice = format!(
        "Check its drop: the length of the stub, its wires and its ground. Two devices with one address look the \
         same.{also}"
    );
    bus.finding_of(slave, "slave_crc_errors", "sends damaged replies", evidence, advice)
}
