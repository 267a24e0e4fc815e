//! Serves simulated slaves on a pseudo-terminal, a serial port or a socket.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UnixStream};
use tokio::time::sleep;

use super::network::MOST_CONNECTIONS;
use crate::cli::Failure;
use crate::config::{Direction, Endpoint, Port};
use crate::link::{self, Link};
use crate::sim::{Line, Options, Plant, Pty};

/// For the thread of a connection that has just been closed to end, and so make room.
const CLOSING_TIME: Duration = Duration::from_millis(100);

pub enum SlaveServer {
    /// The symlink is dropped first, so that it never leads to a terminal that has become somebody else's.
    Terminal {
        symlink: Option<Symlink>,
        pty: Pty,
    },
    Port(Link, PathBuf),
    /// Without `max_connections`, one more than [`MOST_CONNECTIONS`] pushes out the oldest.
    Socket {
        listener: TcpListener,
        address: SocketAddr,
        max_connections: Option<usize>,
    },
}

/// A symbolic link to a pseudo-terminal, removed when dropped.
pub struct Symlink {
    path: PathBuf,
    target: PathBuf,
}

impl SlaveServer {
    pub fn terminal(symlink: Option<&Path>, plant: Plant, options: Options) -> Result<Self, Failure> {
        let pty = Pty::open(plant, options).map_err(Failure::runtime)?;
        Ok(Self::Terminal { symlink: symlink.map(|path| Symlink::new(path, pty.path())).transpose()?, pty })
    }

    pub async fn port(device: &Path, options: Options) -> Result<Self, Failure> {
        let endpoint = Endpoint::Serial(Port::new(device.into(), Direction::default(), options.framing));
        Ok(Self::Port(Link::open(&endpoint, options.line).await.map_err(Failure::runtime)?, device.into()))
    }

    pub fn socket(address: SocketAddr, max_connections: Option<usize>) -> Result<Self, Failure> {
        let listener = link::bind_tcp(address).map_err(Failure::runtime)?;
        let address = listener.local_addr().map_err(Failure::runtime)?;
        Ok(Self::Socket { listener, address, max_connections })
    }

    /// What a master opens, or connects to.
    pub fn name(&self) -> String {
        match self {
            Self::Terminal { symlink: Some(Symlink { path, .. }), .. } | Self::Port(_, path) => {
                path.display().to_string()
            }
            Self::Terminal { pty, .. } => pty.path().display().to_string(),
            Self::Socket { address, .. } => address.to_string(),
        }
    }

    /// Returns only if the port or socket fails.
    pub async fn serve(mut self, plant: Plant, options: Options) -> Failure {
        let Err(error) = match &mut self {
            Self::Terminal { pty, .. } => watch(&mut pty.line).await,
            Self::Port(port, _) => bridge(port, plant, options).await,
            Self::Socket { listener, max_connections, .. } => accept(listener, *max_connections, plant, options).await,
        };
        Failure::Runtime(format!("{}: {error}", self.name()))
    }
}

async fn watch(line: &mut Line) -> io::Result<Infallible> {
    loop {
        if let Some(outcome) = line.outcome() {
            return outcome.and(Err(ErrorKind::UnexpectedEof.into()));
        }
        sleep(Duration::from_secs(1)).await;
    }
}

/// Carries bytes between a port, which lives on the runtime, and a line, which lives on its own thread.
async fn bridge(port: &mut Link, plant: Plant, options: Options) -> io::Result<Infallible> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let _line = Line::attach(theirs.into_std()?.into(), plant, options)?;
    let (mut heard, mut said) = ([0; 1024], [0; 1024]);
    loop {
        tokio::select! {
            size = port.receive(&mut heard) => ours.write_all(&heard[..size?]).await?,
            size = ours.read(&mut said) => match size? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                size => port.send(&said[..size], options.line).await?,
            },
        }
    }
}

async fn accept(
    listener: &TcpListener,
    max_connections: Option<usize>,
    plant: Plant,
    options: Options,
) -> io::Result<Infallible> {
    let mut lines: Vec<Line> = Vec::new();
    loop {
        let accepted = listener.accept().await;
        let mut is_full = || {
            lines.retain_mut(|line| line.outcome().is_none());
            max_connections.is_some_and(|most| lines.len() >= most)
        };
        if is_full() {
            sleep(CLOSING_TIME).await;
            if is_full() {
                continue;
            }
        }
        let line = accepted.and_then(|(stream, _)| {
            stream.set_nodelay(true)?;
            Line::attach(stream.into_std()?.into(), plant.clone(), options)
        });
        match line {
            Ok(line) => lines.push(line),
            // A client that left at once, or a lack of descriptors, which passes.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
        if lines.len() > MOST_CONNECTIONS {
            lines.remove(0);
        }
    }
}

impl Symlink {
    /// Replaces nothing but a link to a pseudo-terminal, as a simulation that was killed leaves behind.
    fn new(path: &Path, target: &Path) -> Result<Self, Failure> {
        let make = || {
            if path.read_link().is_ok_and(|old| old.parent() == target.parent()) {
                std::fs::remove_file(path)?;
            }
            symlink(target, path)
        };
        make().map_err(|error| {
            let fix = match error.kind() {
                ErrorKind::AlreadyExists => "remove it, or choose another name",
                _ => "choose a name in a folder that you may write to, such as /tmp/plant",
            };
            Failure::Runtime(format!("cannot make the link {}: {error}; {fix}", path.display()))
        })?;
        Ok(Self { path: path.into(), target: target.into() })
    }
}

impl Drop for Symlink {
    fn drop(&mut self) {
        // A later simulation may have taken the name over.
        if self.path.read_link().is_ok_and(|target| target == self.target) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
