//! A listener on a serial port, where another master speaks.

use std::time::Instant;

use super::alarm::Alarm;
use super::desk::{Desk, Mail};
use super::hall::Seat;
use super::port::{Arrival, Change, Port};
use crate::engine::CloseReason;
use crate::engine::{Broadcast, Call, Echo, LinkState, SerialServer};
use crate::observe::TaskGuard;
use crate::protocol::LineSettings;

struct Serial {
    seat: Seat,
    desk: Desk,
    port: Port,
    server: SerialServer,
    line: LineSettings,
    echo: Echo,
    closing: Option<CloseReason>,
}

pub async fn serve(port: Port, line: LineSettings, echo: Echo, seat: Seat, mut alarm: Alarm, guard: TaskGuard) {
    let config = &seat.setup.config;
    let mut serial = Serial {
        port,
        server: SerialServer::new(Instant::now(), config.framing, line, echo),
        desk: Desk::open(&seat.setup, seat.mailbox.clone(), None, None),
        seat,
        line,
        echo,
        closing: None,
    };
    let mut buffer = [0; 1024];
    let reason = loop {
        serial.turn(&mut buffer).await;
        let wake = serial.server.next_wake();
        let is_idle = !serial.desk.session().has_open_requests() && wake.is_none();
        if let Some(reason) = serial.closing.filter(|_| is_idle) {
            break reason;
        }
        tokio::select! {
            biased;
            Some(mail) = serial.seat.mail.recv() => serial.handle_mail(mail),
            arrival = serial.port.next(&mut buffer) => serial.handle_arrival(arrival, &buffer),
            () = alarm.ring_at(wake) => {}
        }
    };
    serial.desk.close(&serial.seat.setup, reason);
    serial.port.close().await;
    guard.finish();
}

impl Serial {
    async fn turn(&mut self, buffer: &mut [u8]) {
        // No reply goes out once a further byte has come.
        let mut now = Instant::now();
        if self.server.next_wake().is_some_and(|wake| wake <= now)
            && let Some(arrival) = self.port.try_next(buffer)
        {
            self.handle_arrival(arrival, buffer);
            now = Instant::now();
        }
        let setup = &self.seat.setup;
        let routes = &setup.config.routes;
        let may_broadcast = routes.broadcast != Broadcast::Off && !routes.broadcast_buses.is_empty();
        let is_ours = |id| routes.targets.contains_key(&routes.unit(id)) || (may_broadcast && routes.is_broadcast(id));
        while let Some(call) = self.server.poll_call(now, setup.config.deadline, is_ours) {
            match call {
                Call::Request(frame) if self.desk.session().has_room() && self.closing.is_none() => {
                    self.desk.handle_frame(setup, now, frame, |reply| self.server.handle_reply(reply));
                }
                Call::Request(_) | Call::Withdrawn => self.desk.withdraw(setup),
            }
        }
        if let Some(raw) = self.server.poll_transmit(now) {
            match self.port.send(&raw, self.line).await {
                // Closing the port discards what it has not sent.
                Ok(()) if self.closing.is_some() => tokio::time::sleep(self.line.duration(raw.len())).await,
                Ok(()) => {}
                Err(change) => self.handle_change(&change),
            }
        }
    }

    fn handle_mail(&mut self, mail: Mail) {
        match mail {
            Mail::Finished(finished) => {
                self.desk.handle_finished(&self.seat.setup, *finished, |reply| self.server.handle_reply(reply));
            }
            Mail::Reload(setup) => self.seat.setup = setup,
            Mail::Close(reason) => self.closing = Some(reason),
        }
    }

    fn handle_arrival(&mut self, arrival: Arrival, buffer: &[u8]) {
        match arrival {
            Arrival::Bytes(count) => self.server.handle_bytes(Instant::now(), &buffer[..count]),
            Arrival::Change(change) => self.handle_change(&change),
        }
    }

    fn handle_change(&mut self, change: &Change) {
        let setup = &self.seat.setup;
        setup.observer.link(change.0 == LinkState::Up);
        self.desk.withdraw(setup);
        self.server = SerialServer::new(Instant::now(), setup.config.framing, self.line, self.echo);
    }
}
