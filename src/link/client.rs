//! The connection of a client, plain or with TLS. No method waits.

use std::io::{self, ErrorKind, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use nix::sys::socket::{MsgFlags, recvmsg};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tokio::io::{Interest, Ready};
use tokio::net::TcpStream;
use tokio_rustls::rustls::ServerConnection;
use tokio_rustls::server::TlsStream;

use super::listen::receive_time;
use super::unless_blocked;

/// The most that is read and dropped on closing.
const MOST_DISCARDED: usize = 64 * 1024;

pub struct ClientStream {
    tcp: Arc<TcpStream>,
    tls: Option<Box<ServerConnection>>,
    /// What neither the kernel nor TLS has taken yet.
    unsent: Vec<u8>,
    watch: Option<Watch>,
    received: Option<SystemTime>,
}

struct Watch {
    interest: Interest,
    event: Pin<Box<dyn Future<Output = io::Result<Ready>> + Send>>,
}

/// Reads the socket itself, and notes whether that has emptied it.
struct Reader<'a> {
    tcp: &'a TcpStream,
    is_emptied: bool,
    received: &'a mut Option<SystemTime>,
}

impl From<TcpStream> for ClientStream {
    fn from(tcp: TcpStream) -> Self {
        Self { tcp: Arc::new(tcp), tls: None, unsent: Vec::new(), watch: None, received: None }
    }
}

impl From<TlsStream<TcpStream>> for ClientStream {
    fn from(stream: TlsStream<TcpStream>) -> Self {
        let (tcp, tls) = stream.into_inner();
        Self { tls: Some(Box::new(tls)), ..Self::from(tcp) }
    }
}

impl ClientStream {
    /// Gives 0 at the end of the stream. With `ask_kernel` it reads even if the runtime has seen nothing arrive.
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
        ask_kernel: bool,
    ) -> Poll<io::Result<usize>> {
        self.watch = None;
        let mut must_ask = ask_kernel;
        loop {
            if let Some(count) = self.read_decrypted(buffer)? {
                return Poll::Ready(Ok(count));
            }
            if self.tcp.poll_read_ready(context)?.is_pending() && !std::mem::take(&mut must_ask) {
                return Poll::Pending;
            }
            let mut reader = Reader { tcp: &self.tcp, is_emptied: false, received: &mut self.received };
            let read = match &mut self.tls {
                Some(tls) => tls.read_tls(&mut reader),
                None => reader.read(buffer),
            };
            if reader.is_emptied {
                // This makes the runtime wait for the next bytes, and saves the read that would find none.
                let _ = self.tcp.try_io(Interest::READABLE, || Err::<(), _>(ErrorKind::WouldBlock.into()));
            }
            match (unless_blocked(read)?, &mut self.tls) {
                (None, _) => must_ask = false,
                (Some(count), None) => return Poll::Ready(Ok(count)),
                (Some(_), Some(tls)) => _ = tls.process_new_packets().map_err(io::Error::other)?,
            }
        }
    }

    /// When the kernel received the newest segment that has been read.
    pub fn received(&self) -> Option<SystemTime> {
        self.received
    }

    /// Asks the kernel whether the client has closed its side. A reset is an error.
    pub fn has_ended(&self) -> io::Result<bool> {
        let mut sockets = [PollFd::new(&*self.tcp, PollFlags::RDHUP)];
        // A socket that cannot be asked now still tells the runtime.
        let _ = poll(&mut sockets, Some(&Timespec::default()));
        let events = sockets[0].revents();
        if events.intersects(PollFlags::ERR | PollFlags::HUP) {
            return Err(ErrorKind::ConnectionReset.into());
        }
        Ok(events.contains(PollFlags::RDHUP))
    }

    /// Ready when the client has closed its side, however much is still unread.
    pub fn poll_end(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // This interest wakes for the end of the stream, and not for the bytes that wait before it.
        self.poll_event(context, Interest::PRIORITY)
    }

    /// Ready when the client has reset the connection.
    pub fn poll_reset(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.poll_event(context, Interest::ERROR).map(drop)
    }

    /// Takes all of `bytes`, and is ready when the kernel has all that was taken.
    pub fn poll_write(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<()>> {
        self.unsent.extend_from_slice(bytes);
        loop {
            if let Some(tls) = &mut self.tls {
                let taken = tls.writer().write(&self.unsent)?;
                self.unsent.drain(..taken);
            }
            if self.tls.as_ref().map_or(self.unsent.is_empty(), |tls| !tls.wants_write()) {
                return Poll::Ready(Ok(()));
            }
            ready!(self.tcp.poll_write_ready(context))?;
            if let Some(tls) = &mut self.tls {
                let write = || tls.write_tls(&mut &*SockRef::from(&*self.tcp));
                unless_blocked(self.tcp.try_io(Interest::WRITABLE, write))?;
            } else if let Some(written) = unless_blocked(self.tcp.try_write(&self.unsent))? {
                self.unsent.drain(..written);
            }
        }
    }

    /// Closing with bytes unread would reset the connection, and the client might lose its last replies.
    pub fn close_gracefully(mut self) {
        let socket = SockRef::from(&*self.tcp);
        // A client that cannot be told of the end has gone, or does not read.
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut &*socket);
        }
        let _ = socket.shutdown(Shutdown::Write);
        let _ = io::copy(&mut (&*socket).take(MOST_DISCARDED as u64), &mut io::sink());
    }

    fn read_decrypted(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let Some(tls) = &mut self.tls else { return Ok(None) };
        match tls.reader().read(buffer) {
            // Many TLS clients close without saying so first.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(Some(0)),
            read => unless_blocked(read),
        }
    }

    fn poll_event(&mut self, context: &mut Context<'_>, interest: Interest) -> Poll<io::Result<()>> {
        self.watch.take_if(|watch| watch.interest != interest);
        let watch = self.watch.get_or_insert_with(|| {
            let tcp = Arc::clone(&self.tcp);
            Watch { interest, event: Box::pin(async move { tcp.ready(interest).await }) }
        });
        let result = ready!(watch.event.as_mut().poll(context));
        self.watch = None;
        Poll::Ready(result.map(drop))
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::timespec));
        let message = recvmsg::<()>(self.tcp.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty());
        let read = message.map_err(io::Error::from).map(|message| {
            *self.received = message.cmsgs().ok().and_then(|mut controls| controls.find_map(receive_time));
            message.bytes
        });
        self.is_emptied = match &read {
            Ok(count) => (1..buffer.len()).contains(count),
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        };
        read
    }
}
