//! Judges what the gateway puts on the line.

use super::{Breach, Open, Oracle, Promise, Run, ensure};
use crate::pdus;
use crate::plan::{MS, Nanos, Plan, characters};
use crate::support::frame::{Framing, hex};

/// The oracle rounds times down, and the gateway up.
const ROUNDING: Nanos = 2;
/// How far back it looks for attempts that are still open.
const RECENT_RUNS: usize = 64;

impl Oracle {
    /// Adds a run for the frame, if the gateway may send it now.
    pub fn sent(&mut self, now: Nanos, plan: &Plan, raw: &[u8], baud: u64) -> Result<(), Breach> {
        let body = match plan.framing {
            Framing::Mbap => raw[6..].to_vec(),
            Framing::Rtu => raw[..raw.len() - 2].to_vec(),
            Framing::Ascii => hex(str::from_utf8(&raw[1..raw.len() - 4]).unwrap()),
        };
        let (address, request) = (body[0], body[1..].to_vec());
        let slave = plan.slave(address);
        let is_intact = raw == plan.framing.encode(u16::from_be_bytes([raw[0], raw[1]]), address, &request)
            && baud == slave.map_or(plan.baud, |slave| slave.baud);
        ensure(is_intact || !plan.is_serial(), Promise::Wanted, || format!("a bad frame at {baud} baud: {raw:02x?}"))?;
        let may_answer_repeat = slave.is_some_and(|slave| slave.share_reads && !slave.is_volatile(&request));
        let mut run = Run { number: self.runs.len(), at: now, address, request, may_answer_repeat, ..Run::default() };
        run.open_until = now + slave.map_or(0, |slave| slave.timeout);

        self.check_silence(plan, &run, baud)?;
        if !plan.lacks_ids() {
            self.check_in_flight(plan, &run)?;
        }
        // Nothing more is heard of a broadcast that nobody awaits, once it has gone or is long overdue.
        self.open.retain(|open| open.owed > 0 || (open.runs.is_empty() && now < open.deadline + 600_000 * MS));
        run.may_be_held = self.follow_doubts(plan, &run);
        run.is_probe = self.is_probe_announced;
        if run.is_probe {
            self.check_probe(plan, &run)?;
        } else {
            self.attribute(plan, &run)?;
        }
        self.tally.add("transactions");
        self.tally.add(if address == 0 { "broadcasts sent" } else { "attempts" });
        if pdus::has_no_reply(&run.request) {
            self.tally.add("attempts that have no reply");
        }
        self.sent_until = now + if plan.is_serial() { characters(baud, raw.len()) } else { 0 };
        self.runs.push(run);
        Ok(())
    }

    fn check_silence(&self, plan: &Plan, run: &Run, baud: u64) -> Result<(), Breach> {
        let pause = plan.slave(run.address).map_or(0, |slave| slave.pause);
        let mut earliest = self.last_heard.max(self.sent_until) + plan.t35(baud) + pause;
        if self.runs.last().is_some_and(|last| last.address == 0) {
            earliest = earliest.max(self.sent_until + plan.turnaround);
        }
        ensure(run.at + ROUNDING >= earliest, Promise::Silence, || format!("{run:?} went before {earliest}"))
    }

    /// An attempt is surely open until its timeout, unless a reply to that very request has come since it was sent.
    fn check_in_flight(&mut self, plan: &Plan, run: &Run) -> Result<(), Breach> {
        let recent = &self.runs[self.runs.len().saturating_sub(RECENT_RUNS)..];
        let is_answered = |open: &Run| {
            let mut alike =
                self.runs.iter().filter(|other| other.address == open.address && other.request == open.request);
            alike.any(|other| other.heard >= Some(open.at))
        };
        let open: Vec<&Run> = recent
            .iter()
            .filter(|open| open.heard.is_none() && run.at < open.open_until && !is_answered(open))
            .collect();
        ensure(open.len() < plan.max_in_flight, Promise::Order, || format!("{run:?} is one too many: {open:?}"))?;
        let are_reads = |other: &Run| pdus::is_read(&other.request) && pdus::is_read(&run.request);
        let clash = open.iter().find(|other| other.address == run.address && !are_reads(other));
        ensure(clash.is_none(), Promise::Order, || format!("{run:?} went out beside {clash:?}"))?;
        self.tally.add_many("requests beside another", (!open.is_empty()).into());
        Ok(())
    }

    /// Finds the request that the run is for. Of equal writes that is the oldest; equal reads cannot be told apart.
    fn attribute(&mut self, plan: &Plan, run: &Run) -> Result<(), Breach> {
        let wants = |open: &Open| open.is_like(run) && open.refusal.is_none() && run.at <= open.deadline;
        let places: Vec<usize> = (0..self.open.len()).filter(|place| wants(&self.open[*place])).collect();
        ensure(!places.is_empty(), Promise::Wanted, || format!("nobody wants {run:?}"))?;
        let (is_read, open) = (pdus::is_read(&run.request), &mut self.open[places[0]]);
        if is_read && places.len() > 1 {
            return Ok(());
        }
        let slave = plan.slave(run.address);
        let is_volatile = slave.is_some_and(|slave| slave.is_volatile(&run.request));
        let retries = slave.filter(|slave| !is_volatile && (is_read || slave.retry_writes)).map(|slave| slave.retries);
        let has_yielded = plan.max_in_flight == 1 && open.runs.last().is_some_and(|last| last + 1 < run.number);
        self.tally.add_many("retries that yielded", has_yielded.into());
        self.tally.add_many("volatile reads", is_volatile.into());
        let is_asked_once_more =
            is_read && run.may_answer_repeat && open.runs.iter().any(|run| self.runs[*run].may_be_held);
        ensure(open.runs.len() <= retries.unwrap_or(0) + usize::from(is_asked_once_more), Promise::SentOnce, || {
            format!("{open:?} went out again")
        })?;
        open.runs.push(run.number);
        let number = open.number;
        self.start(places[0], run)?;
        if !is_read {
            self.serve(plan, places[0])?;
            let written = self.written.entry(run.address).or_default();
            *written = (written.0.max(number), run.number);
        }
        Ok(())
    }
}
