//! All that the gateway needs of the machine. The daemon implements it with system calls, the tests in virtual time.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::ids::{ConnectionId, LinkId, ListenerId};
use super::report::Report;
use crate::config::Endpoint;
use crate::engine::{Look, Transmit};
use crate::protocol::LineSettings;

/// No method waits. One that has nothing to give arranges for [`Gateway::wake`](super::Gateway::wake) to be called
/// with the thing's [`Task`](super::Task) when that may have changed. Errors are text for the log.
pub trait Io {
    fn now(&self) -> Instant;

    fn report(&mut self, now: Instant, report: Report<'_>);

    /// The file that a device's path leads to, through any symbolic links. `None` if there is none.
    fn resolve(&mut self, device: &Path) -> Option<PathBuf>;

    /// Begins to open a link, once an earlier one of this id has closed.
    fn open_link(&mut self, link: LinkId, endpoint: &Endpoint, line: LineSettings);

    /// How opening has ended, if it has: with the link's description, or the cause and the fix.
    fn poll_open(&mut self, link: LinkId) -> Option<Result<String, String>>;

    /// Of a link that has just opened: what its user should know.
    fn opening_warning(&mut self, _link: LinkId) -> Option<String> {
        None
    }

    /// Of a port that has just opened: what `direction_delay_before = "board"` has turned out to be.
    fn board_delay(&mut self, _link: LinkId) -> Option<Duration> {
        None
    }

    /// At least one byte, or one datagram. The end of the stream is an error.
    fn read_link(&mut self, link: LinkId, buffer: &mut [u8], look: Look) -> Result<Option<usize>, String>;

    /// Begins to send one frame.
    fn write_link(&mut self, link: LinkId, frame: Transmit);

    /// How sending has ended, if it has. Where modgate switches the RS-485 driver, it ends when the frame has left.
    fn poll_written(&mut self, link: LinkId) -> Option<Result<(), String>>;

    /// Whether sending has just failed only because the port did not take the frame's baud rate or format.
    fn has_refused_line(&mut self, _link: LinkId) -> bool {
        false
    }

    /// Whether the kernel still holds bytes that it may deliver later.
    fn has_unsent(&mut self, link: LinkId) -> bool;

    /// Discards what is unsent. It also stops an opening.
    fn close_link(&mut self, link: LinkId);

    fn read_connection(&mut self, connection: ConnectionId, buffer: &mut [u8], look: Look) -> StreamInput;

    /// Looks for the end of a connection that is not being read. It never gives bytes. With `has_ended`, the client
    /// is known to have closed its side, and only a reset is news.
    fn watch_connection(&mut self, connection: ConnectionId, has_ended: bool, look: Look) -> StreamInput;

    /// Takes all of `bytes`, which may be none, and sends what it can of all that it has taken.
    fn write_connection(&mut self, connection: ConnectionId, bytes: &[u8]) -> StreamOutput;

    /// With `gracefully`, so that the client still gets its last replies.
    fn close_connection(&mut self, connection: ConnectionId, gracefully: bool);

    /// One datagram, which may be empty, cut to the size of `buffer`.
    fn receive_datagram(
        &mut self,
        listener: ListenerId,
        buffer: &mut [u8],
        look: Look,
    ) -> Result<Option<Datagram>, String>;

    /// A datagram that the kernel does not take is lost, as it could be anywhere on its way.
    fn send_datagram(&mut self, listener: ListenerId, peer: UdpPeer, datagram: &[u8]);

    /// The listener has ended, and its socket is needed no more.
    fn close_listener(&mut self, listener: ListenerId);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamInput {
    Nothing,
    /// `arrived` is when the newest of them reached the machine, if that is known.
    Bytes {
        count: usize,
        arrived: Option<Instant>,
    },
    /// The client has closed its side.
    End,
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamOutput {
    /// The kernel has everything.
    Flushed,
    Blocked,
    Broken,
}

#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    pub size: usize,
    pub peer: UdpPeer,
    /// When it reached the machine, if that is known.
    pub arrived: Option<Instant>,
}

/// A source of datagrams, and the local address that it sends them to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UdpPeer {
    pub remote: SocketAddr,
    pub local: Option<IpAddr>,
}

impl UdpPeer {
    /// An IPv4 client of a dual-stack socket has its IPv4 address.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.remote.ip().to_canonical(), self.remote.port())
    }
}
