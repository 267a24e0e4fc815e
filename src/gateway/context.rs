//! What a listener works with during a turn.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::agenda::{Agenda, Work};
use super::bus::ManagedBus;
use super::ids::{BusId, ListenerId, Task};
use super::io::Io;
use super::link::LinkIo;
use super::receive_buffer;
use super::report::{BusReport, LinkReport, ListenerReport, Report};
use crate::config::Listener;
use crate::engine::{Bus, ClientId, Policy, Request};
use crate::protocol::{Address, Frame, Unit};

/// All of the gateway that is not a listener.
#[derive(Debug, Default)]
pub(super) struct Shared {
    /// With those that a reload has removed, until they have served what they had queued.
    pub buses: BTreeMap<BusId, ManagedBus>,
    pub agenda: Agenda,
    /// The listener of each client.
    pub clients: BTreeMap<ClientId, ListenerId>,
    pub read_buffer: ReadBuffer,
    last_id: u64,
}

/// All connections are read through this one, so that no read has to clear a buffer first.
#[derive(Debug)]
pub(super) struct ReadBuffer(pub Box<[u8]>);

impl Default for ReadBuffer {
    fn default() -> Self {
        Self(vec![0; receive_buffer::CAPACITY].into())
    }
}

/// One listener's part of a configuration. A listener that a reload has removed keeps its last.
#[derive(Debug)]
pub(super) struct Setup {
    pub id: ListenerId,
    pub config: Listener,
    /// In the configuration's order, by which routes name them.
    pub buses: Arc<[NamedBus]>,
    /// When a reload last gave each unit id another slave.
    rerouted: BTreeMap<Unit, Instant>,
}

#[derive(Debug)]
pub(super) struct NamedBus {
    pub id: BusId,
    pub name: Arc<str>,
}

pub(super) struct Context<'a> {
    pub io: &'a mut dyn Io,
    pub shared: &'a mut Shared,
    pub setup: &'a Setup,
    /// Whose turn it is, and who is charged for what is refused in it.
    pub task: Option<Task>,
}

impl Shared {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// The bus then gets a turn. `None` if it has ended.
    pub fn wake_bus(&mut self, id: BusId) -> Option<&mut Bus> {
        let bus = self.buses.get_mut(&id)?;
        self.agenda.wake(id.task());
        Some(&mut bus.engine)
    }
}

impl Setup {
    pub fn new(id: ListenerId, config: Listener, buses: Arc<[NamedBus]>) -> Self {
        Self { id, config, buses, rerouted: BTreeMap::new() }
    }

    /// Notes which unit ids led to another slave under `old`.
    pub fn succeed(&mut self, now: Instant, old: &Self) {
        self.rerouted = old.rerouted.clone();
        let routes = &old.config.routes;
        for &id in routes.targets.keys().chain(routes.aliases.keys()) {
            let slave_of = |setup: &Self| setup.slave_of(setup.config.routes.unit(id));
            if slave_of(old).is_some_and(|before| slave_of(self) != Some(before)) {
                self.rerouted.insert(id, now);
            }
        }
    }

    /// Whether a request like this one would still go where it waits, on `bus`. `None` if it would go nowhere.
    pub fn leads_to(&self, request: &Request, bus: BusId) -> Option<bool> {
        let routes = &self.config.routes;
        if routes.is_broadcast(request.unit) {
            return routes.broadcast_buses.iter().any(|index| self.buses[*index].id == bus).then_some(true);
        }
        self.slave_of(request.unit).map(|slave| slave == (bus, request.address))
    }

    /// Whether a request like this one would be allowed, and go to the same slave on `bus`.
    pub fn allows(&self, request: &Request, bus: BusId) -> bool {
        self.slave_of(request.unit) == Some((bus, request.address))
            && self.config.routes.access.allows(&request.client, request.unit, &request.pdu)
    }

    fn slave_of(&self, unit: Unit) -> Option<(BusId, Address)> {
        self.config.routes.targets.get(&unit).map(|target| (self.buses[target.bus].id, target.address))
    }

    pub fn policy(&self) -> Policy<'_> {
        let Listener { ref routes, deadline, answer_within, pipelining, weight, priority, .. } = self.config;
        Policy { routes, rerouted: &self.rerouted, deadline, answer_within, pipelining, weight, priority }
    }
}

impl<'a> Context<'a> {
    pub fn new(io: &'a mut dyn Io, shared: &'a mut Shared, setup: &'a Setup) -> Self {
        Self { io, shared, setup, task: None }
    }

    pub fn now(&self) -> Instant {
        self.io.now()
    }

    pub fn tell(&mut self, report: ListenerReport<'_>) {
        use ListenerReport::{Full, NotARequest, NotAllowed, Overrun, Refused, Repeated};
        let is_waste =
            matches!(report, NotAllowed(_) | Full(_) | NotARequest(..) | Overrun(_) | Refused { .. } | Repeated);
        // A serial listener's master cannot ask faster than its line, and must not wait behind a flood.
        if let Some(task @ (Task::Connection(_) | Task::UdpListener(_))) = self.task.filter(|_| is_waste) {
            self.shared.agenda.note(task, Work::Wasted);
        }
        self.io.report(self.io.now(), Report::Listener(self.setup.id, &self.setup.config, report));
    }

    /// Reports to the bus that this unit is on, if it is on any.
    pub fn tell_bus<'r>(&mut self, unit: Unit, report: impl FnOnce(Address) -> BusReport<'r>) {
        if let Some((bus, address)) = self.setup.slave_of(unit) {
            self.io.report(self.io.now(), Report::Bus(bus, report(address)));
        }
    }

    /// This frame is made of another protocol's bytes, so its slave is not to be blamed for ignoring it.
    pub fn tell_misread(&mut self, frame: &Frame) {
        self.tell_bus(self.setup.config.routes.unit(Unit(frame.address)), BusReport::Misread);
    }

    /// Whether `allow` has this host. If not, that is reported.
    pub fn admits(&mut self, host: IpAddr) -> bool {
        let is_allowed = self.setup.config.allow.contains(host);
        if !is_allowed {
            self.tell(ListenerReport::NotAllowed(host));
        }
        is_allowed
    }
}

impl LinkIo for Context<'_> {
    fn io(&mut self) -> &mut dyn Io {
        self.io
    }

    fn report(&mut self, report: LinkReport<'_>) {
        self.tell(ListenerReport::Link(report));
    }
}
