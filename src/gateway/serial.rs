//! A listener on a serial port, where another master speaks.

use std::path::Path;
use std::time::{Duration, Instant};

use super::agenda::{Turn, Work};
use super::context::Context;
use super::ids::{LinkId, Task};
use super::link::ManagedLink;
use super::report::{BusReport, LineFrame, ListenerReport};
use super::session::SessionDriver;
use super::sniffer::Sniffer;
use crate::config::{Endpoint, ListenOn, Port};
use crate::engine::{
    Broadcast, Call, CloseReason, Echo, Finished, GiveUp, GiveUpSign, LineTraffic, Look, READ_SIZE, Received, Sending,
    SerialServer, Transmit,
};
use crate::protocol::{Framing, LineSettings, Unit};

#[derive(Debug)]
pub(super) struct SerialListener {
    session: SessionDriver,
    link: ManagedLink,
    server: SerialServer,
    sniffer: Sniffer,
    /// The request whose reply the server holds.
    undelivered: Option<Finished>,
    /// Those in force. A reload's apply once the open request has been answered.
    settings: PortSettings,
    /// What the port holds may have come at any time since then.
    paused_since: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PortSettings {
    port: Port,
    line: LineSettings,
    echo: Echo,
    framing: Framing,
}

impl PortSettings {
    /// `None` for a listener on a socket.
    pub fn of(cx: &Context<'_>) -> Option<Self> {
        let ListenOn::Serial { port, line, echo } = &cx.setup.config.endpoint else { return None };
        Some(Self { port: port.clone(), line: *line, echo: *echo, framing: cx.setup.config.framing })
    }

    fn sniffer(&self) -> Sniffer {
        Sniffer::new(self.framing, self.line.delivery_gap())
    }

    fn server(&self, now: Instant, board_delay: Option<Duration>) -> SerialServer {
        let send_delay = board_delay.unwrap_or(self.port.direction.delay_before.or_default());
        SerialServer::new(now, self.framing, self.line, self.echo).with_send_delay(send_delay)
    }
}

impl SerialListener {
    pub fn new(cx: &mut Context<'_>, settings: PortSettings) -> Self {
        let (now, id) = (cx.now(), LinkId::Listener(cx.setup.id));
        Self {
            session: SessionDriver::open(cx, None, None),
            link: ManagedLink::new(now, id, Endpoint::Serial(settings.port.clone()), settings.line),
            server: settings.server(now, None),
            sniffer: settings.sniffer(),
            undelivered: None,
            settings,
            paused_since: None,
        }
    }

    pub fn is_untried(&self) -> bool {
        self.link.is_untried()
    }

    pub fn open_device(&self) -> Option<&Path> {
        self.link.open_device()
    }

    pub fn session(&mut self) -> &mut SessionDriver {
        &mut self.session
    }

    pub fn report_link(&self, cx: &mut Context<'_>) {
        self.link.report_status(cx);
    }

    pub fn handle_pause(&mut self, start: Instant) {
        self.paused_since.get_or_insert(start);
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        let mut is_wanted = false;
        self.session.handle_finished(cx, finished.clone(), |reply| {
            is_wanted = true;
            self.server.handle_reply(reply);
        });
        if is_wanted {
            self.settle(cx, false);
            self.undelivered = Some(finished);
        } else {
            tell_delivery(cx, &finished, false);
        }
    }

    /// With a reason for closing, it takes no further request, and ends once the last reply has left the port.
    pub fn turn(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) -> Turn {
        if self.link.is_sending() {
            match self.link.poll_sent(cx) {
                Sending::Pending => return Turn::Sleep(None),
                Sending::Done => self.server.handle_left(cx.now()),
                Sending::Broken(_) => self.start_afresh(cx),
            }
        }
        if self.link.keep_open(cx).is_some() {
            self.start_afresh(cx);
        }
        let new_settings = PortSettings::of(cx).filter(|new| *new != self.settings);
        let is_draining = closing.is_some() || new_settings.is_some();
        // The clock is read before the port, so that no reply goes out once a further byte has come.
        let now = cx.now();
        if self.hear(cx, now) {
            self.take_calls(cx, cx.now(), is_draining);
            return Turn::Again;
        }
        self.take_calls(cx, now, is_draining);
        self.reply(cx, now);
        if self.link.is_sending() {
            return Turn::Sleep(None);
        }
        if is_draining && !self.server.is_replying() && !self.session.has_open_requests() {
            return self.end_or_reopen(cx, closing, new_settings);
        }
        Turn::Sleep(self.server.next_wake().into_iter().chain(self.link.next_wake()).min())
    }

    fn end_or_reopen(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>, new: Option<PortSettings>) -> Turn {
        if let Some(reason) = closing {
            self.session.close(cx, reason);
            self.link.close(cx.io);
            return Turn::Ended;
        }
        if let Some(settings) = new {
            self.link.reopen(cx.io, &Endpoint::Serial(settings.port.clone()), settings.line);
            self.settings = settings;
            self.start_afresh(cx);
        }
        Turn::Again
    }

    /// Returns whether anything came.
    fn hear(&mut self, cx: &mut Context<'_>, now: Instant) -> bool {
        let must_look = self.paused_since.is_some() || self.server.next_wake().is_some_and(|wake| wake <= now);
        let mut buffer = [0; READ_SIZE];
        match self.link.receive(cx, &mut buffer, if must_look { Look::Now } else { Look::IfSignalled }) {
            Received::Nothing => {
                self.paused_since = None;
                return false;
            }
            Received::Bytes(count) | Received::Datagram(count) => {
                let now = cx.now();
                self.server.handle_bytes(now, self.paused_since.unwrap_or(now), &buffer[..count]);
                if let Some(what) = self.sniffer.handle_bytes(now, &buffer[..count]) {
                    cx.tell(ListenerReport::Unreadable(None, what));
                }
                // A master waits for each reply, so it never fills the buffer.
                if count == READ_SIZE {
                    cx.shared.agenda.note(Task::Link(LinkId::Listener(cx.setup.id)), Work::Wasted);
                }
            }
            Received::Broken(_) => self.start_afresh(cx),
        }
        true
    }

    fn take_calls(&mut self, cx: &mut Context<'_>, now: Instant, is_draining: bool) {
        let config = &cx.setup.config;
        let routes = &config.routes;
        let may_broadcast = routes.broadcast != Broadcast::Off && !routes.broadcast_buses.is_empty();
        let is_ours =
            |id: Unit| routes.targets.contains_key(&routes.unit(id)) || (may_broadcast && routes.is_broadcast(id));
        while let Some(call) = self.server.poll_call(now, config.deadline, is_ours) {
            let arrived = self.server.arrived();
            self.drop_reply(cx, arrived, GiveUpSign::NewRequest);
            match call {
                Call::Request(frame) if self.session.has_room() && (!is_draining || self.session.is_open(&frame)) => {
                    self.session.handle_frame(cx, arrived, frame, |reply| self.server.handle_reply(reply));
                }
                Call::Request(_) | Call::Withdrawn => {
                    if !is_draining {
                        self.session.note_give_up(cx, arrived, GiveUpSign::NewRequest);
                    }
                    self.session.withdraw(cx);
                }
            }
        }
        self.report_traffic(cx);
    }

    fn report_traffic(&mut self, cx: &mut Context<'_>) {
        let LineTraffic { request, has_reply, noise } = self.server.take_traffic();
        if let Some(what) = noise.as_ref().and_then(|raw| self.sniffer.handle_noise(raw, false)) {
            cx.tell(ListenerReport::Unreadable(None, what));
        }
        let request =
            request.map(|(unit, is_ours)| if is_ours { LineFrame::OwnRequest } else { LineFrame::OtherRequest(unit) });
        for frame in request.into_iter().chain(has_reply.then_some(LineFrame::OtherReply)) {
            self.sniffer = self.settings.sniffer();
            cx.tell(ListenerReport::Heard(frame));
        }
    }

    /// If a reply was waiting for the line, the master has given up on it at this time.
    fn drop_reply(&mut self, cx: &mut Context<'_>, at: Instant, sign: GiveUpSign) {
        if let Some(Finished { request, .. }) = &self.undelivered {
            let after = at.min(request.deadline).saturating_duration_since(request.arrived);
            let give_up = GiveUp { request: request.clone(), sign, after };
            cx.tell_bus(request.unit, |_| BusReport::GaveUp(&give_up));
        }
        self.settle(cx, false);
    }

    fn settle(&mut self, cx: &mut Context<'_>, was_sent: bool) {
        if let Some(finished) = self.undelivered.take() {
            tell_delivery(cx, &finished, was_sent);
        }
    }

    fn reply(&mut self, cx: &mut Context<'_>, now: Instant) {
        let Some(raw) = self.server.poll_transmit(now) else {
            if !self.server.has_reply() {
                self.drop_reply(cx, now, GiveUpSign::Deadline);
            }
            return;
        };
        let size = raw.len();
        match self.link.send(cx, Transmit { raw, line: self.settings.line, send_by: None }) {
            Sending::Done => self.server.handle_queued(cx.now(), size),
            Sending::Pending => {}
            Sending::Broken(_) => self.start_afresh(cx),
        }
        self.settle(cx, true);
    }

    /// The port has opened or closed, so nothing that was heard before holds.
    fn start_afresh(&mut self, cx: &mut Context<'_>) {
        self.session.withdraw(cx);
        self.settle(cx, false);
        self.server = self.settings.server(cx.now(), self.link.board_delay());
        self.sniffer = self.settings.sniffer();
    }
}

fn tell_delivery(cx: &mut Context<'_>, finished: &Finished, was_sent: bool) {
    if finished.awaits_delivery() {
        cx.tell(ListenerReport::Delivery { request: &finished.request, was_sent });
    }
}
