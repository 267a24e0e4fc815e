//! Judges the gateway by what its clients and its line see.
//!
//! The gateway says why it sends each frame, and for whom. The oracle holds the frame to the rules for that purpose.

mod answers;
mod priority;
mod sending;
mod unasked;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use modgate::engine::{LinkState, Purpose, WorstWait};

use super::clients::Question;
use super::plant::Plant;
use super::span::Span;
use crate::plan::{MS, Nanos};
use crate::tally::Tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// An answer's values are those of one run, and its exception is that of the client's own request.
    OneMoment,
    /// They are no older than `cache`, and not from before a write.
    Fresh,
    Volatile,
    /// A frame is for a request that still waits.
    Wanted,
    SentOnce,
    WriteOrder,
    BlockEdges,
    BlockGap,
    BlockLimit,
    /// A block that has failed is not tried again for minutes.
    BlockRetry,
    RefreshInterval,
    /// A refresh leaves clients their 20 ms.
    RefreshYields,
    RefreshStops,
    /// An exception of the gateway's own has a cause, and 06 and 0A mean that nothing was sent.
    TrueRefusal,
    OneReply,
    PriorityFirst,
    /// No longer than `check` says.
    PriorityWait,
}

#[derive(Debug)]
pub struct Breach {
    pub rule: Rule,
    pub evidence: String,
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub purpose: Purpose,
    pub is_retry: bool,
    pub connection: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Answered,
    Unheard,
    Collided,
    /// With an exception, for being beyond the slave's limit.
    Refused,
    Ignored,
    /// With an exception, by chance.
    Failed,
    Lost,
    Late,
    Damaged,
    /// Its reply breaks off.
    Partial,
}

/// A frame on the line, and what became of it.
#[derive(Debug)]
pub struct Run {
    pub number: usize,
    pub at: Nanos,
    pub address: u8,
    pub pdu: Vec<u8>,
    pub read: Option<Span>,
    pub fate: Fate,
    /// It decides the slave's values during this run.
    pub moment: u64,
    /// If it was sent intact.
    pub reply: Option<Vec<u8>>,
    /// When bytes of the reply last reached the machine.
    pub heard: Option<Nanos>,
    claim: Claim,
}

/// A client's request that may still be sent or answered.
#[derive(Debug)]
pub struct Open {
    pub unit: u8,
    pub pdu: Vec<u8>,
    /// It grows in the order of arrival.
    id: u16,
    connection: u64,
    has_client: bool,
    read: Option<Span>,
    priority: u8,
    arrived: Nanos,
    send_by: Nanos,
    answer_by: Option<Nanos>,
    /// How many runs there had been when it came.
    runs_before: usize,
    /// Those that the gateway made for it, just as it was asked.
    runs: Vec<usize>,
    /// How many requests may go before it, by the words of `check`.
    earlier: u32,
}

/// How one read of one slave has been asked.
struct Demand {
    last: Nanos,
    longest_interval: Option<Nanos>,
}

pub struct Oracle {
    pub now: Nanos,
    pub plant: Plant,
    pub runs: Vec<Run>,
    tally: Tally,
    is_traced: bool,
    worst_wait: WorstWait,
    open: Vec<Open>,
    demand: BTreeMap<(u8, Span), Demand>,
    /// As the gateway says.
    offline: BTreeSet<u8>,
    /// By address: the newest write's run, id and connection.
    written: BTreeMap<u8, (usize, u16, u64)>,
    /// When a client's request last went out, or had its slave's answer after a wait.
    last_client_work: Nanos,
    reloaded: Nanos,
    /// By address: when a reload last left it without `merge_reads`, which forgets what was learned.
    unmerged: BTreeMap<u8, Nanos>,
    /// When the last pause ends, and when the link was last not up.
    resumed: Option<Nanos>,
    link_missed: Option<Nanos>,
}

impl Oracle {
    pub fn new(worst_wait: WorstWait, plant: Plant, is_traced: bool) -> Self {
        let (runs, tally, open, demand, offline, written, unmerged) = Default::default();
        let (now, reloaded, resumed, link_missed) = (0, 0, None, None);
        let oracle = Self {
            now,
            plant,
            runs,
            tally,
            is_traced,
            worst_wait,
            open,
            demand,
            offline,
            written,
            last_client_work: now,
            reloaded,
            unmerged,
            resumed,
            link_missed,
        };
        oracle.trace(format_args!("{:?}\n{worst_wait:?}", oracle.plant));
        oracle
    }

    pub fn open_of(&self, connection: u64) -> impl Iterator<Item = &Open> {
        self.open.iter().filter(move |open| open.connection == connection)
    }

    pub fn asked(&mut self, (connection, listener): (u64, usize), id: u16, (unit, pdu): Question) {
        let (now, listener, read) = (self.now, &self.plant.listeners[listener], Span::of(&pdu));
        self.trace(format_args!("c{connection} of priority {} asks #{id} of {unit}: {pdu:02x?}", listener.priority));
        if let Some(read) = read {
            let again = |demand: &mut Demand| {
                *demand = Demand { last: now, longest_interval: demand.longest_interval.max(Some(now - demand.last)) }
            };
            self.demand.entry((unit, read)).and_modify(again).or_insert(Demand { last: now, longest_interval: None });
        }
        let mut open = Open {
            unit,
            pdu,
            id,
            connection,
            has_client: true,
            read,
            priority: listener.priority,
            arrived: now,
            send_by: now + listener.deadline.min(listener.answer_within.unwrap_or(Nanos::MAX)),
            answer_by: listener.answer_within.map(|within| now + within),
            runs_before: self.runs.len(),
            runs: Vec::new(),
            earlier: 0,
        };
        self.count_earlier(&mut open);
        self.open.push(open);
        self.tally.add("requests");
    }

    /// Its broadcasts may still be sent.
    pub fn departed(&mut self, connection: u64) {
        self.note("departures");
        self.trace(format_args!("c{connection} has left"));
        self.open.retain(|open| open.connection != connection || (open.unit == 0 && open.runs.is_empty()));
        self.open.iter_mut().filter(|open| open.connection == connection).for_each(|open| open.has_client = false);
    }

    pub fn reloaded(&mut self, worst_wait: WorstWait) {
        self.note("reloads");
        self.trace(format_args!("{:?}", self.plant.slaves.iter().map(|slave| &slave.keys).collect::<Vec<_>>()));
        let unmerged = self.plant.slaves.iter().filter(|slave| !slave.keys.merge_reads);
        self.unmerged.extend(unmerged.map(|slave| (slave.address, self.now)));
        (self.reloaded, self.worst_wait) = (self.now, worst_wait);
    }

    pub fn paused(&mut self, until: Nanos) {
        self.note("pauses");
        self.resumed = Some(until);
    }

    pub fn link(&mut self, state: LinkState) {
        self.trace(format_args!("link {state:?}"));
        self.link_missed = Some(if state == LinkState::Up { self.now } else { Nanos::MAX });
    }

    pub fn health(&mut self, address: u8, is_online: bool) {
        self.trace(format_args!("slave {address} is online: {is_online}"));
        if is_online {
            self.offline.remove(&address);
        } else {
            self.offline.insert(address);
        }
    }

    /// When the gateway has nothing left to do.
    pub fn close(mut self) -> Result<Tally, Breach> {
        let unanswered = self.open.iter().find(|open| open.has_client);
        self.ensure(unanswered.is_none(), Rule::OneReply, &unanswered)?;
        self.tally.add(&format!("plants: {:?}", self.plant.framing));
        self.tally.add_many("plants with several in flight", (self.plant.max_in_flight > 1).into());
        Ok(self.tally)
    }

    /// Counts and traces an event.
    pub fn note(&mut self, event: &str) {
        self.trace(format_args!("{event}"));
        self.tally.add(event);
    }

    pub fn trace(&self, text: fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{:>12.3} {text}", self.now as f64 / MS as f64);
        }
    }

    fn ensure(&self, holds: bool, rule: Rule, subject: &dyn fmt::Debug) -> Result<(), Breach> {
        if holds { Ok(()) } else { Err(Breach { rule, evidence: format!("at {} ms: {subject:?}", self.now / MS) }) }
    }

    /// Whether the process has been paused since then, or the link has not been up.
    fn was_interrupted(&self, since: Nanos) -> bool {
        self.resumed.max(self.link_missed) >= Some(since)
    }

    /// The last run that may have written to this slave.
    fn last_write(&self, address: u8) -> Option<usize> {
        [address, 0].iter().filter_map(|address| self.written.get(address)).map(|(run, ..)| *run).max()
    }
}

impl Run {
    fn has_values(&self) -> bool {
        self.heard.is_some() && self.reply.as_ref().is_some_and(|reply| reply[0] < 0x80)
    }
}

impl Open {
    fn is_like(&self, run: &Run) -> bool {
        self.unit == run.address && self.pdu == run.pdu
    }

    fn is_within(&self, run: &Run) -> bool {
        self.unit == run.address && run.read.zip(self.read).is_some_and(|(sent, asked)| sent.covers(asked))
    }
}
