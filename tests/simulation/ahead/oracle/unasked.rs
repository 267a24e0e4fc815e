//! Judges what the gateway sends unasked: echo probes, blocks and refreshes.

use modgate::engine::Purpose;

use super::{Breach, Demand, Fate, Open, Oracle, Rule, Run};
use crate::ahead::plant::{Keys, LONGEST_PAUSE, SECOND};
use crate::ahead::span::Span;
use crate::gateway::frames::REPORT_SERVER_ID;
use crate::plan::{MS, Nanos};

const MINUTE: Nanos = 60 * SECOND;
/// What a refresh leaves a client to ask again.
const MOMENT: Nanos = 20 * MS;

impl Oracle {
    pub(super) fn check_unasked(&self, run: &Run) -> Result<(), Breach> {
        self.ensure(!self.is_volatile(run.address, run.read), Rule::Volatile, run)?;
        if run.claim.purpose == Purpose::EchoProbe {
            return self.check_probe(run);
        }
        let (Some(slave), Some(read)) = (self.plant.slave(run.address), run.read) else {
            return self.ensure(false, Rule::Wanted, run);
        };
        if run.claim.purpose == Purpose::Block {
            let is_wanted = self.open.iter().any(|open| open.is_within(run) && run.at <= open.send_by);
            self.ensure(is_wanted, Rule::Wanted, run)?;
        } else {
            self.check_refresh(run, read, &slave.keys)?;
            if self.demand.contains_key(&(run.address, read)) {
                return Ok(());
            }
        }
        self.check_block(run, read, &slave.keys)
    }

    /// The clients' reads within `span` that this slave has answered by themselves, with values, in order.
    fn answered_within(&self, address: u8, span: Span) -> Vec<Span> {
        let asked = self.runs.iter().filter(|run| run.address == address && run.has_values());
        let reads = asked.filter_map(|run| run.read);
        let mut reads: Vec<_> =
            reads.filter(|read| span.covers(*read) && self.demand.contains_key(&(address, *read))).collect();
        reads.sort();
        reads.dedup();
        reads
    }

    fn check_probe(&self, run: &Run) -> Result<(), Breach> {
        let needs_it = |open: &Open| {
            let function = if open.pdu[0] == 5 { 1 } else { 3 };
            let is_its_probe = run.pdu == REPORT_SERVER_ID || run.pdu == [function, open.pdu[1], open.pdu[2], 0, 1];
            open.unit == run.address && matches!(open.pdu[0], 5 | 6) && open.runs.is_empty() && is_its_probe
        };
        self.ensure(self.plant.learns_echo && self.open.iter().any(needs_it), Rule::Wanted, run)
    }

    fn check_block(&self, run: &Run, block: Span, keys: &Keys) -> Result<(), Breach> {
        let answered = &self.answered_within(run.address, block);
        self.ensure(keys.merge_reads, Rule::Wanted, run)?;
        self.ensure(block.len() <= keys.merge_limit * block.scale(), Rule::BlockLimit, run)?;
        let has_edges = answered.first().is_some_and(|first| first.start == block.start)
            && answered.iter().any(|last| last.end == block.end);
        self.ensure(has_edges, Rule::BlockEdges, &(run, answered))?;
        let mut reached = block.start;
        for read in answered {
            self.ensure(read.start <= reached + keys.merge_gap * block.scale(), Rule::BlockGap, &(run, answered))?;
            reached = reached.max(read.end);
        }
        // Only in a calm plant is it certain that the gateway saw the failure for what it was.
        let since = run.at.saturating_sub(MINUTE).max(self.unmerged.get(&run.address).copied().unwrap_or(0));
        let failed =
            self.runs.iter().rev().take_while(|other| self.plant.is_calm() && other.at > since).find(|other| {
                (other.address, &other.pdu) == (run.address, &run.pdu)
                    && matches!(other.fate, Fate::Refused | Fate::Ignored)
            });
        self.ensure(failed.is_none(), Rule::BlockRetry, &(run, failed))
    }

    fn check_refresh(&self, run: &Run, span: Span, keys: &Keys) -> Result<(), Breach> {
        let has_given = |other: &Run| {
            other.address == run.address && other.has_values() && other.read.is_some_and(|read| read.covers(span))
        };
        let is_block = !self.demand.contains_key(&(run.address, span));
        self.ensure(keys.refresh > 0 && (is_block || self.runs.iter().rev().any(has_given)), Rule::Wanted, run)?;

        let waiting = self.open.iter().find(|open| open.has_client);
        self.ensure(waiting.is_none(), Rule::RefreshYields, &(run, waiting))?;
        self.ensure(self.last_client_work + MOMENT <= run.at, Rule::RefreshYields, run)?;

        // A write or a reload empties the cache, which may then be filled at once.
        let since_write = &self.runs[self.last_write(run.address).unwrap_or(0)..];
        let mut recent =
            since_write.iter().rev().take_while(|other| other.at + keys.refresh > run.at && other.at > self.reloaded);
        let same = recent.find(|other| {
            other.claim.purpose == Purpose::Refresh && other.address == run.address && other.pdu == run.pdu
        });
        // A block that has failed may be a read of its own too, which is then still due.
        let has_part = |(address, read): &(u8, Span)| *address == run.address && span.covers(*read) && span != *read;
        // It has failed too if its reply was held, as it may be while its slave is in doubt.
        let was_accepted = |same: &Run| {
            let before = self.runs[..=same.number].iter().rev().filter(|other| other.address == same.address);
            before.take(8).all(|run| run.fate == Fate::Answered)
        };
        let same = same.filter(|same| was_accepted(same) || !keys.merge_reads || !self.demand.keys().any(has_part));
        // The read of a failed block is due at once, even if a frame beside that block has fetched it meanwhile.
        let is_failed_block = |other: &Run| {
            let meets =
                |block: Span| block != span && block.function == span.function && span.meets(&(block.start..block.end));
            other.address == run.address && other.read.is_some_and(meets) && other.fate != Fate::Answered
        };
        let timeout = self.plant.slave(run.address).unwrap().timeout;
        let mut recent = self.runs.iter().rev().take_while(|other| other.at + timeout + keys.refresh > run.at);
        let follows_block = self.plant.max_in_flight > 1 && keys.merge_reads && recent.any(is_failed_block);
        self.ensure(same.is_none() || follows_block, Rule::RefreshInterval, &(run, same))?;

        // No usual interval is longer than the longest. A pause can delay the last request, and lengthen an interval.
        let is_still_asked = |((address, read), demand): (&(u8, Span), &Demand)| {
            let patience = demand.longest_interval.map_or(MINUTE, |interval| MINUTE.min(3 * interval));
            let patience = patience + u64::from(self.resumed.is_some()) * 4 * LONGEST_PAUSE;
            *address == run.address && span.covers(*read) && run.at <= demand.last + patience
        };
        let is_wanted = self.demand.iter().any(is_still_asked) && !self.offline.contains(&run.address);
        self.ensure(is_wanted, Rule::RefreshStops, run)
    }
}
