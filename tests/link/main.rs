//! Links over real pseudo-terminals and loopback sockets.
#![allow(clippy::unwrap_used)]

mod authority;
mod listen;
mod serial;
mod socket;
mod timer;
mod tls;

use std::time::Duration;

use modgate::config::Endpoint;
use modgate::link::{Link, OpenError, OpenErrorKind};
use modgate::protocol::LineSettings;

const LINE: LineSettings = LineSettings::DEFAULT;
/// Far longer than anything here takes on a loaded machine.
const TIMEOUT: Duration = Duration::from_secs(30);

async fn within_timeout<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, future).await.expect("it never happened")
}

/// On a task of its own, as in the daemon, which needs the future to be `Send`.
async fn open(endpoint: Endpoint) -> Result<Link, OpenError> {
    tokio::spawn(async move { Link::open(&endpoint, LINE).await }).await.unwrap()
}

async fn assert_open_fails(endpoint: Endpoint, kind: OpenErrorKind, words: &str) {
    let result = open(endpoint).await;
    assert_eq!(result.as_ref().err().map(OpenError::kind), Some(kind), "{words}");
    assert_fails(result, words);
}

async fn receive(link: &mut Link, count: usize) -> Vec<u8> {
    let (mut received, mut buffer) = (Vec::new(), [0; 64]);
    while received.len() < count {
        let size = within_timeout(link.receive(&mut buffer)).await.unwrap();
        received.extend(&buffer[..size]);
    }
    received
}

/// Never yields, so the runtime learns of no readiness meanwhile.
fn receive_without_the_runtime(link: &mut Link) -> Vec<u8> {
    let (began, mut buffer) = (std::time::Instant::now(), [0; 64]);
    loop {
        if let Some(size) = link.try_receive(&mut buffer).unwrap() {
            return buffer[..size].to_vec();
        }
        assert!(began.elapsed() < TIMEOUT, "nothing came");
        std::thread::yield_now();
    }
}

/// Sends until the other side, which does not read, has no more room.
async fn send_until_stuck(link: &mut Link) -> std::io::Error {
    within_timeout(async {
        loop {
            if let Err(error) = link.send(&[0x55; 256], LINE).await {
                return error;
            }
        }
    })
    .await
}

#[track_caller]
fn assert_fails<T>(result: Result<T, impl ToString>, words: &str) {
    let error = result.err().expect("it succeeded").to_string();
    assert!(error.contains(words), "{words:?} is not in {error:?}");
}
