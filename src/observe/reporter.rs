//! Takes each of the gateway's reports to the observer of its bus or listener, and to the log.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use tracing::{Level, Span, info};

use super::bus::DevicePast;
use super::history::LinkHistory;
use super::log::{self, bus_span, listener_span};
use super::state::{BlockTable, Refusal};
use super::{BusObserver, ListenerObserver, Observer};
use crate::config::{ListenOn, Listener};
use crate::engine::{ClientId, CloseReason, Event, Finished, LinkKind, Outcome, RefusalReason, RequestId};
use crate::gateway::{BusId, BusReport, LinkId, LinkReport, ListenerId, ListenerReport, Report};
use crate::link::OtherUsers;
use crate::protocol::Hex;

pub struct Reporter {
    observer: Observer,
    buses: BTreeMap<BusId, NamedBus>,
    listeners: BTreeMap<ListenerId, ListenerObserver>,
    links: LinkHistory,
    /// The requests whose reply a serial listener has yet to send or drop, which it does by their deadline.
    undelivered: BTreeMap<(ClientId, RequestId), (BusObserver, Finished)>,
}

struct NamedBus {
    name: String,
    observer: BusObserver,
    /// The name may be another bus's by now, so only its requests still count.
    is_retired: bool,
    /// Its blocks and its past at the last reload, to go with it to another name.
    blocks: BlockTable,
    past: Option<Box<DevicePast>>,
}

impl Reporter {
    pub fn new(observer: Observer) -> Self {
        let links = LinkHistory::new(observer.changes());
        Self { observer, buses: BTreeMap::new(), listeners: BTreeMap::new(), links, undelivered: BTreeMap::new() }
    }

    pub fn observer(&self) -> &Observer {
        &self.observer
    }

    pub fn bus(&self, id: BusId) -> Option<&BusObserver> {
        self.buses.get(&id).map(|bus| &bus.observer)
    }

    pub fn record(&mut self, now: Instant, report: Report<'_>) {
        match report {
            Report::Configured(config) => {
                for bus in self.buses.values_mut().filter(|bus| !bus.is_retired) {
                    bus.blocks = bus.observer.read(|state| state.blocks.clone());
                    bus.past = Some(Box::new(bus.observer.past()));
                }
                self.observer.configure(config);
            }
            Report::Bus(id, report) => self.record_bus(now, id, report),
            Report::Listener(id, config, report) => self.record_listener(now, id, config, report),
        }
    }

    /// Who else has this link's port open.
    pub fn other_users(&self, now: Instant, link: LinkId, users: OtherUsers) {
        match link {
            LinkId::Bus(id) => {
                if let Some(bus) = self.buses.get(&id).filter(|bus| !bus.is_retired) {
                    bus.observer.other_users(now, users);
                }
            }
            LinkId::Listener(id) => {
                if let Some(listener) = self.listeners.get(&id) {
                    listener.other_users(now, users);
                }
            }
        }
    }

    fn record_bus(&mut self, now: Instant, id: BusId, report: BusReport<'_>) {
        if let BusReport::Named(name) = report {
            let observer = self.observer.bus(name);
            let (blocks, past) = self.buses.remove(&id).map(|old| (old.blocks, old.past)).unwrap_or_default();
            observer.set_blocks(blocks);
            if let Some(past) = past {
                observer.set_past(*past);
            }
            let blocks = BlockTable::default();
            self.buses.insert(id, NamedBus { name: name.into(), observer, is_retired: false, blocks, past: None });
        }
        let Some(NamedBus { name, observer, is_retired, .. }) = self.buses.get_mut(&id) else { return };
        match &report {
            BusReport::Link(report) if !*is_retired => {
                self.links.record(now, LinkId::Bus(id), name, report);
                observer.link_report(now, report);
            }
            BusReport::Ended => self.links.forget(LinkId::Bus(id)),
            _ => {}
        }
        match report {
            BusReport::Named(_) => {}
            BusReport::Retired => *is_retired = true,
            BusReport::Event(Event::Health { .. } | Event::Merging { .. })
            | BusReport::QueueDepth(_)
            | BusReport::Link(_)
                if *is_retired => {}
            BusReport::Event(event) => {
                observer.record(now, event);
                if let Event::Finished(finished @ Finished { request, .. }) = event
                    && finished.awaits_delivery()
                {
                    self.undelivered.insert((request.client.id, request.id), (observer.clone(), finished.clone()));
                }
            }
            BusReport::GaveUp(give_up) => observer.gave_up(now, give_up),
            BusReport::Misread(address) => observer.misread(now, address),
            BusReport::QueueDepth(depth) => observer.queue_depth(depth),
            BusReport::Link(LinkReport::Up(description)) => observer.link_up(description),
            BusReport::Link(LinkReport::Down(reason)) => observer.link_down(reason),
            BusReport::Link(LinkReport::OpenedAgain) => observer.reconnected(),
            BusReport::Link(LinkReport::LineRefused(line, reason)) => observer.line_refused(now, line, reason),
            BusReport::Link(report) => log_link(&bus_span(name), &report),
            BusReport::Ended => _ = self.buses.remove(&id),
        }
    }

    fn record_listener(&mut self, now: Instant, id: ListenerId, config: &Listener, report: ListenerReport<'_>) {
        let name = &config.name;
        if let ListenerReport::Named = report {
            self.listeners.insert(id, self.observer.listener(name));
        }
        let Some(observer) = self.listeners.get(&id) else { return };
        match &report {
            ListenerReport::Link(report) => self.links.record(now, LinkId::Listener(id), name, report),
            ListenerReport::Ended => self.links.forget(LinkId::Listener(id)),
            _ => {}
        }
        match report {
            ListenerReport::Named => {}
            ListenerReport::Connected(client) => observer.opened(client),
            ListenerReport::Disconnected(client, reason) => {
                observer.closed(client, reason);
                // A UDP source loses nothing by being forgotten.
                let is_evicted = reason == CloseReason::Evicted && matches!(config.endpoint, ListenOn::Tcp { .. });
                if let Some(address) = client.address.filter(|_| is_evicted) {
                    observer.turned_away(now, address.ip(), Refusal::Evicted);
                }
            }
            ListenerReport::NotAllowed(host) => {
                log_not_allowed(config, host);
                observer.refused(RefusalReason::NotAllowed);
                observer.turned_away(now, host, Refusal::NotAllowed);
            }
            ListenerReport::Full(host) => {
                log_full(config, host);
                observer.refused(RefusalReason::Full);
                observer.turned_away(now, host, Refusal::Full);
            }
            ListenerReport::NotARequest(host, raw) => log_not_a_request(config, host, raw),
            ListenerReport::Unreadable(host, what) => observer.unreadable(now, host, what),
            ListenerReport::Heard(frame) => observer.heard(now, frame),
            ListenerReport::Delivery { request, was_sent } => {
                if let Some((bus, finished)) = self.undelivered.remove(&(request.client.id, request.id)) {
                    let outcome = if was_sent { finished.outcome } else { Outcome::Abandoned };
                    bus.settled(now, &Finished { outcome, ..finished });
                }
            }
            ListenerReport::Overrun(host) => {
                observer.turned_away(now, host, Refusal::Overrun);
                let message = format_args!("dropped a request of {host}, which has too many open");
                log::repeated_in(|| listener_span(name), Level::WARN, (name, host), message);
            }
            ListenerReport::Refused { bus, finished } => observer.finished(now, bus, finished),
            ListenerReport::Repeated => observer.repeated(),
            ListenerReport::CannotReceive(error) => {
                log::repeated_in(|| listener_span(name), Level::WARN, name, format_args!("cannot receive: {error}"));
            }
            ListenerReport::Link(LinkReport::Up(_)) => observer.link(true),
            ListenerReport::Link(LinkReport::Down(reason)) => observer.link_down(now, reason),
            ListenerReport::Link(report) => log_link(&listener_span(name), &report),
            ListenerReport::Ended => _ = self.listeners.remove(&id),
        }
    }
}

fn log_link(owner: &Span, report: &LinkReport<'_>) {
    let _entered = owner.enter();
    match *report {
        LinkReport::Up(_) | LinkReport::Down(_) | LinkReport::OpenedAgain | LinkReport::LineRefused(..) => {}
        LinkReport::Warning(warning) => log::repeated(Level::WARN, (), format_args!("{warning}")),
        LinkReport::Opened { name, is_backing_off: false } => info!("opened {name}"),
        LinkReport::Opened { name, .. } => log::repeated(Level::INFO, (), format_args!("opened {name}")),
        LinkReport::Reopening(why) => {
            log::repeated(Level::INFO, (), format_args!("{why}; opening it again"));
        }
        LinkReport::Closed(why) => {
            log::repeated(Level::INFO, (), format_args!("{why}; the next request opens it again"));
        }
        LinkReport::Retrying(reason, kind) => {
            let plan = match kind {
                LinkKind::Connection | LinkKind::Datagram => "Retrying, at intervals of up to 5 s",
                LinkKind::Port => "Retrying twice a second",
            };
            log::repeated(Level::ERROR, reason, format_args!("{reason}. {plan}."));
        }
    }
}

fn log_not_allowed(Listener { name, allow, .. }: &Listener, host: IpAddr) {
    let networks: String = allow.0.iter().map(|network| format!("\"{network}\", ")).collect();
    let message = format_args!(
        "refused {host}, which is not in `allow`. To admit it, set allow = [{networks}\"{host}\"] \
         in [listener.{name}]"
    );
    log::repeated_in(|| listener_span(name), Level::WARN, (name, host), message);
}

fn log_full(Listener { name, max_connections, .. }: &Listener, host: IpAddr) {
    let message = format_args!(
        "refused {host}: it is full, and no other client has a connection to spare. Raise \
         `max_connections` ({max_connections}), and the limit on open files if that is lower"
    );
    log::repeated_in(|| listener_span(name), Level::WARN, (name, host), message);
}

fn log_not_a_request(Listener { name, framing, .. }: &Listener, host: IpAddr, raw: &[u8]) {
    let (framing, start) = (framing.keyword(), Hex(&raw[..raw.len().min(12)]));
    let message = format_args!(
        "{host} sent bytes that are no request with framing = \"{framing}\" ({start}). Check \
         that the client has the same framing, and uses TLS only if the listener does"
    );
    log::repeated_in(|| listener_span(name), Level::WARN, (name, host), message);
}
