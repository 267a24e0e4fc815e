//! The links of buses and serial listeners, as they go down and come back.

use std::collections::BTreeSet;
use std::time::Instant;

use super::{Change, Changes, Turn};
use crate::gateway::{LinkId, LinkReport};
use crate::observe::findings::Subject;

/// It knows links by their id, so that a new name is no change. Nor is the first opening.
pub struct LinkHistory {
    changes: Changes,
    down: BTreeSet<LinkId>,
}

impl LinkHistory {
    pub fn new(changes: Changes) -> Self {
        Self { changes, down: BTreeSet::new() }
    }

    /// `name` is that of the link's bus or listener.
    pub fn record(&mut self, now: Instant, link: LinkId, name: &str, report: &LinkReport<'_>) {
        let (turn, detail) = match *report {
            LinkReport::Down(reason) if self.down.insert(link) => (Turn::Down, reason),
            LinkReport::Up(description) if self.down.remove(&link) => (Turn::Up, description),
            _ => return,
        };
        let (noun, subject) = match link {
            LinkId::Bus(_) => ("bus", Subject { bus: Some(name.into()), ..Subject::default() }),
            LinkId::Listener(_) => ("listener", Subject { listener: Some(name.into()), ..Subject::default() }),
        };
        self.changes.add(Change::new(now, turn, subject, &format!("{noun} {name}: {detail}")));
    }

    pub fn forget(&mut self, link: LinkId) {
        self.down.remove(&link);
    }
}
