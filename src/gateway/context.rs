//! What a listener works with during a turn.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::agenda::Agenda;
use super::bus::ManagedBus;
use super::ids::{BusId, LinkId, ListenerId, Task};
use super::io::Io;
use super::link::LinkIo;
use super::report::{LinkReport, ListenerReport, Report};
use crate::config::Listener;
use crate::engine::{Bus, ClientId, Policy};

/// All of the gateway that is not a listener.
#[derive(Debug, Default)]
pub(super) struct Shared {
    /// With those that a reload has removed, until they have served what they had queued.
    pub buses: BTreeMap<BusId, ManagedBus>,
    pub agenda: Agenda,
    /// The listener of each client.
    pub clients: HashMap<ClientId, ListenerId>,
    last_id: u64,
}

/// One listener's part of a configuration. A listener that a reload has removed keeps its last.
#[derive(Debug)]
pub(super) struct Setup {
    pub id: ListenerId,
    pub config: Listener,
    /// In the configuration's order, by which routes name them.
    pub buses: Arc<[NamedBus]>,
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
}

impl Shared {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// The bus then gets a turn. `None` if it has ended.
    pub fn wake_bus(&mut self, id: BusId) -> Option<&mut Bus> {
        let bus = self.buses.get_mut(&id)?;
        self.agenda.wake(Task::Link(LinkId::Bus(id)));
        Some(&mut bus.engine)
    }
}

impl Setup {
    pub fn policy(&self) -> Policy<'_> {
        let Listener { ref routes, deadline, answer_within, pipelining, weight, .. } = self.config;
        Policy { routes, deadline, answer_within, pipelining, weight }
    }
}

impl Context<'_> {
    pub fn now(&self) -> Instant {
        self.io.now()
    }

    pub fn tell(&mut self, report: ListenerReport<'_>) {
        self.io.report(self.io.now(), Report::Listener(self.setup.id, &self.setup.config, report));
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
