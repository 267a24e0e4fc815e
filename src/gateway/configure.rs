//! Puts a configuration in force, with what [`reload`] says is kept.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::bus::ManagedBus;
use super::context::{NamedBus, Setup};
use super::listener::ManagedListener;
use super::reload::{self, Resolved};
use super::{BusId, Gateway, Io, ListenerId, Phase, Report};
use crate::config::{Bus, Config, Endpoint, ListenOn, Listener};
use crate::engine::{CloseReason, Request};

impl Gateway {
    /// Returns the id of each of the configuration's listeners, for which the owner has the socket.
    pub fn configure(&mut self, io: &mut dyn Io, config: &Config) -> Vec<ListenerId> {
        debug_assert_eq!(self.phase, Phase::Running);
        io.report(io.now(), Report::Configured(config));
        let buses = self.configure_buses(io, &config.buses);
        self.configure_listeners(io, &config.listeners, &buses);
        self.refuse_rerouted(io);
        self.current_listeners.clone()
    }

    /// It answers its open requests and then ends, as if a reload had removed it.
    pub fn retire_listener(&mut self, io: &mut dyn Io, id: ListenerId) {
        self.current_listeners.retain(|current| *current != id);
        self.with_listener(id, |listener, shared| listener.close(io, shared, CloseReason::Reload));
    }

    fn configure_buses(&mut self, io: &mut dyn Io, configs: &[Bus]) -> Arc<[NamedBus]> {
        // A bus that an earlier reload removed still has its port, and may be continued too.
        let old_ids: Vec<BusId> = self.shared.buses.keys().copied().collect();
        let old = self.shared.buses.values();
        let old: Vec<_> = old.map(|bus| resolve(io, bus.config(), bus_path(bus.config()), bus.open_device())).collect();
        let new: Vec<_> = configs.iter().map(|config| resolve(io, config, bus_path(config), None)).collect();
        let continued = reload::continued_buses(&old, &new);
        self.current_buses.clear();
        for (config, continued) in configs.iter().zip(continued) {
            let id = continued.map_or_else(|| BusId(self.shared.new_id()), |index| old_ids[index]);
            let bus = self.shared.buses.entry(id).or_insert_with(|| ManagedBus::new(io, id, config));
            bus.configure(io, config);
            self.current_buses.push(id);
        }
        let current: BTreeSet<BusId> = self.current_buses.iter().copied().collect();
        for (_, gone) in self.shared.buses.iter_mut().filter(|(id, _)| !current.contains(id)) {
            gone.retire(io);
        }
        let named = self.current_buses.iter().zip(configs);
        named.map(|(id, bus)| NamedBus { id: *id, name: bus.name.clone() }).collect()
    }

    fn configure_listeners(&mut self, io: &mut dyn Io, configs: &[Listener], buses: &Arc<[NamedBus]>) {
        // A serial listener that an earlier reload removed may still have its port, and is then continued too.
        let mut old_ids: BTreeSet<ListenerId> = self.current_listeners.drain(..).collect();
        old_ids.extend(self.listeners.iter().filter(|(_, listener)| listener.is_serial()).map(|(id, _)| id));
        let old_ids = Vec::from_iter(old_ids);
        let old = old_ids.iter().map(|id| &self.listeners[id]);
        let old: Vec<_> =
            old.map(|old| resolve(io, old.config(), listener_path(old.config()), old.open_device())).collect();
        let new: Vec<_> = configs.iter().map(|config| resolve(io, config, listener_path(config), None)).collect();
        let continued = reload::continued_listeners(&old, &new);
        let mut gone: BTreeSet<ListenerId> = old_ids.iter().copied().collect();
        for (config, continued) in configs.iter().zip(continued) {
            let id = continued.map_or_else(|| ListenerId(self.shared.new_id()), |index| old_ids[index]);
            let setup = Setup::new(id, config.clone(), buses.clone());
            let listener = match self.listeners.remove(&id) {
                Some(mut kept) => {
                    kept.configure(io, &mut self.shared, setup);
                    kept
                }
                None => ManagedListener::start(io, &mut self.shared, setup),
            };
            self.listeners.insert(id, listener);
            self.current_listeners.push(id);
            gone.remove(&id);
        }
        for id in gone {
            self.with_listener(id, |listener, shared| listener.close(io, shared, CloseReason::Reload));
        }
    }

    /// Gives 0A to each queued request whose unit now leads elsewhere. A bus that is gone serves those whose unit
    /// leads nowhere. A read that its listener would no longer send there is not refreshed.
    fn refuse_rerouted(&mut self, io: &mut dyn Io) {
        let shared = &mut self.shared;
        for (id, bus) in &mut shared.buses {
            let is_gone = bus.is_ending();
            let is_rerouted = |request: &Request| {
                let listener = shared.clients.get(&request.client.id).and_then(|listener| self.listeners.get(listener));
                listener.is_some_and(|listener| match listener.setup().leads_to(request, *id) {
                    Some(leads_here) => !leads_here,
                    None => !is_gone,
                })
            };
            bus.engine.refuse_queued(io.now(), is_rerouted);
            bus.engine.retain_refreshes(|request| {
                let own = shared.clients.get(&request.client.id).and_then(|listener| self.listeners.get(listener));
                let by_name = || self.listeners.values().find(|it| it.config().name == request.client.listener);
                let current = own.or_else(by_name).filter(|it| self.current_listeners.contains(&it.setup().id));
                current.is_some_and(|listener| listener.setup().allows(request, *id))
            });
            shared.agenda.wake(id.task());
        }
    }
}

fn resolve<'a, T>(io: &mut dyn Io, config: &'a T, path: Option<&Path>, open_device: Option<&Path>) -> Resolved<'a, T> {
    let leads_to = path.and_then(|path| io.resolve(path));
    let is_repointed = open_device.zip(leads_to.as_deref()).is_some_and(|(open, leads_to)| open != leads_to);
    Resolved { config, device: open_device.map(Path::to_owned).or(leads_to), is_repointed }
}

fn bus_path(bus: &Bus) -> Option<&Path> {
    if let Endpoint::Serial(port) = &bus.endpoint { Some(&port.device) } else { None }
}

fn listener_path(listener: &Listener) -> Option<&Path> {
    if let ListenOn::Serial { port, .. } = &listener.endpoint { Some(&port.device) } else { None }
}
