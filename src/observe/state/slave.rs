//! What is recorded of one slave.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::counts::{Histogram, SILENCES, SlaveCounts};
use super::exception_table::ExceptionTable;
use super::failing::FailingRequests;
use super::near_miss::NearMiss;
use super::read_ahead::ReadAheadCounts;
use super::tally::Tally;
use super::timing::{Correction, ReplyTimer};
use crate::engine::{AttemptEnd, AttemptEnded, Purpose, Sent};
use crate::protocol::pdu;

/// How long an address that is not configured and has never answered is remembered after it was last asked.
const REMEMBERED: Duration = Duration::from_secs(600);
/// The exception by which a slave says that it has taken a long command, and is at work on it.
const ACKNOWLEDGE: u8 = 0x05;

#[derive(Clone, Default)]
pub struct SlaveState {
    pub counts: Tally<SlaveCounts>,
    pub response_times: Histogram,
    /// By exception code.
    pub exceptions: BTreeMap<u8, u64>,
    /// Attempts that have ended since its last intact frame.
    pub missed_in_a_row: u64,
    /// When an attempt last ended with its reply or its exception. A further gateway's 0A or 0B is neither.
    pub last_answer: Option<Instant>,
    /// Its own exceptions, but for those to a block or the echo probe.
    pub exception_table: ExceptionTable,
    pub streak: Streak,
    pub failing: FailingRequests,
    /// The last one, with the number of attempts that have failed since.
    pub near_miss: Option<(NearMiss, u64)>,
    /// The longest that it can have worked on a request which it answered late, if it takes them one after another.
    pub longest_turn: Duration,
    last_late_reply: Option<Instant>,
    /// Made by the first count.
    pub read_ahead: Option<Box<Tally<ReadAheadCounts>>>,
    last_asked: Option<Instant>,
    pub(super) timer: ReplyTimer,
}

/// How its last attempts have ended.
#[derive(Clone, Copy, Default)]
pub struct Streak {
    /// Attempts since its last answer, whatever was heard of it meanwhile.
    pub failed: u64,
    /// Those of them that had a damaged reply.
    pub damaged: u64,
    /// The 0A or 0B of a further gateway, if the last of them ended so.
    pub gateway_exception: Option<u8>,
    /// Its exceptions since it last served a request.
    pub refused: u64,
}

impl SlaveState {
    /// Whether it has never answered and has not been asked for a long time, like most addresses after a scan.
    pub fn is_stale(&self, now: Instant) -> bool {
        let has_answered = self.last_answer.is_some() || self.counts.total().answered > 0;
        !has_answered && self.last_asked.is_none_or(|asked| now >= asked + REMEMBERED)
    }

    pub(super) fn asked(&mut self, now: Instant) {
        self.last_asked = Some(now);
    }

    pub(super) fn count_read_ahead(&mut self, now: Instant, change: impl Fn(&mut ReadAheadCounts)) {
        self.read_ahead.get_or_insert_default().add(now, change);
    }

    /// An attempt begins now, and takes `wire_time` to send.
    pub(super) fn sent(&mut self, now: Instant, wire_time: Duration, sent: &Sent) {
        self.counts.add(now, |counts| {
            counts.sent += 1;
            counts.retries += u64::from(sent.is_retry);
        });
        self.timer.sent(now, wire_time, sent);
    }

    pub(super) fn attempt_ended(&mut self, now: Instant, attempt: &AttemptEnded) {
        let class = silence_class(attempt);
        if attempt.purpose == Purpose::Refresh {
            self.count_read_ahead(now, |counts| counts.count_refresh(&attempt.end));
        }
        // An exception to a block or the echo probe reaches no client, and is nobody's mistake.
        let is_trial = attempt.is_block || attempt.purpose == Purpose::EchoProbe;
        match &attempt.end {
            AttemptEnd::Answered { reply, .. } if pdu::is_gateway_exception(reply) => {
                if let Some(code) = pdu::exception_code(reply).filter(|_| !is_trial) {
                    self.unreachable(now, class, code);
                    self.failing.failed(now, &attempt.request, None);
                }
            }
            AttemptEnd::Answered { reply, raw, response } => {
                let exception = pdu::exception_code(reply).filter(|_| !is_trial);
                if let Some(code) = exception {
                    self.exception_table.count(now, &attempt.request, code);
                }
                let late_response = self.timer.answered(raw, *response);
                self.answered(now, class, exception, late_response.unwrap_or(*response));
                if late_response.is_some() {
                    self.answered_late(now);
                }
                if !is_trial {
                    self.note_outcome(now, &attempt.request, exception.filter(|code| *code != ACKNOWLEDGE));
                }
            }
            AttemptEnd::Damaged => self.replied_damaged(now, attempt),
            // A sound slave may ignore a block. If this one is absent, the client's own read will show it.
            AttemptEnd::Timeout if attempt.is_block => {}
            AttemptEnd::Timeout => {
                self.counts.add(now, |counts| counts.timeouts_by_silence[class].count(true));
                self.failed(None);
                if !is_trial {
                    self.failing.failed(now, &attempt.request, None);
                }
            }
            AttemptEnd::Void => {}
        }
    }

    fn answered(&mut self, now: Instant, silence_class: usize, exception: Option<u8>, response: Duration) {
        let had_lapse = self.streak.failed > self.streak.damaged;
        self.counts.add(now, |counts| {
            counts.timeouts_by_silence[silence_class].count(false);
            counts.answered += 1;
            counts.lapses += u64::from(had_lapse);
            counts.exceptions += u64::from(exception.is_some());
            counts.response_sum += response;
            counts.slowest_response = counts.slowest_response.max(response);
        });
        self.response_times.observe(response);
        if let Some(code) = exception {
            *self.exceptions.entry(code).or_default() += 1;
        }
        self.streak = Streak { refused: self.streak.refused, ..Streak::default() };
        (self.missed_in_a_row, self.last_answer) = (0, Some(now));
    }

    fn answered_late(&mut self, now: Instant) {
        let delay = self.timer.replied(now, Duration::ZERO);
        self.counts.add(now, |counts| counts.late_answers += 1);
        self.note_delay(now, delay);
    }

    /// A late reply began so long after its request.
    fn note_delay(&mut self, now: Instant, delay: Duration) {
        self.counts.add(now, |counts| counts.slowest_late_reply = counts.slowest_late_reply.max(delay));
        let since_last = self.last_late_reply.replace(now).map_or(delay, |last| now.saturating_duration_since(last));
        self.longest_turn = self.longest_turn.max(delay.min(since_last));
    }

    fn note_outcome(&mut self, now: Instant, request: &[u8], exception: Option<u8>) {
        if exception.is_some() {
            self.streak.refused += 1;
            self.failing.failed(now, request, exception);
        } else {
            self.streak.refused = 0;
            self.failing.succeeded(request);
        }
    }

    /// A further gateway has answered in its place.
    fn unreachable(&mut self, now: Instant, silence_class: usize, code: u8) {
        self.counts.add(now, |counts| {
            counts.timeouts_by_silence[silence_class].count(false);
            counts.exceptions += 1;
            counts.unreachable += 1;
        });
        *self.exceptions.entry(code).or_default() += 1;
        self.failed(Some(code));
    }

    fn failed(&mut self, gateway_exception: Option<u8>) {
        self.missed_in_a_row += 1;
        self.streak.failed += 1;
        self.streak.gateway_exception = gateway_exception;
    }

    pub(super) fn replied_damaged(&mut self, now: Instant, attempt: &AttemptEnded) {
        self.counts.add(now, |counts| {
            counts.timeouts_by_silence[silence_class(attempt)].count(false);
            counts.damaged += 1;
        });
        self.streak.damaged += 1;
        self.failed(None);
    }

    /// An attempt has ended with a reply that could not be used, and with no timeout.
    pub(super) fn replied_in_vain(&mut self, now: Instant) {
        self.counts.add(now, |counts| counts.unusable += 1);
        self.streak.failed += 1;
    }

    /// For each attempt that has failed.
    pub(super) fn note_near_miss(&mut self, now: Instant, near_miss: Option<NearMiss>) {
        if let Some(near_miss) = near_miss {
            self.counts.add(now, |counts| counts.near_misses += 1);
            self.near_miss = Some((near_miss, 0));
        } else if let Some((_, failed_since)) = &mut self.near_miss {
            *failed_since += 1;
        }
    }

    /// `after` runs from the last attempt. But where a request and its retry both get a reply, the first reply was the
    /// slow one, so the longer of the two times counts.
    pub(super) fn replied_late(&mut self, now: Instant, wire_time: Duration, after: Duration, reply: &[u8]) {
        // A block may take longer than a client's read, and a further gateway may wait longer than we do.
        let is_excused = self.timer.settle_block(reply) || pdu::is_gateway_exception(reply);
        self.counts.add(now, |counts| {
            counts.late += 1;
            counts.excused_late += u64::from(is_excused);
        });
        if pdu::is_gateway_exception(reply) {
            self.streak.gateway_exception = pdu::exception_code(reply);
            return;
        }
        self.missed_in_a_row = 0;
        if is_excused {
            return;
        }
        let delay = self.timer.replied(now, wire_time).max(after);
        self.note_delay(now, delay);
        if let Some(Correction { counted, actual }) = self.timer.replied_late() {
            self.counts.add(now, |counts| {
                counts.response_sum += actual.saturating_sub(counted);
                counts.slowest_response = counts.slowest_response.max(actual);
            });
        }
    }

    /// A reply came after a timeout, and the engine could not match it to a request.
    pub(super) fn replied_late_unmatched(&mut self, now: Instant, wire_time: Duration) {
        let delay = self.timer.replied(now, wire_time);
        self.counts.add(now, |counts| counts.unmatched_late += 1);
        self.note_delay(now, delay);
        self.missed_in_a_row = 0;
    }

    /// An intact reply did not fit the request.
    pub(super) fn mismatched(&mut self, now: Instant) {
        self.counts.add(now, |counts| counts.mismatches += 1);
        self.missed_in_a_row = 0;
    }

    /// A Modbus TCP reply's header disagreed with its PDU.
    pub(super) fn misstated_length(&mut self, now: Instant) {
        self.counts.add(now, |counts| counts.wrong_lengths += 1);
        self.missed_in_a_row = 0;
    }

    /// Drops all but the totals.
    pub(super) fn forget_recent(&mut self) {
        self.counts.forget_recent();
        if let Some(counts) = &mut self.read_ahead {
            counts.forget_recent();
        }
        (self.missed_in_a_row, self.streak, self.failing, self.near_miss, self.timer) = Default::default();
        (self.longest_turn, self.last_late_reply) = Default::default();
    }
}

fn silence_class(attempt: &AttemptEnded) -> usize {
    SILENCES.partition_point(|bound| *bound <= attempt.silence)
}
