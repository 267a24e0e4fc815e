//! What the daemon does around the gateway: it steps it, accepts connections for it, and gives it configurations.

use std::collections::BTreeMap;

use modgate::config::{Config, ListenOn};
use modgate::gateway::{Gateway, ListenerId};
use modgate::observe::{Observer, Reporter};

use super::links::Place;
use super::machine::{Effect, Machine, Stream, address_of};
use crate::plan::Nanos;

pub struct Process {
    gateway: Gateway,
    /// By entrance, those that take new connections.
    listeners: BTreeMap<usize, ListenerId>,
    /// The connections that the kernel has made and the gateway has not yet accepted, with their entrances.
    backlog: BTreeMap<usize, usize>,
}

impl Process {
    pub fn start(machine: &mut Machine, toml: &str) -> Self {
        machine.reporter = Some(Reporter::new(Observer::new(&parse(toml))));
        let mut process = Self { gateway: Gateway::default(), listeners: BTreeMap::new(), backlog: BTreeMap::new() };
        process.reload(machine, toml);
        process
    }

    pub fn reload(&mut self, machine: &mut Machine, toml: &str) {
        let config = parse(toml);
        let ids = self.gateway.configure(machine, &config);
        self.listeners.clear();
        for (id, listener) in ids.into_iter().zip(&config.listeners) {
            if let ListenOn::Tcp { bind, .. } | ListenOn::Udp { bind } = listener.endpoint
                && let Place::Entrance(entrance) = Place::of_number(bind.port())
            {
                self.listeners.insert(entrance, id);
                machine.listeners.insert(id, entrance);
            }
        }
    }

    pub fn stop(&mut self, machine: &mut Machine) {
        self.listeners.clear();
        self.gateway.stop(machine);
    }

    pub fn has_stopped(&self) -> bool {
        self.gateway.has_stopped()
    }

    pub fn listens_on(&self, entrance: usize) -> bool {
        self.listeners.contains_key(&entrance)
    }

    pub fn connect(&mut self, machine: &mut Machine, entrance: usize, connection: usize) {
        machine.streams.insert(connection, Stream::default());
        self.backlog.insert(connection, entrance);
    }

    pub fn next_wake(&self, machine: &Machine) -> Option<Nanos> {
        self.gateway.next_wake().map(|wake| machine.nanos(wake))
    }

    /// Takes a step if there is anything to do, and says whether there was.
    pub fn step(&mut self, machine: &mut Machine) -> bool {
        if !machine.is_blind {
            self.accept(machine);
            for task in machine.wakeups.drain(..) {
                self.gateway.wake(task);
            }
        }
        let is_due = self.gateway.has_work() || self.next_wake(machine).is_some_and(|wake| wake <= machine.now);
        if is_due {
            self.gateway.step(machine);
        }
        std::mem::take(&mut machine.is_blind) || is_due
    }

    fn accept(&mut self, machine: &mut Machine) {
        while let Some((connection, entrance)) = self.backlog.pop_first() {
            let listener = self.listeners.get(&entrance);
            match listener.and_then(|id| self.gateway.accept(machine, *id, address_of(connection), None, usize::MAX)) {
                Some(id) => {
                    machine.accepted.insert(id, connection);
                    machine.streams.get_mut(&connection).unwrap().id = Some(id);
                }
                None => {
                    machine.streams.remove(&connection);
                    machine.effects.push_back(Effect::Closed { connection });
                }
            }
        }
    }
}

fn parse(toml: &str) -> Config {
    Config::from_toml(toml).unwrap_or_else(|error| panic!("{error}\n{toml}"))
}
