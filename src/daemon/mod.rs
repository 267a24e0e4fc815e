//! The running gateway: it carries bytes and time to `gateway`, binds sockets, and obeys signals.

mod accept;
mod clock;
mod credentials;
mod error;
mod event_loop;
mod handshakes;
mod links;
mod listeners;
mod machine;
mod port_watch;
mod signals;
mod timer;
mod wakeups;
mod watchdog;

use std::net::SocketAddr;

use tracing::{info, warn};

use self::credentials::Credentials;
pub use self::error::StartError;
use self::event_loop::EventLoop;
use self::listeners::Listeners;
pub use self::signals::{Signal, Signals};
use self::watchdog::Watchdog;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::link;
use crate::observe::{Observer, http, log};

pub struct Daemon {
    config: Config,
    credentials: Credentials,
    observer: Observer,
    event_loop: EventLoop,
    listeners: Listeners,
    http: Option<http::Server>,
    watchdog: Option<Watchdog>,
}

impl Daemon {
    /// Returns when every socket listens and every link has been tried once.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        accept::raise_descriptor_limit();
        let credentials = Credentials::load(&config).await?;
        let observer = Observer::new(&config);
        let event_loop = EventLoop::spawn(&observer)?;
        let listeners = Listeners::new(event_loop.clone(), observer.clone());
        let mut daemon = Self {
            config: config.clone(),
            credentials: Credentials::default(),
            observer,
            event_loop,
            listeners,
            http: None,
            watchdog: None,
        };
        daemon.apply(&config, credentials)?;
        daemon.watchdog = Some(Watchdog::start(daemon.event_loop.clone(), daemon.observer.clone())?);
        daemon.await_links().await;
        Ok(daemon)
    }

    /// From now on, findings tell of other programs that have its ports open, or may have.
    pub fn watch_ports(&self) {
        tokio::spawn(port_watch::run(self.event_loop.clone()));
    }

    /// If it fails, the old configuration runs on.
    pub async fn reload(&mut self, config: Config) -> Result<(), StartError> {
        let credentials = Credentials::load(&config).await?;
        let mut result = self.apply(&config, credentials.clone());
        if matches!(result, Err(StartError::InUse(_))) && self.make_way(&config).await {
            result = self.apply(&config, credentials);
            if result.is_err()
                && let Err(error) = self.apply(&self.config.clone(), self.credentials.clone())
            {
                warn!("cannot listen again as before the reload: {error}");
            }
        }
        log::reconfigure(&self.config.log);
        self.await_links().await;
        result
    }

    /// Lets the attempts on the wire end and their replies go out, and refuses the rest with 06.
    pub async fn stop(mut self) {
        self.listeners.stop_accepting().await;
        self.event_loop.change(|gateway, machine| gateway.stop(machine));
        self.event_loop.wait_until(Gateway::has_stopped).await;
        for closing in self.event_loop.change(|_, machine| machine.links.take_closing()) {
            closing.await.ok();
        }
    }

    pub fn listener_address(&self, name: &str) -> Option<SocketAddr> {
        self.listeners.address(name)
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.as_ref().map(http::Server::address)
    }

    pub fn observer(&self) -> &Observer {
        &self.observer
    }

    /// Changes everything or nothing. It never waits, so no client sees half of it.
    fn apply(&mut self, config: &Config, credentials: Credentials) -> Result<(), StartError> {
        let sockets = self.listeners.bind(&config.listeners)?;
        match self.http.as_ref().filter(|_| self.config.http.bind == config.http.bind) {
            Some(server) => server.configure(&config.http),
            None => self.http = self.start_http(config)?,
        }
        self.observer.certificates(&credentials.certificates);
        self.listeners.commit(config, sockets, &credentials.acceptors);
        self.config = config.clone();
        self.credentials = credentials;
        Ok(())
    }

    async fn await_links(&self) {
        self.event_loop.wait_until(|gateway| !gateway.has_untried_links()).await;
    }

    fn start_http(&self, config: &Config) -> Result<Option<http::Server>, StartError> {
        let socket = match config.http.bind.map(link::bind_tcp) {
            None => return Ok(None),
            Some(Ok(socket)) => socket.into_std()?,
            Some(Err(error)) if error.is_in_use() && config.http.bind_is_default => {
                warn!("http: {error}. Running without metrics; give this gateway its own `bind` in [http], or --http");
                return Ok(None);
            }
            Some(Err(error)) => return Err(StartError::bind("http", &error)),
        };
        let server = http::Server::start(socket, &config.http, self.observer.clone())?;
        info!("http: listening on {}", server.address());
        Ok(Some(server))
    }

    /// Closes those of our own sockets that hold a port which `config` wants under another address.
    async fn make_way(&mut self, config: &Config) -> bool {
        let is_moving = self.config.http.bind != config.http.bind;
        let had_http = self.http.take_if(|_| is_moving).is_some();
        self.listeners.make_way(config).await || had_http
    }
}
