//! Wires real sessions, buses and an observer together as the daemon does, with no I/O and no clock.
//!
//! Every round also checks that no bus would spin, and that none sleeps on work.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use modgate::config::{Config, Listener};
use modgate::engine::{Action, Bus, Client, ClientId, Event, LinkState, Policy, Session, Transmit};
use modgate::observe::{BusObserver, Observer};
use modgate::protocol::Frame;

use crate::support::metrics::Metrics;

pub enum Output {
    Transmit { bus: usize, frame: Transmit },
    Reply { client: u64, frame: Frame },
    Event(Event),
}

pub struct Driver {
    pub config: Config,
    pub buses: Vec<Bus>,
    pub outputs: VecDeque<Output>,
    /// By client, each with the place of its listener.
    sessions: BTreeMap<u64, (usize, Session)>,
    observer: Observer,
    bus_observers: Vec<BusObserver>,
}

impl Driver {
    pub fn new(now: Instant, toml: &str) -> Self {
        let config = parse(toml);
        let observer = Observer::new(&config);
        let mut buses: Vec<_> = config.buses.iter().map(|bus| Bus::new(now, bus.settings.clone())).collect();
        buses.iter_mut().for_each(|bus| bus.handle_link(now, LinkState::Up));
        let bus_observers = config.buses.iter().map(|bus| observer.bus(&bus.name)).collect();
        Self { config, buses, outputs: VecDeque::new(), sessions: BTreeMap::new(), observer, bus_observers }
    }

    /// With the same listeners and buses, none of which is in a transaction.
    pub fn reconfigure(&mut self, now: Instant, toml: &str) {
        self.config = parse(toml);
        self.observer.configure(&self.config);
        for (bus, config) in self.buses.iter_mut().zip(&self.config.buses) {
            bus.reconfigure(now, config.settings.clone());
        }
    }

    pub fn connect(&mut self, id: u64, listener: &str, may_lose_replies: bool) {
        let place = self.config.listeners.iter().position(|other| *other.name == *listener).unwrap();
        let Listener { name, framing, .. } = &self.config.listeners[place];
        let client = Client {
            id: ClientId(id),
            listener: name.clone(),
            address: Some(([127, 0, 0, 1], 1024).into()),
            role: None,
        };
        self.sessions.insert(id, (place, Session::new(Arc::new(client), *framing, may_lose_replies)));
    }

    pub fn session(&self, client: u64) -> Option<&Session> {
        self.sessions.get(&client).map(|(_, session)| session)
    }

    pub fn request(&mut self, now: Instant, client: u64, frame: Frame) {
        self.with_session(now, client, |session, policy| session.handle_frame(now, now, frame, policy));
    }

    pub fn depart(&mut self, now: Instant, client: u64) {
        self.with_session(now, client, |session, policy| session.handle_departure(now, policy));
        self.sessions.remove(&client);
        self.buses.iter_mut().for_each(|bus| bus.handle_departure(now, ClientId(client)));
    }

    /// Does all that is due. The link takes each frame at once.
    pub fn round(&mut self, now: Instant) {
        while (0..self.buses.len()).map(|bus| self.turn(now, bus)).sum::<usize>() > 0 {}
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.buses.iter().filter_map(Bus::next_wake).min()
    }

    pub fn metrics(&self, now: Instant) -> Metrics {
        Metrics(self.observer.metrics(now).collect())
    }

    /// Returns how many requests finished, since each may have led to another.
    fn turn(&mut self, now: Instant, place: usize) -> usize {
        let bus = &mut self.buses[place];
        bus.handle_time(now);
        let frame = bus.start_attempt(now).inspect(|_| bus.handle_sent(now));
        let wake = bus.next_wake();
        assert!(wake.is_none_or(|wake| wake > now), "the bus spins: {bus:#?}");
        assert!(wake.is_some() || (bus.queue_depth() == 0 && !bus.is_mid_transaction()), "work is left: {bus:#?}");
        let mut count = 0;
        for event in std::iter::from_fn(|| bus.poll_event()).collect::<Vec<_>>() {
            self.bus_observers[place].record(now, &event);
            if let Event::Finished(finished) = &event {
                let client = finished.request.client.id.0;
                self.with_session(now, client, |session, policy| {
                    session.handle_finished(now, finished.clone(), policy)
                });
                count += 1;
            }
            self.outputs.push_back(Output::Event(event));
        }
        self.outputs.extend(frame.map(|frame| Output::Transmit { bus: place, frame }));
        count
    }

    fn with_session(&mut self, now: Instant, client: u64, input: impl FnOnce(&mut Session, Policy<'_>)) {
        let Some((listener, session)) = self.sessions.get_mut(&client) else { return };
        let Listener { ref name, ref routes, deadline, pipelining, weight, .. } = self.config.listeners[*listener];
        input(session, Policy { routes, deadline, pipelining, weight });
        while let Some(action) = session.poll_action() {
            match action {
                Action::Submit { bus, request } => self.buses[bus].handle_request(now, request),
                Action::Withdraw { id } => {
                    self.buses.iter_mut().for_each(|bus| bus.handle_withdrawal(now, ClientId(client), id));
                }
                Action::Refused { bus, finished } => {
                    let bus = bus.map(|bus| &*self.config.buses[bus].name);
                    self.observer.listener(name).finished(now, bus, &finished);
                    self.outputs.push_back(Output::Event(Event::Finished(finished)));
                }
                Action::Repeated => self.observer.listener(name).repeated(),
                Action::Reply(frame) => self.outputs.push_back(Output::Reply { client, frame }),
            }
        }
    }
}

fn parse(toml: &str) -> Config {
    Config::from_toml(toml).unwrap_or_else(|error| panic!("{error}\n{toml}"))
}
