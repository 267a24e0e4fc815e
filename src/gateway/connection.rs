//! One TCP or TLS connection of a client: when it is read, and when it is idle or gone.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::agenda::Turn;
use super::context::Context;
use super::ids::ConnectionId;
use super::io::{StreamInput, StreamOutput};
use super::receive_buffer::{self, ReceiveBuffer};
use super::report::ListenerReport;
use super::session::SessionDriver;
use crate::engine::eviction::Activity;
use crate::engine::{CloseReason, Finished, Look, Session};
use crate::protocol::{Decoded, Frame, Framing};

/// A client that closes within this of its last request has half-closed, as netcat does, and waits for replies.
const HALF_CLOSE: Duration = Duration::from_millis(100);
/// How long a client that is being closed has to take its last replies.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// The bytes that are dealt with before the buses and the other clients get a turn.
const TURN_SIZE: usize = 256;

#[derive(Debug)]
pub(super) struct Connection {
    id: ConnectionId,
    session: SessionDriver,
    activity: Activity,
    input: ReceiveBuffer,
    output: Output,
    peer: Peer,
    /// What the next read brings may have come at any time since then.
    unread_since: Option<Instant>,
    /// No further request is taken, and it ends once the open ones have been answered.
    closing: Option<CloseReason>,
}

/// How far the client has got with closing its side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Peer {
    Open,
    /// There may be more to read.
    Closed,
    ReadToEnd,
}

/// It is bounded by the requests that a session holds, since none is taken while the client leaves replies unread.
#[derive(Debug)]
struct Output {
    framing: Framing,
    bytes: Vec<u8>,
    is_blocked: bool,
}

/// Why no further request was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    NeedsBytes,
    HeldBack,
    TurnIsOver,
}

impl Connection {
    pub fn open(cx: &mut Context<'_>, address: SocketAddr, role: Option<String>) -> Self {
        let (now, framing) = (cx.now(), cx.setup.config.framing);
        let session = SessionDriver::open(cx, Some(address), role);
        Self {
            id: ConnectionId { listener: cx.setup.id, client: session.id() },
            activity: Activity::new(now, session.id(), address.ip()),
            session,
            input: ReceiveBuffer::new(now, framing),
            output: Output { framing, bytes: Vec::new(), is_blocked: false },
            peer: Peer::Open,
            unread_since: None,
            closing: None,
        }
    }

    pub fn id(&self) -> ConnectionId {
        self.id
    }

    pub fn session(&self) -> &Session {
        self.session.session()
    }

    /// `None` if it has been asked to leave.
    pub fn activity(&self) -> Option<Activity> {
        self.closing.is_none().then_some(self.activity)
    }

    pub fn drain(&mut self, reason: CloseReason) {
        self.closing = self.closing.or(Some(reason));
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        self.session.handle_finished(cx, finished, |reply| self.output.push(&reply));
        self.note_use(cx.now());
    }

    pub fn turn(&mut self, cx: &mut Context<'_>) -> Turn {
        self.serve(cx).unwrap_or_else(|reason| {
            self.session.close(cx, reason);
            cx.io.close_connection(self.id, reason != CloseReason::Error);
            Turn::Ended
        })
    }

    /// Fails with the reason to close it.
    fn serve(&mut self, cx: &mut Context<'_>) -> Result<Turn, CloseReason> {
        if !cx.setup.config.allow.contains(self.activity.host) {
            return Err(CloseReason::Reload);
        }
        self.flush(cx)?;
        let mut budget = TURN_SIZE;
        loop {
            let stop = self.take_requests(cx, &mut budget);
            self.flush(cx)?;
            let is_exhausted = stop == Stop::NeedsBytes && self.peer == Peer::ReadToEnd;
            let ending = self.closing.or(is_exhausted.then_some(CloseReason::Client));
            if let Some(reason) = ending.filter(|_| !self.session.has_open_requests() && !self.output.is_blocked) {
                return Err(reason);
            }
            if stop == Stop::TurnIsOver {
                return Ok(Turn::Again);
            }
            if !self.receive(cx)? {
                return self.sleep(cx, stop);
            }
        }
    }

    fn take_requests(&mut self, cx: &mut Context<'_>, budget: &mut usize) -> Stop {
        while !self.output.is_blocked && self.closing.is_none() && self.session.has_room() {
            if *budget == 0 {
                return Stop::TurnIsOver;
            }
            let Some((item, arrived)) = self.input.next(cx.now(), self.peer == Peer::ReadToEnd) else {
                return Stop::NeedsBytes;
            };
            *budget = budget.saturating_sub(item.raw().len());
            if let Decoded::Frame { frame, .. } = item {
                self.session.handle_frame(cx, arrived, frame, |reply| self.output.push(&reply));
                self.note_use(cx.now());
            } else {
                cx.tell(ListenerReport::NotARequest(self.activity.host, item.raw()));
                self.closing = matches!(item, Decoded::OutOfStep(_)).then_some(CloseReason::Protocol);
            }
        }
        Stop::HeldBack
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), CloseReason> {
        if self.output.bytes.is_empty() && !self.output.is_blocked {
            return Ok(());
        }
        let written = cx.io.write_connection(self.id, &self.output.bytes);
        self.output.bytes.clear();
        self.output.is_blocked = written == StreamOutput::Blocked;
        if written == StreamOutput::Broken { Err(CloseReason::Error) } else { Ok(()) }
    }

    /// Reads, or else watches for the client to leave. Returns whether there was any news.
    fn receive(&mut self, cx: &mut Context<'_>) -> Result<bool, CloseReason> {
        let may_read = self.closing.is_none() && self.input.has_room() && self.peer != Peer::ReadToEnd;
        let (input, at_end) = if may_read && !self.output.is_blocked {
            (self.read(cx), Peer::ReadToEnd)
        } else {
            self.unread_since.get_or_insert(cx.now());
            if self.output.is_blocked {
                return Ok(false);
            }
            (cx.io.watch_connection(self.id, self.peer != Peer::Open), Peer::Closed)
        };
        match input {
            StreamInput::Nothing => Ok(false),
            StreamInput::Bytes(_) => Ok(true),
            StreamInput::Broken => Err(CloseReason::Error),
            StreamInput::End => {
                let was_open = std::mem::replace(&mut self.peer, at_end) == Peer::Open;
                let has_given_up = cx.now() > self.input.last_request() + HALF_CLOSE;
                if was_open && has_given_up && self.session.has_open_requests() {
                    return Err(CloseReason::Client);
                }
                Ok(true)
            }
        }
    }

    fn read(&mut self, cx: &mut Context<'_>) -> StreamInput {
        let mut buffer = [0; receive_buffer::CAPACITY];
        let unread_since = self.unread_since.take();
        let input = cx.io.read_connection(self.id, &mut buffer, Look::IfSignalled);
        if let StreamInput::Bytes(count) = input {
            let now = cx.now();
            self.input.push(now, unread_since.unwrap_or(now), &buffer[..count]);
        }
        input
    }

    fn sleep(&self, cx: &Context<'_>, stop: Stop) -> Result<Turn, CloseReason> {
        let patience = if self.closing.is_some() { Some(DRAIN_TIMEOUT) } else { cx.setup.config.idle_timeout };
        let gives_up = patience.filter(|_| !self.session.has_open_requests());
        let gives_up = gives_up.map(|patience| self.activity.last_used() + patience);
        if gives_up.is_some_and(|at| at <= cx.now()) {
            return Err(self.closing.unwrap_or(CloseReason::Idle));
        }
        let silence = self.input.silent_at().filter(|_| stop == Stop::NeedsBytes);
        Ok(Turn::Sleep(gives_up.into_iter().chain(silence).min()))
    }

    fn note_use(&mut self, now: Instant) {
        self.activity.note_use(now, self.session.has_open_requests());
    }
}

impl Output {
    fn push(&mut self, reply: &Frame) {
        self.framing.encode_into(reply.transaction, reply.address, &reply.pdu, &mut self.bytes);
    }
}
