//! Decides what each thing heard on a serial line is: the reply, the echo, a late reply, or somebody else's.

use std::time::Instant;

use bytes::Bytes;

use super::SerialMaster;
use super::exchange::Exchange;
use crate::engine::echo::EchoWatch;
use crate::engine::event::{AttemptEnd, Event, Heard};
use crate::engine::master::missing::{MissingReplies, MissingReply, Origin, Settled, readdressed};
use crate::engine::quirks::Quirks;
use crate::engine::settings::{Attachment, BusSettings, Echo};
use crate::protocol::{Address, Awaited, Context, Decoded, Frame, Function, Sent, Side, pdu};

/// What the decoder may expect.
struct Expectations<'a> {
    exchange: Option<&'a Exchange>,
    missing: &'a MissingReplies,
    echo: &'a EchoWatch,
    settings: &'a BusSettings,
}

impl Expectations<'_> {
    /// While a slave with `any-address` is asked, a frame from any address is expected to have its quirks.
    fn quirks_of(&self, address: Address) -> Quirks {
        let open = self.exchange.map(|exchange| exchange.quirks).filter(|quirks| quirks.any_address);
        open.unwrap_or_else(|| self.settings.slave(address).quirks)
    }
}

impl Context for Expectations<'_> {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        match self.exchange.filter(|exchange| exchange.awaits(address, function)) {
            Some(Exchange { attempt, .. }) => Some(Awaited { request: attempt.pdu(), lenient: attempt.is_lenient() }),
            None => self.missing.awaited(address, function).or_else(|| {
                let aliases = self.missing.aliases(self.settings, address);
                let mut senders = aliases.filter(|alias| self.settings.slave(*alias).quirks.any_address);
                senders
                    .find_map(|alias| self.missing.awaited(alias, function))
                    .filter(|_| address != Address::BROADCAST)
            }),
        }
    }

    fn sent(&self) -> Option<Sent<'_>> {
        self.echo.pending()
    }

    fn swaps_crc(&self, address: Address) -> bool {
        self.quirks_of(address).swapped_crc
    }

    fn allows_bracket(&self, address: Option<Address>) -> bool {
        match address {
            Some(address) => self.quirks_of(address).ascii_bracket,
            None => {
                self.settings.slaves.values().chain([&self.settings.defaults]).any(|slave| slave.quirks.ascii_bracket)
            }
        }
    }
}

impl SerialMaster {
    /// Takes everything that can be decoded by now. With `ended`, that is all that is held.
    pub(super) fn decode(&mut self, now: Instant, ended: bool) {
        loop {
            let context = Expectations {
                exchange: self.exchange.as_ref(),
                missing: &self.missing,
                echo: &self.echo,
                settings: &self.settings,
            };
            let Some(decoded) = self.decoder.next(&context, ended) else {
                self.silence.note_bytes_awaited(self.decoder.bytes_awaited(&context));
                return;
            };
            if let Some(exchange) = &mut self.exchange {
                exchange.note_further_traffic();
            }
            match decoded {
                Decoded::Frame { frame, raw, side } => self.hear_frame(now, frame, raw, side),
                Decoded::Damaged { address, function, raw } => self.hear_damaged(address, function, raw),
                Decoded::Noise { raw, suspect: Some((address, function)) } => {
                    let may_hold_reply = self.exchange.as_ref().is_some_and(|open| open.awaits(address, function));
                    self.hear_noise(raw, may_hold_reply);
                }
                Decoded::Noise { raw, suspect: None } | Decoded::OutOfStep(raw) => self.hear_noise(raw, false),
            }
        }
    }

    fn hear_frame(&mut self, now: Instant, frame: Frame, raw: Bytes, side: Side) {
        if self.echo.take_copy(&raw) {
            let may_be_reply = self.exchange.as_mut().filter(|exchange| exchange.may_equal_its_reply());
            match (self.echo.believed(), may_be_reply) {
                (Echo::No, Some(_)) => {}
                (Echo::Auto, Some(exchange)) => {
                    exchange.note_copy(self.silence.last_heard());
                    return;
                }
                (Echo::Yes, _) | (_, None) => {
                    self.learn_echo(true);
                    self.reports.heard_frame(Heard::Echo, frame, raw);
                    return;
                }
            }
        }
        match &self.exchange {
            Some(exchange) if exchange.is_answered_by(&frame, side) => self.hear_reply(now, frame, raw),
            _ => self.hear_other(now, frame, raw, side),
        }
    }

    fn hear_reply(&mut self, now: Instant, frame: Frame, raw: Bytes) {
        // The reply to an earlier attempt can come before the echo of this one, and so shows nothing.
        let had_no_echo = self.echo.pending().is_some()
            && self.exchange.as_ref().is_some_and(|exchange| {
                let as_asked = readdressed(&frame, exchange.attempt.address());
                !exchange.may_have_missed_echo(&raw) && !self.missing.may_be_earlier(now, &as_asked)
            })
            && !self.missing.may_be_earlier(now, &frame);
        if self.count_copy_as_echo() {
            self.learn_echo(true);
        } else if had_no_echo {
            self.learn_echo(false);
        }
        self.accept_or_hold(self.silence.last_heard(), frame, raw);
    }

    fn hear_other(&mut self, now: Instant, frame: Frame, raw: Bytes, side: Side) {
        let address = Address(frame.address);
        let is_read_request = side == Side::Request && pdu::is_read(&frame.pdu);
        // The reply to another master's request at a general address may come from the slave that we have asked.
        let is_general_request = side == Side::Request && self.settings.slave(address).quirks.any_address;
        let is_concerned = |exchange: &Exchange| {
            exchange.awaits(if is_general_request { exchange.attempt.address() } else { address }, frame.function())
        };
        // A frame that may be our own reply must not end the wait for the other master's.
        let is_contested =
            self.exchange.as_ref().is_some_and(|open| is_concerned(open) && open.is_contested_by(&frame));
        let settled = if is_read_request || is_contested {
            None
        } else {
            self.missing.settle_for_any_sender(now, &self.settings, &frame)
        };
        let what = match (settled, self.exchange.as_mut().filter(|exchange| is_concerned(exchange))) {
            (Some((address, Settled { origin: Origin::Us, asked })), _) => {
                self.note_late_reply(self.silence.last_heard(), address);
                Heard::Late { address, after: self.lateness(asked, &raw) }
            }
            (None, exchange) if side == Side::Request => {
                if let Some(exchange) = exchange {
                    exchange.note_foreign_request(&frame.pdu);
                }
                self.expect_foreign_reply(now, &frame);
                Heard::ForeignRequest { address }
            }
            (None, Some(exchange)) if !is_contested => {
                exchange.note_mismatch();
                Heard::Mismatch { address: exchange.attempt.address() }
            }
            _ => Heard::ForeignReply { address },
        };
        self.reports.heard_frame(what, frame, raw);
    }

    /// The reply to another master must not be taken for the answer to our next request.
    fn expect_foreign_reply(&mut self, now: Instant, request: &Frame) {
        let address = Address(request.address);
        self.note_if_write(address, &request.pdu);
        if address != Address::BROADCAST {
            let slave = self.settings.slave(address);
            let until = now + slave.timeout + slave.reply_time(self.settings.framing, &request.pdu) + slave.late_window;
            self.missing.add_foreign(
                now,
                address,
                MissingReply::foreign(request.pdu.clone(), slave.lenient, now, until),
            );
        }
    }

    fn hear_damaged(&mut self, mut address: Address, function: Function, raw: Bytes) {
        let fits_echo = self.echo.pending().is_some_and(|sent| sent.raw.len() == raw.len());
        if let Some(exchange) = self.exchange.as_mut().filter(|exchange| exchange.awaits(address, function)) {
            if fits_echo && self.echo.believed() == Echo::Yes {
                self.echo.expect(None);
                self.hear_noise(raw, false);
                return;
            }
            address = exchange.attempt.address();
            exchange.note_damaged_reply(fits_echo && self.echo.believed() == Echo::Auto);
        }
        self.reports.heard_bytes(Heard::Damaged { address }, raw);
    }

    fn hear_noise(&mut self, raw: Bytes, may_hold_reply: bool) {
        if let Some(exchange) = &mut self.exchange {
            exchange.note_noise(self.settings.framing, &raw, may_hold_reply);
        }
        self.reports.heard_bytes(Heard::Noise, raw);
    }

    /// Called at the end of each attempt. By then a probe's copy or its reply has shown what it can.
    pub(super) fn conclude_probe(&mut self, now: Instant, exchange: &Exchange, end: &AttemptEnd) {
        let Some(recording) = exchange.recording.as_ref().filter(|_| self.echo.believed() == Echo::Auto) else {
            return;
        };
        // Behind a device server, silence may as well mean that the request never reached the line.
        if *end == AttemptEnd::Timeout && recording.is_empty() && self.settings.attachment != Attachment::Network {
            self.learn_echo(false);
        } else {
            let suggests_echo = recording.resembles(exchange.attempt.raw());
            self.echo.note_failed_probe(now, exchange.attempt.address(), suggests_echo);
        }
    }

    fn learn_echo(&mut self, echoed: bool) {
        if let Some(echoes) = self.echo.learn(echoed) {
            self.reports.event(Event::EchoLearned(echoes));
        }
    }
}
