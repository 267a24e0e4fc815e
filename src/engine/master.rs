//! The master's side of one line: the silence before a request, and one attempt at a time.

mod hearing;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::attempt::{Attempt, Damage};
use super::echo::EchoWatch;
use super::event::{AttemptEnd, Event, Heard};
use super::missing::{MissingReplies, Origin};
use super::settings::{BusSettings, SlaveSettings};
use crate::protocol::{Address, Frame, FrameDecoder, Framing, LineSettings, pdu};

/// Bytes. It only keeps the arithmetic in range on a line that babbles for days.
const LONGEST_BURST: usize = 1 << 28;

#[derive(Debug)]
pub(super) struct Master {
    pub settings: BusSettings,
    pub missing: MissingReplies,
    pub events: VecDeque<Event>,
    /// The slaves to which another master may have written, until the bus has emptied their cache.
    pub maybe_written: Vec<Address>,
    /// A stream of MBAP frames has lost its place, and only a new connection finds it again.
    pub out_of_step: bool,
    decoder: FrameDecoder,
    echo: EchoWatch,
    attempt: Option<Attempt>,
    ended: Option<(Attempt, AttemptEnd)>,
    /// Those of the slave that was asked last.
    line: LineSettings,
    char_timeout: Duration,
    last_heard: Instant,
    /// Since when the decoder has not been empty, and the bytes that have come since.
    burst: (Instant, usize),
    sent_until: Instant,
    turnaround_until: Instant,
    transaction: u16,
}

impl Master {
    pub fn new(now: Instant, settings: BusSettings) -> Self {
        Self {
            missing: MissingReplies::default(),
            events: VecDeque::new(),
            maybe_written: Vec::new(),
            out_of_step: false,
            decoder: FrameDecoder::new(settings.framing),
            echo: EchoWatch::new(settings.echo),
            attempt: None,
            ended: None,
            line: settings.defaults.line,
            char_timeout: char_timeout(settings.framing, &settings.defaults),
            last_heard: now,
            burst: (now, 0),
            sent_until: now,
            turnaround_until: now,
            transaction: 0,
            settings,
        }
    }

    /// Between attempts only.
    pub fn reconfigure(&mut self, now: Instant, settings: BusSettings) {
        if settings.framing != self.settings.framing {
            self.cut(now, true);
            self.decoder = FrameDecoder::new(settings.framing);
        }
        self.echo.configure(settings.echo);
        self.settings = settings;
    }

    pub fn link_up(&mut self, now: Instant) {
        self.last_heard = now;
        self.echo.reopened();
    }

    pub fn link_down(&mut self, now: Instant) {
        self.cut(now, true);
        self.give_up_copy();
        self.end(now, AttemptEnd::Void, false);
        self.out_of_step = false;
    }

    pub fn is_serial(&self) -> bool {
        self.settings.framing != Framing::Mbap
    }

    pub fn is_busy(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn line(&self) -> LineSettings {
        self.line
    }

    pub fn turnaround_until(&self) -> Instant {
        self.turnaround_until
    }

    /// When the line will have been silent long enough for a slave that needs no more than the last one did.
    pub fn ready_at(&self) -> Instant {
        let ready = (self.quiet_from() + self.t35(self.line)).max(self.turnaround_until);
        self.mid_frame_until().map_or(ready, |until| until.max(ready))
    }

    /// What looks like silence may be a gap in a frame: one that its slave makes, or an adapter that batches.
    fn mid_frame_until(&self) -> Option<Instant> {
        if !self.is_serial() || !self.decoder.is_mid_frame() {
            return None;
        }
        let (held, silent) = (self.decoder.held().len(), self.last_heard + self.char_timeout);
        let has_address = self.settings.framing == Framing::Rtu || held >= 3;
        let mut missing = self.missing.awaited_headers(self.last_heard);
        if has_address && missing.any(|(address, function)| self.decoder.may_hold_reply(address, function, 1)) {
            return Some(silent);
        }
        // Bytes that come more slowly than the line's pace are stray ones, however they are batched.
        let (began, count) = self.burst;
        (held > 1)
            .then(|| silent.min((began + self.line.duration(count)).min(self.last_heard) + self.line.delivery_gap()))
    }

    pub fn ready_for(&self, address: Address) -> Instant {
        (self.quiet_from() + self.silence_before(address)).max(self.ready_at())
    }

    /// t3.5 and the slave's `pause`; before a broadcast, the longest that any slave needs.
    pub fn silence_before(&self, address: Address) -> Duration {
        let needs = |slave: &SlaveSettings| self.t35(slave.line) + slave.pause;
        let own = needs(self.settings.slave(address));
        match self.is_serial() && address == Address::BROADCAST {
            true => self.settings.slaves.values().map(needs).fold(own, Duration::max),
            false => own,
        }
    }

    /// Gives up on whatever is unfinished, since nothing from before a request may be part of its reply.
    pub fn clear(&mut self, now: Instant) {
        if self.is_serial() {
            self.cut(now, true);
        }
    }

    pub fn begin(&mut self, now: Instant, address: Address, request: Bytes) -> &Attempt {
        let (framing, slave) = (self.settings.framing, self.settings.slave(address));
        self.transaction = if self.is_serial() { 0 } else { self.transaction.wrapping_add(1) };
        let frame = Frame { transaction: self.transaction, address: address.0, pdu: request };
        let attempt = Attempt::new(now, framing, frame, slave, now.saturating_duration_since(self.quiet_from()));
        self.line = slave.line;
        self.char_timeout = char_timeout(framing, slave);
        self.sent_until = attempt.ends;
        self.echo.expect(self.is_serial().then(|| attempt.raw.clone()));
        if !pdu::is_read(&attempt.frame.pdu) {
            self.missing.note_write((!attempt.is_broadcast).then_some(address));
        }
        self.attempt.insert(attempt)
    }

    /// The link took the frame at `now`: at once, or, if it switches the driver itself, when the frame had left.
    pub fn handle_sent(&mut self, now: Instant) {
        if let Some(attempt) = &mut self.attempt {
            attempt.ends = if now >= attempt.ends { now } else { now + (attempt.ends - attempt.began) };
            self.sent_until = attempt.ends;
        }
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8], ended: bool) {
        self.last_heard = now;
        if let Some(attempt) = &mut self.attempt {
            attempt.overrun = attempt.overrun.map(|count| count + bytes.len());
            if attempt.damage == Damage::Last {
                attempt.damage = Damage::Possible;
            }
        }
        let (began, count) = if self.decoder.held().is_empty() { (now, 0) } else { self.burst };
        self.burst = (began, (count + bytes.len()).min(LONGEST_BURST));
        self.decoder.push(bytes);
        self.cut(now, ended);
        self.out_of_step &= !ended;
    }

    pub fn handle_time(&mut self, now: Instant) {
        let is_silent = now >= self.last_heard + self.char_timeout;
        if is_silent && !self.decoder.held().is_empty() {
            self.out_of_step |= !self.is_serial();
            self.cut(now, true);
        }
        let Some(attempt) = &mut self.attempt else { return };
        if is_silent && attempt.damage == Damage::Last {
            self.give_up_copy();
            return self.end(now, AttemptEnd::Damaged, true);
        }
        if now < attempt.due() {
            return;
        }
        let in_time = self.decoder.held().len().saturating_sub(*attempt.overrun.get_or_insert(0));
        let (address, function) = (Address(attempt.frame.address), attempt.frame.function());
        if attempt.is_broadcast {
            self.end(now, AttemptEnd::Void, true);
        } else if !self.decoder.may_hold_reply(address, function, in_time) {
            self.time_out(now);
        } else if !attempt.lenient && self.decoder.is_past_reply(address, function, in_time) {
            // Stray bytes that keep coming would put off for ever the silence that sorts out what is held.
            self.cut(now, true);
            self.time_out(now);
        }
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let awaits_silence = !self.decoder.held().is_empty()
            || self.attempt.as_ref().is_some_and(|attempt| attempt.damage == Damage::Last);
        let due = self.attempt.as_ref().filter(|attempt| attempt.overrun.is_none()).map(Attempt::due);
        due.into_iter().chain(awaits_silence.then(|| self.last_heard + self.char_timeout)).min()
    }

    pub fn poll_ended(&mut self) -> Option<(Attempt, AttemptEnd)> {
        self.ended.take()
    }

    fn time_out(&mut self, now: Instant) {
        let Some(attempt) = &mut self.attempt else { return };
        // No reply followed the copy of a write, so it was the reply. A read's values are not guessed at.
        let is_reply = attempt.damage == Damage::None && !attempt.near_miss && !pdu::is_read(&attempt.frame.pdu);
        if let Some(heard) = attempt.copy.take_if(|_| is_reply) {
            let (frame, raw) = (attempt.frame.clone(), attempt.raw.clone());
            return self.accept(heard, frame, raw);
        }
        let end = match attempt.damage {
            _ if pdu::has_no_reply(&attempt.frame.pdu) => AttemptEnd::Void,
            Damage::None => AttemptEnd::Timeout,
            Damage::Possible | Damage::Last => AttemptEnd::Damaged,
        };
        self.give_up_copy();
        self.end(now, end, false);
    }

    fn accept(&mut self, heard: Instant, frame: Frame, raw: Bytes) {
        self.sent_until = self.sent_until.min(heard);
        self.tell(Heard::Reply { address: Address(frame.address) }, raw);
        let response = heard.saturating_duration_since(self.sent_until);
        self.end(heard, AttemptEnd::Answered { reply: frame.pdu, response }, true);
    }

    fn end(&mut self, now: Instant, end: AttemptEnd, had_its_reply: bool) {
        let Some(attempt) = self.attempt.take() else { return };
        if attempt.is_broadcast {
            self.turnaround_until = attempt.ends + self.settings.turnaround;
        } else {
            self.echo.expect(None);
            self.missing.add(now, Address(attempt.frame.address), Origin::Us, attempt.missing_reply(had_its_reply));
        }
        self.ended = Some((attempt, end));
    }

    /// Counts a copy that was held as the echo. Returns whether there was one.
    fn give_up_copy(&mut self) -> bool {
        let copy = self.attempt.as_mut().and_then(|attempt| attempt.copy.take().map(|_| attempt.raw.clone()));
        copy.map(|raw| self.tell(Heard::Echo, raw)).is_some()
    }

    fn tell(&mut self, what: Heard, raw: Bytes) {
        self.events.push_back(Event::Heard { what, raw });
    }

    fn quiet_from(&self) -> Instant {
        self.last_heard.max(self.sent_until)
    }

    fn t35(&self, line: LineSettings) -> Duration {
        if self.is_serial() { line.t35() } else { Duration::ZERO }
    }
}

fn char_timeout(framing: Framing, slave: &SlaveSettings) -> Duration {
    let gap = slave.char_timeout.on(framing, slave.line);
    // A gap in a TCP stream is a lost segment on its way again.
    if framing == Framing::Mbap { gap.max(slave.timeout) } else { gap }
}
