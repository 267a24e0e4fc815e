//! Decides what each frame from a Modbus TCP device is: a reply, one to be held, a late one, or nobody's.

use std::time::Instant;

use bytes::Bytes;

use super::ids::Unanswered;
use super::{InFlight, MbapMaster};
use crate::engine::event::{AttemptEnd, Heard};
use crate::engine::master::attempt::Attempt;
use crate::engine::master::missing::{HeldReply, MissingReplies, readdressed};
use crate::engine::settings::BusSettings;
use crate::protocol::{
    Address, Awaited, Context, Decoded, Frame, FrameDecoder, Framing, Function, matching, pdu, size,
};

/// What the decoder may expect.
struct Expectations<'a> {
    settings: &'a BusSettings,
    in_flight: &'a [InFlight],
    missing: &'a MissingReplies,
}

impl Expectations<'_> {
    /// The open attempt that a frame with this header may answer.
    fn attempt(&self, from: Address, function: Function) -> Option<&Attempt> {
        let mut attempts = self.in_flight.iter().map(|open| &open.attempt);
        attempts
            .find(|attempt| attempt.function() == function && self.settings.may_answer_from(attempt.address(), from))
    }

    /// The slave whose missing reply a frame with this header may be.
    fn late_sender(&self, from: Address, function: Function) -> Option<Address> {
        self.missing.senders(self.settings, from).find(|asked| self.missing.awaited(*asked, function).is_some())
    }
}

impl Context for Expectations<'_> {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        match self.attempt(address, function) {
            Some(attempt) => Some(Awaited { request: attempt.pdu(), lenient: attempt.is_lenient() }),
            None => self.missing.awaited(self.late_sender(address, function)?, function),
        }
    }

    fn searches_for_replies(&self) -> bool {
        true
    }

    fn is_open_id(&self, transaction: u16) -> bool {
        let has_any_id = |open: &InFlight| self.settings.slave(open.attempt.address()).quirks.any_transaction_id;
        self.in_flight.iter().any(|open| open.transaction == transaction && !has_any_id(open))
    }

    fn has_wrong_length(&self, address: Address, function: Function) -> bool {
        let asked =
            self.attempt(address, function).map(Attempt::address).or_else(|| self.late_sender(address, function));
        asked.is_some_and(|asked| self.settings.slave(asked).quirks.wrong_length)
    }
}

impl MbapMaster {
    /// Takes everything that can be decoded by now. With `ended`, that is all that is held.
    pub(super) fn decode(&mut self, now: Instant, ended: bool) {
        loop {
            let context = Expectations { settings: &self.settings, in_flight: &self.in_flight, missing: &self.missing };
            match self.decoder.next(&context, ended) {
                Some(Decoded::Frame { frame, raw, .. }) => self.hear_frame(now, frame, raw),
                Some(other) => self.hear_noise(other.raw().clone()),
                None => return,
            }
        }
    }

    /// Whether what is held is stray, because these new bytes begin with a whole reply to an open attempt. Joined to
    /// them, it could spell another header. The start of a frame that is awaited is not given up so, unless its id has
    /// not been sent lately.
    pub(super) fn begins_afresh(&self, bytes: &[u8]) -> bool {
        let context = Expectations { settings: &self.settings, in_flight: &self.in_flight, missing: &self.missing };
        let may_be_stray = match *self.decoder.held() {
            [] => false,
            [high, low, _, _, _, _, address, ref pdu @ ..] if !pdu.is_empty() => {
                let id = u16::from_be_bytes([high, low]);
                let may_be_ours = context.is_open_id(id) || self.ids.is_recent(id) || self.settings.has_any_quirk();
                !may_be_ours || context.awaited(Address(address), pdu::function(pdu)).is_none()
            }
            _ => true,
        };
        may_be_stray && {
            let mut alone = FrameDecoder::new(Framing::Mbap);
            alone.push(bytes);
            let Some(Decoded::Frame { frame, .. }) = alone.next(&context, false) else { return false };
            self.in_flight.iter().any(|open| {
                self.is_named(open, &frame)
                    && matching::answers(open.attempt.pdu(), &frame.pdu, open.attempt.is_lenient())
            })
        }
    }

    fn hear_noise(&mut self, raw: Bytes) {
        for open in &mut self.in_flight {
            open.attempt.note_noise(raw.len());
            // Unlike a heartbeat, it was meant as the reply.
            if raw.starts_with(&open.transaction.to_be_bytes()) {
                self.astray.note_useless_frame();
            }
        }
        let misstated = self.in_flight.iter().find(|open| self.is_reply_but_for_length(open, &raw));
        let what = misstated.map_or(Heard::Noise, |open| Heard::WrongLength { address: open.attempt.address() });
        self.reports.heard_bytes(what, raw);
    }

    /// Whether these bytes, which made no frame, would answer this attempt if their header had the right length.
    fn is_reply_but_for_length(&self, open: &InFlight, raw: &Bytes) -> bool {
        let [high, low, 0, 0, _, _, address, _, ..] = raw[..] else { return false };
        let pdu = raw.slice(Framing::Mbap.frame_size(0)..);
        let frame = Frame { transaction: u16::from_be_bytes([high, low]), address, pdu };
        self.is_named(open, &frame)
            && size::of_reply(&frame.pdu) == size::Size::Exact(frame.pdu.len())
            && matching::answers(open.attempt.pdu(), &frame.pdu, false)
    }

    fn hear_frame(&mut self, now: Instant, frame: Frame, raw: Bytes) {
        let was_trusted = self.trusts_ids();
        let late = self.ids.hear(now, &self.settings, &frame);
        let is_accounted_for = !was_trusted && self.trusts_ids() && self.end_doubts();
        if let Some(index) = self.in_flight.iter().position(|open| self.answers(open, &frame, late.as_ref())) {
            self.accept_or_hold(index, frame, raw);
            return;
        }
        // A gateway that waits longer than we do tells of its dead unit only after our timeout.
        if late.is_some() && pdu::is_gateway_exception(&frame.pdu) {
            self.astray.reset();
        } else {
            self.astray.note_useless_frame();
        }
        let late = late.map(|late| (late.address, late.reply.asked));
        let may_be_missing = !is_accounted_for && (late.is_some() || self.may_be_mislabelled(&frame));
        let settled = match late {
            _ if !may_be_missing => None,
            Some((asked, _)) => self.missing.settle_ours(now, &readdressed(&frame, asked)).map(|it| (asked, it)),
            None => self.missing.settle_for_any_sender(now, &self.settings, &frame),
        };
        let named = self.in_flight.iter().find(|open| self.is_named(open, &frame)).map(|open| open.attempt.address());
        let what = match (late.or(settled.map(|(address, settled)| (address, settled.asked))), named) {
            (Some((address, asked)), _) => {
                self.note_late_reply(address);
                Heard::Late { address, after: self.last_heard.saturating_duration_since(asked) }
            }
            (None, Some(address)) if size::is_truncated(&frame.pdu) => Heard::WrongLength { address },
            (None, Some(address)) => Heard::Mismatch { address },
            (None, None) => Heard::ForeignReply { address: Address(frame.address) },
        };
        self.reports.heard_frame(what, frame, raw);
    }

    /// Whether `frame` has the id, address and function of this attempt.
    fn is_named(&self, open: &InFlight, frame: &Frame) -> bool {
        let attempt = &open.attempt;
        (open.transaction == frame.transaction || self.has_any_id(attempt.address()))
            && self.settings.may_answer_from(attempt.address(), Address(frame.address))
            && attempt.function() == frame.function()
    }

    /// `late` is the unanswered attempt whose id the frame has.
    fn answers(&self, open: &InFlight, frame: &Frame, late: Option<&Unanswered>) -> bool {
        let attempt = &open.attempt;
        let is_as_good =
            |late: &Unanswered| late.address == attempt.address() && late.reply.also_answers(&attempt.missing_reply());
        (self.is_named(open, frame) || late.is_some_and(is_as_good))
            && matching::answers(attempt.pdu(), &frame.pdu, attempt.is_lenient())
    }

    /// Whether `frame` may be a missing reply under an id that is not its own.
    fn may_be_mislabelled(&self, frame: &Frame) -> bool {
        let mut senders = self.missing.senders(&self.settings, Address(frame.address));
        !self.trusts_ids() && (self.ids.may_be_newest(frame.transaction) || senders.any(|asked| self.has_any_id(asked)))
    }

    fn accept_or_hold(&mut self, index: usize, frame: Frame, raw: Bytes) {
        self.astray.reset();
        let open = &mut self.in_flight[index];
        let (address, own) = (open.attempt.address(), open.attempt.missing_reply());
        if let Some(HeldReply { frame, raw, after, .. }) = open.held.take() {
            self.reports.heard_frame(Heard::Late { address, after }, frame, raw);
        }
        let Some((owner, settled)) = self.missing.settle_if_ambiguous(self.last_heard, address, &own, &frame) else {
            self.accept(index, self.last_heard, frame, raw);
            return;
        };
        let after = self.last_heard.saturating_duration_since(settled.asked);
        open.held = Some(HeldReply { frame, raw, after, arrived: self.last_heard });
        self.note_late_reply(owner);
        self.note_late_reply(address);
    }

    fn accept(&mut self, index: usize, arrived: Instant, frame: Frame, raw: Bytes) {
        let open = self.in_flight.remove(index);
        let (attempt, heard) = (&open.attempt, self.last_heard);
        let address = attempt.address();
        if frame.transaction != open.transaction {
            self.remember_id(&open);
        }
        self.missing.note_answered(heard, address, &attempt.missing_reply(), self.quiet_at(address));
        let response = heard.saturating_duration_since(attempt.sent_until());
        let end = AttemptEnd::Answered { reply: frame.pdu.clone(), raw: raw.clone(), response };
        self.reports.heard_frame(Heard::Reply { address }, frame, raw);
        self.reports.event(attempt.ended_event(end.clone()));
        self.reports.ended(attempt.ended(arrived, end, self.settings.slave(address).pause));
    }

    /// The ids have proved right, so a reply that is held is the answer. Returns whether one was. It has then been
    /// counted in place of the late reply that brought the proof.
    fn end_doubts(&mut self) -> bool {
        self.missing.end_doubts_where(|_| true);
        let held = self.in_flight.first_mut().and_then(|open| open.held.take());
        let Some(HeldReply { frame, raw, arrived, .. }) = held else { return false };
        self.accept(0, arrived, frame, raw);
        true
    }

    /// The slave may have more replies to give, so the doubt lasts on, and so does an attempt that holds one.
    fn note_late_reply(&mut self, address: Address) {
        let quiet_at = self.quiet_at(address);
        self.missing.note_spoken(address, quiet_at);
        for open in self.in_flight.iter_mut().filter(|open| open.held.is_some() && open.attempt.address() == address) {
            open.attempt.prolong_to(quiet_at);
        }
    }

    /// When the slave that has just been heard has been quiet for its `timeout`.
    fn quiet_at(&self, address: Address) -> Instant {
        self.last_heard + self.settings.slave(address).timeout
    }
}
