//! One plant from start to end: time jumps to whoever acts next, and the oracle sees all that passes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;
use modgate::config::Config;
use modgate::engine::{Event, LinkState, Merging, WorstWait};
use modgate::protocol::Frame;

use super::clients::Client;
use super::oracle::{Breach, Claim, Oracle};
use super::plant::{LONGEST_PAUSE, Plant, SECOND, Sabotage};
use super::slaves::Slaves;
use crate::driver::{Driver, Output};
use crate::line::Role;
use crate::plan::{MS, Nanos, one_in, pick};
use crate::tally::Tally;

/// The clients stop when any is reached.
const TRANSACTIONS: usize = 400;
const REQUESTS: u16 = 1000;
const DURATION: Nanos = 90 * SECOND;
/// The driver gives each client a port that is so much above its number.
const FIRST_PORT: u64 = 1024;

pub struct World {
    now: Nanos,
    epoch: Instant,
    random: Rng,
    sabotage: Option<Sabotage>,
    gateway: Driver,
    slaves: Slaves,
    oracle: Oracle,
    clients: Vec<Client>,
    connections: u64,
    requests: u16,
    /// What the gateway has said of the frames that are about to be seen on the line.
    claims: VecDeque<Claim>,
    next_mishap: Option<Nanos>,
    pause_ends: Option<Nanos>,
    link_closes: Option<Nanos>,
    link_returns: Option<Nanos>,
    is_link_up: bool,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>, is_traced: bool) -> Self {
        let (mut random, epoch) = (Rng::with_seed(seed), Instant::now());
        let plant = Plant::new(&mut random);
        Self {
            now: 0,
            epoch,
            sabotage,
            gateway: Driver::new(epoch, &plant.with(sabotage).toml()),
            slaves: Slaves::new(random.fork(), &plant),
            oracle: Oracle::new(worst_wait(&plant), plant, is_traced),
            random,
            clients: Vec::new(),
            connections: 0,
            requests: 0,
            claims: VecDeque::new(),
            next_mishap: Some(SECOND),
            pause_ends: None,
            link_closes: None,
            link_returns: None,
            is_link_up: true,
        }
    }

    pub fn run(mut self) -> Result<Tally, Breach> {
        for _ in 0..pick(&mut self.random, &[1, 2, 3, 4, 6]) {
            self.add_client();
        }
        while self.oracle.runs.len() < TRANSACTIONS && self.requests < REQUESTS && self.now < DURATION {
            self.step()?;
        }
        self.clients.clear();
        self.next_mishap = None;
        while self.step()? {}
        self.oracle.close()
    }

    fn instant(&self) -> Instant {
        self.epoch + Duration::from_nanos(self.now)
    }

    /// Returns false if nothing is left to happen.
    fn step(&mut self) -> Result<bool, Breach> {
        let timer = self.gateway.next_wake().filter(|_| !self.clients.is_empty() || !self.gateway.is_at_rest());
        let timer = timer.map(|wake| (wake - self.epoch).as_nanos() as Nanos);
        let line = self.slaves.line.next_wake();
        let wakes = [timer, line, self.next_mishap, self.pause_ends, self.link_closes, self.link_returns];
        let wakes = wakes.into_iter().flatten().chain(self.clients.iter().map(|client| client.wake));
        let Some(wake) = wakes.min() else { return Ok(false) };
        self.now = wake.max(self.now);
        self.oracle.now = self.now;

        self.deliver();
        let is_due = |time: &mut Option<Nanos>| time.take_if(|time| *time <= wake).is_some();
        if is_due(&mut self.pause_ends) {
            self.gateway.is_paused = false;
        }
        if is_due(&mut self.link_returns) {
            self.gateway.link(0).hangs = false;
        }
        if is_due(&mut self.link_closes) {
            self.oracle.note("connections closed by the device");
            self.break_link();
        }
        self.round()?;
        if is_due(&mut self.next_mishap) {
            self.mishap()?;
        }
        for index in 0..self.clients.len() {
            if self.clients[index].wake <= self.now {
                self.act(index)?;
            }
        }
        Ok(true)
    }

    fn deliver(&mut self) {
        let mut has_reply = false;
        let bytes = self.slaves.line.deliver(self.now, |role| {
            if let (Role::Reply(_, run), true) = (role, self.is_link_up) {
                self.oracle.runs[run].heard = Some(self.now);
                has_reply = true;
            }
        });
        if self.is_link_up && !bytes.is_empty() {
            self.oracle.trace(format_args!("    < {bytes:02x?}"));
            self.gateway.link(0).input.push_back(bytes);
        }
        if let Some(delay) = self.oracle.plant.closes_after.filter(|_| has_reply) {
            self.link_closes.get_or_insert(self.now + delay);
        }
    }

    fn round(&mut self) -> Result<(), Breach> {
        self.gateway.round(self.instant());
        // All of this happens at one time. An answer from the cache is decided before the next frame, but written after.
        self.gateway.outputs.make_contiguous().sort_by_key(|output| matches!(output, Output::Transmit { .. }));
        while let Some(output) = self.gateway.outputs.pop_front() {
            match output {
                Output::Transmit { frame, .. } => {
                    let mut run = self.oracle.sent(&frame.raw, self.claims.pop_front().unwrap())?;
                    self.slaves.hear(&self.oracle.plant, &mut run, &frame.raw);
                    self.oracle.ran(run);
                }
                Output::Reply { client, frame } => {
                    self.oracle.answered(client, frame.transaction, frame.address, &frame.pdu)?;
                    if let Some(client) = self.clients.iter_mut().find(|other| other.connection == client) {
                        client.rest(self.now, &mut self.random);
                    }
                }
                Output::Event(Event::Sent(sent)) => {
                    let connection = u64::from(sent.client.address.unwrap().port()) - FIRST_PORT;
                    self.claims.push_back(Claim { purpose: sent.purpose, is_retry: sent.is_retry, connection });
                }
                Output::Event(Event::Health { address, online }) => self.oracle.health(address.0, online),
                Output::Event(Event::Merging { what: Merging::Failed { .. }, .. }) => self.oracle.note("failed blocks"),
                Output::Event(_) => {}
                Output::Link(state) => {
                    self.oracle.link(state);
                    self.is_link_up = state == LinkState::Up;
                    if !self.is_link_up {
                        self.lose_connection();
                    }
                }
            }
        }
        Ok(())
    }

    fn act(&mut self, index: usize) -> Result<(), Breach> {
        let client = &mut self.clients[index];
        if self.oracle.open_of(client.connection).count() >= client.depth {
            client.wake = self.now + SECOND;
            return Ok(());
        }
        let (unit, pdu) = client.ask(self.now, &mut self.random, &self.oracle.plant);
        // The oracle could not tell which of the two a frame is for.
        if self.oracle.open_of(client.connection).any(|open| open.unit == unit && open.pdu == pdu) {
            client.wake += 50 * MS;
            return Ok(());
        }
        self.requests += 1;
        let frame = Frame { transaction: self.requests, address: unit, pdu: pdu.clone().into() };
        self.oracle.asked((client.connection, client.listener), self.requests, (unit, pdu));
        self.gateway.request(client.connection, &frame);
        self.round()
    }

    fn add_client(&mut self) {
        self.connections += 1;
        let client = Client::new(&mut self.random, &self.oracle.plant, self.now, self.connections);
        self.gateway.connect(client.connection, &format!("l{}", client.listener));
        self.clients.push(client);
    }

    /// What happens to a plant whether or not anybody asks.
    fn mishap(&mut self) -> Result<(), Breach> {
        let (now, random, plant) = (self.now, &mut self.random, &mut self.oracle.plant);
        self.next_mishap = Some(now + random.u64(..4 * SECOND));
        let slave = random.usize(..plant.slaves.len());
        match random.u8(..8) {
            _ if self.gateway.is_paused => {}
            0 | 1 if !self.gateway.bus(0).is_mid_transaction() => {
                plant.slaves[slave].retune(random);
                self.gateway.reconfigure(self.epoch + Duration::from_nanos(now), &plant.with(self.sabotage).toml());
                self.oracle.reloaded(worst_wait(&self.oracle.plant));
            }
            2 | 3 => {
                let client = self.clients.swap_remove(random.usize(..self.clients.len()));
                self.gateway.connection(client.connection).is_reset = true;
                self.oracle.departed(client.connection);
                self.add_client();
            }
            _ if plant.is_calm() => {}
            4 => {
                self.slaves.outages.insert(plant.slaves[slave].address, now + random.u64(..4 * SECOND));
                self.oracle.note("outages");
            }
            5 => {
                let ends = now + random.u64(200 * MS..LONGEST_PAUSE);
                (self.pause_ends, self.gateway.is_paused) = (Some(ends), true);
                self.oracle.paused(ends);
            }
            6 if self.is_link_up && self.link_returns.is_none() => {
                let longest = if one_in(random, 3) { 2 * SECOND } else { 30 * MS };
                let returns = now + random.u64(1..longest);
                (self.link_returns, self.gateway.link(0).hangs) = (Some(returns), true);
                self.oracle.note("links lost");
                self.break_link();
            }
            _ => {}
        }
        self.round()
    }

    fn break_link(&mut self) {
        self.gateway.link(0).is_broken = true;
        self.is_link_up = false;
        self.lose_connection();
    }

    /// The slaves on a serial line go on as if nothing had happened.
    fn lose_connection(&mut self) {
        let is_serial = self.oracle.plant.is_serial();
        self.slaves.line.remove(|role| !is_serial || matches!(role, Role::Echo(_)));
        self.link_closes = None;
    }
}

/// What `check` prints for the plant's true configuration.
fn worst_wait(plant: &Plant) -> WorstWait {
    WorstWait::on(&Config::from_toml(&plant.toml()).unwrap().buses[0].settings)
}
