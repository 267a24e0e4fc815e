//! The sockets of the current configuration's listeners, and how they pass to the next.

use std::collections::{HashMap, HashSet};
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
use crate::gateway::{ListenerId, SocketKey};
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
pub enum Socket {
    Tcp(Arc<TcpListener>),
    Udp(Arc<UdpListener>),
}

impl Listeners {
    pub fn new(event_loop: EventLoop, observer: Observer) -> Self {
        Self { running: Vec::new(), event_loop, observer }
    }

    /// The socket of each listener, newly bound unless it is kept. Nothing is changed yet.
    pub fn bind(&self, configs: &[Listener]) -> Result<Vec<Option<Socket>>, StartError> {
        let kept = self.running.iter().filter_map(|old| Some((SocketKey::of(&old.config)?, old.socket.as_ref()?)));
        let kept: HashMap<_, _> = kept.collect();
        let bind = |config: &Listener| {
            let failed = |error| StartError::bind(&format!("listener {}", config.name), &error);
            Ok(match (SocketKey::of(config).and_then(|key| kept.get(&key).copied()), &config.endpoint) {
                (Some(kept), _) => Some(kept.clone()),
                (None, ListenOn::Tcp { bind, .. }) => Some(Socket::Tcp(link::bind_tcp(*bind).map_err(failed)?.into())),
                (None, ListenOn::Udp { bind }) => Some(Socket::Udp(link::bind_udp(*bind).map_err(failed)?.into())),
                (None, ListenOn::Serial { .. }) => None,
            })
        };
        configs.iter().map(bind).collect()
    }

    /// Closes the sockets that are in the way of `config`, such as 0.0.0.0:502 of 127.0.0.1:502. TCP connections
    /// stay. Returns whether there were any.
    pub async fn make_way(&mut self, config: &Config) -> bool {
        let wanted: HashSet<SocketKey> = config.listeners.iter().filter_map(SocketKey::of).collect();
        let addresses = wanted.iter().map(SocketKey::address).chain(config.http.bind);
        let ports: HashSet<u16> = addresses.map(|address| address.port()).collect();
        let mut any = false;
        for old in &mut self.running {
            let is_kept = SocketKey::of(&old.config).is_some_and(|key| wanted.contains(&key));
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

    /// Puts `config` in force. The sockets and acceptors are in the order of its listeners.
    pub fn commit(&mut self, config: &Config, sockets: Vec<Option<Socket>>, acceptors: &[Option<tls::Acceptor>]) {
        let ids = self.event_loop.change(|gateway, machine| gateway.configure(machine, config));
        let old: HashMap<ListenerId, Running> = self.running.drain(..).map(|old| (old.id, old)).collect();
        for accepting in old.values().filter_map(|old| old.accepting.as_ref()) {
            accepting.abort();
        }
        for ((id, listener), (socket, tls)) in
            ids.into_iter().zip(&config.listeners).zip(sockets.into_iter().zip(acceptors))
        {
            let earlier = old.get(&id);
            let handshakes = earlier.map(|earlier| earlier.handshakes.clone()).unwrap_or_default();
            let mut running = Running { id, config: listener.clone(), socket, accepting: None, handshakes };
            self.listen(&mut running, tls.clone(), config.buses.len());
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
