//! Notices a slave that keeps answering after its `late_window`.
//!
//! A doubt ends when the slave has been quiet for `timeout`, and the attempts that are still unanswered are taken for
//! lost. If their replies were only slow, each answer from then on is that of an earlier request, and fits. So from a
//! timeout on, replies are also paired with attempts in their order, with none taken for lost. A reply that is then
//! later than `late_window` is *overdue*.
//!
//! One lost attempt makes all later replies seem overdue too, so it takes two [`Sign`]s that the slave is *behind*.
//! It is then left to finish, and from there on has one attempt open or unanswered at a time.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::reply::MissingReply;
use crate::protocol::Function;

/// No reply is expected for longer than this many times `timeout` plus `late_window`.
const MOST_WINDOWS: u32 = 5;
const MOST_ATTEMPTS: usize = 64;
/// A slave stays behind for this long after a reply that was certainly overdue, and no longer after its last of any kind.
const MEMORY: Duration = Duration::from_secs(60);
/// So many answers in a row show that the slave keeps up, before there has been a sign and after one.
const ANSWERS_TO_RECOVER: u8 = 3;
const ANSWERS_AFTER_SIGN: u8 = 8;
/// A reply's time is unusual if it lies this part of `timeout` outside those of the slave's recent replies.
const UNUSUAL_DIVISOR: u32 = 10;
/// With each answer, the range of usual times loses this part of its width at each end.
const FORGETTING_DIVISOR: u32 = 64;

/// Of one slave.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// The least and the most that its recent replies left of their attempt's wait, which allows for their length.
    usual: Option<(Duration, Duration)>,
    spell: Option<Box<Spell>>,
}

/// From an unanswered attempt until the slave keeps up again.
#[derive(Debug, Default)]
struct Spell {
    /// The attempts that no reply has been paired with, oldest first.
    asked: VecDeque<Instant>,
    functions: BTreeSet<Function>,
    first_request: Option<Bytes>,
    /// Until a different request has been sent, any reply is as good as the right one.
    is_mixed: bool,
    timeout: Duration,
    /// From a request to the end of its `late_window`.
    window: Duration,
    last_heard: Option<Instant>,
    /// The reply that the open attempt holds.
    held: Option<Paired>,
    answers: u8,
    evidence: Evidence,
    behind: Option<Behind>,
}

#[derive(Debug, Default)]
struct Evidence {
    overdue_replies: u8,
    slowest: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Behind {
    /// The silence after which it is taken to owe no reply.
    patience: Duration,
    /// It has had that silence once, so that each reply is paired with its own attempt.
    has_finished: bool,
    /// When such a reply was last overdue.
    proven_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
struct Paired {
    /// `None` if no attempt was left for it.
    took: Option<Duration>,
    /// The slave had been silent for about `timeout`, so this is not the catching up after one stall.
    followed_silence: bool,
}

enum Sign {
    /// A reply that no open attempt took, or that a further one has shown to be an earlier request's.
    Late(Paired),
    /// A reply that was held or taken, at a time at which this slave does not usually answer.
    Unusual(Paired),
}

impl Backlog {
    pub fn note_unanswered(&mut self, reply: &MissingReply, late_window: Duration) {
        let spell = self.spell.get_or_insert_default();
        spell.note_asked(reply);
        spell.answers = 0;
        if spell.held.take().is_none() {
            spell.window = reply.until.saturating_duration_since(reply.asked);
            spell.timeout = spell.window.saturating_sub(late_window);
        }
    }

    pub fn note_answered(&mut self, now: Instant, own: &MissingReply) {
        let Some(spell) = &mut self.spell else {
            let left = own.until.saturating_duration_since(now);
            let (least, most) = self.usual.unwrap_or((left, left));
            let forgotten = (most - least) / FORGETTING_DIVISOR;
            self.usual = Some((left.min(least + forgotten), left.max(most - forgotten)));
            return;
        };
        spell.note_asked(own);
        spell.answers = spell.answers.saturating_add(1);
        self.hear_in_attempt(now, own);
        self.spell.take_if(|spell| spell.keeps_up());
    }

    /// The open attempt holds a reply, which may be its `own`.
    pub fn note_held(&mut self, now: Instant, own: &MissingReply) {
        let held = self.hear_in_attempt(now, own);
        if let Some(spell) = &mut self.spell {
            spell.held = held;
        }
    }

    pub fn note_late(&mut self, now: Instant) {
        if let Some(spell) = &mut self.spell {
            let late = spell.pair(now);
            spell.note(Sign::Late(late));
        }
    }

    /// Until when no request of this function may go out. That time may have passed.
    pub fn blocks_until(&self, function: Function) -> Option<Instant> {
        self.spell.as_ref().filter(|spell| spell.functions.contains(&function))?.finishes_at()
    }

    fn hear_in_attempt(&mut self, now: Instant, own: &MissingReply) -> Option<Paired> {
        let spell = self.spell.as_mut()?;
        // An attempt that holds a reply has been prolonged, so the time that it has left says nothing.
        if let Some(held) = spell.held.take() {
            spell.note(Sign::Late(held));
            return Some(spell.pair(now));
        }
        let (left, margin) = (own.until.saturating_duration_since(now), spell.timeout / UNUSUAL_DIVISOR);
        let (reply, (least, most)) = (spell.pair(now), *self.usual.get_or_insert((left, left)));
        if left + margin < least || left > most + margin {
            spell.note(Sign::Unusual(reply));
            // If it is held and proves to be late, it is no second sign.
            return Some(Paired { followed_silence: false, ..reply });
        }
        Some(reply)
    }
}

impl Spell {
    /// `None` unless it is behind and may owe a reply.
    fn finishes_at(&self) -> Option<Instant> {
        let behind = self.behind.filter(|behind| !behind.has_finished || !self.asked.is_empty())?;
        Some(self.last_heard.max(self.asked.back().copied())? + behind.patience)
    }

    fn keeps_up(&self) -> bool {
        let is_suspect = self.evidence.overdue_replies > 0 && !self.asked.is_empty();
        self.answers >= if is_suspect { ANSWERS_AFTER_SIGN } else { ANSWERS_TO_RECOVER } && !self.is_proven_behind()
    }

    fn is_proven_behind(&self) -> bool {
        self.behind.and_then(|behind| behind.proven_at).is_some_and(|at| self.last_heard < Some(at + MEMORY))
    }

    fn note_asked(&mut self, reply: &MissingReply) {
        if self.finishes_at().is_some_and(|at| at <= reply.asked) {
            self.asked.clear();
            self.behind = self.behind.map(|behind| Behind { has_finished: true, ..behind });
        } else if self.asked.len() == MOST_ATTEMPTS {
            self.asked.pop_front();
        }
        self.behind.take_if(|_| self.last_heard.is_none_or(|heard| heard + MEMORY < reply.asked));
        self.asked.push_back(reply.asked);
        self.functions.insert(reply.function());
        let first = self.first_request.get_or_insert_with(|| reply.request.clone());
        self.is_mixed |= !reply.answers_same_read || *first != reply.request;
    }

    /// Takes a reply that has come now for that of the oldest attempt.
    fn pair(&mut self, now: Instant) -> Paired {
        self.asked.retain(|asked| now <= *asked + self.window * MOST_WINDOWS);
        Paired {
            took: self.asked.pop_front().map(|asked| now.saturating_duration_since(asked)),
            followed_silence: self.last_heard.replace(now).is_none_or(|heard| now > heard + self.timeout * 3 / 4),
        }
    }

    fn note(&mut self, sign: Sign) {
        match (sign, self.behind) {
            (Sign::Late(Paired { took: Some(took), .. }), Some(behind)) if behind.has_finished => {
                if took > self.window {
                    let patience = behind.patience.max(self.patience_for(took));
                    self.behind = Some(Behind { patience, proven_at: self.last_heard, ..behind });
                } else if !self.is_proven_behind() {
                    self.behind = None;
                }
            }
            (_, Some(_)) => {}
            (Sign::Late(reply) | Sign::Unusual(reply), None) => {
                self.weigh(reply.took.filter(|_| reply.followed_silence))
            }
        }
    }

    /// `took` is the time of a reply that is a sign if it is overdue.
    fn weigh(&mut self, took: Option<Duration>) {
        let evidence = &mut self.evidence;
        if let Some(took) = took.filter(|took| *took > self.window) {
            evidence.overdue_replies = evidence.overdue_replies.saturating_add(1);
            evidence.slowest = evidence.slowest.max(took);
            self.answers = 0;
        }
        if self.is_mixed && evidence.overdue_replies >= 2 {
            let slowest = std::mem::take(evidence).slowest;
            self.behind = Some(Behind { patience: self.patience_for(slowest), has_finished: false, proven_at: None });
        }
    }

    fn patience_for(&self, slowest: Duration) -> Duration {
        (slowest * 3 / 2).min(self.window * MOST_WINDOWS)
    }
}
