//! The sockets of the current configuration's listeners, and how they pass to the next.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tracing::info;

use super::accept::Acceptor;
use super::error::StartError;
use super::event_loop::EventLoop;
use super::handshakes::{Handshakes, TlsListener};
use crate::config::{Config, ListenOn, Listener};
use crate::gateway::{ListenerId, reload};
use crate::link::{self, UdpListener, tls};
use crate::observe::{Observer, log};

pub struct Listeners {
    running: Vec<Running>,
    event_loop: EventLoop,
    observer: Observer,
}

struct Running {
    id: ListenerId,
    config: Listener,
    socket: Option<Socket>,
    accepting: Option<JoinHandle<()>>,
    /// They outlive the task that accepts, which each reload starts anew.
    handshakes: Arc<Mutex<Handshakes>>,
}

#[derive(Clone)]
enum Socket {
    Tcp(Arc<TcpListener>),
    Udp(Arc<UdpListener>),
}

/// All of a listener that can fail, done before anything is changed.
pub struct Prepared {
    socket: Option<Socket>,
    tls: Option<tls::Acceptor>,
}

impl Listeners {
    pub fn new(event_loop: EventLoop, observer: Observer) -> Self {
        Self { running: Vec::new(), event_loop, observer }
    }

    pub fn prepare(&self, config: &Listener) -> Result<Prepared, StartError> {
        let owner = format!("listener {}", config.name);
        let files = if let ListenOn::Tcp { tls, .. } = &config.endpoint { tls.as_ref() } else { None };
        let tls = files.map(tls::Acceptor::load).transpose();
        let tls = tls.map_err(|error| StartError::Config(format!("{owner}: {error}")))?;
        let kept = self.running.iter().find(|old| reload::keeps_socket(&old.config, config));
        let failed = |error| StartError::bind(&owner, &error);
        let socket = match (kept.and_then(|old| old.socket.clone()), &config.endpoint) {
            (Some(kept), _) => Some(kept),
            (None, ListenOn::Tcp { bind, .. }) => Some(Socket::Tcp(link::bind_tcp(*bind).map_err(failed)?.into())),
            (None, ListenOn::Udp { bind }) => Some(Socket::Udp(link::bind_udp(*bind).map_err(failed)?.into())),
            (None, ListenOn::Serial { .. }) => None,
        };
        Ok(Prepared { socket, tls })
    }

    /// Closes the sockets that are in the way of `config`, such as 0.0.0.0:502 of 127.0.0.1:502. TCP connections
    /// stay. Returns whether there were any.
    pub async fn make_way(&mut self, config: &Config) -> bool {
        let wanted = config.listeners.iter().filter_map(reload::bind_address).chain(config.http.bind);
        let ports: Vec<u16> = wanted.map(|address| address.port()).collect();
        let mut any = false;
        for old in &mut self.running {
            let is_kept = config.listeners.iter().any(|new| reload::keeps_socket(&old.config, new));
            if !is_kept && old.address().is_some_and(|address| ports.contains(&address.port())) {
                any = true;
                old.stop_accepting().await;
                if let Some(Socket::Udp(_)) = old.socket.take() {
                    self.event_loop.change(|gateway, machine| gateway.retire_listener(machine, old.id));
                    self.event_loop.wait_until(|gateway| !gateway.has_listener(old.id)).await;
                }
            }
        }
        any
    }

    /// Puts `config` in force. `prepared` is in the order of its listeners.
    pub fn commit(&mut self, config: &Config, prepared: Vec<Prepared>) {
        let ids = self.event_loop.change(|gateway, machine| gateway.configure(machine, config));
        let old = std::mem::take(&mut self.running);
        for accepting in old.iter().filter_map(|old| old.accepting.as_ref()) {
            accepting.abort();
        }
        for ((id, listener), Prepared { socket, tls }) in ids.into_iter().zip(&config.listeners).zip(prepared) {
            let earlier = old.iter().find(|old| old.id == id);
            let handshakes = earlier.map(|earlier| earlier.handshakes.clone()).unwrap_or_default();
            let mut running = Running { id, config: listener.clone(), socket, accepting: None, handshakes };
            self.listen(&mut running, tls, config.buses.len());
            if let Some(address) = running.address().filter(|new| Some(*new) != earlier.and_then(Running::address)) {
                info!(parent: &log::listener_span(&listener.name), "listening on {address}");
                self.observer.listener(&listener.name).bound(address);
            }
            self.running.push(running);
        }
    }

    pub fn address(&self, name: &str) -> Option<SocketAddr> {
        self.running.iter().find(|running| &*running.config.name == name)?.address()
    }

    pub async fn stop_accepting(&mut self) {
        for running in &mut self.running {
            running.stop_accepting().await;
            running.socket = None;
        }
    }

    fn listen(&self, running: &mut Running, tls: Option<tls::Acceptor>, bus_count: usize) {
        let (id, name) = (running.id, running.config.name.clone());
        match running.socket.clone() {
            Some(Socket::Tcp(socket)) => {
                let observer = self.observer.listener(&name);
                let tls = tls.map(|acceptor| TlsListener { name: name.clone(), acceptor, observer });
                let acceptor = Acceptor { id, name, socket, tls, bus_count, event_loop: self.event_loop.clone() };
                running.accepting = Some(tokio::spawn(acceptor.run(running.handshakes.clone())));
            }
            Some(Socket::Udp(socket)) => self.event_loop.change(|_, machine| machine.add_udp_socket(id, socket)),
            None => {}
        }
    }
}

impl Running {
    fn address(&self) -> Option<SocketAddr> {
        match self.socket.as_ref()? {
            Socket::Tcp(socket) => socket.local_addr().ok(),
            Socket::Udp(socket) => socket.local_addr().ok(),
        }
    }

    async fn stop_accepting(&mut self) {
        if let Some(accepting) = self.accepting.take() {
            accepting.abort();
            accepting.await.ok();
        }
    }
}
