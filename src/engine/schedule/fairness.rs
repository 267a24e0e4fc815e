//! Whose turn it is within one priority: weighted fair queueing by wire time (Demers, Keshav and Shenker, 1989).
//!
//! Each connection has a virtual clock that runs while it is served, slower the greater its weight. The one whose
//! next request would finish first by its clock goes next, so a short request overtakes a row of long ones.

use crate::engine::request::ClientId;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

/// The longest that a connection waits, beyond its turn, to make up for a slave that was slow or silent.
const LONGEST_PENALTY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Fairness {
    shares: HashMap<ClientId, Share>,
    /// Virtual nanoseconds: the clock of a connection that had always had exactly its share.
    now: u64,
    /// The sum of the weights of those that wait. The two sets index the same connections.
    weights: u64,
    by_finish: BTreeSet<Turn>,
    by_clock: BTreeSet<(u64, ClientId)>,
}

/// A waiting connection's rank. The request that came first wins a tie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    /// Its clock once its oldest request has been served.
    finish: u64,
    position: u64,
    client: ClientId,
}

#[derive(Clone, Copy, Debug)]
struct Share {
    weight: u64,
    clock: u64,
    /// How far its clock was behind after its last transaction.
    owed: u64,
    oldest: Option<Oldest>,
}

/// A connection's oldest waiting request.
#[derive(Clone, Copy, Debug)]
pub(super) struct Oldest {
    pub position: u64,
    pub estimate: Duration,
    pub weight: u32,
}

impl Fairness {
    pub fn set_oldest(&mut self, client: ClientId, oldest: Option<Oldest>) {
        self.shares.entry(client).or_insert(Share { weight: 1, clock: 0, owed: 0, oldest: None });
        let now = self.now;
        self.change(client, |share| {
            // Nobody saves up turns while asking for nothing, nor loses them between one request and the next.
            if share.oldest.is_none() {
                share.clock = share.clock.max(now.saturating_sub(share.owed));
            }
            share.weight = oldest.map_or(share.weight, |oldest| oldest.weight.max(1).into());
            share.oldest = oldest;
        });
    }

    pub fn forget(&mut self, client: ClientId) {
        self.change(client, |share| share.oldest = None);
        self.shares.remove(&client);
    }

    pub fn knows(&self, client: ClientId) -> bool {
        self.shares.contains_key(&client)
    }

    /// The waiting connections, the most deserving first.
    pub fn order(&self) -> impl Iterator<Item = ClientId> {
        self.by_finish.iter().map(|turn| turn.client)
    }

    /// `chosen` goes next. Those before it were blocked, and their clocks move on so that they save up no turns.
    pub fn pass_over_to(&mut self, chosen: ClientId) {
        let passed: BTreeSet<ClientId> = self.order().take_while(|client| *client != chosen).collect();
        let earliest = self.by_clock.iter().find(|(_, client)| !passed.contains(client));
        let now = earliest.map_or(self.now, |(clock, _)| self.now.max(*clock));
        self.now = now;
        for client in passed {
            self.change(client, |share| share.clock = share.clock.max(now));
        }
    }

    /// Splits the time that one transaction took among the connections that it served.
    pub fn charge(
        &mut self,
        clients: impl ExactSizeIterator<Item = ClientId> + Clone,
        took: Duration,
        estimate: Duration,
    ) {
        let served = clients.clone().filter_map(|client| self.shares.get(&client));
        let (own, resting) = served.fold((0, 0), |(own, resting), share| {
            (own + share.weight, resting + if share.oldest.is_none() { share.weight } else { 0 })
        });
        let weights = (self.weights + resting).max(1);
        let cost = nanos(took).min(nanos(estimate) + nanos(LONGEST_PENALTY) / weights * own);
        let each = cost / clients.len().max(1) as u64;
        // Those who have the bus to themselves use up what they are owed, so that no newcomer pays for it.
        let clocks = clients.clone().filter_map(|client| self.shares.get(&client));
        let alone = clocks.map(|share| share.clock + each / share.weight).min().filter(|_| weights == own);
        let now = (self.now + cost / weights).min(alone.unwrap_or(u64::MAX)).max(self.now);
        self.now = now;
        for client in clients {
            self.change(client, |share| {
                share.clock += each / share.weight;
                share.owed = now.saturating_sub(share.clock);
            });
        }
    }

    fn change(&mut self, client: ClientId, change: impl FnOnce(&mut Share)) {
        let Some(share) = self.shares.get_mut(&client) else { return };
        let turn = |share: &Share, oldest: Oldest| Turn {
            finish: share.clock + nanos(oldest.estimate) / share.weight,
            position: oldest.position,
            client,
        };
        if let Some(oldest) = share.oldest {
            self.weights -= share.weight;
            self.by_finish.remove(&turn(share, oldest));
            self.by_clock.remove(&(share.clock, client));
        }
        change(share);
        if let Some(oldest) = share.oldest {
            self.weights += share.weight;
            self.by_finish.insert(turn(share, oldest));
            self.by_clock.insert((share.clock, client));
        }
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}
