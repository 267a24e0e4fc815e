//! The replies of a slave in doubt. One that may be an earlier request's is held, until a further one shows that it
//! was, or the slave has been quiet for `timeout`.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::SerialMaster;
use super::exchange::{Exchange, HeldReply};
use crate::engine::event::Heard;
use crate::engine::master::missing::MissingReply;
use crate::protocol::{Address, Frame, pdu};

impl SerialMaster {
    /// For a frame that fits the open request.
    pub(super) fn accept_or_hold(&mut self, heard: Instant, frame: Frame, raw: Bytes) {
        let Some(exchange) = &mut self.exchange else { return };
        let (address, own) = (exchange.attempt.address(), exchange.attempt.missing_reply());
        if let Some(HeldReply { frame, raw, after }) = exchange.held.take() {
            self.reports.heard_frame(Heard::Late { address, after }, frame, raw);
        }
        let is_ambiguous =
            self.missing.doubts(address).any(|earlier| earlier.fits(&frame) && !earlier.also_answers(&own));
        if is_ambiguous && let Some(settled) = self.missing.settle_ours(heard, &frame) {
            let after = self.lateness(settled.asked, &raw);
            if let Some(exchange) = &mut self.exchange {
                exchange.held = Some(HeldReply { frame, raw, after });
            }
            self.note_late_reply(heard, address);
        } else {
            self.accept(heard, frame, raw);
        }
    }

    /// The slave may have more replies to give, so the doubt lasts on, and so does an attempt that holds one.
    pub(super) fn note_late_reply(&mut self, heard: Instant, address: Address) {
        let quiet_at = self.quiet_at(heard, address);
        self.missing.note_spoken(address, quiet_at);
        if let Some(Exchange { attempt, held: Some(_), .. }) = &mut self.exchange
            && attempt.address() == address
        {
            attempt.prolong_to(quiet_at);
        }
    }

    /// When a slave that was last heard then has been quiet for its `timeout`.
    pub(super) fn quiet_at(&self, heard: Instant, address: Address) -> Instant {
        let slave = self.settings.slave(address);
        heard + slave.timeout + slave.line.duration(1)
    }

    /// From the end of a request to the start of the reply that has just been heard.
    pub(super) fn lateness(&self, asked: Instant, reply: &[u8]) -> Duration {
        self.silence.last_heard().saturating_duration_since(asked + self.silence.line().duration(reply.len()))
    }

    pub(super) fn end_quiet_doubts(&mut self, now: Instant) {
        self.missing
            .end_quiet_doubts(now, |address, function| self.decoder.may_hold_reply(address, function, usize::MAX));
    }

    /// Whether a damaged reply to the open request may as well have been an earlier one's.
    pub(super) fn may_be_earlier_reply(&self) -> bool {
        self.exchange.as_ref().is_some_and(|Exchange { attempt, held, .. }| {
            held.is_some() || self.missing.doubts(attempt.address()).any(|reply| reply.function() == attempt.function())
        })
    }

    /// Remembers an attempt that has had no reply that was certainly its own.
    pub(super) fn note_unanswered(&mut self, now: Instant, exchange: Exchange) {
        let (address, mut is_in_doubt, mut was_ambiguous) = (exchange.attempt.address(), true, false);
        if let Some(HeldReply { frame, raw, .. }) = exchange.held {
            self.reports.heard_frame(Heard::Ambiguous { address }, frame, raw);
            // The slave has spoken, so this attempt begins no new doubt, which would hold the next reply in turn.
            is_in_doubt = self.missing.doubts(address).next().is_some();
            was_ambiguous = !is_in_doubt;
        }
        is_in_doubt &=
            !self.settings.slave(address).late_window.is_zero() && !pdu::has_no_reply(exchange.attempt.pdu());
        self.missing.add(now, address, MissingReply { is_in_doubt, was_ambiguous, ..exchange.attempt.missing_reply() });
    }
}
