//! Runs the opening of ports on other threads, and bounds how many threads that takes.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

/// Without turns, a thousand missing ports would start hundreds of threads twice a second.
static TURNS: Semaphore = Semaphore::const_new(2);
/// A slower port gives up its turn and goes on beside the others, so that it does not hold them up.
const TURN: Duration = Duration::from_millis(50);
/// The paths that a thread is opening. One that is stuck in the kernel gets no second thread.
static UNDER_WAY: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// A path's entry in [`UNDER_WAY`].
struct Claim(PathBuf);

/// `None` if `time_limit` passes first. The wait for a turn does not count.
pub async fn run<T: Send + 'static>(
    path: &Path,
    time_limit: Duration,
    open: impl FnOnce() -> T + Send + 'static,
) -> Option<io::Result<T>> {
    let claim = timeout(time_limit, Claim::new(path)).await.ok()?;
    let turn = TURNS.acquire().await;
    // If nobody waits for it any more, the port is closed before its path is free.
    let mut opening = spawn_blocking(move || (open(), claim));
    let within_turn = timeout(TURN, &mut opening).await;
    drop(turn);
    let ended = match within_turn {
        Ok(ended) => ended,
        Err(_) => timeout(time_limit, opening).await.ok()?,
    };
    Some(ended.map(|(opened, _claim)| opened).map_err(io::Error::other))
}

impl Claim {
    async fn new(path: &Path) -> Self {
        while !under_way().insert(path.into()) {
            sleep(TURN).await;
        }
        Self(path.into())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        under_way().remove(&self.0);
    }
}

fn under_way() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    UNDER_WAY.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    const SHORT: Duration = Duration::from_millis(1);
    const LONG: Duration = Duration::from_secs(20);

    #[tokio::test]
    async fn a_stuck_port_takes_one_thread_and_holds_up_no_other() {
        let paths = ["stuck1", "stuck2", "stuck3"].map(Path::new);
        let mut releases = Vec::new();
        for path in paths {
            let (release, released) = channel::<()>();
            releases.push(release);
            assert!(run(path, SHORT, move || released.recv()).await.is_none());
        }
        assert!(run(paths[0], SHORT, || "a second thread").await.is_none());
        assert_eq!(run(Path::new("sound"), LONG, || 1).await.unwrap().unwrap(), 1);
        releases.clear();
        assert_eq!(run(paths[0], LONG, || 2).await.unwrap().unwrap(), 2);
    }
}
