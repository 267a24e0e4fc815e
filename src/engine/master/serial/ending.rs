//! How an attempt on a serial line ends: with its reply, or at its timeout.

use std::time::Instant;

use bytes::Bytes;

use super::exchange::Damage;
use super::{SerialMaster, silence};
use crate::engine::event::{AttemptEnd, Heard};
use crate::protocol::{Address, Frame, pdu};

impl SerialMaster {
    /// Ends the attempt, unless its reply may have begun in time and is still arriving.
    pub(super) fn handle_overdue(&mut self, now: Instant) {
        let Some(exchange) = &mut self.exchange else { return };
        let (sender, attempt) = (exchange.sender(), &mut exchange.attempt);
        let in_time = attempt.note_overdue(self.decoder.held().len());
        let (address, function) = (attempt.address(), attempt.function());
        if address == Address::BROADCAST {
            self.end(now, AttemptEnd::Void, true);
        } else if !self.decoder.may_hold_reply(sender, function, in_time) {
            self.time_out(now);
        } else if !attempt.is_lenient() && self.decoder.is_past_reply(sender, function, in_time) {
            // Stray bytes that keep coming would put off for ever the silence that sorts out what is held.
            self.decode(now, true);
            self.time_out(now);
        }
    }

    fn time_out(&mut self, now: Instant) {
        let Some(exchange) = &mut self.exchange else { return };
        if self.echo.may_take_lone_copy(exchange.attempt.address())
            && let Some(heard) = exchange.take_copy_as_reply()
        {
            let (frame, raw) = (exchange.request_frame(), exchange.attempt.raw().clone());
            self.accept_or_hold(heard, frame, raw);
            return;
        }
        let end = match exchange.damage() {
            _ if exchange.held.is_some() || pdu::has_no_reply(exchange.attempt.pdu()) => AttemptEnd::Void,
            Damage::None => AttemptEnd::Timeout,
            Damage::Possible | Damage::Last => AttemptEnd::Damaged,
        };
        self.count_copy_as_echo();
        self.end(now, end, false);
    }

    pub(super) fn accept(&mut self, heard: Instant, frame: Frame, raw: Bytes) {
        let Some(address) = self.exchange.as_ref().map(|open| open.attempt.address()) else { return };
        let response = self.silence.note_reply(heard);
        let end = AttemptEnd::Answered { reply: frame.pdu.clone(), raw: raw.clone(), response };
        self.reports.heard_frame(Heard::Reply { address }, frame, raw);
        self.end(heard, end, true);
    }

    pub(super) fn end(&mut self, now: Instant, end: AttemptEnd, had_its_reply: bool) {
        let Some(open) = &self.exchange else { return };
        let quiet_at = self.quiet_at(now, open.attempt.address());
        let Some(mut exchange) = self.exchange.take() else { return };
        debug_assert!(!exchange.take_copy(), "a copy of the request was told as neither echo nor reply");
        let attempt = &exchange.attempt;
        let mut ended = attempt.ended(now, end.clone(), silence::needed_before(&self.settings, attempt.address()));
        if exchange.is_broadcast() {
            self.silence.note_turnaround_until(attempt.sent_until() + self.settings.turnaround);
            ended.overhead += self.settings.turnaround;
        } else {
            ended.is_unclear |= end == AttemptEnd::Damaged && exchange.damage() == Damage::Last;
            ended.is_ambiguous = exchange.held.is_some();
            self.echo.expect(None);
            self.conclude_probe(now, &exchange, &end);
            let event = attempt.ended_event(end);
            if had_its_reply {
                self.missing.note_answered(now, attempt.address(), &attempt.missing_reply(), quiet_at);
            } else {
                self.note_unanswered(now, exchange);
            }
            self.reports.event(event);
        }
        self.reports.ended(ended);
    }

    /// Decides that a copy of the request, which might have been its reply, was the echo. Returns whether one came.
    pub(super) fn count_copy_as_echo(&mut self) -> bool {
        let Some(exchange) = &mut self.exchange else { return false };
        let had_copy = exchange.take_copy();
        if had_copy {
            self.reports.heard_frame(Heard::Echo, exchange.request_frame(), exchange.attempt.raw().clone());
        }
        had_copy
    }
}
