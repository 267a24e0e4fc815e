//! One TCP or TLS connection of a client.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::alarm::sleep_until;
use super::desk::{Desk, Mail};
use super::hall::Seat;
use super::intake::{self, Intake};
use crate::engine::CloseReason;

use crate::protocol::{Decoded, Frame, Framing};

/// A client that closes within this of its last request has half-closed, as netcat does, and waits for replies.
const HALF_CLOSE: Duration = Duration::from_millis(100);
/// How long a client that is being closed has to take its last replies.
const FAREWELL: Duration = Duration::from_secs(1);
/// The bytes of requests that are dealt with before the buses and the other clients get a turn.
const TURN_SIZE: usize = 256;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    fn socket(&self) -> &TcpStream;
}

impl Stream for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Stream for Box<TlsStream<TcpStream>> {
    fn socket(&self) -> &TcpStream {
        self.get_ref().0
    }
}

struct Connection<S> {
    wire: Wire<S>,
    seat: Seat,
    desk: Desk,
    peer: SocketAddr,
    last_used: Instant,
    /// Bytes since the others last got a turn.
    taken: usize,
    /// No further request is taken.
    closing: Option<CloseReason>,
}

struct Wire<S> {
    stream: S,
    framing: Framing,
    intake: Intake,
    /// Bounded by the requests that a session holds, since none is taken while replies are unsent.
    output: Vec<u8>,
    is_flushed: bool,
    /// What the next read brings may have come at any time since then.
    unread_since: Option<Instant>,
    /// The client has closed its side, though there may be more to read.
    has_closed: bool,
    is_at_end: bool,
}

enum Progress {
    /// The client has closed its side.
    Closed,
    Other,
}

pub async fn serve(stream: impl Stream, seat: Seat, peer: SocketAddr, role: Option<String>) {
    let (now, framing) = (Instant::now(), seat.setup.config.framing);
    let (intake, output) = (Intake::new(now, framing), Vec::new());
    let wire = Wire {
        stream,
        framing,
        intake,
        output,
        is_flushed: true,
        unread_since: None,
        has_closed: false,
        is_at_end: false,
    };
    let desk = Desk::open(&seat.setup, seat.mailbox.clone(), Some(peer), role);
    let mut connection = Connection { wire, seat, desk, peer, last_used: now, taken: 0, closing: None };
    let reason = connection.run().await;
    let Connection { wire, seat, desk, .. } = connection;
    desk.close(&seat.setup, reason);
    if !matches!(reason, CloseReason::Error) {
        wire.finish().await;
    }
}

impl<S: Stream> Connection<S> {
    async fn run(&mut self) -> CloseReason {
        loop {
            self.read_mail();
            if !self.seat.setup.config.allow.contains(self.peer.ip()) {
                return CloseReason::Reload;
            }
            let wants_bytes = self.take_requests().await;
            let is_idle = !self.desk.session().has_open_requests();
            let is_over = self.closing.or((wants_bytes && self.wire.is_at_end).then_some(CloseReason::Client));
            if let Some(reason) = is_over.filter(|_| is_idle && self.wire.is_flushed) {
                return reason;
            }
            let patience = self.closing.map(|_| FAREWELL).or(self.seat.setup.config.idle_timeout);
            let gives_up = patience.filter(|_| is_idle).map(|patience| self.last_used + patience);
            let wake = gives_up.into_iter().chain(self.wire.intake.silent_at().filter(|_| wants_bytes)).min();
            tokio::select! {
                biased;
                Some(mail) = self.seat.mail.recv() => self.handle_mail(mail),
                progress = self.wire.progress(self.closing.is_none()) => match progress {
                    Ok(Progress::Closed) if !is_idle && self.wire.intake.last_request().elapsed() > HALF_CLOSE => {
                        return CloseReason::Client;
                    }
                    Ok(_) => {}
                    Err(_) => return CloseReason::Error,
                },
                () = sleep_until(wake) => if wake == gives_up {
                    return self.closing.unwrap_or(CloseReason::Idle);
                },
            }
        }
    }

    fn read_mail(&mut self) {
        while let Ok(mail) = self.seat.mail.try_recv() {
            self.handle_mail(mail);
        }
    }

    fn handle_mail(&mut self, mail: Mail) {
        match mail {
            Mail::Finished(finished) => {
                self.desk.handle_finished(&self.seat.setup, *finished, |reply| self.wire.queue(&reply));
                self.note_use();
            }
            Mail::Reload(setup) => self.seat.setup = setup,
            Mail::Close(reason) => self.closing = self.closing.or(Some(reason)),
        }
    }

    /// Returns whether it stopped for lack of bytes.
    async fn take_requests(&mut self) -> bool {
        let was_flushed = self.wire.is_flushed;
        while was_flushed && self.closing.is_none() && self.desk.session().has_room() {
            let Some((item, arrived)) = self.wire.intake.next(Instant::now(), self.wire.is_at_end) else {
                return true;
            };
            self.taken += item.raw().len();
            if let Decoded::Frame { frame, .. } = item {
                self.desk.handle_frame(&self.seat.setup, arrived, frame, |reply| self.wire.queue(&reply));
                self.note_use();
            } else {
                self.seat.setup.complain(self.peer.ip(), item.raw());
                self.closing = matches!(item, Decoded::OutOfStep(_)).then_some(CloseReason::Protocol);
            }
            if self.taken >= TURN_SIZE && !self.wire.intake.is_empty() {
                self.taken = 0;
                tokio::task::yield_now().await;
                self.read_mail();
            }
        }
        false
    }

    fn note_use(&mut self) {
        self.last_used = Instant::now();
        self.seat.note_use(self.last_used, self.desk.session().has_open_requests());
    }
}

impl<S: Stream> Wire<S> {
    fn queue(&mut self, reply: &Frame) {
        self.framing.encode_into(reply.transaction, reply.address, &reply.pdu, &mut self.output);
        self.is_flushed = false;
    }

    /// Writes, or else reads, or else watches for the client to leave. Cancel-safe.
    async fn progress(&mut self, may_read: bool) -> io::Result<Progress> {
        let reads = may_read && self.is_flushed && self.intake.has_room() && !self.is_at_end;
        if !reads {
            self.unread_since.get_or_insert_with(Instant::now);
        }
        if !self.is_flushed {
            while !self.output.is_empty() {
                let written = self.stream.write(&self.output).await?;
                self.output.drain(..written);
            }
            self.stream.flush().await?;
            self.is_flushed = true;
            return Ok(Progress::Other);
        }
        if reads {
            if self.read().await? > 0 {
                return Ok(Progress::Other);
            }
            self.is_at_end = true;
            if self.has_closed {
                return Ok(Progress::Other);
            }
        } else if self.has_closed {
            self.stream.socket().ready(Interest::ERROR).await?;
            return Err(ErrorKind::ConnectionReset.into());
        } else {
            // This interest wakes for the end of the stream, and not for the bytes that wait before it.
            self.stream.socket().ready(Interest::PRIORITY).await?;
        }
        self.has_closed = true;
        Ok(Progress::Closed)
    }

    /// The buffer lives only while the stream is polled, so an idle connection has none.
    async fn read(&mut self) -> io::Result<usize> {
        poll_fn(|context| {
            let mut space = [MaybeUninit::uninit(); intake::CAPACITY];
            let mut buffer = ReadBuf::uninit(&mut space);
            let unread_since = self.unread_since.take();
            match ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer)) {
                // Many TLS clients close without saying so first.
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Poll::Ready(Err(error)),
                _ if buffer.filled().is_empty() => {}
                _ => {
                    let now = Instant::now();
                    self.intake.push(now, unread_since.unwrap_or(now), buffer.filled());
                }
            }
            Poll::Ready(Ok(buffer.filled().len()))
        })
        .await
    }

    /// Closing with bytes unread would reset the connection, and the client might lose its last replies.
    async fn finish(mut self) {
        let finishing = async {
            self.stream.shutdown().await?;
            for _ in 0..16 {
                if self.stream.socket().try_read(&mut [0; intake::CAPACITY])? == 0 {
                    break;
                }
            }
            io::Result::Ok(())
        };
        tokio::time::timeout(FAREWELL, finishing).await.ok();
    }
}
