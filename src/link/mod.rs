//! Serial ports, sockets, TLS and the fine timer. The only `unsafe` code is here, in `closing`, `ioctl`, `names`
//! and `readable`.

mod client;
mod closing;
mod device;
mod diagnosis;
mod direction;
mod driver;
mod error;
mod ioctl;
mod listen;
mod names;
mod opening;
mod readable;
mod rs485;
mod serial;
mod socket;
mod termios;
mod timer;
pub mod tls;
mod users;

use std::time::{Duration, Instant};
use std::{fmt, io};

pub use client::ClientStream;
pub use diagnosis::{access_problem, lock_holder};
pub use driver::driver_name;
pub use error::{OpenError, OpenErrorKind};
pub use listen::{BindError, ReceivedDatagram, UdpListener, bind_tcp, bind_udp};
pub use names::{keep_to_built_in_name_sources, look_up};
pub use readable::Readable;
pub use socket::{connect, host_and_port, tune};
pub use timer::Timer;
pub use users::{OtherUsers, PortId, other_users};

use crate::config::Endpoint;
use crate::protocol::LineSettings;

/// How much longer than its time on the wire a frame may take to be handed over.
const SEND_MARGIN: Duration = Duration::from_secs(1);

/// A frame that was begun just in time may be this late, since a thread takes a moment to wake.
const DEADLINE_MARGIN: Duration = Duration::from_millis(20);

/// An open serial port or connected socket. After any error it is to be closed.
pub struct Link {
    name: String,
    transport: Transport,
}

enum Transport {
    Serial(serial::Serial),
    Stream(socket::Stream),
    Datagram(socket::Datagram),
}

/// Characters that the UART received badly or lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UartErrors {
    pub parity: u64,
    pub framing: u64,
    pub overrun: u64,
}

/// What opening a port has shown. A socket has none of it.
#[derive(Clone, Debug, Default)]
pub struct PortFacts {
    pub id: Option<PortId>,
    /// For the user, with no full stop at the end.
    pub warning: Option<String>,
    /// What `direction_delay_before = "board"` has turned out to be.
    pub board_delay: Option<Duration>,
}

impl Link {
    /// Takes a few seconds at most. A socket ignores `line`.
    pub async fn open(endpoint: &Endpoint, line: LineSettings) -> Result<Self, OpenError> {
        let (name, transport) = match endpoint {
            Endpoint::Serial(port) => {
                let serial = serial::Serial::open(port, line).await?;
                (port.describe(line), Transport::Serial(serial))
            }
            Endpoint::Tcp { host, port, tls } => {
                let stream = socket::Stream::connect(host, *port, tls.as_ref()).await?;
                let suffix = if tls.is_some() { " over TLS" } else { "" };
                (host_and_port(host, *port) + suffix, Transport::Stream(stream))
            }
            Endpoint::Udp { host, port } => {
                let datagram = socket::Datagram::connect(host, *port).await?;
                (host_and_port(host, *port) + " over UDP", Transport::Datagram(datagram))
            }
        };
        Ok(Self { name, transport })
    }

    /// Waits for at least one byte, or one datagram. The end of the stream is an error. Cancel-safe, and
    /// the waker that it was last polled with is still woken after it has been dropped.
    pub async fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.transport {
            Transport::Serial(serial) => serial.receive(buffer).await,
            Transport::Stream(stream) => stream.receive(buffer).await,
            Transport::Datagram(datagram) => datagram.receive(buffer).await,
        }
    }

    /// Asks the kernel what has arrived, even if the runtime has not heard of it yet.
    pub fn try_receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        unless_blocked(match &mut self.transport {
            Transport::Serial(serial) => serial.read(buffer),
            Transport::Stream(stream) => stream.read(buffer),
            Transport::Datagram(datagram) => datagram.read(buffer),
        })
    }

    /// Hands one frame over, on a serial port with the settings `line`, which then stay.
    ///
    /// Where modgate switches the RS-485 driver itself, this returns once the frame has left the wire.
    pub async fn send(&mut self, frame: &[u8], line: LineSettings) -> io::Result<()> {
        self.send_by(frame, line, None).await
    }

    /// Like [`Link::send`], but it fails with nothing sent if the process was held up until after `deadline`.
    pub async fn send_by(&mut self, frame: &[u8], line: LineSettings, deadline: Option<Instant>) -> io::Result<()> {
        check_deadline(deadline)?;
        match &mut self.transport {
            Transport::Serial(serial) => serial.send(frame, line, deadline).await,
            Transport::Stream(stream) => within(SEND_MARGIN, stream.send(frame)).await,
            Transport::Datagram(datagram) => within(SEND_MARGIN, datagram.send(frame)).await,
        }
    }

    /// Changes a serial port's settings, and sends nothing. After [`io::ErrorKind::Unsupported`], others may be tried.
    pub async fn set_line(&mut self, line: LineSettings) -> io::Result<()> {
        match &mut self.transport {
            Transport::Serial(serial) => serial.set_line(line).await,
            Transport::Stream(_) | Transport::Datagram(_) => Ok(()),
        }
    }

    pub fn port_facts(&self) -> PortFacts {
        match &self.transport {
            Transport::Serial(serial) => serial.facts(),
            Transport::Stream(_) | Transport::Datagram(_) => PortFacts::default(),
        }
    }

    /// Whether each receive is a whole message.
    pub fn is_datagram(&self) -> bool {
        matches!(self.transport, Transport::Datagram(_))
    }

    /// Whether the kernel still holds bytes that it may deliver later.
    pub fn has_unacknowledged(&self) -> bool {
        match &self.transport {
            Transport::Serial(serial) => serial.has_unsent(),
            Transport::Stream(stream) => stream.has_unacknowledged(),
            Transport::Datagram(_) => false,
        }
    }

    /// The increase since the last call, or since opening. `None` if the driver does not count.
    pub fn uart_errors(&mut self) -> Option<UartErrors> {
        match &mut self.transport {
            Transport::Serial(serial) => serial.uart_errors(),
            Transport::Stream(_) | Transport::Datagram(_) => None,
        }
    }

    /// Discards what is unsent, and puts back a port's settings. So does dropping a link, but that may block on a
    /// wedged adapter.
    pub async fn close(self) {
        match self.transport {
            Transport::Serial(serial) => serial.close().await,
            Transport::Stream(stream) => stream.close(),
            Transport::Datagram(_) => {}
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

fn check_deadline(deadline: Option<Instant>) -> io::Result<()> {
    if deadline.is_some_and(|deadline| Instant::now() > deadline + DEADLINE_MARGIN) {
        return Err(io::Error::new(io::ErrorKind::TimedOut, "modgate was held up until after a request's deadline"));
    }
    Ok(())
}

fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

async fn within(limit: Duration, sending: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    tokio::time::timeout(limit, sending).await.unwrap_or_else(|_| Err(send_stalled()))
}

fn send_stalled() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it has stopped taking data")
}
