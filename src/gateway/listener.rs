//! One listener of any kind, from its start to its end.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use super::agenda::{Turn, Work};
use super::context::{Context, Setup, Shared};
use super::ids::{ConnectionId, LinkId, Task};
use super::io::Io;
use super::report::ListenerReport;
use super::serial::{PortSettings, SerialListener};
use super::session::SessionDriver;
use super::tcp::Connections;
use super::udp::UdpSources;
use crate::config::{ListenOn, Listener};
use crate::engine::{ClientId, CloseReason, Finished, Session, Source};

#[derive(Debug)]
pub(super) struct ManagedListener {
    setup: Setup,
    clients: Clients,
    /// It takes no further request, and ends once the open ones have been answered.
    closing: Option<CloseReason>,
    has_ended: bool,
}

#[derive(Debug)]
enum Clients {
    Tcp(Connections),
    Udp(UdpSources),
    Serial(Box<SerialListener>),
}

impl ManagedListener {
    pub fn start(io: &mut dyn Io, shared: &mut Shared, setup: Setup) -> Self {
        let cx = &mut Context::new(io, shared, &setup);
        cx.tell(ListenerReport::Named);
        let clients = match PortSettings::of(cx) {
            Some(settings) => Clients::Serial(Box::new(SerialListener::new(cx, settings))),
            None if matches!(setup.config.endpoint, ListenOn::Udp { .. }) => Clients::Udp(UdpSources::default()),
            None => Clients::Tcp(Connections::default()),
        };
        let mut listener = Self { setup, clients, closing: None, has_ended: false };
        listener.wake(io, shared);
        listener
    }

    pub fn config(&self) -> &Listener {
        &self.setup.config
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn is_untried(&self) -> bool {
        matches!(&self.clients, Clients::Serial(serial) if serial.is_untried())
    }

    pub fn open_device(&self) -> Option<&Path> {
        if let Clients::Serial(serial) = &self.clients { serial.open_device() } else { None }
    }

    pub fn is_serial(&self) -> bool {
        matches!(self.clients, Clients::Serial(_))
    }

    pub fn connection_count(&self) -> usize {
        if let Clients::Tcp(connections) = &self.clients { connections.len() } else { 0 }
    }

    pub fn session(&self, client: ClientId) -> Option<&Session> {
        if let Clients::Tcp(connections) = &self.clients { connections.session(client) } else { None }
    }

    pub fn configure(&mut self, io: &mut dyn Io, shared: &mut Shared, mut setup: Setup) {
        self.closing = None;
        setup.succeed(io.now(), &self.setup);
        let old = std::mem::replace(&mut self.setup, setup);
        if old.config.name != self.setup.config.name {
            let mut sessions: Vec<&mut SessionDriver> = match &mut self.clients {
                Clients::Tcp(_) => Vec::new(),
                Clients::Udp(sources) => sources.sessions().collect(),
                Clients::Serial(serial) => vec![serial.session()],
            };
            for session in &sessions {
                session.leave(&mut Context::new(io, shared, &old));
            }
            let cx = &mut Context::new(io, shared, &self.setup);
            cx.tell(ListenerReport::Named);
            for session in &mut sessions {
                session.rejoin(cx);
            }
            if let Clients::Serial(serial) = &self.clients {
                serial.report_link(cx);
            }
        }
        self.wake(io, shared);
    }

    pub fn close(&mut self, io: &mut dyn Io, shared: &mut Shared, reason: CloseReason) {
        self.closing = Some(reason);
        self.wake(io, shared);
    }

    pub fn admits(&self, io: &mut dyn Io, shared: &mut Shared, address: SocketAddr) -> bool {
        Context::new(io, shared, &self.setup).admits(address.ip())
    }

    pub fn accept(
        &mut self,
        io: &mut dyn Io,
        shared: &mut Shared,
        address: SocketAddr,
        role: Option<String>,
        is_short: bool,
        paused_since: Option<Instant>,
    ) -> Option<ConnectionId> {
        let (Clients::Tcp(connections), None) = (&mut self.clients, self.closing) else { return None };
        connections.accept(&mut Context::new(io, shared, &self.setup), address, role, is_short, paused_since)
    }

    pub fn shed(&mut self, io: &mut dyn Io, shared: &mut Shared) {
        if let Clients::Tcp(connections) = &mut self.clients {
            connections.shed(&mut Context::new(io, shared, &self.setup));
        }
    }

    pub fn has_left(&mut self, io: &mut dyn Io, shared: &mut Shared, client: ClientId) -> bool {
        let Clients::Tcp(connections) = &mut self.clients else { return false };
        connections.has_left(&mut Context::new(io, shared, &self.setup), client)
    }

    /// Returns the tasks that are to be heard before a bus sends. A flood with nothing open waits for its turn.
    pub fn handle_pause(&mut self, shared: &mut Shared, start: Instant) -> Vec<Task> {
        let tasks = match &mut self.clients {
            Clients::Tcp(connections) => connections.handle_pause(start).collect(),
            Clients::Udp(sources) => vec![(Task::UdpListener(self.setup.id), sources.handle_pause(start))],
            Clients::Serial(serial) => {
                serial.handle_pause(start);
                vec![(Task::Link(LinkId::Listener(self.setup.id)), true)]
            }
        };
        let mut urgent = Vec::new();
        for (task, has_open_requests) in tasks {
            if has_open_requests || !shared.agenda.is_held_back(task) {
                urgent.push(task);
            } else {
                shared.agenda.wake(task);
            }
        }
        urgent
    }

    pub fn handle_finished(&mut self, io: &mut dyn Io, shared: &mut Shared, finished: Finished) {
        let work = match finished.source {
            Source::Wire | Source::Shared => Work::Wire,
            Source::Cache => Work::Cached,
            Source::Gateway => Work::Wasted,
        };
        let cx = &mut Context::new(io, shared, &self.setup);
        match &mut self.clients {
            Clients::Tcp(connections) => {
                let id = ConnectionId { listener: self.setup.id, client: finished.request.client.id };
                cx.shared.agenda.note(Task::Connection(id), work);
                connections.handle_finished(cx, finished);
            }
            Clients::Udp(sources) => {
                cx.shared.agenda.note(Task::UdpListener(self.setup.id), work);
                if sources.handle_finished(cx, finished) || self.closing.is_some() {
                    cx.shared.agenda.wake(Task::UdpListener(self.setup.id));
                }
            }
            Clients::Serial(serial) => {
                serial.handle_finished(cx, finished);
                cx.shared.agenda.wake(Task::Link(LinkId::Listener(self.setup.id)));
            }
        }
    }

    /// `task` is this listener, or one of its connections.
    pub fn turn(&mut self, io: &mut dyn Io, shared: &mut Shared, task: Task) -> Turn {
        let cx = &mut Context { task: Some(task), ..Context::new(io, shared, &self.setup) };
        let turn = match (&mut self.clients, task) {
            (Clients::Tcp(connections), Task::Connection(id)) => connections.turn(cx, id.client),
            (Clients::Tcp(_), _) => Turn::Ended,
            (Clients::Udp(sources), _) => sources.turn(cx, self.closing),
            (Clients::Serial(serial), _) => serial.turn(cx, self.closing),
        };
        if turn == Turn::Ended {
            self.end_if_drained(io, shared);
        }
        turn
    }

    /// Has its clients look at the settings, and at whether it is closing.
    fn wake(&mut self, io: &mut dyn Io, shared: &mut Shared) {
        let cx = &mut Context::new(io, shared, &self.setup);
        match &mut self.clients {
            Clients::Tcp(connections) => {
                connections.wake_all(cx, self.closing);
                self.end_if_drained(io, shared);
            }
            Clients::Udp(sources) => {
                sources.sweep(cx, self.closing, false);
                cx.shared.agenda.wake(Task::UdpListener(self.setup.id));
            }
            Clients::Serial(_) => cx.shared.agenda.wake(Task::Link(LinkId::Listener(self.setup.id))),
        }
    }

    fn end_if_drained(&mut self, io: &mut dyn Io, shared: &mut Shared) {
        if self.closing.is_some() && self.connection_count() == 0 {
            self.has_ended = true;
            io.close_listener(self.setup.id);
            Context::new(io, shared, &self.setup).tell(ListenerReport::Ended);
        }
    }
}
