//! The lines that wait for the thread that writes them.

use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::observe::lock;

/// In bytes. The writer holds as much again while it is blocked.
const CAPACITY: usize = 512 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// May fill half of the queue, so that a trace of frames never costs a warning or an audit line.
    Debug,
    Normal,
    Audit,
}

#[derive(Default)]
pub struct Batch {
    pub text: Vec<u8>,
    pub lost: u64,
    /// The part of `lost` that were audit lines.
    pub lost_audit: u64,
}

impl Batch {
    fn is_empty(&self) -> bool {
        self.text.is_empty() && self.lost == 0
    }
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    filled: Condvar,
    drained: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Batch,
    writing: bool,
    lost_total: u64,
}

impl Queue {
    pub fn push(&self, class: Class, line: &[u8]) {
        let mut state = lock(&self.state);
        let was_empty = state.waiting.is_empty();
        let limit = if class == Class::Debug { CAPACITY / 2 } else { CAPACITY };
        if state.waiting.text.len() + line.len() <= limit {
            state.waiting.text.extend_from_slice(line);
        } else {
            state.waiting.lost += 1;
            state.waiting.lost_audit += u64::from(class == Class::Audit);
            state.lost_total += 1;
        }
        drop(state);
        if was_empty {
            self.filled.notify_one();
        }
    }

    pub fn wait_for_lines(&self, until: Option<Instant>) {
        let limit = until.map_or(Duration::MAX, |until| until.saturating_duration_since(Instant::now()));
        let _state = self.filled.wait_timeout_while(lock(&self.state), limit, |state| state.waiting.is_empty());
    }

    /// To be followed by [`Queue::written`].
    pub fn take(&self) -> Batch {
        let mut state = lock(&self.state);
        state.writing = true;
        std::mem::take(&mut state.waiting)
    }

    pub fn written(&self) {
        lock(&self.state).writing = false;
        self.drained.notify_all();
    }

    pub fn wait_until_written(&self, limit: Duration) {
        let unwritten = |state: &mut State| state.writing || !state.waiting.is_empty();
        let _state = self.drained.wait_timeout_while(lock(&self.state), limit, unwritten);
    }

    pub fn lost_total(&self) -> u64 {
        lock(&self.state).lost_total
    }
}
