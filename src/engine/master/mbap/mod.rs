//! The master for Modbus TCP: requests in flight, matched to their replies by transaction id.
//!
//! Until the device's ids can be trusted, its missing replies are also waited for and doubted as on a serial line.

mod astray;
mod hearing;
mod ids;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::astray::AstrayDetector;
use self::ids::TransactionIds;
use super::attempt::{Attempt, Timing};
use super::missing::{HeldReply, MissingReplies};
use super::report::{Ended, Report, Reports};
use super::{Master, Transmit, Wire};
use crate::engine::event::{AttemptEnd, Heard};
use crate::engine::request::WireRequest;
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::{Address, FrameDecoder, Framing, pdu};

/// The time assumed for a request until it has run.
const ESTIMATE: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(in crate::engine) struct MbapMaster {
    settings: Arc<BusSettings>,
    decoder: FrameDecoder,
    missing: MissingReplies,
    ids: TransactionIds,
    astray: AstrayDetector,
    reports: Reports,
    /// Oldest first. There is more than one only if the ids are trusted.
    in_flight: Vec<InFlight>,
    last_heard: Instant,
    last_sent: Instant,
    /// When the last attempt to each slave began.
    last_asked: BTreeMap<Address, Instant>,
    /// That of the slave that was asked last.
    char_timeout: Duration,
    /// A frame has broken off after its header, and its rest may still come.
    has_broken_frame: bool,
}

#[derive(Debug)]
struct InFlight {
    transaction: u16,
    attempt: Attempt,
    is_retry: bool,
    held: Option<HeldReply>,
}

impl MbapMaster {
    pub fn new(now: Instant, settings: Arc<BusSettings>) -> Self {
        Self {
            decoder: FrameDecoder::new(Framing::Mbap),
            missing: MissingReplies::default(),
            ids: TransactionIds::default(),
            astray: AstrayDetector::default(),
            reports: Reports::default(),
            in_flight: Vec::new(),
            last_heard: now,
            last_sent: now,
            last_asked: BTreeMap::new(),
            char_timeout: char_timeout(&settings.defaults),
            has_broken_frame: false,
            settings,
        }
    }

    /// Whether a reply's id tells which request it answers, so that nothing has to wait for a missing one.
    fn trusts_ids(&self) -> bool {
        self.settings.max_in_flight > 1 || (self.ids.are_proven() && !self.settings.has_any_quirk())
    }

    fn has_any_id(&self, address: Address) -> bool {
        self.settings.slave(address).quirks.any_transaction_id
    }

    fn receive(&mut self, now: Instant, bytes: &[u8]) {
        self.last_heard = now;
        for open in &mut self.in_flight {
            open.attempt.note_bytes(bytes.len());
        }
        self.decoder.push(bytes);
    }

    fn time_out(&mut self, now: Instant, index: usize) {
        let open = &self.in_flight[index];
        if open.held.is_some() || pdu::has_no_reply(open.attempt.pdu()) {
            self.end_unanswered(now, index, AttemptEnd::Void);
        } else {
            self.astray.note_timeout(open.is_retry);
            self.end_unanswered(now, index, AttemptEnd::Timeout);
        }
    }

    fn end_unanswered(&mut self, now: Instant, index: usize, end: AttemptEnd) {
        let open = self.in_flight.remove(index);
        self.remember_id(&open);
        let InFlight { attempt, held, .. } = open;
        let (address, is_ambiguous) = (attempt.address(), held.is_some());
        let slave = self.settings.slave(address);
        if let Some(HeldReply { frame, raw, .. }) = held {
            self.reports.heard_frame(Heard::Ambiguous { address }, frame, raw);
        }
        if self.trusts_ids() {
            self.missing.add(now, address, attempt.missing_reply());
        } else {
            self.missing.add_in_doubt(now, address, attempt.missing_reply(), slave.late_window, is_ambiguous);
        }
        self.reports.event(attempt.ended_event(end.clone()));
        self.reports.ended(Ended { is_ambiguous, ..attempt.ended(now, end, slave.pause) });
    }

    /// For an attempt that has ended with no reply under its id.
    fn remember_id(&mut self, open: &InFlight) {
        let address = open.attempt.address();
        if !self.has_any_id(address) {
            self.ids.note_unanswered(open.transaction, address, open.attempt.missing_reply());
        }
    }

    fn end_quiet_doubts(&mut self, now: Instant) {
        let is_arriving = self.is_reply_arriving();
        self.missing.end_quiet_doubts(now, |_, _| is_arriving);
    }

    fn holds_header(&self) -> bool {
        self.decoder.held().len() >= Framing::Mbap.frame_size(1)
    }

    /// Whether the bytes that are held are more than stray ones: a header, or the start of an open attempt's.
    fn is_reply_arriving(&self) -> bool {
        let held = self.decoder.held();
        let begins = |open: &InFlight| open.transaction.to_be_bytes().iter().zip(held).all(|(id, byte)| id == byte);
        self.holds_header() || (!held.is_empty() && self.in_flight.iter().any(begins))
    }

    fn needs_new_connection(&self) -> bool {
        self.has_broken_frame || self.astray.is_astray()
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

    fn blocked_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        let of_aliases = self.missing.aliases_block_until(now, &self.settings, address, pdu::function(request));
        self.missing.blocked_until(now, address, request).max(of_aliases).filter(|_| !self.trusts_ids())
    }

    fn missing(&self) -> &MissingReplies {
        &self.missing
    }

    fn note_waiting_request(&mut self, address: Address, request: &[u8]) {
        self.missing.note_waiting_request(address, request);
        self.missing.stop_repeats_of_aliases(&self.settings, address, pdu::function(request));
    }
}

impl Master for MbapMaster {
    fn reconfigure(&mut self, _now: Instant, settings: Arc<BusSettings>) {
        debug_assert!(self.in_flight.is_empty() && settings.framing == Framing::Mbap);
        self.settings = settings;
        let trusts_ids = self.trusts_ids();
        self.missing.end_doubts_where(|address| trusts_ids || self.settings.slave(address).late_window.is_zero());
    }

    fn handle_link_up(&mut self, now: Instant) {
        self.last_heard = now;
    }

    fn handle_link_down(&mut self, now: Instant) {
        self.decode(now, true);
        while !self.in_flight.is_empty() {
            self.end_unanswered(now, 0, AttemptEnd::Void);
        }
        self.ids.note_link_down();
        self.astray.reset();
        self.has_broken_frame = false;
    }

    fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        if self.begins_afresh(bytes) {
            self.decode(now, true);
        }
        self.receive(now, bytes);
        self.decode(now, false);
    }

    /// A frame ends with its datagram.
    fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.receive(now, bytes);
        self.decode(now, true);
    }

    fn handle_time(&mut self, now: Instant) {
        if self.frame_deadline().is_some_and(|deadline| now >= deadline) {
            self.has_broken_frame |= self.holds_header();
            self.decode(now, true);
        }
        self.end_quiet_doubts(now);
        let arriving = if self.is_reply_arriving() { self.decoder.held().len() } else { 0 };
        for index in (0..self.in_flight.len()).rev() {
            let attempt = &mut self.in_flight[index].attempt;
            // A frame that began in time may be the reply, and is waited for.
            if now >= attempt.due() && attempt.note_overdue(arriving) == 0 {
                self.time_out(now, index);
            }
        }
    }

    fn ready_at(&self) -> Option<Instant> {
        let has_room = self.in_flight.len() < self.settings.max_in_flight;
        (has_room && !self.needs_new_connection()).then(|| self.quiet_since())
    }

    fn prepare_to_send(&mut self, now: Instant) {
        self.end_quiet_doubts(now);
    }

    fn send(&mut self, now: Instant, request: WireRequest) -> Transmit {
        let send_by = request.send_by;
        debug_assert!(self.ready_at().is_some_and(|ready| ready <= now), "sent with no room, or out of step");
        let slave = self.settings.slave(request.address);
        let is_in_flight = |transaction| self.in_flight.iter().any(|open| open.transaction == transaction);
        let transaction = self.ids.next(now, slave.timeout, is_in_flight);
        let raw = Bytes::from(Framing::Mbap.encode(transaction, request.address.0, &request.pdu));
        let silence = now.saturating_duration_since(self.quiet_since());
        let timing = Timing { began: now, silence, sending: Duration::ZERO, timeout: slave.timeout };
        if !pdu::is_read(&request.pdu) {
            self.missing.note_write(Some(request.address));
            self.missing.note_write_to_aliases(&self.settings, request.address);
            self.ids.note_write(|address| self.settings.may_be_same_slave(address, request.address));
        }
        let last_asked = self.last_asked.insert(request.address, now);
        if !slave.late_window.is_zero() {
            self.missing.inherit_doubts(now, &self.settings, request.address, last_asked);
        }
        let is_retry = request.is_retry;
        let attempt = Attempt::new(request, raw.clone(), &timing, slave);
        self.reports.event(attempt.sent_event(false));
        self.in_flight.push(InFlight { transaction, attempt, is_retry, held: None });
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
        let attempts = self.in_flight.iter().map(|open| &open.attempt);
        let in_doubt = self.in_flight.first().filter(|_| !self.is_reply_arriving());
        let doubt_ends = in_doubt.and_then(|open| self.missing.doubt_ends_at(open.attempt.address()));
        attempts.filter_map(Attempt::next_wake).chain(doubt_ends).chain(self.frame_deadline()).min()
    }

    fn busy_until(&self) -> Option<Instant> {
        self.in_flight.iter().map(|open| open.attempt.awaited_until()).max()
    }

    /// The attempts in flight may still be answered, so they end first.
    fn is_out_of_step(&self) -> bool {
        self.needs_new_connection() && self.in_flight.is_empty()
    }
}

/// A gap in a TCP stream is a lost segment on its way again, so it may last as long as the timeout.
fn char_timeout(slave: &SlaveSettings) -> Duration {
    slave.char_timeout.on(Framing::Mbap, slave.line).max(slave.timeout)
}
