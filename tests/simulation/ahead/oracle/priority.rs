//! Judges how long a request with a `priority` waits, and what goes before it.

use modgate::engine::Purpose;

use super::{Breach, Fate, Open, Oracle, Rule, Run};
use crate::plan::Nanos;

impl Oracle {
    /// `check` counts each earlier write to a request's slave, and each request of the same or a higher priority.
    pub(super) fn count_earlier(&mut self, new: &mut Open) {
        for open in &mut self.open {
            let is_write_before = open.read.is_none() && (open.unit == new.unit || open.unit == 0 || new.unit == 0);
            new.earlier += u32::from(open.priority >= new.priority || is_write_before);
            open.earlier += u32::from(new.priority >= open.priority);
        }
    }

    /// It is about to be sent or answered.
    pub(super) fn check_wait(&self, open: &Open) -> Result<(), Breach> {
        let longest = self.worst_wait.total() + self.worst_wait.each_earlier * open.earlier;
        let is_in_time = self.now <= open.arrived + longest.as_nanos() as Nanos;
        let is_excused =
            self.was_interrupted(open.arrived) || self.reloaded >= open.arrived || self.may_seem_behind(open.unit);
        self.ensure(is_in_time || is_excused || !self.is_waiting(open), Rule::PriorityWait, &(open, longest))
    }

    pub(super) fn check_priorities(&mut self, run: &Run) -> Result<(), Breach> {
        self.open.iter().try_for_each(|open| self.check_wait(open))?;
        let is_served = |open: &&Open| open.is_like(run) || open.is_within(run);
        let priority = self.open.iter().filter(is_served).map(|open| open.priority).max();
        let Some(priority) = priority.filter(|_| matches!(run.claim.purpose, Purpose::Request | Purpose::Block)) else {
            return Ok(());
        };
        // A write may have inherited a priority, and with it what its connection asked before.
        if self.plant.max_in_flight == 1 && self.open.iter().all(|open| open.read.is_some()) {
            let is_passed = |open: &&Open| open.priority > priority && self.is_waiting(open) && self.is_free(open.unit);
            let passed = self.open.iter().find(is_passed);
            self.ensure(passed.is_none(), Rule::PriorityFirst, &(run, passed))?;
        }
        let has_overtaken = |open: &Open| open.priority < priority && open.runs.is_empty();
        self.tally.add_many("frames before a lower priority", self.open.iter().any(has_overtaken).into());
        Ok(())
    }

    /// Whether it has a priority, and nothing that could answer it has gone out.
    fn is_waiting(&self, open: &Open) -> bool {
        let may_answer = |run: &Run| open.is_like(run) || (open.is_within(run) && run.has_values());
        open.priority > 0 && open.has_client && !self.runs[open.runs_before..].iter().any(may_answer)
    }

    /// Whether surely no reply of this slave is within its `late_window`.
    fn is_free(&self, address: u8) -> bool {
        let since = self.now.saturating_sub(self.worst_wait.total().as_nanos() as Nanos);
        let mut recent = self.runs.iter().rev().take_while(|run| run.at >= since);
        !self.was_interrupted(since)
            && recent.all(|run| run.address != address || is_clean(run))
            && !self.may_seem_behind(address)
    }

    /// After a reply that never comes, two at an unusual time look like those of a slave that is always late. Such a
    /// slave is left to finish.
    fn may_seem_behind(&self, address: u8) -> bool {
        let recent = self.runs.iter().rev().filter(|run| run.address == address).take(16);
        recent.filter(|run| !is_clean(run)).count() >= 3
    }
}

fn is_clean(run: &Run) -> bool {
    matches!(run.fate, Fate::Answered | Fate::Refused | Fate::Failed) && run.heard.is_some()
}
