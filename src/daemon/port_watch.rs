//! Looks for other processes that have the gateway's ports open. One search serves all ports, on another thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::event_loop::EventLoop;
use super::machine::PortNews;
use crate::link;

/// Unless a port has opened, searches are at least this far apart.
const INTERVAL: Duration = Duration::from_secs(5);
/// After a search it rests this many times as long, so that ports which keep opening take little of a core.
const REST_FACTOR: u32 = 10;

/// It searches when a port has opened, while replies fail, and while a port is shared. A sound gateway never wakes it.
pub async fn run(event_loop: EventLoop) {
    let news: Arc<PortNews> = event_loop.change(|_, machine| machine.port_news.clone());
    let mut is_any_shared = false;
    loop {
        let is_due = async {
            sleep(INTERVAL).await;
            if !is_any_shared {
                news.fault.notified().await;
            }
        };
        tokio::select! {
            () = news.opened.notified() => {}
            () = is_due => {}
        }
        let began = Instant::now();
        is_any_shared = search(&event_loop).await;
        sleep((began.elapsed() * REST_FACTOR).min(INTERVAL)).await;
    }
}

/// Returns whether any port is shared.
async fn search(event_loop: &EventLoop) -> bool {
    let open = event_loop.change(|_, machine| machine.links.ports());
    if open.is_empty() {
        return false;
    }
    let ports: Vec<_> = open.values().copied().collect();
    let found = spawn_blocking(move || link::other_users(&ports)).await.unwrap_or_default();
    let is_any_shared = found.iter().any(|users| !users.processes.is_empty());
    event_loop.change(|_, machine| {
        for ((link, port), users) in open.into_iter().zip(found) {
            machine.report_other_users(link, port, users);
        }
    });
    is_any_shared
}
