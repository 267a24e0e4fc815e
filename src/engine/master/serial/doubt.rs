//! Holding the reply of a slave in doubt, with the times of a serial line.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::SerialMaster;
use super::any_address::sender;
use super::exchange::Exchange;
use crate::engine::event::Heard;
use crate::engine::master::missing::HeldReply;
use crate::protocol::{Address, Frame};

impl SerialMaster {
    /// For a frame that fits the open request.
    pub(super) fn accept_or_hold(&mut self, heard: Instant, frame: Frame, raw: Bytes) {
        let Some(exchange) = &mut self.exchange else { return };
        let (address, own) = (exchange.attempt.address(), exchange.attempt.missing_reply());
        if let Some(HeldReply { frame, raw, after, .. }) = exchange.held.take() {
            self.reports.heard_frame(Heard::Late { address, after }, frame, raw);
        }
        if let Some((owner, settled)) = self.missing.settle_if_ambiguous(heard, address, &own, &frame) {
            let after = self.lateness(settled.asked, &raw);
            if let Some(exchange) = &mut self.exchange {
                exchange.held = Some(HeldReply { frame, raw, after, arrived: heard });
            }
            self.note_late_reply(heard, owner);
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

    /// When a slave that was last heard then has been quiet for its `timeout`. A reply that it began within that time
    /// may be handed over only at its end, so the longest that it owes counts too.
    pub(super) fn quiet_at(&self, heard: Instant, address: Address) -> Instant {
        let slave = self.settings.slave(address);
        let open = self.exchange.as_ref().map(|open| &open.attempt).filter(|attempt| attempt.address() == address);
        let owed = self.missing.doubts(address).map(|reply| &reply.request).chain(open.map(|attempt| attempt.pdu()));
        let longest = owed.map(|request| slave.reply_time(self.settings.framing, request)).max();
        heard + slave.timeout + longest.unwrap_or_default()
    }

    /// From the end of a request to the start of the reply that has just been heard.
    pub(super) fn lateness(&self, asked: Instant, reply: &[u8]) -> Duration {
        self.silence.last_heard().saturating_duration_since(asked + self.silence.line().duration(reply.len()))
    }

    pub(super) fn end_quiet_doubts(&mut self, now: Instant) {
        self.missing.end_quiet_doubts(now, |address, function| {
            self.decoder.may_hold_reply(sender(&self.settings, address), function, usize::MAX)
        });
    }

    /// Whether a damaged reply to the open request may as well have been an earlier one's. With `any-address`, too
    /// little of its header is known to tell.
    pub(super) fn may_be_earlier_reply(&self) -> bool {
        self.exchange.as_ref().is_some_and(|Exchange { attempt, held, quirks, .. }| {
            quirks.any_address
                || held.is_some()
                || self.missing.doubts(attempt.address()).any(|reply| reply.function() == attempt.function())
        })
    }

    /// Remembers an attempt that has had no reply that was certainly its own.
    pub(super) fn note_unanswered(&mut self, now: Instant, exchange: Exchange) {
        let (address, had_held_reply) = (exchange.attempt.address(), exchange.held.is_some());
        if let Some(HeldReply { frame, raw, .. }) = exchange.held {
            self.reports.heard_frame(Heard::Ambiguous { address }, frame, raw);
        }
        let late_window = self.settings.slave(address).late_window;
        self.missing.add_in_doubt(now, address, exchange.attempt.missing_reply(), late_window, had_held_reply);
    }
}
