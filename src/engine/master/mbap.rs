//! The master for Modbus TCP: requests in flight, matched to their replies by transaction id.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::attempt::{Attempt, Timing};
use super::missing::MissingReplies;
use super::report::{Report, Reports};
use super::{Master, Transmit, Wire};
use crate::engine::event::{AttemptEnd, Heard};
use crate::engine::request::WireRequest;
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::{Address, Decoded, Frame, FrameDecoder, Framing, Replies, matching, pdu};

/// Many devices serve only one request at a time.
const MOST_IN_FLIGHT: usize = 1;
/// The time assumed for a request until it has run.
const ESTIMATE: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(in crate::engine) struct MbapMaster {
    settings: Arc<BusSettings>,
    decoder: FrameDecoder,
    missing: MissingReplies,
    reports: Reports,
    /// Oldest first.
    in_flight: Vec<InFlight>,
    last_transaction: u16,
    last_heard: Instant,
    last_sent: Instant,
    /// That of the slave that was asked last.
    char_timeout: Duration,
    is_out_of_step: bool,
}

#[derive(Debug)]
struct InFlight {
    transaction: u16,
    attempt: Attempt,
}

impl MbapMaster {
    pub fn new(now: Instant, settings: Arc<BusSettings>) -> Self {
        Self {
            decoder: FrameDecoder::new(Framing::Mbap),
            missing: MissingReplies::default(),
            reports: Reports::default(),
            in_flight: Vec::new(),
            last_transaction: 0,
            last_heard: now,
            last_sent: now,
            char_timeout: char_timeout(&settings.defaults),
            is_out_of_step: false,
            settings,
        }
    }

    fn receive(&mut self, now: Instant, bytes: &[u8]) {
        self.last_heard = now;
        for open in &mut self.in_flight {
            open.attempt.note_bytes(bytes.len());
        }
        self.decoder.push(bytes);
    }

    /// Takes everything that can be decoded by now. With `ended`, that is all that is held.
    fn decode(&mut self, now: Instant, ended: bool) {
        while let Some(decoded) = self.decoder.next(&Replies, ended) {
            match decoded {
                Decoded::Frame { frame, raw, .. } => self.hear_frame(now, frame, raw),
                Decoded::Damaged { raw, .. } | Decoded::Noise { raw, .. } => self.hear_noise(raw),
                Decoded::OutOfStep(raw) => {
                    self.is_out_of_step = true;
                    self.hear_noise(raw);
                }
            }
        }
    }

    fn hear_frame(&mut self, now: Instant, frame: Frame, raw: Bytes) {
        let address = Address(frame.address);
        let is_named = |open: &InFlight| open.transaction == frame.transaction && open.attempt.has_header_of(&frame);
        let named = self.in_flight.iter().position(is_named);
        if let Some(index) = named {
            let attempt = &self.in_flight[index].attempt;
            if matching::answers(attempt.pdu(), &frame.pdu, attempt.is_lenient()) {
                self.accept(index, frame, raw);
                return;
            }
        }
        let what = match self.missing.settle(now, &frame) {
            Some(settled) => Heard::Late { address, after: self.last_heard.saturating_duration_since(settled.asked) },
            None if named.is_some() => Heard::Mismatch { address },
            None => Heard::ForeignReply { address },
        };
        self.reports.heard_frame(what, frame, raw);
    }

    fn hear_noise(&mut self, raw: Bytes) {
        for open in &mut self.in_flight {
            open.attempt.note_noise(raw.len());
        }
        self.reports.heard_bytes(Heard::Noise, raw);
    }

    fn accept(&mut self, index: usize, frame: Frame, raw: Bytes) {
        let response = self.last_heard.saturating_duration_since(self.in_flight[index].attempt.sent_until());
        let end = AttemptEnd::Answered { reply: frame.pdu.clone(), raw: raw.clone(), response };
        self.reports.heard_frame(Heard::Reply { address: Address(frame.address) }, frame, raw);
        self.end(self.last_heard, index, end);
    }

    fn end(&mut self, now: Instant, index: usize, end: AttemptEnd) {
        let attempt = self.in_flight.remove(index).attempt;
        if !matches!(end, AttemptEnd::Answered { .. }) {
            self.missing.add(now, attempt.address(), attempt.missing_reply());
        }
        self.reports.event(attempt.ended_event(end.clone()));
        self.reports.ended(attempt.ended(end, self.settings.slave(attempt.address()).pause));
    }

    fn quiet_since(&self) -> Instant {
        self.last_heard.max(self.last_sent)
    }

    /// When the unfinished frame that is held, if there is one, will be given up.
    fn frame_deadline(&self) -> Option<Instant> {
        (!self.decoder.held().is_empty()).then(|| self.last_heard + self.char_timeout)
    }
}

impl Wire for MbapMaster {
    /// Unit 0 is an ordinary address here.
    fn is_broadcast(&self, _address: Address) -> bool {
        false
    }

    fn estimate(&self, address: Address, _request: &[u8]) -> Duration {
        self.settings.slave(address).pause + ESTIMATE
    }

    fn ready_for(&self, address: Address) -> Instant {
        self.quiet_since() + self.settings.slave(address).pause
    }

    /// A late reply has the transaction id of its own request, so nothing has to wait for it.
    fn blocked_until(&self, _now: Instant, _address: Address, _request: &[u8]) -> Option<Instant> {
        None
    }

    fn missing(&self) -> &MissingReplies {
        &self.missing
    }

    fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        self.missing.note_waiting_request(address, request);
    }
}

impl Master for MbapMaster {
    fn reconfigure(&mut self, _now: Instant, settings: Arc<BusSettings>) {
        debug_assert!(self.in_flight.is_empty() && settings.framing == Framing::Mbap);
        self.settings = settings;
    }

    fn handle_link_up(&mut self, now: Instant) {
        self.last_heard = now;
    }

    fn handle_link_down(&mut self, now: Instant) {
        self.decode(now, true);
        while !self.in_flight.is_empty() {
            self.end(now, 0, AttemptEnd::Void);
        }
        self.is_out_of_step = false;
    }

    fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        self.receive(now, bytes);
        self.decode(now, false);
    }

    /// A frame ends with its datagram, so the next datagram is in step whatever this one held.
    fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.receive(now, bytes);
        self.decode(now, true);
        self.is_out_of_step = false;
    }

    fn handle_time(&mut self, now: Instant) {
        if self.frame_deadline().is_some_and(|deadline| now >= deadline) {
            self.is_out_of_step = true;
            self.decode(now, true);
        }
        let held = self.decoder.held().len();
        for index in (0..self.in_flight.len()).rev() {
            let attempt = &mut self.in_flight[index].attempt;
            // A frame that began in time may be the reply, and is waited for.
            if now >= attempt.due() && attempt.note_overdue(held) == 0 {
                let end = if pdu::has_no_reply(attempt.pdu()) { AttemptEnd::Void } else { AttemptEnd::Timeout };
                self.end(now, index, end);
            }
        }
    }

    fn ready_at(&self) -> Option<Instant> {
        (self.in_flight.len() < MOST_IN_FLIGHT && !self.is_out_of_step).then(|| self.quiet_since())
    }

    fn send(&mut self, now: Instant, request: WireRequest) -> Transmit {
        let send_by = request.send_by;
        debug_assert!(self.ready_at().is_some_and(|ready| ready <= now), "sent with no room, or out of step");
        let slave = self.settings.slave(request.address);
        let transaction = self.last_transaction.wrapping_add(1);
        let raw = Bytes::from(Framing::Mbap.encode(transaction, request.address.0, &request.pdu));
        let silence = now.saturating_duration_since(self.quiet_since());
        let timing = Timing { began: now, silence, sending: Duration::ZERO, timeout: slave.timeout };
        if !pdu::is_read(&request.pdu) {
            self.missing.note_write(Some(request.address));
        }
        let attempt = Attempt::new(request, raw.clone(), &timing, slave);
        self.reports.event(attempt.sent_event(false));
        self.in_flight.push(InFlight { transaction, attempt });
        self.last_transaction = transaction;
        self.last_sent = now;
        self.char_timeout = char_timeout(slave);
        Transmit { raw, line: slave.line, send_by }
    }

    fn handle_sent(&mut self, now: Instant) {
        if let Some(newest) = self.in_flight.last_mut() {
            newest.attempt.handle_sent(now, self.settings.attachment);
            self.last_sent = now;
        }
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.poll()
    }

    fn next_wake(&self) -> Option<Instant> {
        self.in_flight.iter().filter_map(|open| open.attempt.next_wake()).chain(self.frame_deadline()).min()
    }

    fn busy_until(&self) -> Option<Instant> {
        self.in_flight.iter().map(|open| open.attempt.awaited_until()).max()
    }

    fn is_out_of_step(&self) -> bool {
        self.is_out_of_step
    }
}

/// A gap in a TCP stream is a lost segment on its way again, so it may last as long as the timeout.
fn char_timeout(slave: &SlaveSettings) -> Duration {
    slave.char_timeout.on(Framing::Mbap, slave.line).max(slave.timeout)
}
