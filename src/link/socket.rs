//! The sockets over which a bus reaches a remote device.

use std::future::poll_fn;
use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{OpenError, OpenErrorKind, ioctl, look_up, tls};
use crate::config::Tls;

/// For each of the name lookup, the connection and the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How many of a name's addresses are tried. They share the timeout.
const MOST_ADDRESSES: usize = 4;
/// Room for some sixty of the longest frames, and a bound on what a peer that never reads can tie up.
const BUFFER_SIZE: usize = 16 * 1024;
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const DEAD_AFTER: Duration = Duration::from_secs(60);

/// Sends each frame at once, finds a dead peer in about a minute, and keeps the kernel's buffers small.
pub fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    // A connection works without any of these, and one that has already broken says so when it is used.
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE).with_interval(KEEPALIVE_INTERVAL));
    let _ = socket.set_tcp_user_timeout(Some(DEAD_AFTER));
    let _ = limit_buffers(&socket);
}

pub fn limit_buffers(socket: &socket2::Socket) -> io::Result<()> {
    socket.set_recv_buffer_size(BUFFER_SIZE)?;
    socket.set_send_buffer_size(BUFFER_SIZE)
}

/// A tuned connection, which ends with a reset unless its `SO_LINGER` is cleared.
pub async fn connect(host: &str, port: u16) -> Result<TcpStream, OpenError> {
    connect_tcp(host, port).await.map_err(|cause| cannot_connect(host, port, cause))
}

/// With brackets around an IPv6 address.
pub fn host_and_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub enum Stream {
    Plain(TcpStream),
    Secure(Box<tls::Connection>),
}

impl Stream {
    pub async fn connect(host: &str, port: u16, tls: Option<&Tls>) -> Result<Self, OpenError> {
        let stream = match tls {
            Some(tls) => connect_tls(host, port, tls).await.map(Box::new).map(Self::Secure),
            None => connect_tcp(host, port).await.map(Self::Plain),
        };
        stream.map_err(|cause| cannot_connect(host, port, cause))
    }

    pub async fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        end_is_error(match self {
            Self::Plain(stream) => stream.read(buffer).await,
            Self::Secure(connection) => connection.receive(buffer).await,
        })
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        end_is_error(match self {
            Self::Plain(stream) => (&*SockRef::from(&*stream)).read(buffer),
            Self::Secure(connection) => connection.read(buffer),
        })
    }

    pub async fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(stream) => stream.write_all(frame).await,
            Self::Secure(connection) => connection.send(frame).await,
        }
    }

    pub fn has_unacknowledged(&self) -> bool {
        ioctl::output_queue(self.tcp()).is_ok_and(|bytes| bytes > 0)
    }

    /// Closes in the normal way if all that was sent has been acknowledged. Otherwise it resets the connection, so
    /// that TCP cannot deliver a request later.
    pub fn close(mut self) {
        if self.has_unacknowledged() {
            return;
        }
        let _ = SockRef::from(self.tcp()).set_linger(None);
        if let Self::Secure(connection) = &mut self {
            connection.notify_close();
        }
    }

    fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(stream) => stream,
            Self::Secure(connection) => connection.tcp(),
        }
    }
}

pub struct Datagram {
    socket: Arc<UdpSocket>,
    /// Waits for an error, such as a port that is unreachable, which does not make the socket readable. It is kept
    /// here so that it goes on waiting when a `receive` is dropped.
    failure: Failure,
}

type Failure = Pin<Box<dyn Future<Output = io::Error> + Send + Sync>>;

fn failure_of(socket: Arc<UdpSocket>) -> Failure {
    Box::pin(async move {
        let take_error = || socket.take_error()?.ok_or(ErrorKind::WouldBlock.into());
        socket.async_io(Interest::ERROR, take_error).await.unwrap_or_else(|error| error)
    })
}

impl Datagram {
    pub async fn connect(host: &str, port: u16) -> Result<Self, OpenError> {
        let mut addresses = resolve(host, port).await.map_err(|cause| cannot_connect(host, port, cause))?;
        // Nothing tells which address a device listens on, and few of them have IPv6.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let connect = |address: SocketAddr| async move {
            let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let socket = Arc::new(UdpSocket::bind(SocketAddr::new(any, 0)).await?);
            socket.connect(address).await.map(|()| Self { failure: failure_of(socket.clone()), socket })
        };
        first_to_connect(&addresses, connect).await.map_err(|cause| cannot_connect(host, port, cause))
    }

    pub async fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut datagram = ReadBuf::new(buffer);
            tokio::select! {
                biased;
                received = poll_fn(|context| self.socket.poll_recv(context, &mut datagram)) => received?,
                error = &mut self.failure => {
                    self.failure = failure_of(self.socket.clone());
                    return Err(error);
                }
            }
            if let count @ 1.. = datagram.filled().len() {
                return Ok(count);
            }
        }
    }

    /// An empty datagram counts as none.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match (&*SockRef::from(&*self.socket)).read(buffer)? {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    pub async fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.socket.send(frame).await?;
        Ok(())
    }
}

async fn connect_tls(host: &str, port: u16, tls: &Tls) -> Result<tls::Connection, OpenError> {
    let failed = |error| OpenError::new(OpenErrorKind::Tls, error);
    let connector = tls::Connector::load(tls, host).await.map_err(failed)?;
    let stream = connect_tcp(host, port).await?;
    match timeout(CONNECT_TIMEOUT, connector.connect(stream)).await {
        Ok(handshake) => handshake.map_err(failed),
        Err(_) => Err(OpenError::new(
            OpenErrorKind::Tls,
            "the TLS handshake timed out. Check that this port speaks TLS; the usual one is 802",
        )),
    }
}

async fn connect_tcp(host: &str, port: u16) -> Result<TcpStream, OpenError> {
    let connect = |address| async move {
        let stream = TcpStream::connect(address).await?;
        // Set now, so that not even a crash leaves the kernel sending a stale write.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        // TCP lets a socket connect to itself if nothing listens on a local port, and it would echo every write.
        if stream.local_addr()? == address {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        tune(&stream);
        Ok(stream)
    };
    first_to_connect(&resolve(host, port).await?, connect).await
}

async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, OpenError> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address, port)]);
    }
    let host = host.to_owned();
    let lookup = async { spawn_blocking(move || look_up(&host, port)).await? };
    let cause = match timeout(CONNECT_TIMEOUT, lookup).await {
        Ok(Ok(addresses)) => return Ok(addresses.into_iter().take(MOST_ADDRESSES).collect()),
        Ok(Err(error)) => error.to_string().replace("failed to lookup address information: ", ""),
        Err(_) => "the name server did not answer".to_owned(),
    };
    let message = format!("the name was not resolved ({cause}). Check its spelling, or give an IP address");
    Err(OpenError::new(OpenErrorKind::NameNotResolved, message))
}

async fn first_to_connect<T, F: Future<Output = io::Result<T>>>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> F,
) -> Result<T, OpenError> {
    let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
    for address in addresses {
        match timeout(CONNECT_TIMEOUT / addresses.len() as u32, connect(*address)).await {
            Ok(Ok(connected)) => return Ok(connected),
            // A refusal shows that the host is there, so it is reported in preference to any later failure.
            _ if failure.kind() == ErrorKind::ConnectionRefused => {}
            Ok(Err(error)) => failure = error,
            Err(elapsed) => failure = elapsed.into(),
        }
    }
    Err(explain(&failure))
}

fn explain(error: &io::Error) -> OpenError {
    match error.kind() {
        ErrorKind::ConnectionRefused => OpenError::new(
            OpenErrorKind::ConnectionRefused,
            "connection refused. Check the port, and that the other side is running and has a connection to spare",
        ),
        ErrorKind::TimedOut => OpenError::new(
            OpenErrorKind::TimedOut,
            "timed out. Check the address, that the device is on, and any firewall between",
        ),
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => OpenError::new(
            OpenErrorKind::Unreachable,
            "it is unreachable. Check the address, that the device is on, and this machine's routes",
        ),
        ErrorKind::PermissionDenied => OpenError::new(OpenErrorKind::PermissionDenied, error),
        _ => OpenError::other(error),
    }
}

fn cannot_connect(host: &str, port: u16, cause: OpenError) -> OpenError {
    cause.context(format!("cannot connect to {}", host_and_port(host, port)))
}

fn end_is_error(read: io::Result<usize>) -> io::Result<usize> {
    match read {
        Ok(1..) => read,
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Err(io::Error::new(ErrorKind::UnexpectedEof, "the other side closed the connection")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_address_is_tried_in_turn_and_a_refusal_is_the_failure_reported() {
        let addresses = [1, 2, 3].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        let connect = |address: SocketAddr| async move {
            match address.port() {
                1 => Err(ErrorKind::ConnectionRefused.into()),
                2 => Err(ErrorKind::NetworkUnreachable.into()),
                port => Ok(port),
            }
        };
        assert_eq!(first_to_connect(&addresses, connect).await, Ok(3));
        let failure = first_to_connect(&addresses[..2], connect).await.unwrap_err();
        assert!(failure.to_string().starts_with("connection refused"));
        assert_eq!(failure.kind(), OpenErrorKind::ConnectionRefused);
    }

    #[tokio::test]
    async fn a_host_that_never_answers_times_out() {
        let addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 1))];
        let failure = first_to_connect(&addresses, |_| std::future::pending::<io::Result<()>>()).await.unwrap_err();
        assert!(failure.to_string().starts_with("timed out"), "{failure}");
        assert_eq!(failure.kind(), OpenErrorKind::TimedOut);
    }
}
