//! The sockets on which listeners wait for clients.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::{TcpListener, UdpSocket};

use super::socket::limit_buffers;
use super::unless_blocked;
use crate::gateway::UdpPeer;

const BACKLOG: i32 = 1024;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {}", self.explain())]
pub struct BindError {
    address: SocketAddr,
    /// The option of `ss` that lists this transport's sockets.
    transport: char,
    cause: io::Error,
}

impl BindError {
    pub fn is_in_use(&self) -> bool {
        self.cause.kind() == ErrorKind::AddrInUse
    }

    fn explain(&self) -> String {
        let (ip, port) = (self.address.ip(), self.address.port());
        match self.cause.kind() {
            ErrorKind::AddrInUse => format!(
                "address in use. Stop the program that has it (`sudo ss -{}lnp sport = :{port}` names it), or choose \
                 another port",
                self.transport
            ),
            ErrorKind::PermissionDenied if port < 1024 => "permission denied. A port under 1024 needs \
                CAP_NET_BIND_SERVICE; add AmbientCapabilities=CAP_NET_BIND_SERVICE to the service, run `sudo setcap \
                cap_net_bind_service=+ep` on the binary, or choose a higher port such as 5020"
                .to_owned(),
            ErrorKind::AddrNotAvailable => {
                format!("{ip} is not an address of this machine. Give one that `ip address` lists, or 0.0.0.0 for all")
            }
            _ if self.cause.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                "this machine has no IPv6. Give an IPv4 address, or 0.0.0.0 for all".to_owned()
            }
            _ => self.cause.to_string(),
        }
    }
}

/// `[::]` takes IPv4 clients too, whatever the system's default.
pub fn bind_tcp(address: SocketAddr) -> Result<TcpListener, BindError> {
    let bind = || {
        let socket = new_socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        // A connection's window is agreed before it is accepted.
        limit_buffers(&socket)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    bind().map_err(|cause| BindError { address, transport: 't', cause })
}

/// `[::]` takes IPv4 clients too, whatever the system's default.
pub fn bind_udp(address: SocketAddr) -> Result<UdpListener, BindError> {
    let bind = || {
        let socket = new_socket(address, Type::DGRAM)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        if address.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        socket.bind(&address.into())?;
        UdpSocket::from_std(socket.into()).map(UdpListener)
    };
    bind().map_err(|cause| BindError { address, transport: 'u', cause })
}

fn new_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    // A connection inherits it. Without it, a request is dated by when it is read.
    let _ = setsockopt(&socket, sockopt::ReceiveTimestampns, &true);
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    Ok(socket)
}

/// Replies from the address that was asked: on a machine with several, a client would drop any other's reply.
#[derive(Debug)]
pub struct UdpListener(UdpSocket);

pub struct ReceivedDatagram {
    pub size: usize,
    pub peer: UdpPeer,
    /// By the kernel.
    pub received: Option<SystemTime>,
}

/// When the kernel received the bytes that this message came with, if that is what it tells.
pub(super) fn receive_time(control: ControlMessageOwned) -> Option<SystemTime> {
    let ControlMessageOwned::ScmTimestampns(time) = control else { return None };
    SystemTime::UNIX_EPOCH.checked_add(since_epoch(time.tv_sec(), time.tv_nsec().try_into().ok()?)?)
}

/// Where `time_t` has 32 bits, the kernel's seconds turn negative in 2038. Read as unsigned, they last until 2106.
fn since_epoch(seconds: impl Into<i64>, nanoseconds: u32) -> Option<Duration> {
    let seconds = seconds.into();
    let seconds = if seconds < 0 { seconds + (1 << 32) } else { seconds };
    Duration::from_secs(seconds.try_into().ok()?).checked_add(Duration::from_nanos(nanoseconds.into()))
}

impl UdpListener {
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// One datagram, which may be empty, cut to the size of `buffer`. Cancel-safe.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, UdpPeer)> {
        let received = poll_fn(|context| self.poll_receive(context, buffer)).await?;
        Ok((received.size, received.peer))
    }

    pub fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<ReceivedDatagram>> {
        loop {
            ready!(self.0.poll_recv_ready(context))?;
            if let Some(received) = unless_blocked(self.0.try_io(Interest::READABLE, || self.read(buffer)))? {
                return Poll::Ready(Ok(received));
            }
        }
    }

    /// Asks the kernel what has arrived, even if the runtime has not heard of it yet.
    pub fn try_receive(&self, buffer: &mut [u8]) -> io::Result<Option<ReceivedDatagram>> {
        unless_blocked(self.read(buffer))
    }

    fn read(&self, buffer: &mut [u8]) -> io::Result<ReceivedDatagram> {
        let mut control = nix::cmsg_space!(libc::in_pktinfo, libc::in6_pktinfo, libc::timespec);
        let mut parts = [IoSliceMut::new(buffer)];
        let message =
            recvmsg::<SockaddrStorage>(self.0.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
        let remote = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddrV4::from(*v4).into());
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddrV6::from(*v6).into()))
        });
        let local = message.cmsgs()?.find_map(|control| match control {
            // For a broadcast, this is the address of the interface.
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Ipv6Addr::from(info.ipi6_addr.s6_addr))
                .filter(|ip| !ip.is_multicast() && ip.to_ipv4_mapped().is_none())
                .map(IpAddr::V6),
            _ => None,
        });
        let peer = UdpPeer { remote: remote.ok_or(ErrorKind::InvalidData)?, local };
        Ok(ReceivedDatagram { size: message.bytes, peer, received: message.cmsgs()?.find_map(receive_time) })
    }

    /// Never waits. A datagram that the kernel does not take is lost, as it could be anywhere on its way.
    pub fn send(&self, datagram: &[u8], peer: &UdpPeer) {
        let send = |control: &[ControlMessage<'_>]| {
            let remote = SockaddrStorage::from(peer.remote);
            sendmsg(self.0.as_raw_fd(), &[IoSlice::new(datagram)], control, MsgFlags::empty(), Some(&remote))
        };
        let sent = match peer.local {
            Some(IpAddr::V4(ip)) => send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) },
                ipi_addr: libc::in_addr { s_addr: 0 },
            })]),
            Some(IpAddr::V6(ip)) => send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                ipi6_ifindex: 0,
            })]),
            None => send(&[]),
        };
        if let Err(error) = sent {
            tracing::debug!("a reply to {} was lost: {error}", peer.address());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a wildcard bind relies on, shown without one: the source is that of the request, not that of the socket.
    #[tokio::test]
    async fn a_reply_leaves_from_the_local_address_that_came_with_the_request() {
        let (bound, other) = (IpAddr::from([127, 0, 0, 2]), IpAddr::from([127, 0, 0, 3]));
        let listener = bind_udp(SocketAddr::new(bound, 0)).unwrap();
        let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        client.send_to(b"a", listener.local_addr().unwrap()).await.unwrap();
        let (_, peer) = listener.receive(&mut [0; 8]).await.unwrap();
        assert_eq!(peer.local, Some(bound));
        listener.send(b"b", &UdpPeer { local: Some(other), ..peer });
        assert_eq!(client.recv_from(&mut [0; 8]).await.unwrap().1.ip(), other);
    }

    #[test]
    fn a_low_port_and_a_foreign_address_each_have_their_fix() {
        let message = |kind: ErrorKind| {
            BindError { address: SocketAddr::from(([192, 0, 2, 1], 502)), transport: 't', cause: kind.into() }
                .to_string()
        };
        assert!(message(ErrorKind::PermissionDenied).contains("AmbientCapabilities=CAP_NET_BIND_SERVICE"));
        assert!(message(ErrorKind::AddrNotAvailable).contains("192.0.2.1 is not an address of this machine"));
    }

    #[test]
    fn a_receive_time_of_32_bits_runs_on_through_2038() {
        assert_eq!(since_epoch(i32::MAX, 7), Some(Duration::new((1 << 31) - 1, 7)));
        assert_eq!(since_epoch(i32::MIN, 7), Some(Duration::new(1 << 31, 7)));
        assert_eq!(since_epoch(1_i64 << 33, 7), Some(Duration::new(1 << 33, 7)));
    }
}
