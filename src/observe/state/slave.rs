//! What is recorded of one slave.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::counts::{Histogram, SILENCES, SlaveCounts};
use super::exception_table::ExceptionTable;
use super::read_ahead::ReadAheadCounts;
use super::tally::Tally;
use crate::engine::{AttemptEnd, AttemptEnded, Purpose, Sent};
use crate::protocol::pdu;

/// How long an address that is not configured and has never answered is remembered after it was last asked.
const REMEMBERED: Duration = Duration::from_secs(600);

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
    /// Made by the first count.
    pub read_ahead: Option<Box<Tally<ReadAheadCounts>>>,
    last_asked: Option<Instant>,
    last_request: LastRequest,
}

/// Follows a slave's last request through its attempts, to time a reply that comes late.
#[derive(Clone, Default)]
struct LastRequest {
    /// When the last byte of its first attempt left.
    sent: Option<Instant>,
    /// From `sent` to the start of the first reply of any kind.
    first_reply: Option<Duration>,
    /// Whether its last attempt timed out.
    timed_out: bool,
    is_block: bool,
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

    pub(super) fn last_attempt_timed_out(&self) -> bool {
        self.last_request.timed_out
    }

    pub(super) fn last_request_is_block(&self) -> bool {
        self.last_request.is_block
    }

    pub(super) fn count_read_ahead(&mut self, now: Instant, change: impl Fn(&mut ReadAheadCounts)) {
        self.read_ahead.get_or_insert_default().add(now, change);
    }

    /// An attempt begins now, and takes `wire_time` to send.
    pub(super) fn sent(&mut self, now: Instant, wire_time: Duration, &Sent { is_retry, is_block, .. }: &Sent) {
        self.counts.add(now, |counts| {
            counts.sent += 1;
            counts.retries += u64::from(is_retry);
        });
        if !is_retry {
            self.last_request = LastRequest { is_block, ..LastRequest::default() };
        }
        self.last_request.sent.get_or_insert(now + wire_time);
        self.last_request.timed_out = false;
    }

    pub(super) fn attempt_ended(&mut self, now: Instant, attempt: &AttemptEnded) {
        let class = SILENCES.partition_point(|bound| *bound <= attempt.silence);
        if attempt.purpose == Purpose::Refresh {
            self.count_read_ahead(now, |counts| counts.count_refresh(&attempt.end));
        }
        if let AttemptEnd::Answered { reply, .. } = &attempt.end
            && !pdu::is_gateway_exception(reply)
        {
            self.last_answer = Some(now);
            if let Some(code) = pdu::exception_code(reply)
                && !attempt.is_block
                && attempt.purpose != Purpose::EchoProbe
            {
                self.exception_table.count(now, &attempt.request, code);
            }
        }
        match &attempt.end {
            AttemptEnd::Answered { reply, response, .. } => {
                // An exception to a block or the echo probe reaches no client, and is nobody's mistake.
                let is_trial = attempt.is_block || attempt.purpose == Purpose::EchoProbe;
                let exception = pdu::exception_code(reply).filter(|_| !is_trial);
                self.answered(now, class, exception, *response);
            }
            AttemptEnd::Damaged => {
                self.counts.add(now, |counts| {
                    counts.timeouts_by_silence[class].count(false);
                    counts.damaged += 1;
                });
                self.missed_in_a_row += 1;
            }
            // A sound slave may ignore a block. If this one is absent, the client's own read will show it.
            AttemptEnd::Timeout if attempt.is_block => self.last_request.timed_out = true,
            AttemptEnd::Timeout => {
                self.counts.add(now, |counts| counts.timeouts_by_silence[class].count(true));
                self.missed_in_a_row += 1;
                self.last_request.timed_out = true;
            }
            AttemptEnd::Void => {}
        }
    }

    fn answered(&mut self, now: Instant, silence_class: usize, exception: Option<u8>, response: Duration) {
        self.counts.add(now, |counts| {
            counts.timeouts_by_silence[silence_class].count(false);
            counts.answered += 1;
            counts.exceptions += u64::from(exception.is_some());
            counts.response_sum += response;
            counts.slowest_response = counts.slowest_response.max(response);
        });
        self.response_times.observe(response);
        if let Some(code) = exception {
            *self.exceptions.entry(code).or_default() += 1;
        }
        self.missed_in_a_row = 0;
    }

    /// Notes a reply that ends now and took `wire_time`. Gives the time from the request to its first reply.
    pub(super) fn replied(&mut self, now: Instant, wire_time: Duration) -> Duration {
        let LastRequest { sent, first_reply, .. } = &mut self.last_request;
        *first_reply.get_or_insert_with(|| now.saturating_duration_since(sent.unwrap_or(now) + wire_time))
    }

    /// `after` runs from the last attempt. But where a request and its retry both get a reply, the first reply was the
    /// slow one, so the longer of the two times counts.
    pub(super) fn replied_late(&mut self, now: Instant, wire_time: Duration, after: Duration) {
        let delay = self.replied(now, wire_time).max(after);
        self.counts.add(now, |counts| {
            counts.late += 1;
            counts.slowest_late_reply = counts.slowest_late_reply.max(delay);
        });
        self.missed_in_a_row = 0;
    }

    /// A reply came after a timeout, and the engine could not match it to a request.
    pub(super) fn replied_late_unmatched(&mut self, now: Instant, wire_time: Duration) {
        let delay = self.replied(now, wire_time);
        self.counts.add(now, |counts| {
            counts.unmatched_late += 1;
            counts.slowest_late_reply = counts.slowest_late_reply.max(delay);
        });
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
        self.missed_in_a_row = 0;
        self.last_request = LastRequest::default();
    }
}
