//! How old the bytes may be that wait in a connection's socket.
//!
//! The kernel tells only when the newest segment came. Those before it may have come at any time since the socket was
//! last found empty, which matters while the client is held back, and after a pause of the process.

use std::time::Instant;

/// More than a socket holds. After a pause, no more than this is taken to have come during it.
const SOCKET_SIZE: usize = 64 * 1024;

#[derive(Debug, Default)]
pub(super) struct Unread {
    /// What the next read brings may have come at any time since then.
    left_since: Option<Instant>,
    backlog: Option<Backlog>,
}

/// What the socket holds after a pause.
#[derive(Clone, Copy, Debug)]
struct Backlog {
    since: Instant,
    most_bytes: usize,
}

impl Unread {
    /// The socket is not read for now.
    pub fn leave(&mut self, now: Instant) {
        self.left_since.get_or_insert(now);
    }

    pub fn handle_pause(&mut self, start: Instant) {
        self.backlog = Some(Backlog { since: self.paused_since().unwrap_or(start), most_bytes: SOCKET_SIZE });
    }

    /// The start of the pause, until all that may have come during it has been read.
    pub fn paused_since(&self) -> Option<Instant> {
        self.backlog.map(|backlog| backlog.since)
    }

    /// So many bytes have been read. Gives the earliest that they can have come, if they may have waited.
    pub fn take(&mut self, count: usize) -> Option<Instant> {
        let oldest = self.left_since.take().into_iter().chain(self.paused_since()).min();
        let rest = |backlog: Backlog| Some(Backlog { most_bytes: backlog.most_bytes.checked_sub(count)?, ..backlog });
        self.backlog = self.backlog.and_then(rest);
        oldest
    }

    /// A read has found the socket empty.
    pub fn clear(&mut self) {
        *self = Self::default();
    }
}
