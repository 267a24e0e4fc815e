//! The latest changes of the whole gateway: findings that came and went, and the health of slaves and links.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::config::text::shortened;
use crate::observe::findings::Subject;
use crate::observe::lock;

const KEPT: usize = 200;
/// In characters. The reason why a link is down may quote a path or a certificate.
const LONGEST_TEXT: usize = 300;

#[derive(Clone, Default)]
pub struct Changes(Arc<Mutex<Ring>>);

#[derive(Default)]
struct Ring {
    /// Oldest first.
    changes: VecDeque<(ChangeId, Change)>,
    added: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ChangeId(u64);

#[derive(Clone)]
pub struct Change {
    pub at: Instant,
    pub turn: Turn,
    /// The kind of the finding, if it is about one.
    pub kind: Option<String>,
    pub subject: Subject,
    pub text: String,
}

/// Which way a finding, a slave or a link has turned.
#[derive(Clone, Copy)]
pub enum Turn {
    Raised,
    Cleared,
    Offline,
    Online,
    Down,
    Up,
}

impl Turn {
    pub fn label(self) -> &'static str {
        match self {
            Self::Raised => "raised",
            Self::Cleared => "cleared",
            Self::Offline => "offline",
            Self::Online => "online",
            Self::Down => "down",
            Self::Up => "up",
        }
    }
}

impl Change {
    pub fn new(at: Instant, turn: Turn, subject: Subject, text: &str) -> Self {
        Self { at, turn, kind: None, subject, text: shortened(text, LONGEST_TEXT).into() }
    }
}

impl Changes {
    /// It goes to its place in time, which need not be the end.
    pub fn add(&self, change: Change) -> ChangeId {
        let mut ring = lock(&self.0);
        let id = ChangeId(ring.added);
        ring.added += 1;
        let index = ring.changes.partition_point(|(_, earlier)| earlier.at <= change.at);
        ring.changes.insert(index, (id, change));
        if ring.changes.len() > KEPT {
            ring.changes.pop_front();
        }
        id
    }

    pub fn take_back(&self, id: ChangeId) {
        lock(&self.0).changes.retain(|(other, _)| *other != id);
    }

    /// Oldest first.
    pub fn to_vec(&self) -> Vec<Change> {
        lock(&self.0).changes.iter().map(|(_, change)| change.clone()).collect()
    }
}
