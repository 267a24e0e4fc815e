//! Judges what the gateway tells its clients.

use std::collections::HashSet;

use super::{Breach, Open, Oracle, Promise, Run, ensure};
use crate::clients::Ask;
use crate::pdus;
use crate::plan::{Nanos, Plan};
use crate::support::pdu::{BUSY, INVALID, NO_PATH, NO_RESPONSE};

/// The code of an exception that only the gateway gives.
fn refusal(answer: &[u8]) -> Option<u8> {
    (answer[0] >= 0x80 && answer.len() == 2 && answer[1] <= NO_RESPONSE).then(|| answer[1])
}

impl Oracle {
    /// `frames` are those that were ever on the line on purpose. Returns whether the answer is a refusal.
    pub fn answered(
        &mut self,
        now: Nanos,
        plan: &Plan,
        frames: &HashSet<(u8, Vec<u8>)>,
        (connection, answer): (u64, &Ask),
    ) -> Result<bool, Breach> {
        let code = refusal(&answer.pdu);
        let is_meant = |open: &Open| {
            (open.connection, open.ask.transaction, open.ask.unit) == (connection, answer.transaction, answer.unit)
                && (open.owed > 0 || (open.may_be_refused && code.is_some()))
        };
        let Some(place) = self.open.iter().position(is_meant) else {
            return Err(Breach {
                promise: Promise::OneReply,
                evidence: format!("{connection} does not await {answer:?}"),
            });
        };
        let open = &self.open[place];
        let has_function = answer.pdu[0] & 0x7F == open.ask.pdu[0];
        ensure(has_function, Promise::RightAnswer, || format!("{answer:?} for {open:?}"))?;
        let is_in_time = open.answer_by.is_none_or(|due| now <= due + plan.lateness);
        ensure(is_in_time, Promise::Service, || format!("{open:?} was open beyond answer_within"))?;
        // Damage can spell an intact exception with one of the gateway's own codes too.
        let is_damage = self.is_unseen_damage(plan, frames, answer);
        let open = &self.open[place];
        let label = match code.filter(|_| !is_damage) {
            Some(code) => self.judge_refusal(now, plan, open, code)?,
            None if open.is_broadcast() => {
                let is_right = !open.runs.is_empty() && answer.pdu == open.ask.pdu[..5];
                ensure(is_right, Promise::RightAnswer, || format!("{answer:?} for {open:?}"))?;
                "answers: broadcast"
            }
            None => {
                if is_damage {
                    self.tally.add("damage that the checksum cannot see");
                } else if let Err(breach) = self.trace(now, plan, &self.open[place], &answer.pdu)
                    && !self.excuse(plan, place, &answer.pdu)
                {
                    return Err(breach);
                }
                self.check_wait(now, plan, &self.open[place])?;
                if pdus::is_read(&self.open[place].ask.pdu) {
                    self.serve(plan, place)?;
                }
                if answer.pdu[0] < 0x80 { "answers: ok" } else { "answers: exception" }
            }
        };
        let open = &mut self.open[place];
        if !std::mem::replace(&mut open.is_answered, true) {
            self.tally.add(label);
        }
        open.owed = open.owed.saturating_sub(1);
        if open.owed == 0 {
            self.open.remove(place);
        }
        Ok(code.is_some())
    }

    fn judge_refusal(&self, now: Nanos, plan: &Plan, open: &Open, code: u8) -> Result<&'static str, Breach> {
        let is_disturbed_since = |time| self.disturbed.is_some_and(|disturbed| disturbed >= time);
        let is_unsent = open.runs.is_empty();
        // After a late reply has ended an attempt, even the clean reply to that attempt is in the way.
        let last_sent = self.runs.last().map_or(now, |run| run.at);
        let is_true = match code {
            _ if open.refusal.is_some() => open.refusal == Some(code),
            _ if plan.is_calm && !pdus::has_no_reply(&open.ask.pdu) => false,
            BUSY => is_unsent && now >= open.deadline && (now <= open.deadline + plan.lateness || !open.is_prompt),
            NO_PATH => is_unsent && (self.is_link_down || is_disturbed_since(open.arrived.min(last_sent))),
            // Only a read is refused for an offline slave.
            NO_RESPONSE => !is_unsent || pdus::is_read(&open.ask.pdu),
            _ => false,
        };
        ensure(is_true, Promise::TrueRefusal, || format!("exception {code:02x} for {open:?}"))?;
        if let Some(run) = open.runs.last().map(|run| &self.runs[*run]) {
            let is_cut_short = open.answer_by.is_some_and(|due| now >= due);
            let may_be_dropped = run.may_pass_for_echo(plan) || run.may_be_held;
            let had_to_pass = run.is_clean && !is_disturbed_since(run.at) && !may_be_dropped && !is_cut_short;
            ensure(!had_to_pass, Promise::Service, || format!("{open:?} failed, though all went well with {run:?}"))?;
        }
        Ok(match code {
            INVALID => "answers: 03",
            BUSY => "answers: 06",
            NO_PATH => "answers: 0A",
            _ => "answers: 0B",
        })
    }

    /// Whether faults happened to make an intact frame of this answer, which nobody sent.
    fn is_unseen_damage(&mut self, plan: &Plan, frames: &HashSet<(u8, Vec<u8>)>, answer: &Ask) -> bool {
        plan.is_serial() && !frames.contains(&(answer.unit, answer.pdu.clone())) && {
            let frame = plan.reply_frame(0, answer.unit, &answer.pdu);
            self.stream.make_contiguous().windows(frame.len()).any(|window| window == frame)
        }
    }

    /// Finds the run that an answer came from.
    fn trace(&self, now: Nanos, plan: &Plan, open: &Open, answer: &[u8]) -> Result<(), Breach> {
        let gave_it = |run: &&Run| open.is_like(run) && run.heard.is_some() && run.reply.as_deref() == Some(answer);
        let evidence = || format!("{answer:02x?} for {open:?}");
        if !pdus::is_read(&open.ask.pdu) {
            return ensure(open.runs.iter().any(|run| gave_it(&&self.runs[*run])), Promise::RightAnswer, evidence);
        }
        let mut sources = self.runs.iter().rev().filter(gave_it).peekable();
        ensure(sources.peek().is_some(), Promise::RightAnswer, evidence)?;
        ensure(sources.any(|run| self.is_fresh(now, plan, open, run)), Promise::Fresh, evidence)
    }

    fn is_fresh(&self, now: Nanos, plan: &Plan, open: &Open, run: &Run) -> bool {
        let (Some(slave), Some(heard)) = (plan.slave(run.address), run.heard) else { return false };
        let writes =
            self.written.iter().filter(|(address, _)| **address == 0 || plan.may_be_same(**address, run.address));
        let last_write = writes.map(|(_, (_, run))| *run).max();
        let is_repeated = || self.runs[open.runs_before..].iter().any(|again| open.is_like(again) && again.at <= heard);
        let found = heard + u64::from(!plan.is_calm) * plan.longest_search(slave);
        let is_cached = slave.cache > 0
            && !slave.is_volatile(&run.request)
            && now <= found + slave.cache
            && run.reply.as_ref().is_some_and(|pdu| pdu[0] < 0x80);
        last_write < Some(run.number)
            && (run.number >= open.runs_before || (run.may_answer_repeat && is_repeated()) || is_cached)
    }

    /// On a calm line, a lone read waits for no more than the other connections' share of its own turn and its last,
    /// and for two turns of each.
    fn check_wait(&self, now: Nanos, plan: &Plan, open: &Open) -> Result<(), Breach> {
        let turns = 2 * self.weights / plan.listeners[open.listener].weight + 2 * self.tally.get("clients");
        // The gateway reckons a turn by the baud rate until it has run.
        let has_pace = plan.is_paced || !plan.is_serial();
        let began = self.runs.last().map_or(now, |run| run.at);
        let is_bound = plan.is_calm
            && has_pace
            && open.is_alone
            && pdus::is_read(&open.ask.pdu)
            && self.runs.len() > open.runs_before + 1;
        let is_starved = is_bound && began > open.arrived + turns * self.longest_turn;
        ensure(!is_starved, Promise::Service, || format!("{open:?} waited for more than {turns} turns"))
    }
}
