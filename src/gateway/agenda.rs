//! Which tasks want a turn, and when. It holds each task at most once in a queue and once among the timers.
//!
//! Work that needs no wire has no wire to slow it down, so it must not come before work that does. A client that is
//! answered from the cache waits behind the others. Refusals and noise get a fixed share of the thread's time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::time::{Duration, Instant};

use super::ids::{ConnectionId, ListenerId, Task};

/// All tasks together may waste one part in this many of the thread's time.
const SHARED_ALLOWANCE: u32 = 30;
/// Each task has an allowance of its own besides, within which it is not held back with those that waste more. It is
/// an equal part of as much again, among at least this many.
const FEWEST_PARTS: usize = 32;
/// How far ahead the shared allowance may be used: 10 ms of work.
const SHARED_BURST: Duration = Duration::from_millis(300);
/// For how long a task saves up its own allowance, and stays held back after it has overdrawn it.
const OWN_MEMORY: Duration = Duration::from_secs(2);
/// A turn that seems to have taken longer was interrupted.
const LONGEST_TURN: Duration = Duration::from_millis(10);

/// How a task's turn ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    /// It sleeps until it is woken, or until this time.
    Sleep(Option<Instant>),
    /// It has more to do, once the others have had a turn.
    Again,
    Ended,
}

/// What became of a task's latest work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Work {
    #[default]
    Wire,
    Cached,
    /// A refusal, a repeat, or bytes that are no request.
    Wasted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// Buses and serial listeners, whose silences are timed.
    Links,
    Clients,
    /// Clients that have just had a turn, or need no wire.
    Background,
}

#[derive(Debug, Default)]
pub(super) struct Agenda {
    entries: BTreeMap<Task, Entry>,
    timers: BTreeSet<(Instant, Task)>,
    queues: [VecDeque<Task>; 3],
    /// Tasks that have overdrawn their own allowance. The listeners take turns, so none waits behind another's flood.
    held_back: BTreeMap<Option<ListenerId>, VecDeque<Task>>,
    last_released: Option<ListenerId>,
    /// Connections that have been woken while held back. Whether they are still there cannot wait.
    to_watch: BTreeSet<ConnectionId>,
    /// When it was last told the time.
    now: Option<Instant>,
    /// The shared allowance is used up until then.
    paid_until: Option<Instant>,
}

#[derive(Debug, Default)]
struct Entry {
    is_queued: bool,
    /// If it is queued, whether that is among those that are held back.
    waits_held_back: bool,
    timer: Option<Instant>,
    is_background: bool,
    /// Its current or next turn is charged.
    has_wasted: bool,
    /// Its own allowance is used up until then.
    paid_until: Option<Instant>,
}

impl Agenda {
    pub fn wake(&mut self, task: Task) {
        self.enqueue(task, false);
    }

    pub fn wake_due(&mut self, now: Instant) {
        self.now = Some(now);
        while let Some(&(_, task)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.set_timer(task, None);
            self.wake(task);
        }
    }

    pub fn note(&mut self, task: Task, work: Work) {
        let entry = self.entries.entry(task).or_default();
        entry.is_background = work == Work::Cached;
        entry.has_wasted |= work == Work::Wasted;
    }

    pub fn is_held_back(&self, task: Task) -> bool {
        self.entries.get(&task).is_some_and(|entry| entry.paid_until > self.now)
    }

    pub fn len(&self, queue: Queue) -> usize {
        self.queues[queue as usize].len()
    }

    pub fn next(&mut self, queue: Queue) -> Option<Task> {
        let task = self.queues[queue as usize].pop_front()?;
        self.entries.entry(task).or_default().is_queued = false;
        Some(task)
    }

    /// `None` while the shared allowance is used up.
    pub fn next_held_back(&mut self, now: Instant) -> Option<Task> {
        if self.released_at().is_some_and(|at| now < at) {
            return None;
        }
        let later = self.held_back.range((Bound::Excluded(self.last_released), Bound::Unbounded));
        self.last_released = *later.chain(&self.held_back).next()?.0;
        let queue = self.held_back.get_mut(&self.last_released)?;
        let task = queue.pop_front()?;
        if queue.is_empty() {
            self.held_back.remove(&self.last_released);
        }
        self.entries.entry(task).or_default().is_queued = false;
        Some(task)
    }

    pub fn next_to_watch(&mut self) -> Option<ConnectionId> {
        self.to_watch.pop_first()
    }

    pub fn end_turn(&mut self, task: Task, turn: Turn, began: Instant, now: Instant) {
        self.now = Some(now);
        self.charge(task, began, now);
        match turn {
            Turn::Sleep(until) => self.set_timer(task, until),
            Turn::Again => self.enqueue(task, true),
            Turn::Ended => {
                self.set_timer(task, None);
                self.entries.remove(&task);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.queues.iter().any(|queue| !queue.is_empty()) || !self.to_watch.is_empty()
    }

    pub fn next_timer(&self) -> Option<Instant> {
        let released = self.released_at().filter(|_| !self.held_back.is_empty());
        self.timers.first().map(|(at, _)| *at).into_iter().chain(released).min()
    }

    /// When a task that is held back may have its next turn.
    fn released_at(&self) -> Option<Instant> {
        self.paid_until.map(|until| until.checked_sub(SHARED_BURST).unwrap_or(until))
    }

    fn charge(&mut self, task: Task, began: Instant, now: Instant) {
        let own_allowance = SHARED_ALLOWANCE.saturating_mul(self.entries.len().max(FEWEST_PARTS) as u32);
        let entry = self.entries.entry(task).or_default();
        let saved_since = now.checked_sub(OWN_MEMORY).unwrap_or(now);
        // A new task has saved up nothing, so connecting anew is no way round the allowance.
        let paid_until = entry.paid_until.get_or_insert(now);
        if std::mem::take(&mut entry.has_wasted) {
            let took = now.saturating_duration_since(began).min(LONGEST_TURN);
            *paid_until = (saved_since.max(*paid_until) + took * own_allowance).min(now + OWN_MEMORY);
            if *paid_until > now {
                let owed = self.paid_until.map_or(now, |until| until.max(now)) + took * SHARED_ALLOWANCE;
                // The first turns of many newcomers must not shut out the others for long.
                self.paid_until = Some(owed.min(now + SHARED_BURST + LONGEST_TURN * SHARED_ALLOWANCE));
            }
        }
    }

    fn enqueue(&mut self, task: Task, has_had_turn: bool) {
        let entry = self.entries.entry(task).or_default();
        let was_queued = std::mem::replace(&mut entry.is_queued, true);
        if !was_queued {
            entry.waits_held_back = entry.paid_until > self.now;
        }
        if let (Task::Connection(id), true) = (task, entry.waits_held_back) {
            self.to_watch.insert(id);
        }
        let queue = match task {
            _ if was_queued => return,
            _ if entry.waits_held_back => self.held_back.entry(task.listener()).or_default(),
            Task::Link(_) => &mut self.queues[Queue::Links as usize],
            _ if has_had_turn || entry.is_background => &mut self.queues[Queue::Background as usize],
            _ => &mut self.queues[Queue::Clients as usize],
        };
        queue.push_back(task);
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
