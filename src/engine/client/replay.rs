//! The reply to a UDP source's last write, kept in case the network has lost it.
//!
//! Only a source that numbers its requests shows that the same bytes again are a repeat. One that uses a constant id
//! may mean them as a new write, such as the kick of a watchdog.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::protocol::{Frame, pdu};

/// How long the reply is kept.
const REPLAY_FOR: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Replay {
    /// The source's newest request.
    request: Option<Frame>,
    numbering: Numbering,
    /// If that was a write that went out.
    answer: Option<Answer>,
}

#[derive(Clone, Debug)]
pub(super) struct Answer {
    /// `None` after a silent broadcast.
    pub reply: Option<Bytes>,
    kept_until: Instant,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Numbering {
    /// It has made one request, whose id was not 0. One copy of that is taken for a repeat.
    Unknown,
    /// Its newest request has another id than the one before.
    Numbered,
    #[default]
    Constant,
}

impl Replay {
    /// Of a request that is no repeat.
    pub fn note_request(&mut self, frame: &Frame) {
        self.numbering = match self.request.replace(frame.clone()) {
            None if frame.transaction != 0 => Numbering::Unknown,
            // It tries again what was refused.
            Some(before) if before == *frame && self.answer.is_none() && !pdu::is_read(&frame.pdu) => self.numbering,
            Some(before) if before.transaction != frame.transaction => Numbering::Numbered,
            _ => Numbering::Constant,
        };
        self.answer = None;
    }

    /// Of a request that went out.
    pub fn note_answer(&mut self, now: Instant, request: &Frame, reply: Option<Bytes>) {
        if self.request.as_ref() == Some(request) && !pdu::is_read(&request.pdu) {
            self.answer = Some(Answer { reply, kept_until: now + REPLAY_FOR });
        }
    }

    /// The answer to give again, if `frame` is a repeat.
    pub fn answer_for(&mut self, arrived: Instant, frame: &Frame) -> Option<Answer> {
        let may_repeat = self.numbering != Numbering::Constant && self.request.as_ref() == Some(frame);
        let answer = self.answer.clone().filter(|answer| may_repeat && arrived < answer.kept_until)?;
        if self.numbering == Numbering::Unknown {
            self.numbering = Numbering::Constant;
        }
        Some(answer)
    }
}
