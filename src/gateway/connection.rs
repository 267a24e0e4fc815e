//! One TCP or TLS connection of a client: when it is read, and when it is idle or gone.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::agenda::Turn;
use super::context::Context;
use super::ids::ConnectionId;
use super::io::StreamInput;
use super::receive_buffer::ReceiveBuffer;
use super::report::ListenerReport;
use super::send_buffer::SendBuffer;
use super::session::SessionDriver;
use super::sniffer::Sniffer;
use super::unread::Unread;
use crate::engine::eviction::Activity;
use crate::engine::{CloseReason, Finished, Look, Session};
use crate::protocol::Decoded;

/// A client that closes within this of its last request has half-closed, as netcat does, and waits for replies.
const HALF_CLOSE: Duration = Duration::from_millis(100);
/// How long a client that is being closed has to take its last replies.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// The bytes that are dealt with before the buses and the other clients get a turn.
const TURN_SIZE: usize = 256;
/// How long past `idle_timeout` a request that has begun may take.
const IDLE_GRACE: Duration = Duration::from_millis(500);
/// Bytes that come closer together are taken for one try at a request.
const BURST_GAP: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Connection {
    id: ConnectionId,
    session: SessionDriver,
    activity: Activity,
    input: ReceiveBuffer,
    output: SendBuffer,
    sniffer: Sniffer,
    peer: Peer,
    unread: Unread,
    /// It closed its side so long after its last request that it waits for no reply.
    has_given_up: bool,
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
            output: SendBuffer::new(framing),
            sniffer: Sniffer::new(framing, BURST_GAP),
            peer: Peer::Open,
            unread: Unread::default(),
            has_given_up: false,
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

    pub fn handle_pause(&mut self, start: Instant) {
        self.unread.handle_pause(start);
    }

    /// The last look at a connection that is about to be closed as unused. Returns whether a request has come.
    pub fn has_news(&mut self, cx: &mut Context<'_>) -> bool {
        let is_unread = self.input.is_empty() && self.peer == Peer::Open && !self.output.is_blocked();
        let has_news = is_unread && matches!(self.read(cx, Look::Now), StreamInput::Bytes { .. });
        if has_news {
            self.activity.note_use(cx.now(), true);
        }
        has_news
    }

    /// Whether the client has given up on open requests, as far as that shows without reading.
    pub fn has_left(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.session.has_open_requests() {
            return false;
        }
        loop {
            match cx.io.watch_connection(self.id, self.peer != Peer::Open, Look::IfSignalled) {
                StreamInput::End => self.handle_end(cx, Peer::Closed),
                StreamInput::Broken => {
                    self.has_given_up = true;
                    return true;
                }
                StreamInput::Nothing | StreamInput::Bytes { .. } => return self.has_given_up,
            }
        }
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        let now = cx.now();
        self.session.handle_finished(cx, finished, |reply| self.output.push(now, reply));
        self.note_use(now);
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
        self.output.flush(cx.io, self.id)?;
        // After a pause, whether the client is still there must be known before its requests are taken.
        let is_timer_due = self.next_timer(cx).is_some_and(|at| at <= cx.now());
        if self.unread.paused_since().is_some() || is_timer_due {
            while self.receive(cx, Look::Now)? {}
        }
        let mut budget = TURN_SIZE;
        loop {
            let stop = self.take_requests(cx, &mut budget);
            if self.has_given_up {
                return Err(CloseReason::Client);
            }
            if self.look_before_replying(cx, stop)? {
                continue;
            }
            self.output.flush(cx.io, self.id)?;
            let is_exhausted = stop == Stop::NeedsBytes && self.peer == Peer::ReadToEnd;
            let ending = self.closing.or(is_exhausted.then_some(CloseReason::Client));
            if let Some(reason) = ending.filter(|_| !self.session.has_open_requests() && !self.output.is_blocked()) {
                return Err(reason);
            }
            if stop == Stop::TurnIsOver {
                self.unread.leave(cx.now());
                return Ok(Turn::Again);
            }
            if !self.receive(cx, Look::IfSignalled)? {
                return self.sleep(cx, is_timer_due);
            }
        }
    }

    /// Of a client that has given up, all is taken at once, since its broadcasts are still sent.
    fn take_requests(&mut self, cx: &mut Context<'_>, budget: &mut usize) -> Stop {
        while !self.output.is_blocked() && self.closing.is_none() && self.session.has_room() {
            if *budget == 0 && !self.has_given_up {
                return Stop::TurnIsOver;
            }
            let now = cx.now();
            let Some((item, arrived)) = self.input.next(now, self.peer == Peer::ReadToEnd) else {
                // The bytes that spared it from eviction may have been no request.
                self.activity.has_open_requests = self.session.has_open_requests();
                return Stop::NeedsBytes;
            };
            *budget = budget.saturating_sub(item.raw().len());
            self.sniff(cx, &item);
            match item {
                Decoded::Frame { frame, .. } if self.output.answers(now, &frame) => {
                    cx.tell(ListenerReport::Repeated);
                    self.note_use(now);
                }
                Decoded::Frame { frame, .. } => {
                    self.session.handle_frame(cx, arrived, frame, |reply| self.output.push(now, reply));
                    self.note_use(now);
                }
                Decoded::OutOfStep(raw) => {
                    cx.tell(ListenerReport::NotARequest(self.activity.host, &raw));
                    self.closing = Some(CloseReason::Protocol);
                }
                noise => {
                    cx.tell(ListenerReport::NotARequest(self.activity.host, noise.raw()));
                    self.output.note_noise(noise.raw());
                }
            }
        }
        Stop::HeldBack
    }

    fn sniff(&mut self, cx: &mut Context<'_>, item: &Decoded) {
        if let Decoded::Frame { frame, .. } = item {
            if self.sniffer.handle_frame() {
                cx.tell_misread(frame);
            }
        } else if let Some(what) = self.sniffer.handle_noise(item.raw(), matches!(item, Decoded::OutOfStep(_))) {
            cx.tell(ListenerReport::Unreadable(Some(self.activity.host), what));
        }
    }

    /// Lets a held reply go if the client has not begun another request. Returns whether that look found any news.
    fn look_before_replying(&mut self, cx: &mut Context<'_>, stop: Stop) -> Result<bool, CloseReason> {
        if !self.output.awaits_last_look() || stop == Stop::TurnIsOver || self.input.has_begun_request() {
            return Ok(false);
        }
        if self.peer != Peer::ReadToEnd {
            match self.read(cx, Look::Now) {
                StreamInput::Bytes { .. } => return Ok(true),
                StreamInput::Broken => return Err(CloseReason::Error),
                StreamInput::End => self.handle_end(cx, Peer::ReadToEnd),
                StreamInput::Nothing => {}
            }
        }
        self.output.release();
        Ok(false)
    }

    /// Reads, or else watches for the client to leave. Returns whether there was any news.
    fn receive(&mut self, cx: &mut Context<'_>, look: Look) -> Result<bool, CloseReason> {
        let may_read = self.closing.is_none() && self.input.has_room() && self.peer != Peer::ReadToEnd;
        let (input, at_end) = if may_read && !self.output.is_blocked() {
            (self.read(cx, look), Peer::ReadToEnd)
        } else {
            self.unread.leave(cx.now());
            (cx.io.watch_connection(self.id, self.peer != Peer::Open, look), Peer::Closed)
        };
        match input {
            StreamInput::Nothing => return Ok(false),
            StreamInput::Broken => return Err(CloseReason::Error),
            StreamInput::Bytes { .. } => {}
            StreamInput::End => self.handle_end(cx, at_end),
        }
        Ok(true)
    }

    fn handle_end(&mut self, cx: &Context<'_>, peer: Peer) {
        if std::mem::replace(&mut self.peer, peer) != Peer::Open {
            return;
        }
        // The time of the newest segment may be that of the end, and says nothing about the requests before it.
        let paused_since = self.unread.paused_since();
        if let Some(since) = paused_since {
            self.input.backdate(since);
        }
        let has_requests = self.session.has_open_requests() || (paused_since.is_some() && !self.input.is_empty());
        self.has_given_up = has_requests && cx.now() > self.input.last_request() + HALF_CLOSE;
    }

    fn read(&mut self, cx: &mut Context<'_>, look: Look) -> StreamInput {
        let buffer = &mut *cx.shared.read_buffer.0;
        let look = if self.unread.paused_since().is_some() { Look::Now } else { look };
        let input = cx.io.read_connection(self.id, buffer, look);
        match input {
            StreamInput::Bytes { count, arrived } => {
                let (now, oldest) = (cx.io.now(), self.unread.take(count));
                let newest = arrived.filter(|_| count < buffer.len() || oldest.is_none()).or(oldest).unwrap_or(now);
                self.input.push_dated(now, oldest.unwrap_or(newest), newest, &buffer[..count]);
                if let Some(what) = self.sniffer.handle_bytes(now, &buffer[..count]) {
                    cx.tell(ListenerReport::Unreadable(Some(self.activity.host), what));
                }
            }
            StreamInput::Nothing => self.unread.clear(),
            StreamInput::End | StreamInput::Broken => {}
        }
        input
    }

    /// `has_looked` says that the kernel was asked for bytes after the timer had ended.
    fn sleep(&self, cx: &Context<'_>, has_looked: bool) -> Result<Turn, CloseReason> {
        if has_looked && self.idle_at(cx).is_some_and(|at| at <= cx.now()) {
            return Err(self.closing.unwrap_or(CloseReason::Idle));
        }
        Ok(Turn::Sleep(self.next_timer(cx)))
    }

    fn next_timer(&self, cx: &Context<'_>) -> Option<Instant> {
        let is_taking = !self.output.is_blocked() && self.closing.is_none() && self.session.has_room();
        self.idle_at(cx).into_iter().chain(self.input.silent_at().filter(|_| is_taking)).min()
    }

    /// When it will have been unused for too long.
    fn idle_at(&self, cx: &Context<'_>) -> Option<Instant> {
        let patience = if self.closing.is_some() { Some(DRAIN_TIMEOUT) } else { cx.setup.config.idle_timeout };
        let idle_at = self.activity.last_used() + patience.filter(|_| !self.session.has_open_requests())?;
        let is_arriving = !self.input.is_empty() && self.closing.is_none();
        Some(if is_arriving { idle_at.max(self.input.last_read().min(idle_at) + IDLE_GRACE) } else { idle_at })
    }

    fn note_use(&mut self, now: Instant) {
        self.activity.note_use(now, self.session.has_open_requests());
    }
}
