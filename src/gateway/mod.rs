//! The whole gateway as one state machine: every listener, connection and bus. No I/O and no clock, but through [`Io`].
//!
//! The owner calls [`Gateway::step`] after any other call that changes the gateway, again while
//! [`Gateway::has_work`], and at [`Gateway::next_wake`].

mod agenda;
mod bus;
mod configure;
mod connection;
mod context;
mod held_reply;
mod ids;
mod io;
mod link;
mod listener;
mod pause;
mod receive_buffer;
mod reload;
mod report;
mod send_buffer;
mod serial;
mod session;
mod sniffer;
mod tcp;
mod udp;
mod unconfirmed;
mod unread;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use self::agenda::{Queue, Turn, Work};
use self::bus::{BusOutcome, ManagedBus};
use self::context::Shared;
pub use self::ids::{BusId, ConnectionId, LinkId, ListenerId, Task};
pub use self::io::{Datagram, Io, StreamInput, StreamOutput, UdpPeer};
use self::listener::ManagedListener;
use self::pause::PauseWatch;
pub use self::reload::SocketKey;
pub use self::report::{BusReport, LineFrame, LinkReport, ListenerReport, Report, Unreadable};
use crate::engine::{Bus, CloseReason, Session};

/// How many turns of clients come between two turns of a bus.
const CLIENT_TURNS: usize = 16;
/// And how many turns of clients that need no wire.
const BACKGROUND_TURNS: usize = 2;
/// The most turns that one task gets after a pause before the buses go on: as many datagrams, or 64 KiB of requests.
const CATCH_UP_TURNS: usize = 256;
/// How long clients have to take their last replies when the gateway stops.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// A serial listener has longer, since its last reply leaves at the pace of its line.
const SERIAL_DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Gateway {
    shared: Shared,
    /// With those that a reload has removed, until they have answered what was open.
    listeners: BTreeMap<ListenerId, ManagedListener>,
    /// Those of the configuration in force, in its order.
    current_buses: Vec<BusId>,
    current_listeners: Vec<ListenerId>,
    /// Of the bus whose turn it is.
    outcome: BusOutcome,
    pauses: PauseWatch,
    /// The tasks that have not been heard since a pause, each with the turns that it has left for that.
    unheard: VecDeque<(Task, usize)>,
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
    /// Lets the attempts on the wire end and their replies go out, and refuses the rest with 06. Each bus then waits
    /// for its missing replies, and for its last byte to leave.
    pub fn stop(&mut self, io: &mut dyn Io) {
        self.phase = Phase::StoppingBuses;
        for (id, bus) in &mut self.shared.buses {
            bus.stop(io.now());
            self.shared.agenda.wake(id.task());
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
        self.check_for_pause(io.now());
        let paused_since = self.pauses.start_for_newcomer(io.now());
        let is_short = self.listeners.values().map(ManagedListener::connection_count).sum::<usize>() >= most_in_all;
        self.with_listener(id, |listener, shared| listener.accept(io, shared, address, role, is_short, paused_since))?
    }

    /// Closes an idle connection of this listener, since the process has run out of descriptors.
    pub fn shed(&mut self, io: &mut dyn Io, id: ListenerId) {
        self.with_listener(id, |listener, shared| listener.shed(io, shared));
    }

    /// Something that this task waits for may have happened.
    pub fn wake(&mut self, task: Task) {
        self.shared.agenda.wake(task);
    }

    /// Does a bounded amount of work: the clients' requests, then the buses, then the clients' replies, and last
    /// what needs no wire. After a pause, the listeners are heard before all that.
    pub fn step(&mut self, io: &mut dyn Io) {
        let now = io.now();
        self.check_for_pause(now);
        self.shared.agenda.wake_due(now);
        self.catch_up(io);
        self.watch_held_back(io);
        self.serve(io, Queue::Clients, CLIENT_TURNS);
        self.serve(io, Queue::Links, self.shared.agenda.len(Queue::Links));
        self.serve(io, Queue::Clients, CLIENT_TURNS);
        self.serve(io, Queue::Background, BACKGROUND_TURNS);
        if let Some(task) = self.shared.agenda.next_held_back(io.now()) {
            self.turn(io, task);
        }
        self.go_on_stopping(io);
        self.pauses.sleep_until(self.next_wake().filter(|_| !self.has_work()));
    }

    pub fn has_work(&self) -> bool {
        self.shared.agenda.has_work() || !self.unheard.is_empty()
    }

    /// From the first step on there always is one, since a tick that comes late is what reveals a pause.
    pub fn next_wake(&self) -> Option<Instant> {
        self.next_timer().into_iter().chain(self.pauses.next_tick()).min()
    }

    /// Whether nothing but the tick is left to happen.
    pub fn is_at_rest(&self) -> bool {
        !self.has_work() && self.next_timer().is_none()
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

    fn next_timer(&self) -> Option<Instant> {
        let drained = if let Phase::DrainingClients { until } = self.phase { Some(until) } else { None };
        self.shared.agenda.next_timer().into_iter().chain(drained).min()
    }

    /// Each client looks at its socket or port before the next turn of a bus.
    fn check_for_pause(&mut self, now: Instant) {
        let Some(start) = self.pauses.check(now) else { return };
        self.unheard.clear();
        for listener in self.listeners.values_mut() {
            let tasks = listener.handle_pause(&mut self.shared, start);
            self.unheard.extend(tasks.into_iter().map(|task| (task, CATCH_UP_TURNS)));
        }
        for bus in self.shared.buses.values_mut() {
            bus.engine.handle_pause(now);
        }
    }

    fn catch_up(&mut self, io: &mut dyn Io) {
        for _ in 0..CATCH_UP_TURNS {
            let Some((task, turns_left)) = self.unheard.pop_front() else { return };
            if self.turn(io, task) == Turn::Again && turns_left > 1 && !self.shared.agenda.is_held_back(task) {
                self.unheard.push_back((task, turns_left - 1));
            }
        }
    }

    /// A connection that is held back gets a turn all the same if its client has given up on open requests.
    fn watch_held_back(&mut self, io: &mut dyn Io) {
        while let Some(id) = self.shared.agenda.next_to_watch() {
            if self.with_listener(id.listener, |listener, shared| listener.has_left(io, shared, id.client))
                == Some(true)
            {
                self.turn(io, Task::Connection(id));
            }
        }
    }

    fn serve(&mut self, io: &mut dyn Io, queue: Queue, turns: usize) {
        for _ in 0..turns {
            if !self.unheard.is_empty() {
                return;
            }
            let Some(task) = self.shared.agenda.next(queue) else { return };
            self.turn(io, task);
        }
    }

    /// A task that has ended may still be woken. Its turn then ends it again.
    fn turn(&mut self, io: &mut dyn Io, task: Task) -> Turn {
        let began = io.now();
        let turn = match task {
            Task::Link(LinkId::Bus(id)) => self.turn_of_bus(io, id),
            _ => task
                .listener()
                .and_then(|id| self.with_listener(id, |listener, shared| listener.turn(io, shared, task))),
        };
        let (turn, now) = (turn.unwrap_or(Turn::Ended), io.now());
        self.shared.agenda.end_turn(task, turn, began, now);
        self.check_for_pause(now);
        turn
    }

    fn turn_of_bus(&mut self, io: &mut dyn Io, id: BusId) -> Option<Turn> {
        let turn = self.shared.buses.get_mut(&id)?.turn(io, &mut self.outcome);
        if turn == Turn::Ended {
            self.shared.buses.remove(&id);
        }
        if self.outcome.was_flooded() {
            self.shared.agenda.note(id.task(), Work::Wasted);
        }
        while let Some(finished) = self.outcome.finished.pop_front() {
            if let Some(&id) = self.shared.clients.get(&finished.request.client.id) {
                self.with_listener(id, |listener, shared| listener.handle_finished(io, shared, finished));
            }
        }
        Some(turn)
    }

    fn go_on_stopping(&mut self, io: &mut dyn Io) {
        if self.phase == Phase::StoppingBuses && self.shared.buses.is_empty() {
            let has_port = self.listeners.values().any(ManagedListener::is_serial);
            let until = io.now() + if has_port { SERIAL_DRAIN_TIMEOUT } else { DRAIN_TIMEOUT };
            self.phase = Phase::DrainingClients { until };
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
