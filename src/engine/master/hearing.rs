//! Decides what each thing that a master hears is: the reply, the echo, a late reply, or somebody else's.

use std::time::Instant;

use bytes::Bytes;

use super::Master;
use crate::engine::attempt::{Attempt, Damage};
use crate::engine::echo::EchoWatch;
use crate::engine::event::{Event, Heard};
use crate::engine::missing::{MissingReplies, MissingReply, Origin};
use crate::engine::settings::Echo;
use crate::protocol::{Address, Awaited, Context, Decoded, Frame, Function, Sent, Side, pdu};

struct Expectations<'a> {
    attempt: Option<&'a Attempt>,
    missing: &'a MissingReplies,
    echo: &'a EchoWatch,
}

impl Context for Expectations<'_> {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        match self.attempt.filter(|attempt| attempt.awaits(address, function)) {
            Some(attempt) => Some(Awaited { request: &attempt.frame.pdu, lenient: attempt.lenient }),
            None => self.missing.awaited(address, function),
        }
    }

    fn sent(&self) -> Option<Sent<'_>> {
        self.echo.pending()
    }
}

impl Master {
    /// Takes every item that can be told by now. With `ended`, that is all that is held.
    pub(super) fn cut(&mut self, now: Instant, ended: bool) {
        loop {
            let context = Expectations { attempt: self.attempt.as_ref(), missing: &self.missing, echo: &self.echo };
            let Some(item) = self.decoder.next(&context, ended) else { return };
            if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.damage == Damage::Last) {
                attempt.damage = Damage::Possible;
            }
            match item {
                Decoded::Frame { frame, raw, side } => self.hear_frame(now, frame, raw, side),
                Decoded::Damaged { address, function, raw } => self.hear_damaged(address, function, raw),
                Decoded::Noise { raw, suspect } => self.hear_noise(raw, suspect),
                Decoded::OutOfStep(raw) => {
                    self.out_of_step = true;
                    self.hear_noise(raw, None);
                }
            }
        }
    }

    fn hear_frame(&mut self, now: Instant, frame: Frame, raw: Bytes, side: Side) {
        let may_be_reply = self.attempt.as_ref().is_some_and(Attempt::may_equal_its_reply);
        if self.echo.take_copy(&raw) {
            match (self.echo.believed(), &mut self.attempt) {
                (Echo::No, _) if may_be_reply => {}
                (Echo::Auto, Some(attempt)) if may_be_reply => return attempt.copy = Some(self.last_heard),
                _ => {
                    self.learn_echo(true);
                    return self.tell(Heard::Echo, raw);
                }
            }
        }
        let Some(attempt) = self.attempt.as_ref().filter(|attempt| attempt.is_answered_by(&frame, side)) else {
            return self.hear_other(now, frame, raw, side);
        };
        // Enough noise may have been the echo, and a late reply may have overtaken it.
        let had_no_echo = self.echo.pending().is_some()
            && attempt.noise < attempt.raw.len() / 2
            && !attempt.near_miss
            && self.missing.active(now, Address(frame.address), frame.function(), Origin::Us).is_none();
        if self.give_up_copy() {
            self.learn_echo(true);
        } else if had_no_echo {
            self.learn_echo(false);
        }
        self.accept(self.last_heard, frame, raw);
    }

    fn hear_other(&mut self, now: Instant, frame: Frame, raw: Bytes, side: Side) {
        let address = Address(frame.address);
        let is_read_request = side == Side::Request && pdu::is_read(&frame.pdu);
        let attempt = self.attempt.as_mut().filter(|attempt| attempt.awaits(address, frame.function()));
        // With a foreign request open, the frame may be our own reply, and so cannot be counted as the reply to that.
        let is_contested = attempt.as_ref().is_some_and(|attempt| attempt.is_contested_by(&frame));
        let settled = if is_read_request || is_contested { None } else { self.missing.settle(now, &frame) };
        let what = match (settled, attempt) {
            (Some((Origin::Us, asked)), _) => {
                let wire = if self.is_serial() { self.line.duration(raw.len()) } else { Default::default() };
                Heard::Late { address, after: self.last_heard.saturating_duration_since(asked + wire) }
            }
            (None, attempt) if side == Side::Request => {
                if let Some(attempt) = attempt.filter(|attempt| attempt.frame.pdu != frame.pdu) {
                    attempt.foreign_requests.push(frame.pdu.clone());
                    attempt.foreign_requests.truncate(Attempt::MOST_FOREIGN_REQUESTS);
                }
                self.note_foreign_request(now, frame);
                Heard::ForeignRequest { address }
            }
            (None, Some(attempt)) if !is_contested && frame.transaction == attempt.frame.transaction => {
                attempt.near_miss = true;
                Heard::Mismatch { address }
            }
            _ => Heard::ForeignReply { address },
        };
        // A single write of another master looks like its acknowledgement, so any frame not ours may be one.
        if matches!(what, Heard::ForeignRequest { .. } | Heard::ForeignReply { .. }) {
            self.maybe_written.push(address);
        }
        self.tell(what, raw);
    }

    /// The reply to another master must not be taken for the answer to our next request.
    fn note_foreign_request(&mut self, now: Instant, frame: Frame) {
        let address = Address(frame.address);
        let is_broadcast = address == Address::BROADCAST;
        if !pdu::is_read(&frame.pdu) {
            self.missing.note_write((!is_broadcast).then_some(address));
        }
        if !is_broadcast {
            let slave = self.settings.slave(address);
            let until = now + slave.timeout + slave.late_window;
            let reply = MissingReply {
                request: frame.pdu,
                lenient: slave.lenient,
                asked: now,
                until,
                count: 1,
                repeatable: false,
            };
            self.missing.add(now, address, Origin::AnotherMaster, reply);
        }
    }

    fn hear_damaged(&mut self, address: Address, function: Function, raw: Bytes) {
        let may_be_echo = self.echo.pending().is_some_and(|sent| sent.raw.len() == raw.len());
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.awaits(address, function)) {
            attempt.damage = match self.echo.believed() {
                Echo::Yes if may_be_echo => {
                    self.echo.expect(None);
                    return self.hear_noise(raw, None);
                }
                Echo::Auto if may_be_echo => Damage::Possible,
                _ if !attempt.foreign_requests.is_empty() => Damage::Possible,
                _ => Damage::Last,
            };
            attempt.near_miss = true;
        }
        self.tell(Heard::Damaged { address }, raw);
    }

    fn hear_noise(&mut self, raw: Bytes, suspect: Option<(Address, Function)>) {
        if let Some(attempt) = &mut self.attempt {
            attempt.noise += raw.len();
            attempt.near_miss |= attempt.copy.is_some() && attempt.has_header_in(self.settings.framing, &raw);
            if suspect.is_some_and(|(address, function)| attempt.awaits(address, function)) {
                attempt.damage = Damage::Possible;
            }
        }
        self.tell(Heard::Noise, raw);
    }

    fn learn_echo(&mut self, echoed: bool) {
        self.events.extend(self.echo.learn(echoed).map(Event::EchoLearned));
    }
}
