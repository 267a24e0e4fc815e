//! A listener's unfinished TLS handshakes. They have a limit of their own, so none pushes out a working client, and
//! a thread of their own, so their arithmetic holds up no bus.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::task::{AbortHandle, JoinSet};
use tracing::Level;

use crate::engine::ClientId;
use crate::engine::eviction::{self, Activity};
use crate::link::{ClientStream, tls};
use crate::observe::{ListenerObserver, log};

const MOST_AT_ONCE: usize = 32;
const LONGEST: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct TlsListener {
    pub name: Arc<str>,
    pub acceptor: tls::Acceptor,
    pub observer: ListenerObserver,
}

pub struct Secured {
    pub stream: ClientStream,
    pub peer: SocketAddr,
    pub role: Option<String>,
}

#[derive(Default)]
pub struct Handshakes {
    tasks: JoinSet<Option<Secured>>,
    pending: Vec<(Activity, AbortHandle)>,
    begun: u64,
}

impl Handshakes {
    /// If there are too many, the host with most loses its oldest.
    pub fn begin(&mut self, listener: &TlsListener, stream: TcpStream, peer: SocketAddr) {
        self.pending.retain(|(_, task)| !task.is_finished());
        let activities: Vec<Activity> = self.pending.iter().map(|(activity, _)| *activity).collect();
        if activities.len() >= MOST_AT_ONCE
            && let Some(loser) = eviction::choose_to_close(Instant::now(), &activities, peer.ip())
        {
            for (_, task) in self.pending.extract_if(.., |(activity, _)| activity.id == loser.id) {
                task.abort();
            }
            listener.refuse(loser.host, "it had not finished its TLS handshake when others needed the place");
        }
        self.begun += 1;
        let activity = Activity::new(Instant::now(), ClientId(self.begun), peer.ip());
        self.pending.push((activity, self.tasks.spawn_on(listener.clone().handshake(stream, peer), thread())));
    }

    /// The next that succeeds. Cancel-safe.
    pub async fn next(&mut self) -> Secured {
        loop {
            match self.tasks.join_next().await {
                Some(Ok(Some(secured))) => return secured,
                Some(_) => {}
                None => std::future::pending().await,
            }
        }
    }
}

impl TlsListener {
    async fn handshake(self, stream: TcpStream, peer: SocketAddr) -> Option<Secured> {
        let cause = match tokio::time::timeout(LONGEST, self.acceptor.accept(stream)).await {
            Ok(Ok((stream, role))) => return Some(Secured { stream: stream.into(), peer, role }),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it did not finish a TLS handshake within {} s", LONGEST.as_secs()),
        };
        self.refuse(peer.ip(), &cause);
        None
    }

    fn refuse(&self, host: IpAddr, cause: &str) {
        let span = || log::listener_span(&self.name);
        log::repeated_in(span, Level::WARN, (&self.name, host, cause), format_args!("refused {host}: {cause}"));
        self.observer.handshake_failed(Instant::now(), host, cause);
    }
}

/// Started when it is first needed. If it cannot be, handshakes run beside the buses.
fn thread() -> &'static Handle {
    static HANDLE: OnceLock<Handle> = OnceLock::new();
    let start = || {
        let runtime = Builder::new_current_thread().enable_time().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new().name("tls".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        std::io::Result::Ok(handle)
    };
    HANDLE.get_or_init(|| start().unwrap_or_else(|_| Handle::current()))
}
