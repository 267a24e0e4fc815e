//! Where the rules allow more than a plain exchange: the echo probe, a slave in doubt, and a fault beyond the limits.

use std::collections::{BTreeMap, BTreeSet};

use super::{Breach, Open, Oracle, Promise, Run, ensure};
use crate::pdus;
use crate::plan::{Nanos, Plan};
use crate::support::pdu::request;

#[derive(Default)]
pub(super) struct Allowances {
    /// The oracle cannot see just what the gateway made of a disturbed exchange, so these last as long as they may.
    doubts: BTreeMap<u8, Doubt>,
    /// By address: when a frame of that slave last reached the gateway.
    pub last_heard: BTreeMap<u8, Nanos>,
    /// The slaves whose last stall has not caused its one wrong answer.
    stalled: BTreeSet<u8>,
    /// The run that each such wrong answer came from. The cache and shared reads may give it to several clients.
    wrong_runs: BTreeSet<usize>,
    /// The slaves whose last echo probe was disturbed, so that its echo may have been lost.
    blind_probes: BTreeSet<u8>,
}

#[derive(Default)]
struct Doubt {
    functions: BTreeSet<u8>,
    has_spoken: bool,
}

impl Oracle {
    /// The plant has decided what becomes of the newest run.
    pub fn ran(&mut self, plan: &Plan) {
        let run = self.runs.last().unwrap();
        self.longest_turn = self.longest_turn.max(plan.longest_turn(run.address, &run.request, run.reply.as_deref()));
        if run.began_stall {
            self.allowances.stalled.insert(run.address);
            self.tally.add("stalls");
        }
    }

    /// Takes in how the last run went. Returns whether the reply to the `next` may be held for a slave in doubt.
    pub(super) fn follow_doubts(&mut self, plan: &Plan, next: &Run) -> bool {
        let Allowances { doubts, last_heard, blind_probes, .. } = &mut self.allowances;
        if let Some(last) = self.runs.last() {
            let is_disturbed = self.disturbed.is_some_and(|disturbed| disturbed >= last.at);
            let doubt = doubts.entry(last.address).or_default();
            doubt.has_spoken = last.is_clean && last.heard.is_some() && !is_disturbed && !last.may_pass_for_echo(plan);
            if !doubt.has_spoken && !pdus::has_no_reply(&last.request) {
                doubt.functions.insert(last.request[0]);
            }
            if last.is_probe && is_disturbed {
                blind_probes.insert(last.address);
            }
        }
        // A doubt that has passed from one address to another lasts until that one has spoken.
        if plan.has_general_address() && doubts.values().any(|doubt| doubt.functions.contains(&next.request[0])) {
            return true;
        }
        let (Some(slave), Some(doubt)) = (plan.slave(next.address), doubts.get_mut(&next.address)) else {
            return false;
        };
        let quiet = plan.longest_timeout(slave) + plan.longest_frame(slave) + plan.longest_search(slave);
        if doubt.has_spoken
            && !plan.has_general_address()
            && last_heard.get(&next.address).is_some_and(|heard| next.at > heard + quiet)
        {
            doubt.functions.clear();
        }
        plan.max_in_flight == 1 && doubt.functions.contains(&next.request[0])
    }

    /// A probe needs a write that waits for it, and each write has one at most on each opening of the link.
    pub(super) fn check_probe(&mut self, plan: &Plan, run: &Run) -> Result<(), Breach> {
        let opening = self.tally.get("links lost");
        let slave = plan.slave(run.address).filter(|_| plan.learns_echo);
        let needs_it = |open: &&mut Open| {
            let is_waiting = open.ask.unit == run.address && open.runs.is_empty() && run.at <= open.deadline;
            let probe = slave.and_then(|slave| {
                let probe = probe_before(&open.ask.pdu, slave.lenient, slave.share_reads)?;
                Some(if slave.is_volatile(&probe) { vec![17] } else { probe })
            });
            is_waiting && open.probed_on != Some(opening) && probe.as_ref() == Some(&run.request)
        };
        let write = self.open.iter_mut().find(needs_it);
        ensure(write.is_some(), Promise::Wanted, || format!("no write needs the probe {run:?}"))?;
        write.unwrap().probed_on = Some(opening);
        self.tally.add("echo probes");
        ensure(!plan.is_calm || self.tally.get("echo probes") == 1, Promise::Wanted, || "a second probe".into())
    }

    /// Whether a fault beyond the limits allows this wrong answer.
    pub(super) fn excuse(&mut self, plan: &Plan, place: usize, answer: &[u8]) -> bool {
        let ask = &self.open[place].ask;
        let Allowances { stalled, wrong_runs, blind_probes, .. } = &mut self.allowances;
        let gave_it = |run: &&Run| run.is_stalled && run.address == ask.unit && run.reply.as_deref() == Some(answer);
        let is_excused = match self.runs.iter().rfind(gave_it) {
            _ if plan.echoes && answer == ask.pdu && blind_probes.contains(&ask.unit) => true,
            Some(run) => {
                wrong_runs.contains(&run.number) || (stalled.remove(&ask.unit) && wrong_runs.insert(run.number))
            }
            None => false,
        };
        self.tally.add_many("wrong answers beyond the limits", is_excused.into());
        is_excused
    }
}

/// `None` if the reply to this request cannot be a copy of it.
fn probe_before(write: &[u8], lenient: bool, share_reads: bool) -> Option<Vec<u8>> {
    let word = |at: usize| u16::from_be_bytes([write[at], write[at + 1]]);
    let may_be_copied = lenient || matches!(write[0], 5 | 6 | 8 | 20..=23 | 0x41);
    (may_be_copied && !pdus::is_read(write)).then(|| match write[0] {
        _ if !share_reads => vec![17],
        5 => request(1, word(1), 1),
        6 | 22 => request(3, word(1), 1),
        // Its reply could equal this read.
        15 if write[1] == 3 && (17..=24).contains(&word(3)) => vec![17],
        15 => request(1, word(1), word(3)),
        16 => request(3, word(1), word(3)),
        23 => request(3, word(5), word(7)),
        _ => vec![17],
    })
}
