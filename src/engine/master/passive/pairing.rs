//! Decides what each thing heard on a listened line is, and pairs requests with their replies.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::PassiveMaster;
use super::awaited::{Asked, Open};
use super::item::{Reading, Readings};
use super::receiver::Timed;
use super::rtu::is_likely_request;
use crate::engine::Purpose;
use crate::engine::event::{AttemptEnd, AttemptEnded, Event, Heard, Sent};
use crate::engine::master::report::{Overheard, Report};
use crate::engine::request::WireRequestId;
use crate::protocol::{Address, Frame, Framing, is_glitch, matching, pdu, size};

/// No master gives up on a reply this soon, whatever `timeout` says.
const SHORTEST_PATIENCE: Duration = Duration::from_millis(100);
/// More noise than this may be a request that could not be read. The shortest has four bytes.
const LONGEST_GLITCH: usize = 3;

impl PassiveMaster {
    pub(super) fn hear_frame(&mut self, readings: Readings) {
        self.end_if_overdue();
        match readings {
            Readings::Request(request) => self.hear_request(request),
            Readings::Reply(reply) => self.hear_reply(reply, None),
            Readings::Either { request, reply } => self.hear_either(request, reply),
        }
        self.has_lost_step = false;
    }

    /// A frame that fits both rules is the reply if it answers the open request and began while the master still
    /// waited. A master with our `timeout` retries just as that ends, so its last tenth is left to the retry.
    fn hear_either(&mut self, request: Reading, reply: Reading) {
        let Frame { address, pdu, .. } = &request.frame;
        let is_read = pdu::is_read(pdu);
        let open = self.awaited.open().filter(|open| open.asked.is_answered_by(&self.settings, &reply.frame));
        let waited = open.zip(self.receiver.first_arrival()).and_then(|(open, first)| {
            let waited = first.saturating_duration_since(open.asked.at + self.wire_time(1));
            (waited < self.settings.slave(open.asked.address).timeout * 9 / 10).then_some(waited)
        });
        match waited {
            _ if is_read && self.awaited.has_request(Address(*address), pdu) => self.hear_request(request),
            _ if is_read && !is_likely_request(pdu) => self.hear_reply(reply, None),
            Some(waited) => self.hear_reply(reply, (is_read && waited >= SHORTEST_PATIENCE).then_some(request.frame)),
            None => self.hear_request(request),
        }
    }

    fn hear_request(&mut self, Reading { frame, length }: Reading) {
        let Timed { raw, began, ended } = self.receiver.take(self.settings.defaults.line, length);
        let address = Address(frame.address);
        let was_reply = self.awaited.open().is_some_and(|open| open.may_be_reply);
        self.end_unanswered(began, was_reply.then_some(AttemptEnd::Void));
        if !pdu::is_read(&frame.pdu) {
            self.note_write(address);
        }
        self.last_id += 1;
        let id = WireRequestId(self.last_id);
        let silence = began.saturating_duration_since(self.quiet_since);
        let is_broadcast = address == Address::BROADCAST;
        let slave = self.settings.slave(address);
        let is_retry = !is_broadcast && {
            let may_be_reply =
                self.has_lost_step && silence < slave.timeout && pdu::acknowledgement(&frame.pdu) == Some(&frame.pdu);
            let asked = self.asked(&frame, ended);
            let due = asked.until - slave.late_window;
            self.awaited.begin(Open {
                id,
                asked,
                began,
                due,
                silence,
                noise: 0,
                has_damaged_reply: false,
                may_be_reply,
            })
        };
        let client = self.client.clone();
        self.tell(Event::Sent(Sent {
            id,
            client,
            address,
            pdu: frame.pdu,
            raw,
            is_broadcast,
            is_retry,
            purpose: Purpose::Request,
            is_block: false,
        }));
        self.quiet_since = ended;
        if is_broadcast {
            self.note_busy(began, ended);
        }
    }

    /// `rival` is the read request that these bytes may be instead.
    fn hear_reply(&mut self, Reading { frame, length }: Reading, rival: Option<Frame>) {
        let Timed { raw, began, ended } = self.receiver.take(self.settings.defaults.line, length);
        self.quiet_since = ended;
        let is_answer = self.awaited.open().is_some_and(|open| open.asked.is_answered_by(&self.settings, &frame));
        if let Some(open) = is_answer.then(|| self.awaited.end(true)).flatten() {
            let is_certain = self.awaited.settle_open(&self.settings, began, &open.asked, &frame);
            // After what may have been another request, this one's own reply may be still to come.
            if rival.is_some() || open.noise > LONGEST_GLITCH {
                self.awaited.add_missing(began, open.asked.clone());
            }
            if let Some(rival) = &rival {
                self.awaited.add_missing(began, self.asked(rival, ended));
            }
            self.use_reply(&open.asked, &frame, ended, is_certain && rival.is_none());
            let response = ended.saturating_duration_since(open.asked.at);
            let end = AttemptEnd::Answered { reply: frame.pdu.clone(), raw: raw.clone(), response };
            self.tell(Event::Heard { what: Heard::Reply { address: open.asked.address }, frame: Some(frame), raw });
            self.report_end(open, ended, end);
            return;
        }
        let what = match self.awaited.settle_missing(&self.settings, began, &frame) {
            Some((asked, is_certain)) => {
                self.use_reply(&asked, &frame, ended, is_certain);
                Heard::Late { address: asked.address, after: began.saturating_duration_since(asked.at) }
            }
            None => self.hear_unexpected(began, &frame),
        };
        self.tell(Event::Heard { what, frame: Some(frame), raw });
        self.note_busy_between_attempts(began, ended);
    }

    /// A reply that nothing asked for shows that we, or its slave, are out of step. What is kept of it may be wrong.
    fn hear_unexpected(&mut self, began: Instant, reply: &Frame) -> Heard {
        let address = Address(reply.address);
        self.note_write(address);
        self.awaited.note_noise();
        self.awaited.note_spoken(began, address);
        match self.awaited.open().map(|open| &open.asked) {
            Some(asked) if asked.address == address && pdu::function(&asked.request) == reply.function() => {
                Heard::Mismatch { address }
            }
            _ => Heard::ForeignReply { address },
        }
    }

    /// A write takes effect by the time of its reply. A read's values are passed on if nothing casts doubt on them.
    fn use_reply(&mut self, asked: &Asked, reply: &Frame, heard: Instant, is_certain: bool) {
        let has_values =
            pdu::exception_code(&reply.pdu).is_none() && matching::answers(&asked.request, &reply.pdu, false);
        if !pdu::is_read(&asked.request) {
            self.note_write(asked.address);
        } else if is_certain && asked.is_clean && has_values {
            let (address, request, reply) = (asked.address, asked.request.clone(), reply.pdu.clone());
            self.reports.push_back(Report::Overheard(Overheard::Values { address, request, reply, heard }));
        }
    }

    pub(super) fn hear_unreadable(&mut self, length: usize) {
        self.end_if_overdue();
        let damaged = self.damaged_reply_in(length);
        let length = match damaged {
            Some((0, size)) => size.min(length),
            Some((start, _)) => start,
            None => length,
        };
        let Timed { raw, began, ended } = self.receiver.take(self.settings.defaults.line, length);
        self.quiet_since = ended;
        // With 7 data bits, FF reads as 7F.
        if is_glitch(&raw) || (self.settings.framing == Framing::Ascii && *raw == [0x7F]) {
            self.awaited.note_noise();
        } else {
            self.lose_step();
        }
        if damaged == Some((0, length)) {
            self.hear_damaged_reply(raw, began, ended);
            return;
        }
        if let Some(open) = self.awaited.open_mut() {
            open.noise += length;
            open.has_damaged_reply |= damaged.is_some_and(|(start, _)| start == 0);
        }
        self.tell(Event::Heard { what: Heard::Noise, frame: None, raw });
        self.note_busy_between_attempts(began, ended);
    }

    /// Where in the next `length` bytes the open request's reply begins, by its address and function, and how long it
    /// should be. Only what a driver leaves may come before it.
    fn damaged_reply_in(&self, length: usize) -> Option<(usize, usize)> {
        let Asked { address, request, .. } = &self.awaited.open()?.asked;
        let (framing, bytes) = (self.settings.framing, &self.receiver.held()[..length]);
        // In ASCII they are the four digits after the colon.
        let header = if framing == Framing::Ascii { 1..5 } else { 0..2 };
        let code = pdu::function(request).0;
        let mut starts = (0..length.min(3)).filter(|start| *start == 0 || is_glitch(&bytes[..*start]));
        starts.find_map(|start| {
            let heard = bytes[start..].get(header.clone())?;
            let begins = |code: u8| {
                let expected = &framing.encode(0, address.0, &[code])[header.clone()];
                heard == expected || (framing == Framing::Ascii && heard.eq_ignore_ascii_case(expected))
            };
            let size = match (begins(code), begins(code | pdu::EXCEPTION_FLAG)) {
                (true, _) => size::implied_by(request).filter(|_| !self.settings.slave(*address).lenient),
                (_, true) => Some(2),
                _ => return None,
            };
            Some((start, size.map_or(length - start, |size| framing.frame_size(size))))
        })
    }

    /// The reply stays missing if these bytes may as well be a request, or an earlier request's reply.
    fn hear_damaged_reply(&mut self, raw: Bytes, began: Instant, ended: Instant) {
        let Some(open) = self.awaited.end(false) else { return };
        self.has_lost_step = false;
        let Asked { address, request, .. } = &open.asked;
        if raw.len() == self.settings.framing.frame_size(request.len()) || self.awaited.is_owed_by(began, *address) {
            self.awaited.add_missing(began, open.asked.clone());
        }
        self.tell(Event::Heard { what: Heard::Damaged { address: *address }, frame: None, raw });
        self.report_end(open, ended, AttemptEnd::Damaged);
    }

    /// The next bytes came after the open attempt's timeout.
    fn end_if_overdue(&mut self) {
        if let Some(due) = self.due().filter(|_| self.receiver.first_arrival().is_some()) {
            self.end_unanswered(due, None);
        }
    }

    /// Without `end`, what was heard meanwhile decides how it ended.
    pub(super) fn end_unanswered(&mut self, at: Instant, end: Option<AttemptEnd>) {
        let Some(open) = self.awaited.end(false) else { return };
        let end = end.unwrap_or(match open.has_damaged_reply {
            _ if pdu::has_no_reply(&open.asked.request) => AttemptEnd::Void,
            true => AttemptEnd::Damaged,
            false => AttemptEnd::Timeout,
        });
        self.awaited.add_missing(at, open.asked.clone());
        self.report_end(open, at, end);
    }

    fn report_end(&mut self, open: Open, at: Instant, end: AttemptEnd) {
        let Open { id, asked: Asked { address, request, .. }, began, silence, noise, .. } = open;
        let client = self.client.clone();
        let overheard = Overheard::Attempt { client: client.id, address, end: end.clone() };
        let ended = AttemptEnded {
            id,
            client,
            address,
            request,
            end,
            silence,
            noise,
            purpose: Purpose::Request,
            is_block: false,
        };
        self.tell(Event::AttemptEnded(ended));
        self.note_busy(began, at);
        self.reports.push_back(Report::Overheard(overheard));
    }

    fn asked(&self, request: &Frame, ended: Instant) -> Asked {
        let address = Address(request.address);
        let slave = self.settings.slave(address);
        let until = ended + slave.timeout + slave.reply_time(self.settings.framing, &request.pdu) + slave.late_window;
        Asked { address, request: request.pdu.clone(), at: ended, until, is_clean: self.backlog.is_none() }
    }

    /// Anything may have passed unheard, a write too.
    pub(super) fn lose_step(&mut self) {
        self.has_lost_step = true;
        self.awaited.note_noise();
        self.reports.push_back(Report::MaybeWritten(Address::BROADCAST));
    }

    fn note_write(&mut self, address: Address) {
        self.awaited.note_write(&self.settings, address);
        self.reports.push_back(Report::MaybeWritten(address));
    }

    fn note_busy_between_attempts(&mut self, began: Instant, ended: Instant) {
        if self.awaited.open().is_none() {
            self.note_busy(began, ended);
        }
    }

    /// As on a bus of our own, the silence before a frame and the wait for its reply count too.
    fn note_busy(&mut self, began: Instant, ended: Instant) {
        let with_silence = ended.saturating_duration_since(began) + self.settings.defaults.line.t35();
        let duration = with_silence.min(ended.saturating_duration_since(self.accounted_until));
        self.accounted_until = self.accounted_until.max(ended);
        self.tell(Event::Busy { client: None, duration });
    }

    fn wire_time(&self, characters: usize) -> Duration {
        self.settings.defaults.line.duration(characters)
    }

    fn tell(&mut self, event: Event) {
        self.reports.push_back(Report::Event(event));
    }
}
