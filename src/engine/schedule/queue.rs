//! The requests that wait for one bus, and the order that they must keep.
//!
//! One connection's requests to one slave run in the order in which they came, and so do all writes to one slave.
//! A broadcast is a write to every slave. A request with a priority also follows the earlier writes to its slave, and
//! whatever it has to follow goes with its priority.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::attempts::Attempts;
use super::fairness::{Fairness, Oldest};
use super::health::Asked;
use super::kind::{Kind, ReadKey};
use crate::engine::request::{ClientId, Request};
use crate::protocol::Address;

/// Beyond this, only a connection with nothing waiting is let in.
pub const CROWDED_QUEUE: usize = 1024;
const FULL: usize = 4096;

/// A request's number in the order of arrival.
pub(super) type Position = u64;

#[derive(Debug)]
pub(super) struct Entry {
    pub request: Request,
    pub kind: Kind,
    /// The wire time that it should take.
    pub estimate: Duration,
    pub history: History,
}

/// What has been sent for a queued request.
#[derive(Clone, Copy, Debug)]
pub(super) enum History {
    Unsent,
    /// A block, which failed. The request itself is still unsent.
    AfterBlock,
    /// These attempts, and then its retry made way for a higher priority.
    Yielded(Attempts),
}

/// A request that nothing has to precede.
pub(super) struct Candidate<'a> {
    pub position: Position,
    pub entry: &'a Entry,
    /// Its own, or that of a request which has to follow it.
    pub priority: u8,
}

impl Entry {
    pub fn asked(&self) -> Asked {
        Asked { client: self.request.client.id, address: self.request.address, kind: self.kind }
    }

    pub fn reaches(&self, address: Address) -> bool {
        self.kind == Kind::Broadcast || self.request.address == address
    }
}

/// Entries are known by their position in the order of arrival. The other fields are indexes.
#[derive(Debug, Default)]
pub(super) struct Queue {
    /// For each priority up to the highest that has been seen.
    fairness: Vec<Fairness>,
    entries: BTreeMap<Position, Entry>,
    next_position: Position,
    connections: HashMap<ClientId, Connection>,
    deadlines: BTreeSet<(Instant, Position)>,
    reads: BTreeSet<(ReadKey, Position)>,
    writes: BTreeSet<(Address, Position)>,
    broadcasts: BTreeSet<Position>,
    writes_and_broadcasts: BTreeSet<Position>,
}

#[derive(Debug, Default)]
struct Connection {
    positions: Vec<Position>,
    has_left: bool,
    /// That of its oldest request. A reload can change it.
    priority: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has_room_for(&self, client: ClientId) -> bool {
        self.len() < if self.of(client).next().is_some() { CROWDED_QUEUE } else { FULL }
    }

    pub fn push(&mut self, entry: Entry) {
        self.next_position += 1;
        self.insert(self.next_position - 1, entry);
    }

    /// For an entry that has had this position before.
    pub fn insert(&mut self, position: Position, entry: Entry) {
        let client = entry.request.client.id;
        self.add_to_indexes(position, &entry);
        self.entries.insert(position, entry);
        let positions = &mut self.connections.entry(client).or_default().positions;
        let place = positions.partition_point(|other| *other < position);
        positions.insert(place, position);
        if place == 0 {
            self.update_turn(client);
        }
    }

    pub fn remove(&mut self, position: Position) -> Option<Entry> {
        let entry = self.entries.remove(&position)?;
        self.remove_from_indexes(position, &entry);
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

    /// Removes the entry that goes next. The clients before it in the order were blocked, and lose their turn.
    pub fn take_turn(&mut self, position: Position) -> Option<Entry> {
        let client = self.entries.get(&position)?.request.client.id;
        self.fairness.get_mut(self.connections.get(&client)?.priority)?.pass_over_to(client);
        self.remove(position)
    }

    /// Counts the time that one transaction took against the clients that it served.
    pub fn charge(
        &mut self,
        clients: impl ExactSizeIterator<Item = ClientId> + Clone,
        took: Duration,
        estimate: Duration,
    ) {
        for level in self.fairness.iter_mut().filter(|level| clients.clone().any(|client| level.knows(client))) {
            level.charge(clients.clone(), took, estimate);
        }
    }

    pub fn get(&self, position: Position) -> Option<&Entry> {
        self.entries.get(&position)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn positions_where(&self, applies: impl Fn(&Entry) -> bool) -> Vec<Position> {
        self.entries.iter().filter(|(_, entry)| applies(entry)).map(|(position, _)| *position).collect()
    }

    pub fn of(&self, client: ClientId) -> impl Iterator<Item = (Position, &Entry)> {
        let positions = self.connections.get(&client).map_or(&[][..], |connection| &connection.positions);
        positions.iter().filter_map(|position| Some((*position, self.entries.get(position)?)))
    }

    pub fn first_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub fn first_expired(&self, now: Instant) -> Option<Position> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now).map(|(_, position)| *position)
    }

    pub fn highest_priority(&self) -> Option<u8> {
        self.fairness.iter().rposition(|level| level.order().next().is_some()).map(|priority| priority as u8)
    }

    /// The entries that nothing has to precede, the most deserving first. One may come more than once.
    pub fn candidates(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.fairness.iter().enumerate().rev().flat_map(move |(priority, level)| {
            level.order().flat_map(|client| self.of(client)).filter_map(move |(position, entry)| {
                let (position, entry) = match priority {
                    0 => self.is_free(position, entry).then_some((position, entry))?,
                    _ => self.first_needed(position, entry),
                };
                Some(Candidate { position, entry, priority: priority as u8 })
            })
        })
    }

    /// The entry at `position`, unless one of a higher priority waits.
    pub fn unless_outranked(&self, position: Position) -> Option<Candidate<'_>> {
        let entry = self.get(position)?;
        let priority = entry.request.priority;
        (Some(priority) >= self.highest_priority()).then_some(Candidate { position, entry, priority })
    }

    /// The other reads like the one at `position` that nothing has to precede: at most one of each other connection.
    pub fn sharers(&self, position: Position) -> Vec<Position> {
        let Some(Kind::Read(Some(key))) = self.entries.get(&position).map(|entry| entry.kind) else {
            return Vec::new();
        };
        let others = self
            .reads
            .range((key, 0)..=(key, Position::MAX))
            .map(|(_, other)| *other)
            .filter(|other| *other != position);
        others.filter(|other| self.entries.get(other).is_some_and(|entry| self.is_free(*other, entry))).collect()
    }

    pub fn has_write_to(&self, address: Address) -> bool {
        self.first_write_to(address).is_some()
    }

    fn is_free(&self, position: Position, entry: &Entry) -> bool {
        self.predecessor(position, entry).is_none()
    }

    /// The first of the entries that one with a priority has to follow, or else that one itself.
    fn first_needed<'a>(&'a self, position: Position, entry: &'a Entry) -> (Position, &'a Entry) {
        let mut first = (position, entry);
        while let Some(earlier) = self.predecessor(first.0, first.1).and_then(|at| Some((at, self.get(at)?))) {
            first = earlier;
        }
        first
    }

    /// An entry that has to go before this one, if there is any.
    fn predecessor(&self, position: Position, entry: &Entry) -> Option<Position> {
        let address = entry.request.address;
        let write = match entry.kind {
            Kind::Broadcast => self.writes_and_broadcasts.first().copied(),
            Kind::Read(_) if entry.request.priority == 0 => None,
            Kind::Read(_) | Kind::Write => self.first_write_to(address),
        };
        write.filter(|write| *write < position).or_else(|| {
            let mut earlier = self.of(entry.request.client.id).take_while(|(other, _)| *other < position);
            earlier.find(|(_, other)| entry.kind == Kind::Broadcast || other.reaches(address)).map(|(at, _)| at)
        })
    }

    fn first_write_to(&self, address: Address) -> Option<Position> {
        let own = self.writes.range((address, 0)..=(address, Position::MAX)).next().map(|(_, position)| *position);
        own.into_iter().chain(self.broadcasts.first().copied()).min()
    }

    fn update_turn(&mut self, client: ClientId) {
        let Some(connection) = self.connections.get_mut(&client) else { return };
        let oldest = connection.positions.first().and_then(|position| Some((*position, self.entries.get(position)?)));
        let priority = oldest.map_or(connection.priority, |(_, entry)| entry.request.priority.into());
        if self.fairness.len() <= priority {
            self.fairness.resize_with(priority + 1, Fairness::default);
        }
        if priority != connection.priority {
            self.fairness[connection.priority].forget(client);
            connection.priority = priority;
        }
        let oldest =
            oldest.map(|(position, entry)| Oldest { position, estimate: entry.estimate, weight: entry.request.weight });
        self.fairness[priority].set_oldest(client, oldest);
        if oldest.is_none() && connection.has_left {
            self.connections.remove(&client);
            self.fairness[priority].forget(client);
        }
    }

    fn add_to_indexes(&mut self, position: Position, entry: &Entry) {
        self.deadlines.insert((entry.request.send_by(), position));
        match entry.kind {
            Kind::Read(None) => {}
            Kind::Read(Some(key)) => {
                self.reads.insert((key, position));
            }
            Kind::Write => {
                self.writes.insert((entry.request.address, position));
                self.writes_and_broadcasts.insert(position);
            }
            Kind::Broadcast => {
                self.broadcasts.insert(position);
                self.writes_and_broadcasts.insert(position);
            }
        }
    }

    fn remove_from_indexes(&mut self, position: Position, entry: &Entry) {
        self.deadlines.remove(&(entry.request.send_by(), position));
        if let Some(key) = entry.kind.read_key() {
            self.reads.remove(&(key, position));
        } else {
            self.writes.remove(&(entry.request.address, position));
            self.broadcasts.remove(&position);
            self.writes_and_broadcasts.remove(&position);
        }
        debug_assert_eq!(self.deadlines.len(), self.entries.len());
        debug_assert_eq!(self.writes.len() + self.broadcasts.len(), self.writes_and_broadcasts.len());
    }
}
