//! Accepts a TCP listener's connections, and hands them to the gateway.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tracing::Level;

use super::event_loop::EventLoop;
use super::handshakes::{Handshakes, TlsListener};
use crate::gateway::ListenerId;
use crate::link::{self, ClientStream};
use crate::observe::log;

/// The descriptors that connections leave for files, timers and HTTP.
const RESERVED: usize = 96;
/// And those that they leave for each bus.
const RESERVED_FOR_BUS: usize = 4;
const AFTER_ERROR: Duration = Duration::from_millis(50);

/// One TCP listener under one configuration.
pub struct Acceptor {
    pub id: ListenerId,
    pub name: Arc<str>,
    pub socket: Arc<TcpListener>,
    pub tls: Option<TlsListener>,
    pub bus_count: usize,
    pub event_loop: EventLoop,
}

impl Acceptor {
    /// Runs until it is aborted.
    pub async fn run(self, handshakes: Arc<Mutex<Handshakes>>) {
        let mut handshakes = handshakes.lock().await;
        loop {
            tokio::select! {
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => self.admit(&mut handshakes, stream, peer),
                    Err(error) => self.recover(&error).await,
                },
                secured = handshakes.next() => self.hand_over(secured.stream, secured.peer, secured.role),
            }
            // A flood of connections holds up no bus, and an evicted one gets to close.
            tokio::task::yield_now().await;
        }
    }

    fn admit(&self, handshakes: &mut Handshakes, stream: TcpStream, peer: SocketAddr) {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        if !self.event_loop.change(|gateway, machine| gateway.admits(machine, self.id, peer)) {
            return;
        }
        link::tune(&stream);
        match &self.tls {
            Some(tls) => handshakes.begin(tls, stream, peer),
            None => self.hand_over(stream.into(), peer, None),
        }
    }

    fn hand_over(&self, stream: ClientStream, peer: SocketAddr, role: Option<String>) {
        let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX);
        let reserved = (RESERVED + RESERVED_FOR_BUS * self.bus_count).min(limit / 2);
        self.event_loop.change(|gateway, machine| {
            if let Some(id) = gateway.accept(machine, self.id, peer, role, limit - reserved) {
                machine.add_connection(id, stream);
            }
        });
    }

    async fn recover(&self, error: &std::io::Error) {
        let advice = match Errno::from_io_error(error) {
            Some(Errno::CONNABORTED) => return,
            Some(Errno::MFILE | Errno::NFILE) => {
                self.event_loop.change(|gateway, machine| gateway.shed(machine, self.id));
                ". Closing an idle one; raise the limit on open files (LimitNOFILE, ulimit -n) or lower `max_connections`"
            }
            _ => "",
        };
        log::listener_span(&self.name)
            .in_scope(|| log::repeated(Level::WARN, (), format_args!("cannot accept a connection: {error}{advice}")));
        tokio::time::sleep(AFTER_ERROR).await;
    }
}

/// The usual soft limit is 1024, for the sake of programs that use select(2).
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}
