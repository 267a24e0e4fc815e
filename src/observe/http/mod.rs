//! The HTTP server. It has a thread of its own, so that no scrape takes time from a bus.

mod body;
mod connections;
mod feed;
mod routes;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tracing::Level;

use self::connections::{Connections, RequestSeen};
use super::log::repeated;
use super::{Observer, lock};
use crate::config::Http;

const HEADER_TIME: Duration = Duration::from_secs(5);
const HEADER_SIZE: usize = 16 * 1024;
/// From accepting a connection to the end of its one response, unless that is the traffic feed.
const RESPONSE_TIME: Duration = Duration::from_secs(30);
/// A large scrape needs more than a Modbus connection does. This still bounds what a client that never reads ties up.
const SEND_BUFFER_SIZE: usize = 256 * 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves until it is dropped.
pub struct Server {
    address: SocketAddr,
    state: Arc<ServerState>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

struct ServerState {
    observer: Observer,
    config: Mutex<Http>,
}

impl Server {
    pub fn start(listener: std::net::TcpListener, config: &Http, observer: Observer) -> io::Result<Self> {
        let address = listener.local_addr()?;
        listener.set_nonblocking(true)?;
        // Each connection inherits it.
        socket2::SockRef::from(&listener).set_send_buffer_size(SEND_BUFFER_SIZE)?;
        let state = Arc::new(ServerState { observer, config: Mutex::new(config.clone()) });
        let (stop, stopped) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let served = state.clone();
        // The runtime is made on its thread, because one cannot be dropped inside the caller's.
        let thread = std::thread::Builder::new().name("http".into()).spawn(move || {
            let result = tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
                runtime.block_on(async {
                    let listener = TcpListener::from_std(listener)?;
                    let _ = report.send(Ok(()));
                    tokio::spawn(accept(listener, served));
                    let _ = stopped.await;
                    Ok(())
                })
            });
            let _ = report.send(result);
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self { address, state, running: Some((stop, thread)) })
    }

    /// Applies new `allow` and `traffic_allow` lists. A new `bind` needs a new server.
    pub fn configure(&self, config: &Http) {
        *lock(&self.state.config) = config.clone();
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    /// Returns once the address is free again.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn accept(listener: TcpListener, state: Arc<ServerState>) {
    let mut connections = Connections::default();
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let host = peer.ip().to_canonical();
                let is_allowed = lock(&state.config).allow.contains(host);
                // A container's health check comes from the address that it asks, whatever `allow` says.
                if is_allowed || stream.local_addr().is_ok_and(|own| own.ip().to_canonical() == host) {
                    connections.admit(host, |seen| serve(stream, host, is_allowed, state.clone(), seen));
                } else {
                    let message = format_args!("http: refused {host}; to let it in, add \"{host}\" to allow in [http]");
                    repeated(Level::WARN, host, message);
                }
                // A request that is already here gets its turn before a flood of connections can push it out.
                tokio::task::yield_now().await;
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                let advice = "raise the limit on open files (LimitNOFILE, ulimit -n), or lower max_connections";
                repeated(Level::WARN, (), format_args!("http: cannot accept a connection: {error}; {advice}"));
                tokio::time::sleep(ACCEPT_PAUSE).await;
                connections.evict_silent();
            }
        }
    }
}

/// Serves one request and closes the connection. A scrape every few seconds would gain nothing from keep-alive.
async fn serve(stream: TcpStream, host: IpAddr, is_allowed: bool, state: Arc<ServerState>, request_seen: RequestSeen) {
    let _ = stream.set_nodelay(true);
    let is_feed = AtomicBool::new(false);
    let service = service_fn(|request| {
        request_seen.set();
        let response = if is_allowed || request.uri().path() == routes::HEALTH {
            is_feed.store(request.uri().path() == routes::FEED, Relaxed);
            routes::respond(&state, host, &request)
        } else {
            routes::not_allowed(host)
        };
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIME)
        .max_buf_size(HEADER_SIZE)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    let ended = match tokio::time::timeout(RESPONSE_TIME, &mut connection).await {
        Ok(ended) => ended,
        Err(_) if is_feed.load(Relaxed) => connection.await,
        Err(_) => return,
    };
    if let Err(error) = ended {
        tracing::debug!("http: the connection of {host} ended: {error}");
    }
}
