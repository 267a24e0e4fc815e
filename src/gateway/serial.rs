//! A listener on a serial port, where another master speaks.

use std::time::Instant;

use super::agenda::Turn;
use super::context::Context;
use super::ids::LinkId;
use super::link::ManagedLink;
use super::session::SessionDriver;
use crate::config::{Endpoint, Port};
use crate::engine::{Broadcast, Call, CloseReason, Echo, Finished, Look, READ_SIZE, Received, Sending, SerialServer};
use crate::protocol::{LineSettings, Unit};

#[derive(Debug)]
pub(super) struct SerialListener {
    session: SessionDriver,
    link: ManagedLink,
    server: SerialServer,
    line: LineSettings,
    echo: Echo,
    /// The port stays open until then, since closing it discards what it has not sent.
    last_reply_leaves: Option<Instant>,
}

impl SerialListener {
    pub fn new(cx: &mut Context<'_>, port: &Port, line: LineSettings, echo: Echo) -> Self {
        let now = cx.now();
        Self {
            session: SessionDriver::open(cx, None, None),
            link: ManagedLink::new(now, LinkId::Listener(cx.setup.id), Endpoint::Serial(port.clone()), line),
            server: SerialServer::new(now, cx.setup.config.framing, line, echo),
            line,
            echo,
            last_reply_leaves: None,
        }
    }

    pub fn is_untried(&self) -> bool {
        self.link.is_untried()
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        self.session.handle_finished(cx, finished, |reply| self.server.handle_reply(reply));
    }

    /// With a reason for closing, it takes no further request and ends once the open one has been answered.
    pub fn turn(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) -> Turn {
        if self.link.is_sending() {
            match self.link.poll_sent(cx) {
                Sending::Pending => return Turn::Sleep(None),
                Sending::Done => {}
                Sending::Broken(_) => self.start_afresh(cx),
            }
        }
        if self.link.keep_open(cx).is_some() {
            self.start_afresh(cx);
        }
        // The clock is read before the port, so that no reply goes out once a further byte has come.
        let now = cx.now();
        if self.hear(cx, now) {
            self.take_calls(cx, cx.now(), closing.is_some());
            return Turn::Again;
        }
        self.take_calls(cx, now, closing.is_some());
        self.reply(cx, now, closing.is_some());
        if self.link.is_sending() {
            return Turn::Sleep(None);
        }
        let wake = self.server.next_wake().into_iter().chain(self.last_reply_leaves.filter(|at| *at > now)).min();
        if let Some(reason) = closing.filter(|_| wake.is_none() && !self.session.has_open_requests()) {
            self.session.close(cx, reason);
            self.link.close(cx.io);
            return Turn::Ended;
        }
        Turn::Sleep(wake.into_iter().chain(self.link.next_wake()).min())
    }

    /// Returns whether anything came.
    fn hear(&mut self, cx: &mut Context<'_>, now: Instant) -> bool {
        let is_due = self.server.next_wake().is_some_and(|wake| wake <= now);
        let mut buffer = [0; READ_SIZE];
        match self.link.receive(cx, &mut buffer, if is_due { Look::Now } else { Look::IfSignalled }) {
            Received::Nothing => return false,
            Received::Bytes(count) | Received::Datagram(count) => self.server.handle_bytes(cx.now(), &buffer[..count]),
            Received::Broken(_) => self.start_afresh(cx),
        }
        true
    }

    fn take_calls(&mut self, cx: &mut Context<'_>, now: Instant, is_closing: bool) {
        let config = &cx.setup.config;
        let routes = &config.routes;
        let may_broadcast = routes.broadcast != Broadcast::Off && !routes.broadcast_buses.is_empty();
        let is_ours =
            |id: Unit| routes.targets.contains_key(&routes.unit(id)) || (may_broadcast && routes.is_broadcast(id));
        while let Some(call) = self.server.poll_call(now, config.deadline, is_ours) {
            match call {
                Call::Request(frame) if self.session.has_room() && !is_closing => {
                    self.session.handle_frame(cx, now, frame, |reply| self.server.handle_reply(reply));
                }
                Call::Request(_) | Call::Withdrawn => self.session.withdraw(cx),
            }
        }
    }

    fn reply(&mut self, cx: &mut Context<'_>, now: Instant, is_closing: bool) {
        let Some(raw) = self.server.poll_transmit(now) else { return };
        self.last_reply_leaves = is_closing.then(|| now + self.line.duration(raw.len()));
        if let Sending::Broken(_) = self.link.send(cx, raw, self.line) {
            self.start_afresh(cx);
        }
    }

    /// The port has opened or closed, so nothing that was heard before holds.
    fn start_afresh(&mut self, cx: &mut Context<'_>) {
        self.session.withdraw(cx);
        self.server = SerialServer::new(cx.now(), cx.setup.config.framing, self.line, self.echo);
    }
}
