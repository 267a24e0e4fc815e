//! A healthy plant: one bus of any kind, its slaves, and clients that poll them all.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::device::{Asked, LinkHabits, Reply, Slave};
use super::settings::Settings;
use crate::support::frame::Framing;
use crate::support::pdu;

pub const MS: Duration = Duration::from_millis(1);
pub const BUS: &str = "bus.line";
pub const LISTENER: &str = "listener.plant";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Port,
    Tcp,
    Udp,
}

pub struct Plant {
    pub settings: Settings,
    pub transport: Transport,
    /// What the far end speaks, whatever the settings say.
    pub framing: Framing,
    pub baud: u32,
    pub link: LinkHabits,
    pub slaves: BTreeMap<u8, Slave>,
    /// On a `listen_only` bus, the first is the line's master.
    pub clients: Vec<Client>,
    pub is_listen_only: bool,
}

/// It connects to the listener over TCP, makes its requests one after another, rests, and starts again.
#[derive(Clone, Debug)]
pub struct Client {
    pub host: [u8; 4],
    pub framing: Framing,
    /// Each with its unit.
    pub requests: Vec<(u8, Vec<u8>)>,
    pub rest: Duration,
    /// After so long without a reply, it closes its connection and goes on to the next request.
    pub patience: Duration,
}

impl Plant {
    pub fn random(random: &mut Rng) -> Self {
        let framing = random.choice(Framing::ALL).unwrap();
        let transport = match random.u8(..6) {
            0 => Transport::Udp,
            2.. if framing != Framing::Mbap => Transport::Port,
            _ => Transport::Tcp,
        };
        let count = random.choice([1, 1, 2, 3, 4, 4, 8]).unwrap();
        let (first, step) = (random.u8(1..100), random.u8(1..10));
        let mut slave = |index| {
            (first + index * step, Slave { delay: MS * random.u32(3..30), behaviour: Box::new(|it, _| it.answer()) })
        };
        let mut plant = Self {
            settings: Settings::default(),
            transport,
            framing,
            slaves: (0..count).map(&mut slave).collect(),
            baud: random.choice([9600, 19200, 115_200]).unwrap(),
            link: LinkHabits::default(),
            clients: Vec::new(),
            is_listen_only: transport == Transport::Port && random.u8(..4) == 0,
        };
        plant.link.closes_after_reply = transport == Transport::Tcp && random.u8(..5) == 0;
        plant.add_client(random);
        plant.configure(random);
        plant
    }

    fn add_client(&mut self, random: &mut Rng) {
        let mut requests = Vec::new();
        for address in self.slaves.keys() {
            for index in 0..random.u16(1..=if self.slaves.len() > 3 { 1 } else { 3 }) {
                requests.push((*address, pdu::request(random.u8(3..=4), 100 * index + 1, random.u16(1..12))));
            }
            if self.slaves.len() < 8 && random.u8(..4) == 0 {
                requests.push((*address, pdu::write_many(500, 2)));
            }
        }
        let rest = MS * random.u32(400..900);
        self.clients.push(Client {
            host: [10, 0, 0, 1],
            framing: Framing::Mbap,
            requests,
            rest,
            patience: 10_000 * MS,
        });
    }

    fn configure(&mut self, random: &mut Rng) {
        let settings = &mut self.settings;
        settings.set(LISTENER, "bind", "'127.0.0.1:502'");
        match self.transport {
            Transport::Port => settings.set(BUS, "device", "'/dev/ttyS0'"),
            Transport::Tcp | Transport::Udp => settings.set(BUS, "connect", "'127.0.0.1:5020'"),
        }
        if self.transport == Transport::Udp {
            settings.set(BUS, "transport", "'udp'");
        }
        if self.framing != Framing::Mbap {
            settings.set(BUS, "baud", self.baud);
        }
        if self.is_listen_only {
            settings.set(BUS, "listen_only", true);
        } else {
            settings.set(BUS, "retries", random.choice([0, 1, 1, 2]).unwrap());
        }
        self.set_framing(self.framing);
    }

    /// In the settings only.
    pub fn set_framing(&mut self, framing: Framing) {
        self.settings.set(BUS, "framing", framing.setting().trim_start_matches("framing = "));
    }

    pub fn is_serial(&self) -> bool {
        self.framing != Framing::Mbap
    }

    /// Whether modgate is the bus's master.
    pub fn is_ours(&self) -> bool {
        !self.is_listen_only
    }

    pub fn any_slave(&self, random: &mut Rng) -> u8 {
        *random.choice(self.slaves.keys()).unwrap()
    }

    pub fn change(&mut self, address: u8, behaviour: impl FnMut(&Asked, &mut Rng) -> Option<Reply> + 'static) {
        self.slaves.get_mut(&address).unwrap().behaviour = Box::new(behaviour);
    }

    /// Changes any one slave, and gives its address.
    pub fn change_one(
        &mut self,
        random: &mut Rng,
        behaviour: impl FnMut(&Asked, &mut Rng) -> Option<Reply> + 'static,
    ) -> u8 {
        let address = self.any_slave(random);
        self.change(address, behaviour);
        address
    }

    pub fn change_all(&mut self, behaviour: fn(&Asked, &mut Rng) -> Option<Reply>) {
        for slave in self.slaves.values_mut() {
            slave.behaviour = Box::new(behaviour);
        }
    }

    pub fn wire_time(&self, bytes: &[u8]) -> Duration {
        let bits = match self.framing {
            Framing::Mbap => 0,
            Framing::Rtu => 11,
            Framing::Ascii => 10,
        };
        Duration::from_secs(bits * bytes.len() as u64) / self.baud
    }

    /// What no finding may say of a bus of this kind.
    pub fn misplaced_advice(&self) -> Vec<&'static str> {
        match self.transport {
            Transport::Port if self.is_listen_only => vec!["pause =", "retries =", "connect_delay"],
            Transport::Port => vec!["connect_delay", "device server"],
            Transport::Tcp | Transport::Udp => vec!["terminat", "bias"],
        }
    }
}
