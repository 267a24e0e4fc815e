//! Judges a listening gateway's answers and counts by the record of the line. It shares no code with the engine.

use std::collections::BTreeMap;
use std::time::Duration;

use modgate::observe::Finding;
use modgate::protocol::Frame;

use super::traffic::{Faults, Plant, SLAVES, Snapshot, Traffic, VOLATILE, Write, encode, ms};
use crate::support::metrics::Metrics;
use crate::support::pdu::{NO_PATH, REFUSED, exception};

pub const TALLIED: [&str; 5] = ["values", "values on a bad line", "0A", "01", "slaves counted"];
/// A reply that may be the start of a request is judged at the next byte, or after this much silence.
const JUDGED_WITHIN: Duration = Duration::from_millis(80);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// Not one byte is sent.
    Silent,
    /// A read gets values that one reply had for those addresses, or 0A. A write gets 01.
    RightValue,
    /// That reply was heard no longer ago than `cache`.
    Fresh,
    /// And the slave made it after the last write that was overheard.
    AfterWrite,
    /// And it touched nothing `volatile`.
    Volatile,
    /// On a healthy line every read that can be answered is, and there is no finding of a fault.
    Complete,
    /// Each slave's counts are the line's.
    Counts,
}

#[derive(Debug)]
pub struct Breach {
    pub promise: Promise,
    #[allow(dead_code, reason = "it is printed")]
    detail: String,
}

impl Promise {
    pub fn broken(self, detail: String) -> Breach {
        Breach { promise: self, detail }
    }
}

pub struct Oracle<'a> {
    plant: &'a Plant,
    traffic: &'a Traffic,
    open: BTreeMap<u16, Frame>,
    last_transaction: u16,
    tally: BTreeMap<&'static str, u64>,
}

impl<'a> Oracle<'a> {
    pub fn new(plant: &'a Plant, traffic: &'a Traffic) -> Self {
        Self { plant, traffic, open: BTreeMap::new(), last_transaction: 0, tally: traffic.tally.clone() }
    }

    pub fn ask(&mut self, unit: u8, pdu: Vec<u8>) -> Frame {
        self.last_transaction += 1;
        let frame = Frame { transaction: self.last_transaction, address: unit, pdu: pdu.into() };
        self.open.insert(frame.transaction, frame.clone());
        frame
    }

    pub fn check_answer(&mut self, now: Duration, answer: &Frame) -> Result<(), Breach> {
        let asked = self.open.remove(&answer.transaction).expect("a reply that nobody asked for");
        let breach =
            |promise: Promise| promise.broken(format!("at {now:?}, {asked:02x?} got {:02x?}", &answer.pdu[..]));
        let what = if asked.pdu[0] > 4 {
            (answer.pdu == exception(&asked.pdu, REFUSED)).then_some("01").ok_or(Promise::RightValue)
        } else if answer.pdu == exception(&asked.pdu, NO_PATH) {
            (!self.must_answer(now, &asked)).then_some("0A").ok_or(Promise::Complete)
        } else {
            let what = if self.plant.faults == Faults::Any { "values on a bad line" } else { "values" };
            self.check_values(now, &asked, &answer.pdu).map(|()| what)
        };
        *self.tally.entry(what.map_err(breach)?).or_default() += 1;
        Ok(())
    }

    /// The promise that no reply on the line keeps, if there is one.
    fn check_values(&self, now: Duration, asked: &Frame, answer: &[u8]) -> Result<(), Promise> {
        let mut sources: Vec<&Snapshot> = self.traffic.snapshots.iter().collect();
        let mut require = |promise, holds: &dyn Fn(&Snapshot) -> bool| {
            sources.retain(|source| holds(source));
            if sources.is_empty() { Err(promise) } else { Ok(()) }
        };
        require(Promise::RightValue, &|source| {
            source.heard <= now && cut(source, asked).is_some_and(|cut| cut == answer)
        })?;
        require(Promise::Fresh, &|source| now <= source.heard + self.plant.cache)?;
        require(Promise::AfterWrite, &|source| !self.writes_after(source).any(|write| write.heard <= now))?;
        require(Promise::Volatile, &|source| !is_volatile(source))
    }

    fn must_answer(&self, now: Duration, asked: &Frame) -> bool {
        // A reply's end is known only as well as the adapter's batches allow.
        let is_usable = |source: &Snapshot| {
            (source.heard + JUDGED_WITHIN..source.heard + self.plant.cache - ms(20)).contains(&now)
                && !is_volatile(source)
                && cut(source, asked).is_some()
                && !self.writes_after(source).any(|write| write.began <= now)
        };
        self.plant.faults == Faults::None && self.traffic.snapshots.iter().any(is_usable)
    }

    fn writes_after(&self, source: &Snapshot) -> impl Iterator<Item = &Write> {
        let (address, taken) = (source.poll.address, source.taken);
        self.traffic.writes.iter().filter(move |write| [0, address].contains(&write.address) && write.began >= taken)
    }

    pub fn finish(mut self, metrics: &Metrics, findings: &[Finding]) -> Result<BTreeMap<&'static str, u64>, Breach> {
        if !self.open.is_empty() {
            return Err(Promise::Complete.broken(format!("never answered: {:?}", self.open)));
        }
        // The clients ask for much that the master does not read, and they write.
        let fault = findings.iter().find(|finding| !["not_overheard", "client_failing"].contains(&&*finding.kind));
        if let Some(finding) = fault.filter(|_| self.plant.faults == Faults::None) {
            return Err(Promise::Complete.broken(finding.to_string()));
        }
        for address in (1..=SLAVES).filter(|_| self.plant.faults != Faults::Any) {
            let names = ["attempts_total", "slave_response_seconds_count", "crc_errors_total", "timeouts_total"];
            let counted = names.map(|name| metrics.get(&format!("{name} slave={address}")).unwrap_or(0.0) as u64);
            let real = self.traffic.counts.get(&address).copied().unwrap_or_default();
            if counted != real {
                return Err(
                    Promise::Counts.broken(format!("slave {address} has {counted:?}, not {real:?}, of {names:?}"))
                );
            }
            *self.tally.entry("slaves counted").or_default() += 1;
        }
        Ok(self.tally)
    }
}

/// The answer to `asked`, if it lies within this reply.
fn cut(Snapshot { poll, values, .. }: &Snapshot, asked: &Frame) -> Option<Vec<u8>> {
    let word = |at: usize| usize::from(u16::from_be_bytes([asked.pdu[at], asked.pdu[at + 1]]));
    let first = word(1).checked_sub(poll.start.into())?;
    let values = values.get(first..first + word(3))?;
    ((poll.address, poll.function) == (asked.address, asked.pdu[0])).then(|| encode(poll.function, values))
}

fn is_volatile(Snapshot { poll, .. }: &Snapshot) -> bool {
    (poll.start..poll.start + poll.count).contains(&VOLATILE)
}
