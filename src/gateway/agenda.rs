//! Which tasks want a turn, and when. It holds each task at most once in a queue and once among the timers.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Instant;

use super::ids::Task;

/// How a task's turn ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    /// It sleeps until it is woken, or until this time.
    Sleep(Option<Instant>),
    /// It has more to do, once the others have had a turn.
    Again,
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct Agenda {
    entries: HashMap<Task, Entry>,
    timers: BTreeSet<(Instant, Task)>,
    links: VecDeque<Task>,
    clients: VecDeque<Task>,
}

#[derive(Debug, Default)]
struct Entry {
    is_queued: bool,
    timer: Option<Instant>,
}

impl Agenda {
    pub fn wake(&mut self, task: Task) {
        let entry = self.entries.entry(task).or_default();
        if !std::mem::replace(&mut entry.is_queued, true) {
            let queue = if matches!(task, Task::Link(_)) { &mut self.links } else { &mut self.clients };
            queue.push_back(task);
        }
    }

    pub fn wake_due(&mut self, now: Instant) {
        while let Some(&(_, task)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.set_timer(task, None);
            self.wake(task);
        }
    }

    /// How many buses and serial listeners want a turn.
    pub fn links_waiting(&self) -> usize {
        self.links.len()
    }

    pub fn next_link(&mut self) -> Option<Task> {
        let task = self.links.pop_front()?;
        Some(self.dequeued(task))
    }

    pub fn next_client(&mut self) -> Option<Task> {
        let task = self.clients.pop_front()?;
        Some(self.dequeued(task))
    }

    pub fn end_turn(&mut self, task: Task, turn: Turn) {
        match turn {
            Turn::Sleep(until) => self.set_timer(task, until),
            Turn::Again => self.wake(task),
            Turn::Ended => {
                self.set_timer(task, None);
                self.entries.remove(&task);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        !self.links.is_empty() || !self.clients.is_empty()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    fn dequeued(&mut self, task: Task) -> Task {
        self.entries.entry(task).or_default().is_queued = false;
        task
    }

    fn set_timer(&mut self, task: Task, at: Option<Instant>) {
        let entry = self.entries.entry(task).or_default();
        if entry.timer == at {
            return;
        }
        if let Some(before) = std::mem::replace(&mut entry.timer, at) {
            self.timers.remove(&(before, task));
        }
        self.timers.extend(at.map(|at| (at, task)));
    }
}
