//! The requests that wait for one bus, and the order that they must keep.
//!
//! One connection's requests to one slave run in the order in which they came, and so do all writes to one slave.
//! A broadcast is a write to every slave.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::fairness::{Fairness, Next};
use super::request::{ClientId, Request};
use crate::protocol::{Address, ReadRange, pdu};

/// Beyond this, only a connection with nothing waiting is let in.
const CROWDED: usize = 1024;
const FULL: usize = 4096;

/// An address, a function, a start and a quantity. Those of one address lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReadKey {
    pub address: Address,
    pub range: ReadRange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// `None` for one of an unusual length, which only a `lenient` slave is sent.
    Read(Option<ReadKey>),
    Write,
    Broadcast,
}

impl Kind {
    pub fn of(request: &Request, is_serial: bool) -> Self {
        if is_serial && request.address == Address::BROADCAST {
            Self::Broadcast
        } else if pdu::is_read(&request.pdu) {
            Self::Read(ReadRange::of(&request.pdu).map(|range| ReadKey { address: request.address, range }))
        } else {
            Self::Write
        }
    }
}

#[derive(Debug)]
pub(super) struct Entry {
    pub request: Request,
    pub kind: Kind,
    /// The wire time that it should take.
    pub estimate: Duration,
}

impl Entry {
    pub fn reaches(&self, address: Address) -> bool {
        self.kind == Kind::Broadcast || self.request.address == address
    }
}

/// Entries are known by their position in the order of arrival. The other fields are indexes.
#[derive(Debug, Default)]
pub(super) struct Queue {
    pub fairness: Fairness,
    entries: BTreeMap<u64, Entry>,
    arrivals: u64,
    connections: HashMap<ClientId, Connection>,
    deadlines: BTreeSet<(Instant, u64)>,
    reads: BTreeSet<(ReadKey, u64)>,
    writes: BTreeSet<(Address, u64)>,
    broadcasts: BTreeSet<u64>,
    writes_and_broadcasts: BTreeSet<u64>,
}

#[derive(Debug, Default)]
struct Connection {
    positions: Vec<u64>,
    has_left: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has_room_for(&self, client: ClientId) -> bool {
        self.len() < if self.of(client).next().is_some() { CROWDED } else { FULL }
    }

    pub fn push(&mut self, entry: Entry) {
        let (position, client) = (self.arrivals, entry.request.client.id);
        self.arrivals += 1;
        self.index(position, &entry, true);
        self.entries.insert(position, entry);
        let positions = &mut self.connections.entry(client).or_default().positions;
        positions.push(position);
        if positions.len() == 1 {
            self.update_turn(client);
        }
    }

    pub fn remove(&mut self, position: u64) -> Option<Entry> {
        let entry = self.entries.remove(&position)?;
        self.index(position, &entry, false);
        let client = entry.request.client.id;
        self.connections.get_mut(&client)?.positions.retain(|other| *other != position);
        self.update_turn(client);
        Some(entry)
    }

    /// Forgets a connection, once the broadcasts that it leaves behind have gone.
    pub fn leave(&mut self, client: ClientId) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.has_left = true;
            self.update_turn(client);
        }
    }

    pub fn all(&self) -> impl Iterator<Item = (u64, &Entry)> {
        self.entries.iter().map(|(position, entry)| (*position, entry))
    }

    pub fn of(&self, client: ClientId) -> impl Iterator<Item = (u64, &Entry)> {
        let positions = self.connections.get(&client).map_or(&[][..], |connection| &connection.positions);
        positions.iter().filter_map(|position| Some((*position, self.entries.get(position)?)))
    }

    /// The earliest deadline, and whose it is.
    pub fn first_deadline(&self) -> Option<(Instant, u64)> {
        self.deadlines.first().copied()
    }

    /// The entries that nothing has to precede, the most deserving first.
    pub fn candidates(&self) -> impl Iterator<Item = (u64, &Entry)> {
        self.fairness
            .order()
            .flat_map(|client| self.of(client))
            .filter(|(position, entry)| self.is_free(*position, entry))
    }

    /// The other reads like the one at `position` that nothing has to precede: at most one of each other connection.
    pub fn sharers(&self, position: u64) -> Vec<u64> {
        let Some(Kind::Read(Some(key))) = self.entries.get(&position).map(|entry| entry.kind) else {
            return Vec::new();
        };
        let others =
            self.reads.range((key, 0)..=(key, u64::MAX)).map(|(_, other)| *other).filter(|other| *other != position);
        others.filter(|other| self.entries.get(other).is_some_and(|entry| self.is_free(*other, entry))).collect()
    }

    pub fn has_write_to(&self, address: Address) -> bool {
        self.first_write_to(address).is_some()
    }

    fn is_free(&self, position: u64, entry: &Entry) -> bool {
        let address = entry.request.address;
        let mut earlier = self.of(entry.request.client.id).take_while(|(other, _)| *other < position);
        match entry.kind {
            Kind::Broadcast => self.writes_and_broadcasts.first() == Some(&position) && earlier.next().is_none(),
            Kind::Write if self.first_write_to(address) != Some(position) => false,
            _ => !earlier.any(|(_, other)| other.reaches(address)),
        }
    }

    fn first_write_to(&self, address: Address) -> Option<u64> {
        let own = self.writes.range((address, 0)..=(address, u64::MAX)).next().map(|(_, position)| *position);
        own.into_iter().chain(self.broadcasts.first().copied()).min()
    }

    fn update_turn(&mut self, client: ClientId) {
        let oldest = self.of(client).next();
        let next =
            oldest.map(|(position, entry)| Next { position, estimate: entry.estimate, weight: entry.request.weight });
        self.fairness.set_next(client, next);
        if next.is_none() && self.connections.get(&client).is_some_and(|connection| connection.has_left) {
            self.connections.remove(&client);
            self.fairness.forget(client);
        }
    }

    fn index(&mut self, position: u64, entry: &Entry, present: bool) {
        fn set<T: Ord>(index: &mut BTreeSet<T>, item: T, present: bool) {
            let _ = if present { index.insert(item) } else { index.remove(&item) };
        }
        set(&mut self.deadlines, (entry.request.deadline, position), present);
        match entry.kind {
            Kind::Read(None) => return,
            Kind::Read(Some(key)) => return set(&mut self.reads, (key, position), present),
            Kind::Write => set(&mut self.writes, (entry.request.address, position), present),
            Kind::Broadcast => set(&mut self.broadcasts, position, present),
        }
        set(&mut self.writes_and_broadcasts, position, present);
    }
}
