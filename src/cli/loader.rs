//! The one thread on which the daemon reads its configuration, at the start and at each reload.
//!
//! It is a thread, so that a slow file holds up neither a signal nor a bus. It is always the same one, because glibc
//! gives each thread an arena of its own, and each arena that has once held a configuration stays that large.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::config::{Config, Error, Sources};

/// For a pipe or a device, at a reload.
const PIPE_TIME: Duration = Duration::from_secs(5);
/// For a file system that hangs. Less than `modgate reload` waits.
const RELOAD_TIME: Duration = Duration::from_secs(20);
const STUCK: &str = "reading the configuration does not end; check the file system that holds it";

pub struct Loader(SyncSender<Job>);

struct Job {
    time_limit: Option<Duration>,
    result: oneshot::Sender<Result<Config, Error>>,
}

impl Loader {
    pub fn start(sources: Sources) -> io::Result<Self> {
        let (sender, jobs) = sync_channel(1);
        std::thread::Builder::new().name("config".into()).spawn(move || {
            for Job { time_limit, result } in jobs {
                let loaded = time_limit.map_or_else(|| sources.load(), |limit| sources.load_within(limit));
                // This fails only if the daemon has stopped waiting.
                let _ = result.send(loaded);
            }
        })?;
        Ok(Self(sender))
    }

    /// Waits for as long as it takes, since what writes to a pipe may first ask for a password.
    pub async fn load(&self) -> Result<Config, String> {
        self.ask(None).await
    }

    pub async fn load_again(&self) -> Result<Config, String> {
        timeout(RELOAD_TIME, self.ask(Some(PIPE_TIME))).await.map_err(|_| STUCK)?
    }

    async fn ask(&self, time_limit: Option<Duration>) -> Result<Config, String> {
        let (result, loaded) = oneshot::channel();
        self.0.try_send(Job { time_limit, result }).map_err(|_| STUCK)?;
        loaded.await.map_err(|_| STUCK)?.map_err(|error| error.to_string())
    }
}
