//! The bounded table of HTTP connections.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::task::JoinHandle;

const MOST_CONNECTIONS: usize = 32;

/// Oldest first.
#[derive(Default)]
pub struct Connections(Vec<Connection>);

struct Connection {
    host: IpAddr,
    request_seen: RequestSeen,
    task: JoinHandle<()>,
}

/// Whether a connection has sent its request.
#[derive(Clone, Default)]
pub struct RequestSeen(Arc<AtomicBool>);

impl RequestSeen {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Connections {
    /// A new connection is always admitted. If the table is full, the host with the most connections loses one, so
    /// that it cannot lock out another host. It loses its oldest that has sent no request, or else its oldest.
    pub fn admit<F>(&mut self, host: IpAddr, serve: impl FnOnce(RequestSeen) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.0.retain(|connection| !connection.task.is_finished());
        if self.0.len() >= MOST_CONNECTIONS {
            let held_by = |host| self.0.iter().filter(|connection| connection.host == host).count();
            let rank = |connection: &Connection| (held_by(connection.host), !connection.request_seen.is_set());
            self.evict((0..self.0.len()).rev().max_by_key(|index| rank(&self.0[*index])));
        }
        let request_seen = RequestSeen::default();
        self.0.push(Connection { host, task: tokio::spawn(serve(request_seen.clone())), request_seen });
    }

    /// Frees a descriptor, if one is held by a connection that has sent no request.
    pub fn evict_silent(&mut self) {
        self.evict(self.0.iter().position(|connection| !connection.request_seen.is_set()));
    }

    fn evict(&mut self, index: Option<usize>) {
        if let Some(index) = index {
            self.0.remove(index).task.abort();
        }
    }
}
