//! What every kind of listener does for a client: it takes the client's [`Session`] to the buses and back.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::context::{Context, NamedBus};
use super::ids::BusId;
use super::report::{BusReport, ListenerReport};
use crate::config::ListenOn;
use crate::engine::{Action, Client, ClientId, CloseReason, Finished, GiveUpSign, Outcome, Request, Session};
use crate::protocol::Frame;

/// Each method gives the replies that it leads to to `reply`.
#[derive(Debug)]
pub(super) struct SessionDriver {
    session: Session,
    /// Those that know of this client. They may be of an earlier configuration.
    buses: Vec<BusId>,
}

impl SessionDriver {
    pub fn open(cx: &mut Context<'_>, address: Option<SocketAddr>, role: Option<String>) -> Self {
        let config = &cx.setup.config;
        let id = ClientId(cx.shared.new_id());
        let client = Arc::new(Client { id, listener: config.name.clone(), address, role });
        cx.shared.clients.insert(id, cx.setup.id);
        cx.tell(ListenerReport::Connected(&client));
        let may_lose_replies = matches!(config.endpoint, ListenOn::Udp { .. });
        Self { session: Session::new(client, config.framing, may_lose_replies), buses: Vec::new() }
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn id(&self) -> ClientId {
        self.session.client().id
    }

    pub fn has_room(&self) -> bool {
        self.session.has_room()
    }

    pub fn has_open_requests(&self) -> bool {
        self.session.has_open_requests()
    }

    /// Whether `frame` repeats a request that is still open.
    pub fn is_open(&self, frame: &Frame) -> bool {
        self.session.is_open(frame)
    }

    /// Its listener is about to have another name, under which [`SessionDriver::rejoin`] counts it.
    pub fn leave(&self, cx: &mut Context<'_>) {
        cx.tell(ListenerReport::Disconnected(self.session.client(), CloseReason::Reload));
    }

    pub fn rejoin(&mut self, cx: &mut Context<'_>) {
        self.session.rename_listener(cx.setup.config.name.clone());
        cx.tell(ListenerReport::Connected(self.session.client()));
    }

    pub fn handle_frame(&mut self, cx: &mut Context<'_>, arrived: Instant, frame: Frame, reply: impl FnMut(Frame)) {
        self.session.handle_frame(cx.now(), arrived, frame, cx.setup.policy());
        self.carry_out(cx, reply);
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished, reply: impl FnMut(Frame)) {
        self.session.handle_finished(cx.now(), finished, cx.setup.policy());
        self.carry_out(cx, reply);
    }

    /// Reports that the client has stopped waiting, if it was.
    pub fn note_give_up(&mut self, cx: &mut Context<'_>, at: Instant, sign: GiveUpSign) {
        self.session.note_give_up(at, sign, cx.setup.policy());
        self.carry_out(cx, drop);
    }

    pub fn withdraw(&mut self, cx: &mut Context<'_>) {
        self.session.withdraw(cx.now(), cx.setup.policy());
        self.carry_out(cx, drop);
    }

    /// What the client still has queued is not sent, broadcasts aside. It is the last call.
    pub fn close(&mut self, cx: &mut Context<'_>, reason: CloseReason) {
        let now = cx.now();
        if matches!(reason, CloseReason::Client | CloseReason::Error) {
            self.note_give_up(cx, now, GiveUpSign::Closed);
        }
        self.session.handle_departure(now, cx.setup.policy());
        self.carry_out(cx, drop);
        for id in &self.buses {
            if let Some(bus) = cx.shared.wake_bus(*id) {
                bus.handle_departure(now, self.id());
            }
        }
        cx.shared.clients.remove(&self.id());
        cx.tell(ListenerReport::Disconnected(self.session.client(), reason));
    }

    fn carry_out(&mut self, cx: &mut Context<'_>, mut reply: impl FnMut(Frame)) {
        let setup = cx.setup;
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Reply(frame) => reply(frame),
                Action::Submit { bus, request } => self.submit(cx, &setup.buses[bus], request),
                Action::Withdraw { id: request } => {
                    let now = cx.now();
                    for id in &self.buses {
                        if let Some(bus) = cx.shared.wake_bus(*id) {
                            bus.handle_withdrawal(now, self.id(), request);
                        }
                    }
                }
                Action::Refused { bus, finished } => {
                    let bus = bus.map(|bus| &*setup.buses[bus].name);
                    cx.tell(ListenerReport::Refused { bus, finished: &finished });
                }
                Action::GaveUp(give_up) => cx.tell_bus(give_up.request.unit, |_| BusReport::GaveUp(&give_up)),
                Action::Repeated => cx.tell(ListenerReport::Repeated),
            }
        }
    }

    fn submit(&mut self, cx: &mut Context<'_>, target: &NamedBus, request: Request) {
        if !self.buses.contains(&target.id) {
            self.buses.retain(|known| cx.shared.buses.contains_key(known));
            self.buses.push(target.id);
        }
        let now = cx.now();
        if let Some(bus) = cx.shared.wake_bus(target.id) {
            return bus.handle_request(now, request);
        }
        // The gateway is stopping, and this bus has ended.
        let finished = Finished::unsent(now, request, Outcome::Busy);
        cx.tell(ListenerReport::Refused { bus: Some(&target.name), finished: &finished });
        self.session.handle_finished(now, finished, cx.setup.policy());
    }
}
