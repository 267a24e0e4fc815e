//! The listeners of the current configuration, and how they pass to the next.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tracing::info;

use super::alarm::Alarm;
use super::bus::BusHandle;
use super::desk::Setup;
use super::hall::Hall;
use super::handshakes::Handshakes;
use super::port::{Port, Untried};
use super::{StartError, accept, serial, udp};
use crate::config::{Endpoint, ListenOn, Listener};
use crate::engine::CloseReason;
use crate::link::tls::Acceptor;
use crate::link::{self, UdpListener};
use crate::observe::Observer;

/// How long clients have to take their last replies when the daemon stops.
const FAREWELL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Listeners {
    running: Vec<Running>,
    /// Gone from the configuration, and answering what was open.
    retired: Vec<Arc<Hall>>,
}

struct Running {
    config: Listener,
    hall: Arc<Hall>,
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
    config: Listener,
    socket: Option<Socket>,
    alarm: Option<Alarm>,
    acceptor: Option<Acceptor>,
}

impl Listeners {
    pub fn prepare(&self, config: &Listener) -> Result<Prepared, StartError> {
        let owner = format!("listener {}", config.name);
        let mut prepared = Prepared { config: config.clone(), socket: None, alarm: None, acceptor: None };
        let kept = self.running.iter().find(|old| shares_socket(&old.config, config));
        prepared.socket = kept.and_then(|old| old.socket.clone());
        let failed = |error| StartError::bind(&owner, &error);
        match &config.endpoint {
            ListenOn::Tcp { bind, tls } => {
                let acceptor = tls.as_ref().map(Acceptor::load).transpose();
                prepared.acceptor = acceptor.map_err(|error| StartError::Config(format!("{owner}: {error}")))?;
                if prepared.socket.is_none() {
                    prepared.socket = Some(Socket::Tcp(link::bind_tcp(*bind).map_err(failed)?.into()));
                }
            }
            ListenOn::Udp { bind } if prepared.socket.is_none() => {
                prepared.socket = Some(Socket::Udp(link::bind_udp(*bind).map_err(failed)?.into()));
            }
            ListenOn::Udp { .. } => {}
            ListenOn::Serial { .. } => prepared.alarm = Some(Alarm::new()?),
        }
        Ok(prepared)
    }

    /// Closes the sockets that are in the way of `configs`, such as 0.0.0.0:502 of 127.0.0.1:502. TCP connections
    /// stay. Returns whether there were any.
    pub async fn make_way(&mut self, configs: &[Listener], http: Option<SocketAddr>) -> bool {
        let wanted = configs.iter().filter_map(bind).map(|(_, address)| address).chain(http);
        let ports: Vec<u16> = wanted.map(|address| address.port()).collect();
        let mut any = false;
        for old in &mut self.running {
            let is_kept = configs.iter().any(|new| shares_socket(&old.config, new));
            if !is_kept && old.address().is_some_and(|address| ports.contains(&address.port())) {
                any = true;
                old.stop_accepting().await;
                if let Some(Socket::Udp(_)) = old.socket.take() {
                    old.hall.close(CloseReason::Reload);
                    old.hall.emptied().await;
                }
            }
        }
        any
    }

    pub fn commit(
        &mut self,
        prepared: Vec<Prepared>,
        buses: &Arc<[BusHandle]>,
        observer: &Observer,
        untried: &Untried,
    ) {
        let mut old = std::mem::take(&mut self.running);
        old.iter().filter_map(|old| old.accepting.as_ref()).for_each(JoinHandle::abort);
        for Prepared { config, socket, alarm, acceptor } in prepared {
            let (buses, name) = (buses.clone(), &config.name);
            let setup = Arc::new(Setup { config: config.clone(), buses, observer: observer.listener(name), acceptor });
            let earlier = old.iter().position(|old| old.passes_to(&config)).map(|index| old.swap_remove(index));
            let address_before = earlier.as_ref().and_then(Running::address);
            let mut running = match earlier {
                Some(earlier) => {
                    earlier.hall.reload(setup);
                    Running { config, socket, ..earlier }
                }
                None => Running::start(setup, socket, alarm, observer, untried),
            };
            if let Some(Socket::Tcp(socket)) = running.socket.clone() {
                let accepting = accept::accept(socket, running.hall.clone(), running.handshakes.clone());
                running.accepting = Some(tokio::spawn(accepting));
            }
            if let Some(address) = running.address().filter(|address| Some(*address) != address_before) {
                info!("listener {}: listening on {address}", running.config.name);
                observer.listener(&running.config.name).bound(address);
            }
            self.running.push(running);
        }
        self.retired.retain(|hall| !hall.is_empty());
        for gone in old {
            gone.hall.close(CloseReason::Reload);
            self.retired.push(gone.hall);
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

    pub async fn stop(mut self) {
        self.retired.extend(self.running.into_iter().map(|running| running.hall));
        self.retired.iter().for_each(|hall| hall.close(CloseReason::Shutdown));
        let end = tokio::time::Instant::now() + FAREWELL;
        for hall in self.retired {
            tokio::time::timeout_at(end, hall.emptied()).await.ok();
        }
    }
}

impl Running {
    fn start(
        setup: Arc<Setup>,
        socket: Option<Socket>,
        alarm: Option<Alarm>,
        observer: &Observer,
        untried: &Untried,
    ) -> Self {
        let (config, hall) = (setup.config.clone(), Hall::new(setup));
        let seat = || hall.take_seat(IpAddr::from([0; 4]));
        let owner = format!("listener {}", config.name);
        let guard = || observer.task(owner.clone());
        match (config.endpoint.clone(), socket.clone(), alarm) {
            (ListenOn::Serial { port, line, echo }, _, Some(alarm)) => {
                let port = Port::new(owner.clone(), Endpoint::Serial(port), line, untried.clone());
                tokio::spawn(serial::serve(port, line, echo, seat(), alarm, guard()));
            }
            (_, Some(Socket::Udp(socket)), _) => drop(tokio::spawn(udp::serve(socket, seat(), guard()))),
            _ => {}
        }
        Self { config, hall, socket, accepting: None, handshakes: Arc::default() }
    }

    /// Whether its clients are those of `new` too.
    fn passes_to(&self, new: &Listener) -> bool {
        let is_alike = match (&self.config.endpoint, &new.endpoint) {
            (ListenOn::Tcp { tls: old, .. }, ListenOn::Tcp { tls: new, .. }) => old.is_some() == new.is_some(),
            (ListenOn::Udp { .. }, _) if self.socket.is_none() => false,
            (old, new) => old == new,
        };
        is_alike && self.config.name == new.name && self.config.framing == new.framing
    }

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

/// Whether it is UDP, and where.
fn bind(listener: &Listener) -> Option<(bool, SocketAddr)> {
    match listener.endpoint {
        ListenOn::Tcp { bind, .. } => Some((false, bind)),
        ListenOn::Udp { bind } => Some((true, bind)),
        ListenOn::Serial { .. } => None,
    }
}

fn shares_socket(old: &Listener, new: &Listener) -> bool {
    // Several listeners may ask for any free port.
    bind(old) == bind(new) && bind(new).is_some_and(|(_, address)| address.port() != 0 || old.name == new.name)
}
