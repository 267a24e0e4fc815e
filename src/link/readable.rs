//! Waiting for a descriptor to have something to read.

use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

/// Has the runtime watch a descriptor for reading alone: every byte that left a port would otherwise wake it.
pub struct Readable(AsyncFd<Arc<OwnedFd>>);

impl Readable {
    #[expect(unsafe_code, reason = "tokio has no safe way to register a descriptor with epoll")]
    pub fn new(fd: Arc<OwnedFd>) -> io::Result<Self> {
        // SAFETY: the descriptor must stay open, and the same, for as long as the `AsyncFd` lives. That holds this
        // `Arc`, and an `OwnedFd` can be neither closed nor replaced while it is shared.
        let registered = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Self(registered))
    }

    /// Unlike `AsyncFd::readable`, this lets other tasks run now and then even if there is always more to read.
    pub async fn ready(&self) -> io::Result<AsyncFdReadyGuard<'_, Arc<OwnedFd>>> {
        poll_fn(|context| self.0.poll_read_ready(context)).await
    }
}
