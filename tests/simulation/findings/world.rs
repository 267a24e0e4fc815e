//! Runs the gateway on a plant, in virtual time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use modgate::config::Config;
use modgate::gateway::{ConnectionId, Gateway, ListenerId, Task};
use modgate::observe::{Finding, Observer, Reporter};
use modgate::protocol::Framing;

use super::device::{Asked, decode};
use super::plant::{MS, Plant, Transport};
use crate::machine::{Effect, Machine, Socket, VirtualLink};

/// How long the master of a `listen_only` bus waits for a reply.
const MASTER_TIMEOUT: Duration = Duration::from_millis(500);

pub struct World {
    pub plant: Plant,
    random: Rng,
    gateway: Gateway,
    machine: Machine,
    listener: Option<ListenerId>,
    /// Of the configuration in force.
    is_mbap: Option<bool>,
    pollers: Vec<Poller>,
    /// What the far end will do, by time and order.
    arrivals: BTreeMap<(Instant, u64), Arrival>,
    sequence: u64,
    /// The end of the last frame on the line.
    last_byte: Instant,
    outcomes: Outcomes,
}

/// Of the clients' requests. An exception of anybody's is a failure.
#[derive(Debug, Default)]
pub struct Outcomes {
    pub served: u64,
    pub failed: u64,
}

/// The state of one of the plant's clients.
struct Poller {
    connection: Option<ConnectionId>,
    asked: usize,
    is_waiting: bool,
    /// When it asks, or gives up.
    due: Instant,
}

struct Arrival {
    /// How often the link had been opened. Nothing passes from one connection to the next.
    opening: usize,
    /// With none, the far end closes.
    bytes: Option<Vec<u8>>,
}

impl World {
    pub fn new(plant: Plant, random: Rng) -> Self {
        let now = Instant::now();
        let mut machine = Machine::new(now, Reporter::new(Observer::new(&parse(&plant))));
        let link = VirtualLink { is_missing: plant.link.is_missing, ..VirtualLink::default() };
        machine.links.insert(device(&plant).into(), link);
        let poller = |_| Poller { connection: None, asked: 0, is_waiting: false, due: now + 50 * MS };
        let pollers = plant.clients.iter().map(poller).collect();
        let (gateway, listener, arrivals, sequence, outcomes) = Default::default();
        let mut world = Self {
            plant,
            random,
            gateway,
            machine,
            listener,
            is_mbap: None,
            pollers,
            arrivals,
            sequence,
            last_byte: now,
            outcomes,
        };
        world.reload();
        world
    }

    pub fn reload(&mut self) {
        let config = parse(&self.plant);
        let is_mbap = config.buses[0].settings.framing == Framing::Mbap;
        // Between Modbus TCP and the others, the new bus connects beside the old one, which the machine keeps apart.
        if self.is_mbap.replace(is_mbap) == Some(!is_mbap) {
            let old = VirtualLink { is_set_aside: true, ..std::mem::take(self.link()) };
            self.machine.links.insert("the old connection".into(), old);
            self.arrivals.clear();
        }
        self.listener = self.gateway.configure(&mut self.machine, &config).first().copied();
    }

    pub fn findings(&self) -> Vec<Finding> {
        self.machine.reporter.observer().status_at(self.machine.now).findings
    }

    pub fn describe(&self) -> String {
        let Plant { settings, framing, link, slaves, clients, .. } = &self.plant;
        let findings: String = self.findings().iter().map(|finding| format!("{}: {finding}\n", finding.kind)).collect();
        format!("{settings}{framing:?} {link:?}\nslaves {:?}\n{clients:?}\n{findings}", slaves.keys())
    }

    pub fn run(&mut self, time: Duration) -> Outcomes {
        let end = self.machine.now + time;
        while self.machine.now < end {
            self.deliver();
            for index in 0..self.pollers.len() {
                self.poll(index);
            }
            self.gateway.step(&mut self.machine);
            while let Some(effect) = self.machine.effects.pop_front() {
                self.handle(effect);
            }
            if !self.gateway.has_work() {
                let others = self.pollers.iter().map(|poller| poller.due).chain(self.gateway.next_wake());
                let next = others.chain(self.arrivals.keys().next().map(|(at, _)| *at)).fold(end, Instant::min);
                self.machine.now = self.machine.now.max(next);
            }
        }
        std::mem::take(&mut self.outcomes)
    }

    fn link(&mut self) -> &mut VirtualLink {
        self.machine.links.get_mut(device(&self.plant)).unwrap()
    }

    fn schedule(&mut self, at: Instant, bytes: Option<Vec<u8>>) {
        let opening = self.link().openings.len();
        self.sequence += 1;
        self.arrivals.insert((at, self.sequence), Arrival { opening, bytes });
    }

    fn deliver(&mut self) {
        while let Some(entry) = self.arrivals.first_entry().filter(|entry| entry.key().0 <= self.machine.now) {
            let ((at, _), Arrival { opening, bytes }) = entry.remove_entry();
            let is_stream = self.plant.transport == Transport::Tcp;
            self.last_byte = self.last_byte.max(at);
            let link = self.link();
            let Some(owner) = link.owner.filter(|_| !is_stream || opening == link.openings.len()) else { continue };
            match bytes {
                Some(bytes) if !link.is_broken => link.input.push_back(bytes),
                _ => link.is_broken = true,
            }
            self.gateway.wake(Task::Link(owner));
        }
    }

    fn handle(&mut self, effect: Effect) {
        match effect {
            Effect::Sent { frame, device: to } if to == device(&self.plant) => {
                assert!(self.plant.is_ours(), "it sent on a listen_only bus");
                self.hear_request(&frame.raw);
            }
            Effect::Link(_) if self.plant.link.closes_at_once => self.schedule(self.machine.now + MS, None),
            Effect::Replied { to: Socket::Tcp(id), bytes } if !bytes.is_empty() => {
                if let Some(index) = self.pollers.iter().position(|poller| poller.connection == Some(id)) {
                    let reply = decode(self.plant.clients[index].framing, &bytes);
                    self.end_request(index, reply.is_some_and(|(_, _, pdu)| pdu[0] < 0x80));
                }
            }
            Effect::Closed(id) => {
                if let Some(index) = self.pollers.iter().position(|poller| poller.connection == Some(id)) {
                    self.pollers[index].connection = None;
                    self.end_request(index, false);
                }
            }
            _ => {}
        }
    }

    /// The far end gets a request that begins now. Returns when its reply ends, if it has one.
    fn hear_request(&mut self, raw: &[u8]) -> Option<Instant> {
        let (now, habits, framing) = (self.machine.now, self.plant.link, self.plant.framing);
        let (at, silence) = (now + self.plant.wire_time(raw), now.saturating_duration_since(self.last_byte));
        self.last_byte = at;
        if habits.echoes || self.plant.is_listen_only {
            self.schedule(at, Some(raw.to_vec()));
        }
        let is_warm = self.link().openings.last().is_some_and(|opened| now >= *opened + habits.warm_up);
        let request = decode(framing, raw).filter(|_| is_warm && !habits.closes_at_once);
        if (request.is_none() && habits.is_strict) || self.random.f64() < habits.closes_on_request {
            self.schedule(at + MS, None);
            return None;
        }
        if let (None, Some(complaint)) = (&request, habits.complaint) {
            self.schedule(at + 5 * MS, Some(complaint(raw)));
        }
        let (transaction, address, pdu) = request?;
        let slave = self.plant.slaves.get_mut(&address)?;
        let asked = Asked { at, framing, transaction, address, pdu, silence, delay: slave.delay };
        let reply = (slave.behaviour)(&asked, &mut self.random)?;
        let ends = at + reply.after + self.plant.wire_time(&reply.bytes);
        self.schedule(ends, Some(reply.bytes));
        if habits.closes_after_reply {
            self.schedule(ends + MS, None);
        }
        Some(ends)
    }

    fn poll(&mut self, index: usize) {
        let (now, poller, client) = (self.machine.now, &mut self.pollers[index], &self.plant.clients[index]);
        if now < poller.due {
            return;
        }
        if poller.is_waiting {
            if let Some(id) = poller.connection.take() {
                self.machine.connections.get_mut(&id).unwrap().is_reset = true;
                self.gateway.wake(Task::Connection(id));
            }
            return self.end_request(index, false);
        }
        let (unit, pdu) = &client.requests[poller.asked % client.requests.len()];
        (poller.asked, poller.is_waiting, poller.due) = (poller.asked + 1, true, now + client.patience);
        if self.plant.is_listen_only && index == 0 {
            return self.ask_as_master(&self.plant.framing.encode(0, *unit, pdu));
        }
        let bytes = client.framing.encode(poller.asked as u16, *unit, pdu);
        let Some(id) = self.connect(index) else { return self.end_request(index, false) };
        let connection = self.machine.connections.entry(id).or_default();
        connection.input.extend(bytes);
        connection.arrived = Some(now);
        self.gateway.wake(Task::Connection(id));
    }

    fn ask_as_master(&mut self, request: &[u8]) {
        let (now, gives_up) = (self.machine.now, self.machine.now + self.plant.wire_time(request) + MASTER_TIMEOUT);
        let answered = self.hear_request(request);
        // It is as patient as a finding may ask it to be.
        let ends = answered.unwrap_or(gives_up);
        self.end_request(0, answered.is_some());
        self.pollers[0].due += ends - now + 4 * MS;
    }

    fn connect(&mut self, index: usize) -> Option<ConnectionId> {
        if self.pollers[index].connection.is_none() {
            let port = 1024 + (self.pollers[index].asked % 60_000) as u16;
            let (listener, address) = (self.listener?, SocketAddr::from((self.plant.clients[index].host, port)));
            if self.gateway.admits(&mut self.machine, listener, address) {
                self.pollers[index].connection = self.gateway.accept(&mut self.machine, listener, address, None, 999);
            }
        }
        self.pollers[index].connection
    }

    fn end_request(&mut self, index: usize, is_served: bool) {
        let (poller, client) = (&mut self.pollers[index], &self.plant.clients[index]);
        if std::mem::take(&mut poller.is_waiting) {
            *if is_served { &mut self.outcomes.served } else { &mut self.outcomes.failed } += 1;
            let rests = poller.asked.is_multiple_of(client.requests.len());
            poller.due = self.machine.now + if rests { client.rest } else { MS / 2 };
        }
    }
}

fn device(plant: &Plant) -> &'static str {
    if plant.transport == Transport::Port { "/dev/ttyS0" } else { "127.0.0.1:5020" }
}

fn parse(plant: &Plant) -> Config {
    let toml = plant.settings.to_string();
    Config::from_toml(&toml).unwrap_or_else(|error| panic!("{error}\n{toml}"))
}
