//! The real gateway and its observer on a virtual machine, with numbered clients that speak in frames.
//!
//! Every round also checks that the gateway does not spin, and that no bus sleeps on work.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use modgate::config::{Config, ListenOn};
use modgate::engine::{Bus, Event, LinkState, Session, Transmit};
use modgate::gateway::{BusId, Gateway, ListenerId, Task, UdpPeer};
use modgate::observe::{Observer, Reporter, Status};
use modgate::protocol::{self, Frame};

use crate::machine::{self, Effect, Machine, Socket, VirtualConnection, VirtualLink};
use crate::support::frame::{Framing, hex};
use crate::support::metrics::Metrics;

pub enum Output {
    Transmit { bus: usize, frame: Transmit },
    Link(#[allow(dead_code, reason = "only the simulation follows it")] LinkState),
    Reply { client: u64, frame: Frame },
    Event(Event),
}

pub struct Driver {
    pub config: Config,
    pub outputs: VecDeque<Output>,
    /// The replies of serial listeners.
    pub sent_to_masters: Vec<Transmit>,
    /// The gateway does not run meanwhile.
    pub is_paused: bool,
    /// Those of the first configuration's buses. A bus is known by its index here.
    devices: Vec<String>,
    gateway: Gateway,
    machine: Machine,
    listeners: Vec<ListenerId>,
    clients: BTreeMap<u64, (Socket, Framing)>,
}

impl Driver {
    /// Its links open at once.
    pub fn new(now: Instant, toml: &str) -> Self {
        let config = parse(toml);
        let machine = Machine::new(now, Reporter::new(Observer::new(&config)));
        let (outputs, sent_to_masters, gateway, listeners, clients) = Default::default();
        let devices = config.buses.iter().map(|bus| machine::device(&bus.endpoint)).collect();
        let mut driver =
            Self { config, outputs, sent_to_masters, is_paused: false, devices, gateway, machine, listeners, clients };
        driver.reconfigure(now, toml);
        driver.round(now);
        driver.outputs.clear();
        driver
    }

    pub fn reconfigure(&mut self, now: Instant, toml: &str) {
        self.machine.now = now;
        self.config = parse(toml);
        self.listeners = self.gateway.configure(&mut self.machine, &self.config);
    }

    /// A TCP listener may refuse it, which [`Driver::is_connected`] shows.
    pub fn connect(&mut self, client: u64, listener: &str) {
        let index = self.config.listeners.iter().position(|other| *other.name == *listener).unwrap();
        let (id, config) = (self.listeners[index], &self.config.listeners[index]);
        let address = SocketAddr::from(([127, 0, 0, 1], 1024u16.wrapping_add(client as u16)));
        let socket = if matches!(config.endpoint, ListenOn::Udp { .. }) {
            Socket::Udp(id, UdpPeer { remote: address, local: None })
        } else if !self.gateway.admits(&mut self.machine, id, address) {
            return;
        } else {
            let Some(connection) = self.gateway.accept(&mut self.machine, id, address, None, usize::MAX) else {
                return;
            };
            self.machine.connections.insert(connection, VirtualConnection::default());
            Socket::Tcp(connection)
        };
        self.clients.insert(client, (socket, framing(config.framing)));
    }

    pub fn is_connected(&self, client: u64) -> bool {
        self.clients.contains_key(&client)
    }

    pub fn session(&self, client: u64) -> Option<&Session> {
        let (Socket::Tcp(connection), _) = self.clients.get(&client)? else { return None };
        self.gateway.session(*connection)
    }

    pub fn request(&mut self, client: u64, frame: &Frame) {
        let bytes = self.clients[&client].1.encode(frame.transaction, frame.address, &frame.pdu);
        self.send_bytes(client, bytes);
    }

    pub fn send_bytes(&mut self, client: u64, bytes: Vec<u8>) {
        self.send_unsignalled(client, bytes);
        self.gateway.wake(match self.clients[&client].0 {
            Socket::Tcp(id) => Task::Connection(id),
            Socket::Udp(listener, _) => Task::UdpListener(listener),
        });
    }

    /// The bytes are in the socket, and the gateway finds them only if it looks.
    pub fn send_unsignalled(&mut self, client: u64, bytes: Vec<u8>) {
        let now = self.machine.now;
        match self.clients[&client].0 {
            Socket::Tcp(id) => {
                let connection = self.machine.connections.get_mut(&id).unwrap();
                connection.input.extend(bytes);
                connection.arrived = Some(now);
            }
            Socket::Udp(listener, peer) => {
                self.machine.datagrams.entry(listener).or_default().push_back((peer, now, bytes))
            }
        }
    }

    /// Whether the socket that this client sends to holds anything.
    pub fn has_unread(&self, client: u64) -> bool {
        match self.clients[&client].0 {
            Socket::Tcp(id) => !self.machine.connections[&id].input.is_empty(),
            Socket::Udp(listener, _) => self.machine.datagrams.get(&listener).is_some_and(|queue| !queue.is_empty()),
        }
    }

    /// The gateway looks at it in the next round.
    pub fn connection(&mut self, client: u64) -> &mut VirtualConnection {
        let (Socket::Tcp(id), _) = self.clients[&client] else { panic!("client {client} has no connection") };
        self.gateway.wake(Task::Connection(id));
        self.machine.connections.get_mut(&id).unwrap()
    }

    /// The gateway looks at it in the next round.
    pub fn link(&mut self, bus: usize) -> &mut VirtualLink {
        self.port(&self.devices[bus].clone())
    }

    /// Like [`Driver::link`], for any device that has been opened.
    pub fn port(&mut self, device: &str) -> &mut VirtualLink {
        let link = self.machine.links.get_mut(device).unwrap();
        if let Some(owner) = link.owner {
            self.gateway.wake(Task::Link(owner));
        }
        link
    }

    /// By its index in the configuration. It is stepped in the next round.
    pub fn bus(&mut self, bus: usize) -> &mut Bus {
        self.gateway.bus_mut(self.bus_id(bus)).unwrap()
    }

    /// Does all that is due. A link takes each frame at once.
    pub fn round(&mut self, now: Instant) {
        self.machine.now = now.max(self.machine.now);
        if self.is_paused {
            return;
        }
        for steps in 0.. {
            assert!(steps < 1000, "the gateway spins: {:#?}", self.gateway);
            self.gateway.step(&mut self.machine);
            // What one step does happens at one time. A bus's next frame is handed over just before the reply that
            // freed the bus, and is told after it.
            let mut effects = Vec::from(std::mem::take(&mut self.machine.effects));
            effects.sort_by_key(|effect| matches!(effect, Effect::Sent { .. }));
            for effect in effects {
                self.take(effect);
            }
            // While work takes time, the lines get their turn after each step.
            let takes_time = !self.machine.cost.is_zero();
            if takes_time || self.next_wake().is_none_or(|wake| wake > self.machine.now) {
                break;
            }
        }
        for (_, bus) in self.gateway.buses().filter(|_| !self.gateway.has_work()) {
            let is_idle = bus.queue_depth() == 0 && !bus.is_mid_transaction();
            let wakes = self.next_wake().zip(bus.next_wake()).is_some_and(|(first, own)| first <= own);
            assert!(is_idle || wakes, "work is left: {bus:#?}");
        }
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let wake = if self.gateway.has_work() { Some(self.machine.now) } else { self.gateway.next_wake() };
        wake.filter(|_| !self.is_paused)
    }

    #[allow(dead_code, reason = "only the simulation asks")]
    pub fn is_at_rest(&self) -> bool {
        self.gateway.is_at_rest()
    }

    /// With what the gateway's work has taken.
    pub fn now(&self) -> Instant {
        self.machine.now
    }

    /// Each of the gateway's reports takes this long from now on.
    pub fn set_cost(&mut self, cost: Duration) {
        self.machine.cost = cost;
    }

    pub fn time_spent(&self) -> Duration {
        self.machine.time_spent
    }

    pub fn stop(&mut self) {
        self.gateway.stop(&mut self.machine);
    }

    pub fn has_stopped(&self) -> bool {
        self.gateway.has_stopped()
    }

    pub fn metrics(&self, now: Instant) -> Metrics {
        Metrics(self.machine.reporter.observer().metrics(now).collect())
    }

    pub fn status(&self, now: Instant) -> Status {
        self.machine.reporter.observer().status_at(now)
    }

    fn bus_id(&self, bus: usize) -> BusId {
        self.gateway.buses().nth(bus).unwrap().0
    }

    fn take(&mut self, effect: Effect) {
        match effect {
            Effect::Sent { device, frame } => match self.devices.iter().position(|other| *other == device) {
                Some(bus) => self.outputs.push_back(Output::Transmit { bus, frame }),
                None => self.sent_to_masters.push(frame),
            },
            Effect::Replied { to, bytes } => {
                let (&client, &(_, framing)) = self.clients.iter().find(|(_, (socket, _))| *socket == to).unwrap();
                self.outputs.extend(frames(framing, &bytes).into_iter().map(|frame| Output::Reply { client, frame }));
            }
            Effect::Closed(connection) => self.clients.retain(|_, (socket, _)| *socket != Socket::Tcp(connection)),
            Effect::Link(state) => self.outputs.push_back(Output::Link(state)),
            Effect::Event(event) => self.outputs.push_back(Output::Event(event)),
        }
    }
}

pub fn framing(framing: protocol::Framing) -> Framing {
    match framing {
        protocol::Framing::Mbap => Framing::Mbap,
        protocol::Framing::Rtu => Framing::Rtu,
        protocol::Framing::Ascii => Framing::Ascii,
    }
}

/// The frames of one write to a client, which must all be intact.
fn frames(framing: Framing, mut bytes: &[u8]) -> Vec<Frame> {
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let (transaction, body) = match framing {
            Framing::Mbap => (word(0), bytes[6..6 + usize::from(word(4))].to_vec()),
            Framing::Rtu => (0, bytes[..bytes.len() - 2].to_vec()),
            Framing::Ascii => {
                let end = bytes.iter().position(|byte| *byte == b'\r').unwrap();
                (0, hex(str::from_utf8(&bytes[1..end - 2]).unwrap()))
            }
        };
        bytes = bytes.strip_prefix(&framing.encode(transaction, body[0], &body[1..])[..]).expect("a bad frame");
        frames.push(Frame { transaction, address: body[0], pdu: body[1..].to_vec().into() });
    }
    frames
}

fn parse(toml: &str) -> Config {
    Config::from_toml(toml).unwrap_or_else(|error| panic!("{error}\n{toml}"))
}
