//! Times a slave's replies, which may belong to an earlier attempt than the one that they end.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::{AttemptEnded, Sent, SlaveSettings};
use crate::protocol::{Framing, matching, pdu};

/// A reply that begins within this part of `timeout` after a retry is most likely that retry's own.
const PROMPT_DIVISOR: u32 = 5;

#[derive(Clone, Default)]
pub struct ReplyTimer {
    last: LastRequest,
    /// The longest time to the start of a reply, among those to a first attempt.
    slowest_prompt: Duration,
    /// It has answered both a request and its retry, and no first attempt since.
    is_slow: bool,
    /// The last block that had no reply.
    missing_block: Option<Bytes>,
    /// The last late reply was that block's.
    pub(super) was_late_for_block: bool,
}

/// Follows a slave's last request through its attempts.
#[derive(Clone, Default)]
struct LastRequest {
    /// When the last byte of its first attempt left.
    sent: Option<Instant>,
    /// From `sent` to the start of the first reply of any kind.
    first_reply: Option<Duration>,
    /// The wire time of the last reply.
    reply_time: Duration,
    /// The first two bytes of its last attempt: on Modbus TCP, the id.
    transaction: u16,
    /// Whether its last attempt timed out.
    timed_out: bool,
    is_block: bool,
    /// The first of its attempts that timed out, while no reply has come.
    missed: Option<Box<Missed>>,
    /// Its answer was timed from a retry. If a second reply follows, this is the true time.
    unproven: Option<Correction>,
}

#[derive(Clone)]
struct Missed {
    request: Bytes,
    timeout: Duration,
    /// When its reply is no longer waited for.
    until: Instant,
    has_ids: bool,
}

/// A response time that was counted too short.
#[derive(Clone, Copy)]
pub(super) struct Correction {
    pub counted: Duration,
    pub actual: Duration,
}

impl ReplyTimer {
    pub fn transaction(&self) -> u16 {
        self.last.transaction
    }

    pub(super) fn has_timed_out(&self) -> bool {
        self.last.timed_out
    }

    pub(super) fn is_block(&self) -> bool {
        self.last.is_block
    }

    /// An attempt begins now, and takes `wire_time` to send. A late reply also answers the same read, asked again.
    pub(super) fn sent(&mut self, now: Instant, wire_time: Duration, sent: &Sent) {
        let is_same = |missed: &Missed| now < missed.until && missed.request == sent.pdu && pdu::is_read(&sent.pdu);
        if !sent.is_retry && !self.last.missed.as_deref().is_some_and(is_same) {
            self.last = LastRequest { is_block: sent.is_block, ..LastRequest::default() };
        }
        self.last.sent.get_or_insert(now + wire_time);
        self.last.transaction = pdu::word(&sent.raw, 0).unwrap_or(0);
        self.last.timed_out = false;
    }

    pub(super) fn timed_out(&mut self, now: Instant, attempt: &AttemptEnded, slave: &SlaveSettings, framing: Framing) {
        self.last.timed_out = true;
        if attempt.is_block {
            self.missing_block = Some(attempt.request.clone());
        } else if self.last.missed.is_none() && self.last.first_reply.is_none() {
            let has_ids = framing == Framing::Mbap && !slave.quirks.any_transaction_id;
            let (request, timeout) = (attempt.request.clone(), slave.timeout);
            self.last.missed = Some(Box::new(Missed { request, timeout, until: now + slave.late_window, has_ids }));
        }
    }

    /// Notes a reply that ends now and took `wire_time`. Gives the time from the request to its first reply.
    pub(super) fn replied(&mut self, now: Instant, wire_time: Duration) -> Duration {
        let LastRequest { sent, first_reply, reply_time, .. } = &mut self.last;
        *reply_time = wire_time;
        *first_reply.get_or_insert_with(|| now.saturating_duration_since(sent.unwrap_or(now) + wire_time))
    }

    /// The reply `raw` has ended an attempt, `response` after it. Gives the time from the first attempt, if it is
    /// taken for that one's.
    ///
    /// Without ids, that is a guess: the slave may as well have ignored the first attempt and answered the retry. It
    /// is taken to be slow if it has proved so before, or if the reply began much later than its prompt ones do.
    pub(super) fn answered(&mut self, raw: &[u8], response: Duration) -> Option<Duration> {
        let began = response.saturating_sub(self.last.reply_time);
        let Some(missed) = self.last.missed.take() else {
            (self.slowest_prompt, self.is_slow) = (self.slowest_prompt.max(began), false);
            return None;
        };
        let actual = self.last.first_reply? + self.last.reply_time;
        let has_earlier_id = missed.has_ids && pdu::word(raw, 0) != Some(self.last.transaction);
        let is_unusual = began > missed.timeout / PROMPT_DIVISOR && began > 2 * self.slowest_prompt;
        let is_late = has_earlier_id || self.is_slow || is_unusual;
        self.last.unproven = (!is_late).then_some(Correction { counted: response, actual });
        is_late.then_some(actual)
    }

    /// Whether this late reply is a block's. An exception fits any request, so it is taken for the last one's.
    pub(super) fn settle_block(&mut self, reply: &[u8]) -> bool {
        let may_be = self.last.is_block || pdu::exception_code(reply).is_none();
        let block = self.missing_block.take_if(|block| may_be && matching::answers(block, reply, false));
        self.was_late_for_block = block.is_some();
        self.was_late_for_block
    }

    /// A late reply has come. If it is the second to one request, the first was the slow one.
    pub(super) fn replied_late(&mut self) -> Option<Correction> {
        self.last.missed = None;
        self.last.unproven.take().inspect(|_| self.is_slow = true)
    }
}
