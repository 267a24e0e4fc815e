//! The requests that wait for one bus, and the order that they must keep.
//!
//! One connection's requests to one slave run in the order in which they came, and so do all writes to one slave.
//! A broadcast is a write to every slave.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::fairness::{Fairness, Oldest};
use super::health::Asked;
use super::kind::{Kind, ReadKey};
use crate::engine::request::{ClientId, Request};
use crate::protocol::Address;

/// Beyond this, only a connection with nothing waiting is let in.
const CROWDED: usize = 1024;
const FULL: usize = 4096;

/// A request's number in the order of arrival.
pub(super) type Position = u64;

#[derive(Debug)]
pub(super) struct Entry {
    pub request: Request,
    pub kind: Kind,
    /// The wire time that it should take.
    pub estimate: Duration,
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
    fairness: Fairness,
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
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has_room_for(&self, client: ClientId) -> bool {
        self.len() < if self.of(client).next().is_some() { CROWDED } else { FULL }
    }

    pub fn push(&mut self, entry: Entry) {
        let (position, client) = (self.next_position, entry.request.client.id);
        self.next_position += 1;
        self.add_to_indexes(position, &entry);
        self.entries.insert(position, entry);
        let positions = &mut self.connections.entry(client).or_default().positions;
        positions.push(position);
        if positions.len() == 1 {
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
        self.fairness.pass_over_to(self.entries.get(&position)?.request.client.id);
        self.remove(position)
    }

    /// Counts the time that one transaction took against the clients that it served.
    pub fn charge(
        &mut self,
        clients: impl ExactSizeIterator<Item = ClientId> + Clone,
        took: Duration,
        estimate: Duration,
    ) {
        self.fairness.charge(clients, took, estimate);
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

    /// The entries that nothing has to precede, the most deserving first.
    pub fn candidates(&self) -> impl Iterator<Item = (Position, &Entry)> {
        self.fairness
            .order()
            .flat_map(|client| self.of(client))
            .filter(|(position, entry)| self.is_free(*position, entry))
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
        let address = entry.request.address;
        let mut earlier = self.of(entry.request.client.id).take_while(|(other, _)| *other < position);
        match entry.kind {
            Kind::Broadcast => self.writes_and_broadcasts.first() == Some(&position) && earlier.next().is_none(),
            Kind::Write if self.first_write_to(address) != Some(position) => false,
            _ => !earlier.any(|(_, other)| other.reaches(address)),
        }
    }

    fn first_write_to(&self, address: Address) -> Option<Position> {
        let own = self.writes.range((address, 0)..=(address, Position::MAX)).next().map(|(_, position)| *position);
        own.into_iter().chain(self.broadcasts.first().copied()).min()
    }

    fn update_turn(&mut self, client: ClientId) {
        let oldest = self.of(client).next();
        let oldest =
            oldest.map(|(position, entry)| Oldest { position, estimate: entry.estimate, weight: entry.request.weight });
        self.fairness.set_oldest(client, oldest);
        if oldest.is_none() && self.connections.get(&client).is_some_and(|connection| connection.has_left) {
            self.connections.remove(&client);
            self.fairness.forget(client);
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
