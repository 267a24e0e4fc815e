//! The master for RTU and ASCII: silence before each request, the adapter's echo, and one attempt at a time.

mod any_address;
mod doubt;
mod ending;
mod exchange;
mod hearing;
mod silence;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::any_address::sender;
use self::exchange::{Damage, Exchange};
use self::silence::Silence;
use super::attempt::{Attempt, Timing};
use super::missing::{MissingReplies, MissingReply};
use super::report::{Report, Reports};
use super::{Master, Outstanding, Transmit, Wire};
use crate::engine::echo::{self, EchoWatch};
use crate::engine::event::AttemptEnd;
use crate::engine::request::WireRequest;
use crate::engine::settings::{Attachment, BusSettings, Echo};
use crate::protocol::{Address, FrameDecoder, Framing, pdu, size};

/// A colon and two digits.
const ASCII_ADDRESS_SIZE: usize = 3;

#[derive(Debug)]
pub(in crate::engine) struct SerialMaster {
    settings: Arc<BusSettings>,
    decoder: FrameDecoder,
    silence: Silence,
    echo: EchoWatch,
    missing: MissingReplies,
    reports: Reports,
    exchange: Option<Exchange>,
    /// When the last attempt to each slave began.
    last_asked: BTreeMap<Address, Instant>,
}

impl SerialMaster {
    pub fn new(now: Instant, settings: Arc<BusSettings>) -> Self {
        Self {
            decoder: FrameDecoder::new(settings.framing),
            silence: Silence::new(now, settings.framing, &settings.defaults),
            echo: EchoWatch::new(settings.echo),
            missing: MissingReplies::default(),
            reports: Reports::default(),
            exchange: None,
            last_asked: BTreeMap::new(),
            settings,
        }
    }

    /// When the line is free for a slave that needs no more silence than the last one did.
    fn line_free_at(&self) -> Instant {
        let ready = self.silence.ready_at();
        self.mid_frame_until().map_or(ready, |until| until.max(ready))
    }

    /// What looks like silence may be a gap in a frame: one that its slave makes, or an adapter that batches.
    fn mid_frame_until(&self) -> Option<Instant> {
        if !self.decoder.is_mid_frame() {
            return None;
        }
        let held = self.decoder.held().len();
        let has_address = self.settings.framing == Framing::Rtu || held >= ASCII_ADDRESS_SIZE;
        let begins_reply =
            |address, function| self.decoder.may_hold_reply(sender(&self.settings, address), function, 1);
        if has_address && self.missing.any_to_come(self.silence.last_heard(), begins_reply) {
            Some(self.silence.frame_deadline())
        } else {
            (held > 1).then(|| self.silence.stray_frame_deadline())
        }
    }

    fn note_if_write(&mut self, address: Address, request: &[u8]) {
        if !pdu::is_read(request) {
            self.missing.note_write((address != Address::BROADCAST).then_some(address));
            self.missing.note_write_to_aliases(&self.settings, address);
        }
    }

    /// The probe that this request needs for as long as the echo is not known.
    fn probe_before(&self, address: Address, request: &[u8]) -> Option<Bytes> {
        let slave = self.settings.slave(address);
        let is_needed = self.echo.believed() == Echo::Auto
            && !self.is_broadcast(address)
            && !pdu::is_read(request)
            && echo::may_equal_its_reply(request, slave.lenient);
        is_needed.then(|| echo::probe_before(request, |read| slave.is_shared_read(read)))
    }

    fn last_heard_damaged_reply(&self) -> bool {
        self.exchange.as_ref().is_some_and(|exchange| exchange.damage() == Damage::Last)
    }
}

impl Wire for SerialMaster {
    fn is_broadcast(&self, address: Address) -> bool {
        address == Address::BROADCAST
    }

    fn estimate(&self, address: Address, request: &[u8]) -> Duration {
        let line = self.settings.slave(address).line;
        let wire_time = |pdu_size| line.duration(self.settings.framing.frame_size(pdu_size));
        let after_request = if self.is_broadcast(address) {
            self.settings.turnaround
        } else {
            line.t35() + wire_time(size::implied_by(request).unwrap_or(pdu::LONGEST / 2).min(pdu::LONGEST))
        };
        silence::needed_before(&self.settings, address) + wire_time(request.len()) + after_request
    }

    fn ready_for(&self, address: Address) -> Instant {
        (self.silence.quiet_since() + silence::needed_before(&self.settings, address)).max(self.line_free_at())
    }

    fn blocked_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        let probe = self.echo_probe(now, address, request);
        self.waits_until(now, address, request).max(probe.and_then(|probe| self.waits_until(now, address, &probe)))
    }

    fn echo_probe(&self, now: Instant, address: Address, request: &[u8]) -> Option<Bytes> {
        self.probe_before(address, request).filter(|_| self.echo.wants_probe(now, address))
    }

    fn missing(&self) -> &MissingReplies {
        &self.missing
    }

    fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        let probe = self.probe_before(address, request);
        for request in [Some(request), probe.as_deref()].into_iter().flatten() {
            self.missing.note_waiting_request(address, request);
            self.missing.stop_repeats_of_aliases(&self.settings, address, pdu::function(request));
        }
    }
}

impl Master for SerialMaster {
    fn reconfigure(&mut self, now: Instant, settings: Arc<BusSettings>) {
        debug_assert!(self.exchange.is_none() && settings.framing != Framing::Mbap);
        if settings.framing != self.settings.framing {
            self.decode(now, true);
            self.decoder = FrameDecoder::new(settings.framing);
        }
        self.echo.configure(settings.echo);
        if settings.attachment != self.settings.attachment {
            self.echo.reopened();
        }
        self.missing.end_doubts_where(|address| settings.slave(address).late_window.is_zero());
        self.settings = settings;
    }

    fn hand_over(&mut self, now: Instant) -> Vec<Outstanding> {
        self.decode(now, true);
        self.missing.outstanding(now)
    }

    /// They count as our own from now on, and any reply of their function may be theirs.
    fn take_over(&mut self, now: Instant, outstanding: Vec<Outstanding>) {
        for Outstanding { address, request, asked, until, count } in outstanding {
            let is_in_doubt = !self.settings.slave(address).late_window.is_zero();
            let reply = MissingReply { count, is_in_doubt, ..MissingReply::foreign(request, true, asked, until) };
            self.missing.add(now, address, reply);
        }
    }

    fn handle_link_up(&mut self, now: Instant) {
        self.silence.note_opened(now);
        if self.settings.attachment == Attachment::Network {
            self.echo.expect(None);
        } else {
            self.echo.reopened();
        }
    }

    fn handle_link_down(&mut self, now: Instant) {
        self.decode(now, true);
        self.count_copy_as_echo();
        self.end(now, AttemptEnd::Void, false);
    }

    fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        if let Some(exchange) = &mut self.exchange {
            exchange.note_bytes(bytes);
        } else if !self.silence.is_in_turnaround(now) {
            self.reports.line_taken(self.silence.line().duration(bytes.len()));
        }
        self.silence.note_bytes(now, bytes.len(), self.decoder.held().is_empty());
        self.decoder.push(bytes);
        self.decode(now, false);
    }

    /// A device server may cut a frame anywhere, so the end of a datagram means nothing.
    fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.handle_bytes(now, bytes);
    }

    fn handle_time(&mut self, now: Instant) {
        if now >= self.silence.frame_deadline() {
            self.decode(now, true);
            if self.last_heard_damaged_reply() {
                self.count_copy_as_echo();
                self.end(now, AttemptEnd::Damaged, !self.may_be_earlier_reply());
            }
        }
        self.end_quiet_doubts(now);
        if self.exchange.as_ref().is_some_and(|exchange| now >= exchange.attempt.due()) {
            self.handle_overdue(now);
        }
    }

    fn ready_at(&self) -> Option<Instant> {
        self.exchange.is_none().then(|| self.line_free_at())
    }

    /// Gives up on an unfinished frame, since nothing from before a request may be part of its reply.
    fn prepare_to_send(&mut self, now: Instant) {
        self.decode(now, true);
        self.end_quiet_doubts(now);
    }

    fn send(&mut self, now: Instant, request: WireRequest) -> Transmit {
        let send_by = request.send_by;
        debug_assert!(self.exchange.is_none() && self.decoder.held().is_empty(), "sent into an open exchange");
        debug_assert!(now >= self.ready_for(request.address), "the silence was cut short");
        self.note_if_write(request.address, &request.pdu);
        self.inherit_doubts(now, request.address);
        let is_broadcast = self.is_broadcast(request.address);
        let slave = self.settings.slave(request.address);
        let raw = Bytes::from(self.settings.framing.encode(0, request.address.0, &request.pdu));
        let timing = Timing {
            began: now,
            silence: now.saturating_duration_since(self.silence.quiet_since()),
            sending: self.settings.send_delay + slave.line.duration(raw.len()),
            timeout: if is_broadcast {
                Duration::ZERO
            } else {
                slave.timeout + slave.reply_time(self.settings.framing, &request.pdu)
            },
        };
        let attempt = Attempt::new(request, raw.clone(), &timing, slave);
        self.silence.use_settings_of(self.settings.framing, slave);
        self.silence.note_sending_until(attempt.sent_until());
        self.echo.expect(Some(raw.clone()));
        self.reports.event(attempt.sent_event(is_broadcast));
        self.exchange = Some(Exchange::new(attempt, slave.quirks));
        Transmit { raw, line: slave.line, send_by }
    }

    fn handle_sent(&mut self, now: Instant) {
        if let Some(Exchange { attempt, .. }) = &mut self.exchange {
            attempt.handle_sent(now, self.settings.attachment);
            self.silence.note_sending_until(attempt.sent_until());
        }
    }

    fn busy_until(&self) -> Option<Instant> {
        Some(match &self.exchange {
            Some(open) if open.is_broadcast() => open.attempt.sent_until() + self.settings.turnaround,
            Some(open) => open.attempt.awaited_until(),
            None => self.silence.own_use_until(),
        })
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.poll()
    }

    fn next_wake(&self) -> Option<Instant> {
        let awaits_silence = !self.decoder.held().is_empty() || self.last_heard_damaged_reply();
        let due = self.exchange.as_ref().and_then(|exchange| exchange.attempt.next_wake());
        let other = if awaits_silence {
            Some(self.silence.frame_deadline())
        } else {
            self.exchange.as_ref().and_then(|exchange| self.missing.doubt_ends_at(exchange.attempt.address()))
        };
        due.into_iter().chain(other).min()
    }
}
