//! What every kind of listener does for a client: it takes the client's session to the buses and back.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tokio::sync::mpsc;
use tracing::Level;

use super::bus::{BusHandle, Message};
use crate::config::{ListenOn, Listener};
use crate::engine::{Action, Client, ClientId, Finished, Outcome, Policy, Request, Session};
use crate::engine::{CloseReason, RefusalReason};
use crate::link::tls::Acceptor;
use crate::observe::{ListenerObserver, log};
use crate::protocol::{Frame, Hex};

/// All that a listener's tasks need of one configuration.
pub struct Setup {
    pub config: Listener,
    pub buses: Arc<[BusHandle]>,
    pub observer: ListenerObserver,
    pub acceptor: Option<Acceptor>,
}

pub enum Mail {
    Finished(Box<Finished>),
    Reload(Arc<Setup>),
    /// Take no further request, and end once the open ones have been answered.
    Close(CloseReason),
}

/// Bounded by the requests that its owner has with the buses.
pub type Mailbox = mpsc::UnboundedSender<Mail>;

pub struct Desk {
    session: Session,
    mailbox: Mailbox,
    /// Those that know of this client. They may be of an earlier configuration.
    buses: Vec<BusHandle>,
}

impl Setup {
    /// Whether `allow` has this host. If not, it is counted and logged.
    pub fn admits(&self, host: IpAddr) -> bool {
        let Listener { name, allow, .. } = &self.config;
        if allow.contains(host) {
            return true;
        }
        let networks: String = allow.0.iter().map(|network| format!("\"{network}\", ")).collect();
        let message = format_args!(
            "listener {name}: refused {host}, which is not in `allow`. To admit it, set allow = [{networks}\"{host}\"] \
             in [listener.{name}]"
        );
        log::repeated(Level::WARN, (name, host), message);
        self.observer.refused(RefusalReason::NotAllowed);
        false
    }

    pub fn refuse_as_full(&self, host: IpAddr) {
        let Listener { name, max_connections, .. } = &self.config;
        let message = format_args!(
            "listener {name}: refused {host}: it is full, and no other client has a connection to spare. Raise \
             `max_connections` ({max_connections}), and the limit on open files if that is lower"
        );
        log::repeated(Level::WARN, (name, host), message);
        self.observer.refused(RefusalReason::Full);
    }

    /// Of bytes from a client that are no request.
    pub fn complain(&self, host: IpAddr, raw: &[u8]) {
        let (name, framing, start) = (&self.config.name, self.config.framing.keyword(), Hex(&raw[..raw.len().min(12)]));
        let message = format_args!(
            "listener {name}: {host} sent bytes that are no request with framing = \"{framing}\" ({start}). Check \
             that the client has the same framing, and uses TLS only if the listener does"
        );
        log::repeated(Level::WARN, (name, host), message);
    }

    fn policy(&self) -> Policy<'_> {
        let Listener { ref routes, deadline, pipelining, weight, .. } = self.config;
        Policy { routes, deadline, pipelining, weight }
    }
}

impl Desk {
    pub fn open(setup: &Setup, mailbox: Mailbox, address: Option<SocketAddr>, role: Option<String>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (id, listener) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), setup.config.name.clone());
        let client = Arc::new(Client { id: ClientId(id), listener, address, role });
        setup.observer.opened(&client);
        let is_udp = matches!(setup.config.endpoint, ListenOn::Udp { .. });
        Self { session: Session::new(client, setup.config.framing, is_udp), mailbox, buses: Vec::new() }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn handle_frame(&mut self, setup: &Setup, arrived: Instant, frame: Frame, reply: impl FnMut(Frame)) {
        self.session.handle_frame(Instant::now(), arrived, frame, setup.policy());
        self.carry_out(setup, reply);
    }

    pub fn handle_finished(&mut self, setup: &Setup, finished: Finished, reply: impl FnMut(Frame)) {
        self.session.handle_finished(Instant::now(), finished, setup.policy());
        self.carry_out(setup, reply);
    }

    pub fn withdraw(&mut self, setup: &Setup) {
        self.session.withdraw(Instant::now(), setup.policy());
        self.carry_out(setup, drop);
    }

    /// What the client still has queued is not sent, broadcasts aside.
    pub fn close(mut self, setup: &Setup, reason: CloseReason) {
        self.session.handle_departure(Instant::now(), setup.policy());
        self.carry_out(setup, drop);
        let client = self.session.client();
        self.buses.iter().for_each(|bus| bus.tell(Message::Departure { client: client.id }));
        setup.observer.closed(client, reason);
    }

    fn carry_out(&mut self, setup: &Setup, mut reply: impl FnMut(Frame)) {
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Reply(frame) => reply(frame),
                Action::Submit { bus, request } => self.submit(setup, &setup.buses[bus], request),
                Action::Withdraw { id } => {
                    let client = self.session.client().id;
                    self.buses.iter().for_each(|bus| bus.tell(Message::Withdrawal { client, id }));
                }
                Action::Refused { bus, finished } => {
                    setup.observer.finished(Instant::now(), bus.map(|bus| &*setup.buses[bus].name), &finished);
                }
                Action::Repeated => setup.observer.repeated(),
            }
        }
    }

    fn submit(&mut self, setup: &Setup, bus: &BusHandle, request: Request) {
        if !self.buses.iter().any(|known| known.inbox.same_channel(&bus.inbox)) {
            self.buses.retain(|known| !known.inbox.is_closed());
            self.buses.push(bus.clone());
        }
        if let Err(mpsc::error::SendError(Message::Request(request, _))) =
            bus.inbox.send(Message::Request(request, self.mailbox.clone()))
        {
            // The daemon is stopping, and this bus has.
            let now = Instant::now();
            let finished = Finished::unsent(now, request, Outcome::Busy);
            setup.observer.finished(now, Some(&bus.name), &finished);
            self.session.handle_finished(now, finished, setup.policy());
        }
    }
}
