//! Judges what the gateway tells its clients.

use modgate::engine::Purpose;

use super::{Breach, Fate, Open, Oracle, Rule, Run};
use crate::ahead::slaves::value;
use crate::support::pdu::{BUSY, NO_PATH, NO_RESPONSE};

impl Oracle {
    pub fn answered(&mut self, connection: u64, id: u16, unit: u8, answer: &[u8]) -> Result<(), Breach> {
        self.trace(format_args!("c{connection} gets #{id}: {answer:02x?}"));
        let index = self.open.iter().position(|open| (open.connection, open.id, open.unit) == (connection, id, unit));
        self.ensure(index.is_some(), Rule::OneReply, &(connection, id))?;
        let open = self.open.remove(index.unwrap());
        self.ensure(answer[0] & 0x7F == open.pdu[0], Rule::OneMoment, &(&open, answer))?;
        self.check_wait(&open)?;
        let label = match *answer {
            // No slave here gives these codes.
            [0x80..=0xFF, code @ (BUSY | NO_PATH | NO_RESPONSE)] => {
                self.ensure(self.has_cause(&open, code), Rule::TrueRefusal, &(&open, code))?;
                format!("answers: {code:02X}")
            }
            _ if open.read.is_none() => {
                self.ensure(self.is_acknowledged(&open, answer), Rule::OneMoment, &(&open, answer))?;
                if unit == 0 { "answers: to a broadcast" } else { "answers: to a write" }.into()
            }
            _ => match self.source_of(&open, answer)? {
                run if open.is_like(run) => format!("answers: from a {:?}", run.claim.purpose),
                _ => format!("answers: cut from FC{}", open.pdu[0]),
            },
        };
        if answer[0] < 0x80 && self.now > open.arrived && !self.was_interrupted(open.arrived) {
            self.last_client_work = self.now;
        }
        self.tally.add(&label);
        Ok(())
    }

    /// The one run that gave this answer to a read.
    fn source_of(&self, open: &Open, answer: &[u8]) -> Result<&Run, Breach> {
        let (read, keys) = (open.read.unwrap(), &self.plant.slave(open.unit).unwrap().keys);
        let gave_it = |run: &&Run| {
            if open.is_like(run) {
                return run.heard.is_some() && run.reply.as_deref() == Some(answer);
            }
            // `cache` alone matches whole requests only.
            keys.merge_reads
                && open.is_within(run)
                && run.has_values()
                && read.reply(|at| value(run.moment, at)) == answer
        };
        // A few bits are often the same by chance, so any of these may be the one.
        let mut sources = self.runs.iter().rev().filter(gave_it).peekable();
        self.ensure(sources.peek().is_some(), Rule::OneMoment, &(open, answer))?;
        let is_volatile = self.is_volatile(open.unit, open.read);
        let newest = sources.peek().copied();
        let source = sources.find(|run| if is_volatile { open.runs == [run.number] } else { self.is_fresh(open, run) });
        self.ensure(source.is_some(), if is_volatile { Rule::Volatile } else { Rule::Fresh }, &(open, newest))?;
        Ok(source.unwrap())
    }

    fn is_fresh(&self, open: &Open, run: &Run) -> bool {
        let (keys, heard) = (&self.plant.slave(open.unit).unwrap().keys, run.heard.unwrap());
        let is_cached = run.has_values() && self.now <= heard + keys.cache && keys.cache > 0;
        // The run was made for it, or its late reply has answered the same read, which was.
        let is_its_attempt = |attempt: &Run| {
            let is_same = attempt.number == run.number || (keys.share_reads && attempt.pdu == run.pdu);
            is_same
                && attempt.address == run.address
                && attempt.at <= heard
                && attempt.claim.purpose != Purpose::Refresh
        };
        let since = &self.runs[open.runs_before.max(run.number)..];
        self.last_write(open.unit) < Some(run.number) && (is_cached || since.iter().any(is_its_attempt))
    }

    fn is_acknowledged(&self, open: &Open, answer: &[u8]) -> bool {
        let [run] = open.runs[..] else { return false };
        let run = &self.runs[run];
        // An echo probe that has lost its echo is beyond the limits.
        let may_be_blind = |probe: &Run| {
            probe.claim.purpose == Purpose::EchoProbe
                && (probe.fate == Fate::Collided || self.was_interrupted(probe.at))
        };
        (open.unit == 0 && answer == &open.pdu[..5])
            || (run.heard.is_some() && run.reply.as_deref() == Some(answer))
            || (self.plant.echoes && answer == open.pdu && self.runs.iter().any(may_be_blind))
    }

    fn has_cause(&self, open: &Open, code: u8) -> bool {
        let is_interrupted = self.was_interrupted(open.arrived);
        let is_sent = self.runs[open.runs_before..].iter().any(|run| open.is_like(run));
        let Some(slave) = self.plant.slave(open.unit).filter(|_| code == NO_RESPONSE) else {
            return match code {
                BUSY => open.runs.is_empty() && (self.now >= open.send_by || is_interrupted),
                // A late reply may take the line for longer than another slave's `timeout`.
                NO_PATH => open.runs.is_empty() && (is_interrupted || self.has_heard_late_reply(open)),
                _ => is_sent && !self.plant.is_calm(),
            };
        };
        if self.plant.is_calm() {
            // An ignored block leaves its slave in doubt, and such a read is not asked once more.
            let is_sent_once = self.is_volatile(open.unit, open.read) || !slave.keys.share_reads;
            let was_ignored = self.runs.iter().any(|run| run.address == open.unit && run.fate == Fate::Ignored);
            return is_sent && is_sent_once && was_ignored;
        }
        let is_cut_short = open.answer_by.is_some_and(|due| self.now >= due || is_interrupted);
        let is_in_block = self.runs[open.runs_before..].iter().any(|run| open.is_within(run));
        is_sent
            || (is_cut_short && is_in_block)
            || (open.read.is_some() && self.is_held_off(open, slave.keys.offline_after))
    }

    /// Whether its slave is offline, or keeps ignoring this very read.
    fn is_held_off(&self, open: &Open, offline_after: u8) -> bool {
        let ignored = self.runs.iter().filter(|run| open.is_like(run) && run.claim.purpose != Purpose::Block);
        let ignored = ignored.filter(|run| run.fate != Fate::Answered || run.heard.is_none());
        self.offline.contains(&open.unit) || (offline_after > 0 && ignored.count() >= offline_after.into())
    }

    fn has_heard_late_reply(&self, open: &Open) -> bool {
        self.runs.iter().any(|run| run.fate == Fate::Late && run.heard >= Some(open.arrived))
    }
}
