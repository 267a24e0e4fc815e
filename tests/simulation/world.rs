//! One plant from start to end: time jumps to whoever acts next, and the oracle sees all that passes.

use std::time::{Duration, Instant};

use fastrand::Rng;
use modgate::engine::{Event, LinkState, Purpose};
use modgate::protocol::Frame;

use crate::clients::{Ask, Client, Deed, Source};
use crate::driver::{Driver, Output};
use crate::faults::Plant;
use crate::line::Role;
use crate::oracle::{Breach, Oracle};
use crate::plan::{MS, Nanos, Plan, Sabotage, characters, one_in, pick};
use crate::tally::Tally;

/// The clients stop when either is reached.
const TRANSACTIONS: usize = 500;
const REQUESTS: u16 = 5000;

pub struct World {
    now: Nanos,
    epoch: Instant,
    random: Rng,
    plan: Plan,
    gateway: Driver,
    plant: Plant,
    oracle: Oracle,
    clients: Vec<Client>,
    source: Source,
    connections: u64,
    next_mishap: Nanos,
    /// Until then, opening the link hangs.
    link_returns: Option<Nanos>,
    is_link_up: bool,
    is_traced: bool,
}

macro_rules! trace {
    ($world:expr, $($text:tt)*) => {
        if $world.is_traced {
            println!("{:>14.3} {}", $world.now as f64 / MS as f64, format_args!($($text)*));
        }
    };
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>, is_traced: bool) -> Self {
        let (mut random, epoch) = (Rng::with_seed(seed), Instant::now());
        let plan = Plan::new(&mut random, sabotage);
        Self {
            now: 0,
            epoch,
            gateway: Driver::new(epoch, &plan.toml()),
            plant: Plant::new(random.fork(), &plan),
            oracle: Oracle::default(),
            clients: Vec::new(),
            source: Source::new(random.fork()),
            connections: 0,
            next_mishap: Nanos::MAX,
            link_returns: None,
            is_link_up: true,
            random,
            plan,
            is_traced,
        }
    }

    pub fn run(mut self) -> Result<Tally, Breach> {
        trace!(self, "{:?}", self.plan);
        for _ in 0..pick(&mut self.random, &[1, 2, 4, 4, 8, 12]) {
            let mut client = Client::new(&mut self.random, &self.plan, 0);
            client.connection = self.connect(client.listener);
            self.oracle.weights += self.plan.listeners[client.listener].weight;
            self.oracle.tally.add("clients");
            self.clients.push(client);
        }
        self.next_mishap = self.now;
        while self.oracle.runs.len() < TRANSACTIONS && self.source.count < REQUESTS {
            self.step()?;
        }

        self.clients.clear();
        self.next_mishap = Nanos::MAX;
        while self.step()? {}
        self.oracle.close()?;
        let metrics = self.gateway.metrics(self.instant());
        self.oracle.tally.compare(&metrics, &self.plan)?;
        self.oracle.tally.add(&format!("plants: {:?}", self.plan.framing));
        if !self.plan.is_serial() {
            self.oracle.tally.add(&format!("plants: ids {:?}, {} in flight", self.plan.ids, self.plan.max_in_flight));
            self.oracle
                .tally
                .add_many("network devices with a general address", self.plan.has_general_address().into());
            let misstating = self.plan.slaves.iter().filter(|slave| slave.stated_length.is_some()).count();
            self.oracle.tally.add_many("slaves with a wrong length", misstating as u64);
        }
        self.oracle.tally.add_many("plants with a deep FIFO", (self.plan.fifo > 1).into());
        self.oracle.tally.add_many("plants with a general address", self.plan.has_general_address().into());
        let bending = self.plan.slaves.iter().filter(|slave| slave.bends_frames).count();
        self.oracle.tally.add_many("slaves that bend their frames", bending as u64);
        self.oracle.tally.add_many("seconds", self.now / (1000 * MS));
        Ok(self.oracle.tally)
    }

    fn instant(&self) -> Instant {
        self.epoch + Duration::from_nanos(self.now)
    }

    /// Returns false if nothing is left to happen.
    fn step(&mut self) -> Result<bool, Breach> {
        let lateness = self.random.u64(..=self.plan.lateness);
        let timer = self.gateway.next_wake().filter(|_| !self.gateway.is_at_rest());
        let timer = timer.map(|wake| (wake - self.epoch).as_nanos() as Nanos + lateness);
        let wakes = [timer, self.plant.line.next_wake(), self.link_returns, Some(self.next_mishap)];
        let wakes = wakes.into_iter().flatten().chain(self.clients.iter().map(|client| client.wake));
        let Some(wake) = wakes.min().filter(|wake| *wake < Nanos::MAX) else { return Ok(false) };
        self.now = wake.max(self.now);

        self.deliver();
        self.round()?;
        if self.link_returns.take_if(|returns| *returns <= self.now).is_some() {
            self.gateway.link(0).hangs = false;
            self.round()?;
        }
        if self.next_mishap <= self.now {
            self.mishap()?;
        }
        for place in 0..self.clients.len() {
            if self.clients[place].wake <= self.now {
                self.act(place)?;
            }
        }
        Ok(true)
    }

    fn deliver(&mut self) {
        let (now, is_up) = (self.now, self.is_link_up);
        let bytes = self.plant.line.deliver(now, |role| {
            if is_up {
                self.oracle.heard(now, role)
            }
        });
        if is_up && !bytes.is_empty() {
            trace!(self, "    < {bytes:02x?}");
            self.oracle.delivered(now, &bytes);
            self.gateway.link(0).input.push_back(bytes);
        }
    }

    fn round(&mut self) -> Result<(), Breach> {
        self.gateway.round(self.instant());
        // All of this happens at one time. An answer from the cache is decided before the next frame, but written after.
        self.gateway.outputs.make_contiguous().sort_by_key(|output| matches!(output, Output::Transmit { .. }));
        while let Some(output) = self.gateway.outputs.pop_front() {
            match output {
                Output::Transmit { bus, frame } => {
                    assert_eq!(bus, 0);
                    let faults = self.plant.choose_faults(&self.plan);
                    trace!(self, "    > {:02x?}, run {} {faults:?}", &frame.raw[..], self.oracle.runs.len());
                    faults.iter().for_each(|fault| self.oracle.tally.add(&format!("fault: {fault:?}")));
                    self.oracle.sent(self.now, &self.plan, &frame.raw, frame.line.baud.into())?;
                    self.plant.hear(&self.plan, self.oracle.runs.last_mut().unwrap(), &frame.raw, &faults);
                    self.oracle.ran(&self.plan);
                }
                Output::Reply { client, frame } => {
                    let answer = Ask { transaction: frame.transaction, unit: frame.address, pdu: frame.pdu.to_vec() };
                    trace!(self, "{client} gets {answer:02x?}");
                    let is_refusal =
                        self.oracle.answered(self.now, &self.plan, &self.plant.frames, (client, &answer))?;
                    if let Some(client) = self.clients.iter_mut().find(|other| other.connection == client) {
                        client.hear(self.now, &mut self.random, is_refusal);
                    }
                }
                Output::Event(Event::Heard { what, raw, .. }) => {
                    trace!(self, "      {what:?}, {} bytes", raw.len());
                    self.oracle.tally.add_many("bytes in events", raw.len() as u64);
                }
                Output::Event(Event::Sent(sent)) => self.oracle.is_probe_announced = sent.purpose == Purpose::EchoProbe,
                Output::Link(state) => self.follow_link(state),
                Output::Event(_) => {}
            }
        }
        Ok(())
    }

    fn act(&mut self, place: usize) -> Result<(), Breach> {
        let client = &mut self.clients[place];
        let (connection, listener) = (client.connection, client.listener);
        match client.act(self.now, &self.plan, &self.oracle, &mut self.source) {
            Deed::Ask(ask) if self.gateway.session(connection).unwrap().has_room() => {
                self.ask((connection, listener), ask)
            }
            Deed::Ask(_) | Deed::Wait => Ok(()),
            Deed::Leave => {
                trace!(self, "{connection} leaves");
                self.oracle.tally.add("departures");
                self.oracle.withdraw(connection, true);
                self.gateway.connection(connection).is_reset = true;
                self.clients[place].connection = self.connect(listener);
                self.round()
            }
        }
    }

    fn connect(&mut self, listener: usize) -> u64 {
        self.connections += 1;
        self.gateway.connect(self.connections, &format!("l{listener}"));
        self.connections
    }

    fn ask(&mut self, (connection, listener): (u64, usize), ask: Ask) -> Result<(), Breach> {
        trace!(self, "{connection} asks {ask:02x?}");
        let frame = Frame { transaction: ask.transaction, address: ask.unit, pdu: ask.pdu.clone().into() };
        self.oracle.asked(self.now, &self.plan, (connection, listener), ask);
        self.gateway.request(connection, &frame);
        self.round()
    }

    /// What happens to a plant whether or not anybody asks.
    fn mishap(&mut self) -> Result<(), Breach> {
        let (now, plan) = (self.now, &self.plan);
        let interval = (characters(plan.baud, 2000) + 1000 * MS) * 20 / u64::from(plan.fault_rate.max(3));
        self.next_mishap = now + self.random.u64(..interval);
        let name = match self.random.u8(..20) {
            0..=4 if !self.gateway.bus(0).is_mid_transaction() => {
                self.plan.retune(&mut self.random);
                let has_no_window = |address| self.plan.slave(address).is_some_and(|slave| slave.late_window == 0);
                self.plant.stalls.cut_short(&mut self.plant.line, now, has_no_window);
                trace!(self, "{:?}", self.plan.slaves);
                self.gateway.reconfigure(self.instant(), &self.plan.toml());
                "reloads"
            }
            _ if plan.is_calm => return Ok(()),
            5 if self.is_link_up => return self.break_link(),
            6 => {
                let address = plan.slaves[self.random.usize(..plan.slaves.len())].address;
                self.plant.outages.insert(address, now + self.random.u64(..5 * interval));
                "outages"
            }
            _ if !plan.is_serial() => {
                self.plant.send_heartbeat(now);
                "heartbeats"
            }
            7 => {
                self.oracle.noise_began(now, plan);
                self.plant.make_noise(plan, now, self.random.u64(..2000 * MS));
                "babbles"
            }
            8..=13 => {
                self.oracle.noise_began(now, plan);
                self.plant.make_noise(plan, now, characters(plan.baud, self.random.usize(..4)));
                "bursts of noise"
            }
            _ => {
                self.plant.interlope(plan, now);
                "second masters"
            }
        };
        self.oracle.tally.add(name);
        self.round()
    }

    fn follow_link(&mut self, state: LinkState) {
        trace!(self, "link {state:?}");
        self.oracle.link(self.now, state == LinkState::Down);
        if std::mem::replace(&mut self.is_link_up, state == LinkState::Up) {
            // The slaves on a serial line go on as if nothing had happened.
            let has_line = self.plan.lacks_ids();
            self.plant.line.remove(|role| !has_line || matches!(role, Role::Echo(_)));
            self.oracle.tally.add("links lost");
        }
    }

    fn break_link(&mut self) -> Result<(), Breach> {
        let longest = if one_in(&mut self.random, 4) { 1000 * MS } else { 30 * MS };
        self.link_returns = Some(self.now + self.random.u64(1..longest));
        self.plant.stalls.disturb(&mut self.plant.line, self.now, self.now + longest);
        let link = self.gateway.link(0);
        (link.is_broken, link.hangs) = (true, true);
        self.round()
    }
}
