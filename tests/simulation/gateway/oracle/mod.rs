//! Judges the gateway by what clients and devices see. It uses nothing of the product.

mod answers;
mod asking;
mod sending;
mod timeline;

use std::collections::BTreeMap;
use std::fmt;

use self::timeline::Timeline;
use super::frames::{FIRST_MARK, Frame};
use super::plant::{Entrance, Plant};
use super::setup::{Route, Setup, Target};
use crate::plan::{MS, Nanos};
use crate::tally::Tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// No run of the request, on the slave that its unit led to, gave this answer.
    WrongAnswer,
    /// A stall has caused its one wrong answer, and now another.
    OutOfStep,
    /// A client without transaction ids got a reply after it had begun another request.
    OldReply,
    /// The values are from before a write, or have expired.
    Stale,
    SentTwice,
    SentAfterDeadline,
    SentAfterGivingUp,
    SentOutOfOrder,
    /// Within `connect_delay`.
    SentTooSoon,
    /// An exception that means "not sent" was given for a request that was.
    SentAndRefused,
    /// A request went where its unit does not lead, or where the rules forbid.
    Misrouted,
    Unasked,
    Garbled,
    ExtraReply,
    NoReply,
    SlowReply,
    /// The gateway gave an exception of its own, and had no cause.
    NeedlessRefusal,
    NeedlessClosing,
    BroadcastLost,
    FrameCutOff,
    OwnPortBusy,
    SlowStop,
}

#[derive(Debug)]
pub struct Breach {
    pub kind: Kind,
    pub evidence: String,
}

pub struct Oracle<'a> {
    pub timeline: Timeline,
    pub tally: Tally,
    pub breaches: Vec<Breach>,
    plant: &'a Plant,
    is_traced: bool,
    next_mark: u16,
    /// When, and of which device.
    lost_links: Vec<(Nanos, usize)>,
    connections: Vec<Connection>,
    requests: Vec<Request>,
    requests_by_pdu: BTreeMap<Vec<u8>, Vec<usize>>,
    runs: Vec<Run>,
    /// For each stall that has caused its one wrong answer, the request that got it.
    victims: BTreeMap<usize, usize>,
}

/// A TCP connection, a source of datagrams, or a serial master.
struct Connection {
    entrance: usize,
    opened: Nanos,
    /// In order.
    requests: Vec<usize>,
    /// When its last request or copy was complete.
    last_arrival: Nanos,
    /// A request has begun, and is not yet complete.
    is_arriving: bool,
    /// The client has closed its side, or reset it.
    has_ended: bool,
}

struct Request {
    connection: usize,
    frame: Frame,
    began: Nanos,
    /// When its last byte came, and that of its newest copy. Until then, when it began.
    arrived: Nanos,
    last_arrived: Nanos,
    /// How often it has come whole.
    copies: usize,
    /// The gateway may have taken a copy for a new request, with a deadline of its own.
    may_be_renewed: bool,
    /// How often it may be sent, if it is a write.
    most_runs: usize,
    runs: Vec<usize>,
    /// How many more replies it may get.
    owed: usize,
    /// It need not get them.
    is_excused: bool,
    given_up: Option<Nanos>,
    answered: Option<Nanos>,
    /// It has had an exception that means "not sent".
    is_refused: bool,
}

/// A request as a device saw it.
struct Run {
    /// Address 0 for a broadcast.
    target: Target,
    pdu: Vec<u8>,
    sent: Nanos,
    reply: Option<RunReply>,
}

struct RunReply {
    pdu: Vec<u8>,
    /// When the machine had it.
    arrived: Nanos,
    stall: Option<usize>,
}

impl<'a> Oracle<'a> {
    pub fn new(plant: &'a Plant, setup: Setup, is_traced: bool) -> Self {
        let oracle = Self {
            timeline: Timeline::new(setup),
            tally: Tally::default(),
            breaches: Vec::new(),
            plant,
            is_traced,
            next_mark: FIRST_MARK,
            connections: Vec::new(),
            requests: Vec::new(),
            requests_by_pdu: BTreeMap::new(),
            runs: Vec::new(),
            victims: BTreeMap::new(),
            lost_links: Vec::new(),
        };
        for (index, device) in plant.devices.iter().enumerate() {
            oracle.trace(0, format_args!("device {index}: {device:?}"));
        }
        for (index, entrance) in plant.entrances.iter().enumerate() {
            oracle.trace(0, format_args!("entrance {index}: {entrance:?}"));
        }
        oracle.trace(0, format_args!("{:?}", oracle.timeline.current()));
        oracle
    }

    /// A register that no request has named yet.
    pub fn new_mark(&mut self) -> u16 {
        self.next_mark += 1;
        self.next_mark
    }

    pub fn entrance_of(&self, connection: usize) -> &'a Entrance {
        &self.plant.entrances[self.connections[connection].entrance]
    }

    pub fn paused(&mut self, now: Nanos, until: Nanos) {
        self.trace(now, format_args!("the process is paused until {}", until as f64 / MS as f64));
        self.tally.add("pauses");
        self.timeline.pause(now, until);
    }

    pub fn link_lost(&mut self, now: Nanos, device: usize, length: Nanos) {
        self.trace(now, format_args!("device {device} is gone for {} ms", length / MS));
        self.tally.add("links lost");
        self.lost_links.push((now, device));
    }

    pub fn reloaded(&mut self, now: Nanos, setup: Setup) {
        self.trace(now, format_args!("{setup:?}"));
        self.timeline.reload(now, setup);
    }

    pub fn stopping(&mut self, now: Nanos) {
        self.note(now, "stops");
        self.timeline.stop(now);
    }

    pub fn started(&mut self, now: Nanos) {
        self.note(now, "starts");
        self.timeline.start(now);
    }

    /// Every request has had its time.
    pub fn close(&mut self, now: Nanos) {
        for request in 0..self.requests.len() {
            self.stop_waiting(now, request);
            self.check_broadcast_was_sent(now, request);
        }
        self.tally.add(if self.plant.is_calm { "plants: calm" } else { "plants: troubled" });
    }

    pub fn trace(&self, now: Nanos, text: fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{:>12.3} {text}", now as f64 / MS as f64);
        }
    }

    /// Counts and traces an event.
    pub fn note(&mut self, now: Nanos, event: &str) {
        self.trace(now, format_args!("{event}"));
        self.tally.add(event);
    }

    pub fn breach(&mut self, now: Nanos, kind: Kind, evidence: String) {
        self.trace(now, format_args!("BREACH {kind:?}: {evidence}"));
        self.breaches.push(Breach { kind, evidence: format!("at {} ms: {evidence}", now / MS) });
    }

    fn breach_of(&mut self, now: Nanos, kind: Kind, request: usize) {
        let Request { connection, frame, .. } = &self.requests[request];
        let line = self.entrance_of(*connection).line.kind();
        self.breach(now, kind, format!("request {request} of connection {connection}, {line}, {frame:02x?}"));
    }

    /// Where it leads under each configuration that has been in force since it came.
    fn routes(&self, now: Nanos, request: usize) -> Vec<Route> {
        let Request { connection, frame, arrived, .. } = &self.requests[request];
        let entrance = self.connections[*connection].entrance;
        self.timeline.setups(*arrived, now).map(|setup| setup.route(self.plant, entrance, frame)).collect()
    }
}
