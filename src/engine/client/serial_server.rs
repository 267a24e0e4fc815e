//! A slave's side of a serial line on which another master speaks: which requests are ours, and when a reply may go.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::echo::EchoWatch;
use crate::engine::settings::{CharTimeout, Echo};
use crate::protocol::{
    Address, Awaited, Context, Decoded, Frame, FrameDecoder, Framing, Function, LineSettings, Sent, Side, Unit,
    is_glitch, matching, pdu,
};

/// What the master's traffic means for the gateway.
#[derive(Debug, PartialEq, Eq)]
pub enum Call {
    /// A request to one of our units, or a broadcast. It takes the place of any before it.
    Request(Frame),
    /// The master has gone on to something else.
    Withdrawn,
}

/// The last of each kind that was on the line, apart from our own replies.
#[derive(Debug, Default)]
pub struct LineTraffic {
    /// The unit that a request was for, and whether it is ours.
    pub request: Option<(Unit, bool)>,
    /// Another slave has replied.
    pub has_reply: bool,
    pub noise: Option<Bytes>,
}

#[derive(Debug)]
pub struct SerialServer {
    framing: Framing,
    line: LineSettings,
    decoder: FrameDecoder,
    expected: Expectations,
    last_heard: Instant,
    /// The earliest that the last bytes can have come.
    arrived: Instant,
    /// From handing a reply to the port to its first bit.
    send_delay: Duration,
    /// When our last reply will have left, and any echo of it come. It ends at the first look at the port after that,
    /// so an echo that is read late still falls within it.
    echo_window: Option<Instant>,
    /// Since our last reply. It may have been the echo.
    heard_noise: bool,
    ours: Option<Ours>,
    traffic: LineTraffic,
}

#[derive(Debug)]
struct Expectations {
    /// The request that another slave is about to answer.
    foreign: Option<Frame>,
    echo: EchoWatch,
}

#[derive(Debug)]
struct Ours {
    request: Frame,
    deadline: Instant,
    reply: Option<Bytes>,
    /// A reply that the port could not have begun by the deadline. It answers a repeat that comes before that.
    unsent: Option<Bytes>,
}

impl Context for Expectations {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let asked =
            self.foreign.as_ref().filter(|asked| (Address(asked.address), asked.function()) == (address, function));
        asked.map(|asked| Awaited { request: &asked.pdu, lenient: false })
    }

    fn sent(&self) -> Option<Sent<'_>> {
        self.echo.pending()
    }

    fn expects_requests(&self) -> bool {
        true
    }
}

impl SerialServer {
    pub fn new(now: Instant, framing: Framing, line: LineSettings, echo: Echo) -> Self {
        let expected = Expectations { foreign: None, echo: EchoWatch::new(echo) };
        Self {
            framing,
            line,
            decoder: FrameDecoder::new(framing),
            expected,
            last_heard: now,
            arrived: now,
            send_delay: Duration::ZERO,
            echo_window: None,
            heard_noise: false,
            ours: None,
            traffic: LineTraffic::default(),
        }
    }

    pub fn with_send_delay(self, send_delay: Duration) -> Self {
        Self { send_delay, ..self }
    }

    /// `arrived` is the earliest that they can have come.
    pub fn handle_bytes(&mut self, now: Instant, arrived: Instant, bytes: &[u8]) {
        self.last_heard = now;
        self.arrived = arrived;
        self.decoder.push(bytes);
    }

    /// Called until it gives `None`, after bytes have come and at [`SerialServer::next_wake`].
    pub fn poll_call(&mut self, now: Instant, deadline: Duration, is_ours: impl Fn(Unit) -> bool) -> Option<Call> {
        let ended = now >= self.silent_at();
        while let Some(item) = self.next_item(ended) {
            let frame = match item {
                Decoded::Frame { frame, raw, side } if !self.is_echo(&frame, &raw) => {
                    let (unit, request) = (Unit(frame.address), self.follow(frame, side));
                    self.traffic.has_reply |= request.is_none();
                    self.traffic.request = request.as_ref().map(|_| (unit, is_ours(unit))).or(self.traffic.request);
                    request
                }
                Decoded::Frame { .. } => continue,
                Decoded::Noise { raw, .. } if self.is_glitch(&raw) => continue,
                noise => {
                    self.traffic.noise = Some(noise.raw().clone());
                    self.heard_noise = true;
                    None
                }
            };
            // No other slave answers a request to one of our units.
            self.expected.foreign.take_if(|request| is_ours(Unit(request.address)));
            // Bytes behind a request show that the master has not waited for it.
            let is_last = self.is_line_free();
            if !is_last && frame.is_some() && frame.as_ref() == self.ours.as_ref().map(|ours| &ours.request) {
                // It is a repeat, and what is behind it may be another.
                continue;
            }
            match frame
                .filter(|frame| is_ours(Unit(frame.address)) && (is_last || frame.address == Address::BROADCAST.0))
            {
                Some(frame) => {
                    let deadline = self.arrived + deadline;
                    // The reply that the master's repeat cut off answers the repeat, and its write runs only once.
                    let repeated = self.ours.take().filter(|ours| ours.request == frame);
                    let reply =
                        repeated.and_then(|ours| ours.reply.or(ours.unsent.filter(|_| self.arrived <= ours.deadline)));
                    let is_answered = reply.is_some();
                    self.ours = (frame.address != Address::BROADCAST.0).then(|| Ours {
                        request: frame.clone(),
                        deadline,
                        reply,
                        unsent: None,
                    });
                    if !is_answered {
                        return Some(Call::Request(frame));
                    }
                }
                None if self.ours.take().is_some() => return Some(Call::Withdrawn),
                None => {}
            }
        }
        None
    }

    /// What [`SerialServer::poll_call`] has come across since the last time.
    pub fn take_traffic(&mut self) -> LineTraffic {
        std::mem::take(&mut self.traffic)
    }

    /// Whether a reply waits for the line.
    pub fn has_reply(&self) -> bool {
        self.ours.as_ref().is_some_and(|ours| ours.reply.is_some())
    }

    /// The earliest that the last [`Call::Request`] can have come.
    pub fn arrived(&self) -> Instant {
        self.arrived
    }

    /// The answer to the last [`Call::Request`].
    pub fn handle_reply(&mut self, reply: Frame) {
        if let Some(ours) = self.ours.as_mut().filter(|ours| ours.request.address == reply.address) {
            ours.reply = Some(reply.pdu);
        }
    }

    /// Called only when the port has just been found empty. [`SerialServer::handle_queued`] or
    /// [`SerialServer::handle_left`] follows a frame.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Bytes> {
        self.echo_window.take_if(|until| *until <= now);
        let is_due = self.send_at().is_some_and(|at| at <= now);
        let ours = self.ours.take_if(|_| is_due).filter(|ours| now <= ours.deadline)?;
        if now + self.send_delay > ours.deadline {
            self.ours = Some(Ours { reply: None, unsent: ours.reply, ..ours });
            return None;
        }
        let raw = Bytes::from(self.framing.encode(0, ours.request.address, &ours.reply?));
        self.handle_queued(now, raw.len());
        self.heard_noise = false;
        self.decoder = FrameDecoder::new(self.framing);
        self.expected.echo.expect(Some(raw.clone()));
        Some(raw)
    }

    /// The port has taken a reply of this size, and begins to send it.
    pub fn handle_queued(&mut self, now: Instant, size: usize) {
        self.handle_left(now + self.send_delay + self.line.duration(size));
    }

    /// The reply's last bit left at this time.
    pub fn handle_left(&mut self, at: Instant) {
        self.echo_window = self.echo_window.max(Some(at + self.line.delivery_gap()));
    }

    /// Whether closing the port now would lose a reply.
    pub fn is_replying(&self) -> bool {
        self.echo_window.is_some() || self.has_reply()
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let silent_at = (!self.decoder.held().is_empty()).then(|| self.silent_at());
        [silent_at, self.send_at(), self.echo_window].into_iter().flatten().min()
    }

    fn send_at(&self) -> Option<Instant> {
        (self.has_reply() && self.is_line_free()).then(|| self.last_heard + self.line.t35())
    }

    /// Whether nobody has begun a frame.
    fn is_line_free(&self) -> bool {
        self.decoder.held().is_empty() || self.is_glitch(self.decoder.held())
    }

    fn is_glitch(&self, bytes: &[u8]) -> bool {
        // With 7 data bits, FF reads as 7F.
        is_glitch(bytes) || (self.framing == Framing::Ascii && bytes == [0x7F])
    }

    /// A glitch looks like the start of a broadcast until an intact frame has come behind it.
    fn next_item(&mut self, ended: bool) -> Option<Decoded> {
        if let Some((first, rest)) = self.decoder.held().split_at_checked(1).filter(|(first, _)| is_glitch(first)) {
            let (mut with, mut without) = (FrameDecoder::new(self.framing), FrameDecoder::new(self.framing));
            with.push(&[first, rest].concat());
            without.push(rest);
            let is_frame = |item: &Decoded| matches!(item, Decoded::Frame { .. });
            if with.next(&self.expected, false).filter(is_frame).is_none()
                && let Some(frame) = without.next(&self.expected, false).filter(is_frame)
            {
                self.decoder = without;
                return Some(frame);
            }
        }
        self.decoder.next(&self.expected, ended)
    }

    fn silent_at(&self) -> Instant {
        self.last_heard + CharTimeout::Default.on(self.framing, self.line)
    }

    /// The echo of a single write's acknowledgement is that write again, and must not run it again.
    fn is_echo(&mut self, frame: &Frame, raw: &[u8]) -> bool {
        let echo = &mut self.expected.echo;
        let (was_pending, is_copy) = (echo.pending().is_some(), echo.take_copy(raw));
        echo.expect(None);
        let could_be_request = frame.pdu[0] & pdu::EXCEPTION_FLAG == 0 && pdu::is_consistent(&frame.pdu);
        if is_copy && !could_be_request {
            echo.learn(true);
            return true;
        }
        if was_pending && !is_copy && !self.heard_noise {
            echo.learn(false);
        }
        is_copy
            && match echo.believed() {
                Echo::No => false,
                Echo::Yes => true,
                Echo::Auto => self.echo_window.is_some(),
            }
    }

    /// Keeps step with the other slaves' traffic, and returns `frame` if it is a request.
    fn follow(&mut self, frame: Frame, side: Side) -> Option<Frame> {
        let asked = self.expected.foreign.take();
        let is_answer = asked
            .is_some_and(|asked| asked.address == frame.address && matching::answers(&asked.pdu, &frame.pdu, false));
        let is_request = side == Side::Request && frame.pdu[0] & pdu::EXCEPTION_FLAG == 0 && !is_answer;
        self.expected.foreign = (is_request && frame.address != Address::BROADCAST.0).then(|| frame.clone());
        is_request.then_some(frame)
    }
}
