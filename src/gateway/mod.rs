//! The whole gateway as one state machine: every listener, connection and bus. No I/O and no clock, but through [`Io`].
//!
//! The owner calls [`Gateway::step`] after any other call that changes the gateway, again while
//! [`Gateway::has_work`], and at [`Gateway::next_wake`].

mod agenda;
mod bus;
mod connection;
mod context;
mod ids;
mod io;
mod link;
mod listener;
mod receive_buffer;
pub mod reload;
mod report;
mod serial;
mod session;
mod tcp;
mod udp;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::agenda::Turn;
use self::bus::ManagedBus;
use self::context::{NamedBus, Setup, Shared};
pub use self::ids::{BusId, ConnectionId, LinkId, ListenerId, Task};
pub use self::io::{Datagram, Io, StreamInput, StreamOutput, UdpPeer};
use self::listener::ManagedListener;
pub use self::report::{BusReport, LinkReport, ListenerReport, Report};
use crate::config::Config;
use crate::engine::{Bus, CloseReason, Finished, Session};

/// How many turns of clients come between two turns of a bus.
const CLIENT_TURNS: usize = 16;
/// How long clients have to take their last replies when the gateway stops.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Gateway {
    shared: Shared,
    /// With those that a reload has removed, until they have answered what was open.
    listeners: BTreeMap<ListenerId, ManagedListener>,
    /// Those of the configuration in force, in its order.
    current_buses: Vec<BusId>,
    current_listeners: Vec<ListenerId>,
    /// On their way from a bus to their clients, within one step.
    finished: VecDeque<Finished>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Running,
    StoppingBuses,
    DrainingClients {
        until: Instant,
    },
    Stopped,
}

impl Gateway {
    /// Puts a configuration in force. Returns the id of each of its listeners, for which the owner has the socket.
    pub fn configure(&mut self, io: &mut dyn Io, config: &Config) -> Vec<ListenerId> {
        debug_assert_eq!(self.phase, Phase::Running);
        io.report(io.now(), Report::Configured(config));
        let buses = self.configure_buses(io, config);
        let mut old = std::mem::take(&mut self.current_listeners);
        for listener in &config.listeners {
            let kept = old.iter().position(|id| reload::keeps_clients(self.listeners[id].config(), listener));
            let id = kept.map_or_else(|| ListenerId(self.shared.new_id()), |index| old.swap_remove(index));
            let setup = Setup { id, config: listener.clone(), buses: buses.clone() };
            if let Some(kept) = self.listeners.get_mut(&id) {
                kept.configure(io, &mut self.shared, setup);
            } else {
                self.listeners.insert(id, ManagedListener::start(io, &mut self.shared, setup));
            }
            self.current_listeners.push(id);
        }
        for id in old {
            self.retire_listener(io, id);
        }
        self.current_listeners.clone()
    }

    /// It answers its open requests and then ends, as if a reload had removed it.
    pub fn retire_listener(&mut self, io: &mut dyn Io, id: ListenerId) {
        self.current_listeners.retain(|current| *current != id);
        self.with_listener(id, |listener, shared| listener.close(io, shared, CloseReason::Reload));
    }

    /// Lets the attempts on the wire end and their replies go out, and refuses the rest with 06.
    pub fn stop(&mut self, io: &mut dyn Io) {
        self.phase = Phase::StoppingBuses;
        for (id, bus) in &mut self.shared.buses {
            bus.stop(io.now());
            self.shared.agenda.wake(Task::Link(LinkId::Bus(*id)));
        }
    }

    /// Whether `allow` has this client. It is asked before any TLS handshake.
    pub fn admits(&mut self, io: &mut dyn Io, id: ListenerId, address: SocketAddr) -> bool {
        self.with_listener(id, |listener, shared| listener.admits(io, shared, address)).unwrap_or(false)
    }

    /// Takes a new connection, if need be at the cost of another. `most_in_all` is how many the process has
    /// descriptors for. With `None`, the owner closes it.
    pub fn accept(
        &mut self,
        io: &mut dyn Io,
        id: ListenerId,
        address: SocketAddr,
        role: Option<String>,
        most_in_all: usize,
    ) -> Option<ConnectionId> {
        let is_short = self.listeners.values().map(ManagedListener::connection_count).sum::<usize>() >= most_in_all;
        self.with_listener(id, |listener, shared| listener.accept(io, shared, address, role, is_short))?
    }

    /// Closes an idle connection of this listener, since the process has run out of descriptors.
    pub fn shed(&mut self, io: &mut dyn Io, id: ListenerId) {
        self.with_listener(id, |listener, shared| listener.shed(io, shared));
    }

    /// Something that this task waits for may have happened.
    pub fn wake(&mut self, task: Task) {
        self.shared.agenda.wake(task);
    }

    /// Does a bounded amount of work: the clients' requests, then the buses, then the clients' replies.
    pub fn step(&mut self, io: &mut dyn Io) {
        self.shared.agenda.wake_due(io.now());
        self.serve_clients(io);
        for _ in 0..self.shared.agenda.links_waiting() {
            if let Some(task) = self.shared.agenda.next_link() {
                self.turn(io, task);
            }
        }
        self.serve_clients(io);
        self.go_on_stopping(io);
    }

    pub fn has_work(&self) -> bool {
        self.shared.agenda.has_work()
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let drained = if let Phase::DrainingClients { until } = self.phase { Some(until) } else { None };
        self.shared.agenda.next_timer().into_iter().chain(drained).min()
    }

    /// Whether a link has yet to be tried for the first time, which takes about a second at most.
    pub fn has_untried_links(&self) -> bool {
        self.shared.buses.values().any(ManagedBus::is_untried)
            || self.listeners.values().any(ManagedListener::is_untried)
    }

    pub fn has_listener(&self, id: ListenerId) -> bool {
        self.listeners.contains_key(&id)
    }

    pub fn has_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    /// The buses of the configuration in force, in its order.
    pub fn buses(&self) -> impl Iterator<Item = (BusId, &Bus)> {
        self.current_buses.iter().filter_map(|id| Some((*id, &self.shared.buses.get(id)?.engine)))
    }

    /// For scenarios that act on one bus directly. It then gets a turn.
    pub fn bus_mut(&mut self, id: BusId) -> Option<&mut Bus> {
        self.shared.wake_bus(id)
    }

    pub fn session(&self, connection: ConnectionId) -> Option<&Session> {
        self.listeners.get(&connection.listener)?.session(connection.client)
    }

    fn configure_buses(&mut self, io: &mut dyn Io, config: &Config) -> Arc<[NamedBus]> {
        let old = std::mem::take(&mut self.current_buses);
        let old_configs: Vec<_> = old.iter().map(|id| self.shared.buses[id].config()).collect();
        let continued = reload::continued_buses(&old_configs, &config.buses);
        let mut gone: Vec<Option<BusId>> = old.into_iter().map(Some).collect();
        for (bus, continued) in config.buses.iter().zip(continued) {
            let id = continued.and_then(|index| gone[index].take()).unwrap_or_else(|| BusId(self.shared.new_id()));
            if let Some(kept) = self.shared.buses.get_mut(&id) {
                kept.configure(io, bus);
            } else {
                self.shared.buses.insert(id, ManagedBus::new(io, id, bus));
            }
            self.shared.wake_bus(id);
            self.current_buses.push(id);
        }
        for id in gone.into_iter().flatten() {
            if let Some(bus) = self.shared.buses.get_mut(&id) {
                bus.retire();
            }
            self.shared.wake_bus(id);
        }
        let named = self.current_buses.iter().zip(&config.buses);
        named.map(|(id, bus)| NamedBus { id: *id, name: bus.name.clone() }).collect()
    }

    fn serve_clients(&mut self, io: &mut dyn Io) {
        for _ in 0..CLIENT_TURNS {
            let Some(task) = self.shared.agenda.next_client() else { return };
            self.turn(io, task);
        }
    }

    /// A task that has ended may still be woken. Its turn then ends it again.
    fn turn(&mut self, io: &mut dyn Io, task: Task) {
        let turn = match task {
            Task::Link(LinkId::Bus(id)) => self.turn_of_bus(io, id),
            Task::Link(LinkId::Listener(id))
            | Task::UdpListener(id)
            | Task::Connection(ConnectionId { listener: id, .. }) => {
                self.with_listener(id, |listener, shared| listener.turn(io, shared, task))
            }
        };
        self.shared.agenda.end_turn(task, turn.unwrap_or(Turn::Ended));
    }

    fn turn_of_bus(&mut self, io: &mut dyn Io, id: BusId) -> Option<Turn> {
        let turn = self.shared.buses.get_mut(&id)?.turn(io, &mut self.finished);
        if turn == Turn::Ended {
            self.shared.buses.remove(&id);
        }
        while let Some(finished) = self.finished.pop_front() {
            if let Some(&id) = self.shared.clients.get(&finished.request.client.id) {
                self.with_listener(id, |listener, shared| listener.handle_finished(io, shared, finished));
            }
        }
        Some(turn)
    }

    fn go_on_stopping(&mut self, io: &mut dyn Io) {
        if self.phase == Phase::StoppingBuses && self.shared.buses.is_empty() {
            self.phase = Phase::DrainingClients { until: io.now() + DRAIN_TIMEOUT };
            for id in self.listeners.keys().copied().collect::<Vec<_>>() {
                self.with_listener(id, |listener, shared| listener.close(io, shared, CloseReason::Shutdown));
            }
        }
        if let Phase::DrainingClients { until } = self.phase
            && (self.listeners.is_empty() || io.now() >= until)
        {
            self.phase = Phase::Stopped;
        }
    }

    /// `None` if the listener has ended. One that ends now is removed.
    fn with_listener<T>(
        &mut self,
        id: ListenerId,
        action: impl FnOnce(&mut ManagedListener, &mut Shared) -> T,
    ) -> Option<T> {
        let listener = self.listeners.get_mut(&id)?;
        let result = action(listener, &mut self.shared);
        if listener.has_ended() {
            self.listeners.remove(&id);
        }
        Some(result)
    }
}
