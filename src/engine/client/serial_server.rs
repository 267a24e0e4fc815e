//! A slave's side of a serial line on which another master speaks: which requests are ours, and when a reply may go.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::echo::EchoWatch;
use crate::engine::settings::{CharTimeout, Echo};
use crate::protocol::{
    Address, Awaited, Context, Decoded, Frame, FrameDecoder, Framing, Function, LineSettings, Sent, Side, Unit,
    matching, pdu,
};

/// What the master's traffic means for the gateway.
#[derive(Debug, PartialEq, Eq)]
pub enum Call {
    /// A request to one of our units, or a broadcast. It takes the place of any before it.
    Request(Frame),
    /// The master has gone on to something else.
    Withdrawn,
}

#[derive(Debug)]
pub struct SerialServer {
    framing: Framing,
    line: LineSettings,
    decoder: FrameDecoder,
    expected: Expectations,
    last_heard: Instant,
    /// When our last reply had left the wire.
    sent_until: Instant,
    /// Since our last reply. It may have been the echo.
    heard_noise: bool,
    ours: Option<Ours>,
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
            sent_until: now,
            heard_noise: false,
            ours: None,
        }
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        self.last_heard = now;
        self.decoder.push(bytes);
    }

    /// Called until it gives `None`, after bytes have come and at [`SerialServer::next_wake`].
    pub fn poll_call(&mut self, now: Instant, deadline: Duration, is_ours: impl Fn(Unit) -> bool) -> Option<Call> {
        let ended = now >= self.silent_at();
        while let Some(item) = self.decoder.next(&self.expected, ended) {
            let frame = match item {
                Decoded::Frame { frame, raw, side } if !self.is_echo(&frame, &raw) => self.follow(frame, side),
                Decoded::Frame { .. } => continue,
                _ => {
                    self.heard_noise = true;
                    None
                }
            };
            // Bytes behind a request show that the master has not waited for it.
            let is_last = self.decoder.held().is_empty();
            match frame
                .filter(|frame| is_ours(Unit(frame.address)) && (is_last || frame.address == Address::BROADCAST.0))
            {
                Some(frame) => {
                    self.expected.foreign = None;
                    let deadline = self.last_heard + deadline;
                    // The reply that the master's repeat cut off answers the repeat, and its write runs only once.
                    let reply = self.ours.take().filter(|ours| ours.request == frame).and_then(|ours| ours.reply);
                    let is_answered = reply.is_some();
                    self.ours = (frame.address != Address::BROADCAST.0).then(|| Ours {
                        request: frame.clone(),
                        deadline,
                        reply,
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

    /// The answer to the last [`Call::Request`].
    pub fn handle_reply(&mut self, reply: Frame) {
        if let Some(ours) = self.ours.as_mut().filter(|ours| ours.request.address == reply.address) {
            ours.reply = Some(reply.pdu);
        }
    }

    /// Whether [`SerialServer::poll_transmit`] may give a frame. The owner then looks for bytes one last time.
    pub fn is_due(&self, now: Instant) -> bool {
        self.send_at().is_some_and(|at| at <= now)
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Bytes> {
        let is_due = self.is_due(now);
        let ours = self.ours.take_if(|_| is_due).filter(|ours| now <= ours.deadline)?;
        let raw = Bytes::from(self.framing.encode(0, ours.request.address, &ours.reply?));
        self.sent_until = now + self.line.duration(raw.len());
        self.heard_noise = false;
        self.expected.echo.expect(Some(raw.clone()));
        Some(raw)
    }

    pub fn next_wake(&self) -> Option<Instant> {
        if self.decoder.held().is_empty() { self.send_at() } else { Some(self.silent_at()) }
    }

    fn send_at(&self) -> Option<Instant> {
        let has_reply = self.ours.as_ref().is_some_and(|ours| ours.reply.is_some());
        (has_reply && self.decoder.held().is_empty()).then(|| self.last_heard + self.line.t35())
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
                Echo::Auto => self.last_heard <= self.sent_until + self.line.delivery_gap(),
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
