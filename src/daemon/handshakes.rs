//! A listener's unfinished TLS handshakes. They have places of their own, so none pushes out a working client, and
//! a thread of their own, so their arithmetic holds up no bus.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::task::{AbortHandle, JoinSet};
use tokio_rustls::server::TlsStream;
use tracing::Level;

use super::desk::Setup;
use crate::engine::RefusalReason;
use crate::engine::eviction::{self, Activity};
use crate::link::tls::Acceptor;
use crate::observe::log;

const MOST_AT_ONCE: usize = 32;
const LONGEST: Duration = Duration::from_secs(5);

type Secured = (Box<TlsStream<TcpStream>>, SocketAddr, Option<String>);

#[derive(Default)]
pub struct Handshakes {
    tasks: JoinSet<Option<Secured>>,
    pending: Vec<(Activity, AbortHandle)>,
    begun: u64,
}

impl Handshakes {
    /// If there are too many, the host with most loses its oldest.
    pub fn begin(&mut self, setup: &Arc<Setup>, acceptor: Acceptor, stream: TcpStream, peer: SocketAddr) {
        self.pending.retain(|(_, task)| !task.is_finished());
        let activities: Vec<Activity> = self.pending.iter().map(|(activity, _)| *activity).collect();
        if let Some(loser) = eviction::choose_to_close(Instant::now(), &activities, peer.ip())
            .filter(|_| activities.len() >= MOST_AT_ONCE)
        {
            self.pending.extract_if(.., |(activity, _)| activity.id == loser.id).for_each(|(_, task)| task.abort());
            refuse(setup, loser.host, "it had not finished its TLS handshake when others needed the place");
        }
        let setup = setup.clone();
        let handshake = async move {
            let cause = match tokio::time::timeout(LONGEST, acceptor.accept(stream)).await {
                Ok(Ok((stream, role))) => return Some((Box::new(stream), peer, role)),
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("it did not finish a TLS handshake within {} s", LONGEST.as_secs()),
            };
            refuse(&setup, peer.ip(), &cause);
            None
        };
        self.begun += 1;
        let activity = Activity::new(Instant::now(), self.begun, peer.ip());
        self.pending.push((activity, self.tasks.spawn_on(handshake, thread())));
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

fn refuse(setup: &Setup, host: std::net::IpAddr, cause: &str) {
    let name = &setup.config.name;
    log::repeated(Level::WARN, (name, host, cause), format_args!("listener {name}: refused {host}: {cause}"));
    setup.observer.refused(RefusalReason::Tls);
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
