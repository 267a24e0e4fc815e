//! Judges the frames that clients have asked for, and hands the others to [`super::unasked`].

use modgate::engine::Purpose;

use super::{Breach, Claim, Fate, Open, Oracle, Rule, Run};
use crate::ahead::span::Span;
use crate::gateway::frames::Frame;

impl Oracle {
    /// Returns the run that the slaves are to fill in, if the gateway may send this frame now.
    pub fn sent(&mut self, raw: &[u8], claim: Claim) -> Result<Run, Breach> {
        let Frame { unit: address, pdu, .. } = Frame::decode_all(self.plant.framing, raw).unwrap().remove(0);
        let (number, at, read) = (self.runs.len(), self.now, Span::of(&pdu));
        self.trace(format_args!("    > run {number} to {address}: {pdu:02x?}, {claim:?}"));
        let run =
            Run { number, at, address, pdu, read, fate: Fate::Unheard, moment: 0, reply: None, heard: None, claim };
        self.check_priorities(&run)?;
        if claim.purpose == Purpose::Request {
            self.check_request(&run)?;
        } else {
            self.check_unasked(&run)?;
        }
        Ok(run)
    }

    pub fn ran(&mut self, run: Run) {
        self.trace(format_args!("      {:?}", run.fate));
        self.tally.add("transactions");
        self.tally.add(&format!("sent: {:?}", run.claim.purpose));
        self.tally.add(&format!("fate: {:?}", run.fate));
        if run.claim.purpose != Purpose::Refresh {
            self.last_client_work = run.at;
        }
        self.runs.push(run);
    }

    pub(super) fn is_volatile(&self, address: u8, read: Option<Span>) -> bool {
        self.plant.slave(address).zip(read).is_some_and(|(slave, read)| slave.is_volatile(read))
    }

    fn check_request(&mut self, run: &Run) -> Result<(), Breach> {
        let wants = |open: &Open| open.is_like(run) && run.at <= open.send_by;
        // A retry is not for a request that has come since the attempt before it.
        let had_attempt = |open: &Open| self.runs[open.runs_before..].iter().any(|other| open.is_like(other));
        let is_its =
            |open: &Open| open.connection == run.claim.connection && (!run.claim.is_retry || had_attempt(open));
        let own = self.open.iter().position(|open| wants(open) && is_its(open));
        let is_volatile = self.is_volatile(run.address, run.read);
        let keys = self.plant.slave(run.address).map(|slave| &slave.keys).filter(|_| run.read.is_some());
        let is_shared = !is_volatile && keys.is_some_and(|keys| keys.share_reads);
        let Some(index) = own else {
            // The client whose turn it was may have left the read to those who share it.
            let is_wanted = is_shared && self.open.iter().any(wants);
            return self.ensure(is_wanted, if is_volatile { Rule::Volatile } else { Rule::Wanted }, run);
        };
        let open = &self.open[index];
        // A shared read whose reply was ambiguous is asked once more.
        let retries = keys.filter(|_| !is_volatile).map_or(0, |keys| keys.retries) + usize::from(is_shared);
        self.ensure(open.runs.len() <= retries, if is_volatile { Rule::Volatile } else { Rule::SentOnce }, open)?;
        if let Some(last) = open.runs.last() {
            let has_yielded = self.plant.max_in_flight == 1 && last + 1 < run.number;
            self.tally.add_many("retries that yielded", has_yielded.into());
        }
        self.tally.add_many("volatile reads", is_volatile.into());
        if run.read.is_none() {
            self.check_write_order(open)?;
            self.written.insert(run.address, (run.number, open.id, open.connection));
        }
        self.open[index].runs.push(run.number);
        self.open.retain(|open| open.has_client || open.runs.is_empty());
        Ok(())
    }

    /// Of requests that came on different connections during a pause, the gateway cannot know the order.
    fn check_write_order(&self, open: &Open) -> Result<(), Breach> {
        let is_overtaken = self.written.iter().any(|(address, (_, id, connection))| {
            let is_known = *connection == open.connection || self.resumed < Some(open.arrived);
            (*address == open.unit || *address == 0 || open.unit == 0) && *id > open.id && is_known
        });
        self.ensure(!is_overtaken, Rule::WriteOrder, open)
    }
}
