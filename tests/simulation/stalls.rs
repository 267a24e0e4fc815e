//! Slaves that stall for any length of time, and queue or drop what comes meanwhile.
//!
//! Each is one fault beyond the limits. So that it stays one, a slave whose queued replies are disturbed drops the rest.

use std::collections::BTreeMap;

use crate::line::{Line, Role};
use crate::plan::Nanos;

#[derive(Clone, Copy)]
pub struct Stall {
    /// When its first reply starts.
    pub wakes: Nanos,
    /// When it has given the last reply that it owes.
    pub busy_until: Nanos,
    pub queues: bool,
}

#[derive(Default)]
pub struct Stalls(BTreeMap<u8, Stall>);

impl Stalls {
    pub fn of(&self, address: u8, now: Nanos) -> Option<Stall> {
        self.0.get(&address).copied().filter(|stall| now < stall.busy_until)
    }

    pub fn set(&mut self, address: u8, stall: Stall) {
        self.0.insert(address, stall);
    }

    /// The slaves for which `applies` holds drop the replies that they have not begun by `now`.
    pub fn cut_short(&mut self, line: &mut Line, now: Nanos, applies: impl Fn(u8) -> bool) {
        for (address, stall) in &mut self.0 {
            if now < stall.busy_until && applies(*address) {
                line.remove_after(now, |role| matches!(role, Role::Reply((other, _), _) if other == *address));
                stall.queues = false;
            }
        }
    }

    /// Something else takes the line from `now` until then.
    pub fn disturb(&mut self, line: &mut Line, now: Nanos, until: Nanos) {
        let hit: Vec<u8> = self.0.keys().copied().filter(|address| line.has_reply_of_by(*address, until)).collect();
        self.cut_short(line, now, |address| hit.contains(&address));
    }
}
