//! The time from a slave's unanswered attempt until it keeps up again: its attempts, their replies, and the signs.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::master::missing::MissingReply;
use crate::protocol::{Function, pdu, size};

/// No reply is expected for longer than this many times `timeout` plus `late_window`.
const MOST_WINDOWS: u32 = 5;
/// However much is heard from a slave that is left to finish, that takes no longer than so many silences.
const MOST_SILENCES: u32 = 6;
const MOST_ATTEMPTS: usize = 64;
const SIGNS_TO_JUDGE: u8 = 2;
/// A slave stays behind for this long after a reply that was surely overdue.
const MEMORY: Duration = Duration::from_secs(60);
/// So many answers in a row show that the slave keeps up, before there has been a sign and after one.
const ANSWERS_TO_RECOVER: u8 = 3;
const ANSWERS_AFTER_SIGN: u8 = 8;

#[derive(Debug, Default)]
pub(super) struct Spell {
    /// The attempts that no reply has been paired with, oldest first.
    asked: VecDeque<(Instant, Shape)>,
    last_asked: Option<Instant>,
    last_heard: Option<Instant>,
    functions: BTreeSet<Function>,
    first_request: Option<Bytes>,
    /// Until a different request has been sent, any reply is as good as the right one.
    is_mixed: bool,
    timeout: Duration,
    /// From a request to the end of its `late_window`.
    window: Duration,
    /// In a row, with no sign between them.
    answers: u8,
    signs: u8,
    /// The longest time that a reply took which was a sign.
    slowest: Duration,
    behind: Option<Behind>,
}

#[derive(Clone, Copy, Debug)]
struct Behind {
    /// After this silence it is taken to owe no reply.
    silence: Duration,
    /// It has had that silence once, so that each reply is paired with its own attempt.
    has_finished: bool,
    /// When such a reply was last overdue.
    proven_at: Option<Instant>,
}

/// What tells one reply from another. An exception has no size, since it answers any request of its function.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape(Function, Option<usize>);

#[derive(Clone, Copy, Debug)]
pub(super) struct Paired {
    /// `None` if no attempt was left for it.
    took: Option<Duration>,
    /// It followed a silence of about `timeout`, and so is not the catching up after one stall.
    may_be_sign: bool,
}

impl Shape {
    pub fn of_answer_to(request: &[u8]) -> Self {
        Self(pdu::function(request), size::implied_by(request))
    }

    pub fn of_reply(reply: &[u8]) -> Self {
        Self(pdu::function(reply), pdu::exception_code(reply).is_none().then_some(reply.len()))
    }

    fn fits(self, other: Self) -> bool {
        self.0 == other.0 && self.1.zip(other.1).is_none_or(|(size, other)| size == other)
    }
}

impl Paired {
    /// If it is held and proves to be late, it is no second sign.
    pub fn counted(self) -> Self {
        Self { may_be_sign: false, ..self }
    }
}

impl Spell {
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn has_asked(&self, function: Function) -> bool {
        self.functions.contains(&function)
    }

    /// `None` unless the slave is behind and may owe a reply.
    pub fn finishes_at(&self) -> Option<Instant> {
        let behind = self.behind.filter(|behind| !behind.has_finished || !self.asked.is_empty())?;
        let latest = self.last_asked? + behind.silence * MOST_SILENCES;
        Some(latest.min(self.last_heard.max(self.last_asked)? + behind.silence))
    }

    pub fn set_waits(&mut self, window: Duration, late_window: Duration) {
        (self.window, self.timeout) = (window, window.saturating_sub(late_window));
    }

    /// For each attempt, as it ends.
    pub fn note_asked(&mut self, attempt: &MissingReply) {
        if self.finishes_at().is_some_and(|at| at <= attempt.asked) {
            self.asked.clear();
            self.behind = self.behind.map(|behind| Behind { has_finished: true, ..behind });
        } else if self.asked.len() == MOST_ATTEMPTS {
            self.asked.pop_front();
        }
        self.behind.take_if(|_| self.last_heard.is_none_or(|heard| heard + MEMORY < attempt.asked));
        self.asked.push_back((attempt.asked, Shape::of_answer_to(&attempt.request)));
        self.last_asked = Some(attempt.asked);
        self.functions.insert(attempt.function());
        let first = self.first_request.get_or_insert_with(|| attempt.request.clone());
        self.is_mixed |= !attempt.answers_same_read || *first != attempt.request;
    }

    pub fn note_unanswered(&mut self) {
        self.answers = 0;
    }

    /// Whether the spell is over, now that an attempt has been answered.
    pub fn keeps_up_after_answer(&mut self) -> bool {
        self.answers = self.answers.saturating_add(1);
        match self.behind {
            Some(behind) => behind.has_finished && !self.is_proven_behind(),
            None if self.signs > 0 && !self.asked.is_empty() => self.answers >= ANSWERS_AFTER_SIGN,
            None => self.answers >= ANSWERS_TO_RECOVER,
        }
    }

    /// Takes a reply that has come now for that of the oldest attempt that it fits. Those before it were lost.
    pub fn pair(&mut self, now: Instant, reply: Shape) -> Paired {
        self.asked.retain(|(asked, _)| now <= *asked + self.window * MOST_WINDOWS);
        let own = self.asked.iter().position(|(_, shape)| shape.fits(reply));
        let own = own.and_then(|index| self.asked.drain(..=index).next_back());
        Paired {
            took: own.map(|(asked, _)| now.saturating_duration_since(asked)),
            may_be_sign: self.last_heard.replace(now).is_none_or(|heard| now > heard + self.timeout * 9 / 10),
        }
    }

    /// For a reply that no open attempt took, or that a further one has shown to be an earlier request's.
    pub fn note_late(&mut self, reply: Paired) {
        let Some((behind, took)) = self.behind.filter(|behind| behind.has_finished).zip(reply.took) else {
            return self.weigh(reply);
        };
        if took > self.window {
            let silence = behind.silence.max(self.silence_for(took));
            self.behind = Some(Behind { silence, proven_at: self.last_heard, ..behind });
        } else if !self.is_proven_behind() {
            self.behind = None;
        }
    }

    /// For a reply that is a sign if it is overdue.
    pub fn weigh(&mut self, reply: Paired) {
        let is_sign = |took: &Duration| reply.may_be_sign && *took > self.window && self.behind.is_none();
        let Some(took) = reply.took.filter(is_sign) else { return };
        (self.signs, self.slowest, self.answers) = (self.signs.saturating_add(1), self.slowest.max(took), 0);
        if self.signs >= SIGNS_TO_JUDGE && self.is_mixed {
            let silence = self.silence_for(self.slowest);
            self.behind = Some(Behind { silence, has_finished: false, proven_at: None });
            (self.signs, self.slowest) = (0, Duration::ZERO);
        }
    }

    fn is_proven_behind(&self) -> bool {
        self.behind.and_then(|behind| behind.proven_at).is_some_and(|at| self.last_heard < Some(at + MEMORY))
    }

    fn silence_for(&self, slowest: Duration) -> Duration {
        (slowest * 3 / 2).min(self.window * MOST_WINDOWS)
    }
}
