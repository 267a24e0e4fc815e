//! One listener of any kind, from its start to its end.

use std::net::SocketAddr;

use super::agenda::Turn;
use super::context::{Context, Setup, Shared};
use super::ids::{ConnectionId, LinkId, Task};
use super::io::Io;
use super::report::ListenerReport;
use super::serial::SerialListener;
use super::tcp::Connections;
use super::udp::UdpSources;
use crate::config::{ListenOn, Listener};
use crate::engine::{ClientId, CloseReason, Finished, Session};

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
        let cx = &mut Context { io, shared, setup: &setup };
        cx.tell(ListenerReport::Started);
        let clients = match &setup.config.endpoint {
            ListenOn::Tcp { .. } => Clients::Tcp(Connections::default()),
            ListenOn::Udp { .. } => Clients::Udp(UdpSources::default()),
            ListenOn::Serial { port, line, echo } => {
                Clients::Serial(Box::new(SerialListener::new(cx, port, *line, *echo)))
            }
        };
        let mut listener = Self { setup, clients, closing: None, has_ended: false };
        listener.wake(io, shared);
        listener
    }

    pub fn config(&self) -> &Listener {
        &self.setup.config
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn is_untried(&self) -> bool {
        matches!(&self.clients, Clients::Serial(serial) if serial.is_untried())
    }

    pub fn connection_count(&self) -> usize {
        if let Clients::Tcp(connections) = &self.clients { connections.len() } else { 0 }
    }

    pub fn session(&self, client: ClientId) -> Option<&Session> {
        if let Clients::Tcp(connections) = &self.clients { connections.session(client) } else { None }
    }

    pub fn configure(&mut self, io: &mut dyn Io, shared: &mut Shared, setup: Setup) {
        self.setup = setup;
        self.wake(io, shared);
    }

    pub fn close(&mut self, io: &mut dyn Io, shared: &mut Shared, reason: CloseReason) {
        self.closing = Some(reason);
        self.wake(io, shared);
    }

    pub fn admits(&self, io: &mut dyn Io, shared: &mut Shared, address: SocketAddr) -> bool {
        Context { io, shared, setup: &self.setup }.admits(address.ip())
    }

    pub fn accept(
        &mut self,
        io: &mut dyn Io,
        shared: &mut Shared,
        address: SocketAddr,
        role: Option<String>,
        is_short: bool,
    ) -> Option<ConnectionId> {
        let (Clients::Tcp(connections), None) = (&mut self.clients, self.closing) else { return None };
        connections.accept(&mut Context { io, shared, setup: &self.setup }, address, role, is_short)
    }

    pub fn shed(&mut self, io: &mut dyn Io, shared: &mut Shared) {
        if let Clients::Tcp(connections) = &mut self.clients {
            connections.shed(&mut Context { io, shared, setup: &self.setup });
        }
    }

    pub fn handle_finished(&mut self, io: &mut dyn Io, shared: &mut Shared, finished: Finished) {
        let cx = &mut Context { io, shared, setup: &self.setup };
        match &mut self.clients {
            Clients::Tcp(connections) => connections.handle_finished(cx, finished),
            Clients::Udp(sources) => {
                sources.handle_finished(cx, finished);
                if self.closing.is_some() {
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
        let cx = &mut Context { io, shared, setup: &self.setup };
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
        let cx = &mut Context { io, shared, setup: &self.setup };
        match &mut self.clients {
            Clients::Tcp(connections) => {
                connections.wake_all(cx, self.closing);
                self.end_if_drained(io, shared);
            }
            Clients::Udp(sources) => {
                sources.sweep(cx, self.closing);
                cx.shared.agenda.wake(Task::UdpListener(self.setup.id));
            }
            Clients::Serial(_) => cx.shared.agenda.wake(Task::Link(LinkId::Listener(self.setup.id))),
        }
    }

    fn end_if_drained(&mut self, io: &mut dyn Io, shared: &mut Shared) {
        if self.closing.is_some() && self.connection_count() == 0 {
            self.has_ended = true;
            io.close_listener(self.setup.id);
            Context { io, shared, setup: &self.setup }.tell(ListenerReport::Ended);
        }
    }
}
