//! Notices a slave that keeps answering after its `late_window`.
//!
//! A doubt ends when the slave has been quiet for `timeout`, and the attempts that are still unanswered are taken for
//! lost. If their replies were only slow, each answer from then on is that of an earlier request, and fits. So from a
//! timeout on, each reply is also paired with the oldest attempt that it fits. One that is then later than
//! `late_window` is *overdue*.
//!
//! One lost attempt makes later replies seem overdue too. So an overdue reply is a *sign* only if it also comes when
//! no attempt takes it, or at a time that is new for this slave. After two signs the slave is *behind*: it is left to
//! finish, and from there on has one attempt open or unanswered at a time.

mod spell;

use std::time::{Duration, Instant};

use self::spell::{Paired, Shape, Spell};
use super::reply::MissingReply;
use crate::protocol::{Frame, Function};

/// A reply's time is new if it lies this part of `timeout` from those of the slave's recent replies.
const NEW_TIME_DIVISOR: u32 = 10;
/// A slave that has answered at so many different times has no usual one.
const MOST_NEW_TIMES: usize = 16;
/// With each answer, the range of usual times loses this part of its width at each end.
const FORGETTING_DIVISOR: u32 = 64;

/// Of one slave. A reply's time is what it has left of its attempt's wait, which allows for its length.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// The least and the most, of the replies that were surely their attempt's.
    usual: Option<(Duration, Duration)>,
    /// The new times of this spell.
    new_times: Vec<Duration>,
    /// The reply that the open attempt holds.
    held: Option<Paired>,
    spell: Option<Box<Spell>>,
}

impl Backlog {
    pub fn note_unanswered(&mut self, reply: &MissingReply, late_window: Duration) {
        let spell = self.spell.get_or_insert_default();
        spell.note_asked(reply);
        spell.note_unanswered();
        // An attempt that holds a reply has been prolonged, so its times say nothing.
        if self.held.take().is_none() {
            spell.set_waits(reply.until.saturating_duration_since(reply.asked), late_window);
        }
    }

    pub fn note_answered(&mut self, now: Instant, own: &MissingReply) {
        let Some(spell) = &mut self.spell else { return self.note_usual(own.until.saturating_duration_since(now)) };
        spell.note_asked(own);
        self.hear_in_attempt(now, own);
        if self.spell.take_if(|spell| spell.keeps_up_after_answer()).is_some() {
            for time in std::mem::take(&mut self.new_times) {
                self.note_usual(time);
            }
        }
    }

    /// The open attempt holds a reply, which may be its `own`.
    pub fn note_held(&mut self, now: Instant, own: &MissingReply) {
        self.held = self.hear_in_attempt(now, own);
    }

    /// No open attempt has taken this frame.
    pub fn note_late(&mut self, now: Instant, frame: &Frame) {
        if let Some(spell) = self.spell.as_mut().filter(|spell| spell.has_asked(frame.function())) {
            let late = spell.pair(now, Shape::of_reply(&frame.pdu));
            spell.note_late(late);
        }
    }

    /// Until when no request of this function may go out. That time may have passed.
    pub fn blocks_until(&self, function: Function) -> Option<Instant> {
        self.spell.as_ref().filter(|spell| spell.has_asked(function))?.finishes_at()
    }

    fn note_usual(&mut self, time: Duration) {
        let (least, most) = self.usual.unwrap_or((time, time));
        let forgotten = (most - least) / FORGETTING_DIVISOR;
        self.usual = Some((time.min(least + forgotten), time.max(most - forgotten)));
    }

    fn hear_in_attempt(&mut self, now: Instant, own: &MissingReply) -> Option<Paired> {
        let spell = self.spell.as_mut()?;
        if let Some(held) = self.held.take() {
            spell.note_late(held);
            return Some(spell.pair(now, Shape::of_answer_to(&own.request)));
        }
        let reply = spell.pair(now, Shape::of_answer_to(&own.request));
        let (time, margin) = (own.until.saturating_duration_since(now), spell.timeout() / NEW_TIME_DIVISOR);
        let (least, most) = *self.usual.get_or_insert((time, time));
        let is_usual = least <= time + margin && time <= most + margin;
        let is_seen = self.new_times.iter().any(|seen| seen.abs_diff(time) <= margin);
        if is_usual || is_seen || self.new_times.len() == MOST_NEW_TIMES {
            return Some(reply);
        }
        self.new_times.push(time);
        spell.weigh(reply);
        Some(reply.counted())
    }
}
