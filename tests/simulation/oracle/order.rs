//! Judges the order in which requests start and are served.

use super::{Breach, Oracle, Promise, Run, ensure};
use crate::pdus;
use crate::plan::Plan;

/// The numbers of one connection's newest requests to one address that have come so far.
#[derive(Default)]
pub(super) struct Progress {
    started: u64,
    served: u64,
    written: u64,
}

impl Oracle {
    /// `run` is surely for this request. One connection's requests to one slave start in the order in which they came,
    /// however many may be in flight.
    pub(super) fn start(&mut self, place: usize, run: &Run) -> Result<(), Breach> {
        let open = &self.open[place];
        let progress = self.progress.entry((open.connection, run.address)).or_default();
        let is_overtaken =
            progress.started > open.number && !self.runs[open.runs_before..].iter().any(|other| open.is_like(other));
        progress.started = progress.started.max(open.number);
        ensure(!is_overtaken, Promise::Order, || format!("a later request started before {open:?}"))
    }

    /// A write is served when it is sent, and a read when it gets its values. Only reads that may be in flight
    /// together can overtake each other; nothing overtakes a write, and a write nothing.
    pub(super) fn serve(&mut self, plan: &Plan, place: usize) -> Result<(), Breach> {
        let open = &self.open[place];
        let (connection, address, is_read) = (open.connection, open.ask.unit, pdus::is_read(&open.ask.pdu));
        let meets = |other: u8| other == address || other == 0 || address == 0;
        let newest = |other: &Progress| if is_read && plan.max_in_flight > 1 { other.written } else { other.served };
        let mut own = self.progress.range((connection, 0)..=(connection, u8::MAX));
        let is_overtaken = own.any(|((_, other), progress)| meets(*other) && newest(progress) > open.number)
            || (open.is_prompt
                && !is_read
                && self.written.iter().any(|(other, (newest, _))| meets(*other) && *newest > open.number));
        let progress = self.progress.entry((connection, address)).or_default();
        progress.served = progress.served.max(open.number);
        if !is_read {
            progress.written = open.number;
        }
        ensure(!is_overtaken, Promise::Order, || format!("a later request went before {open:?}"))
    }
}
