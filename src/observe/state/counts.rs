//! The things that are counted.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use crate::engine::{Finished, Outcome};

/// Attempts are put into classes by the silence that came before them: below each of these, and above the last.
pub const SILENCES: [Duration; 5] = {
    let ms = Duration::from_millis;
    [ms(10), ms(20), ms(50), ms(100), ms(200)]
};

/// The upper bounds of every histogram's buckets, in microseconds.
const BUCKETS: [u64; 13] = [
    1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

/// What happened on a bus, apart from what belongs to one slave.
#[derive(Clone, Copy, Default)]
pub struct LineCounts {
    pub busy: Duration,
    /// The part of `busy` that refreshes took.
    pub refreshing: Duration,
    pub broadcasts: u64,
    pub shared_reads: u64,
    pub cache_hits: u64,
    /// Requests that got 0A from the bus.
    pub no_path: u64,
    pub noise_bytes: u64,
    pub echoes: u64,
    pub ambiguous_replies: u64,
    pub mismatches: u64,
    pub foreign_requests: u64,
    pub foreign_replies: u64,
    pub damaged_frames: u64,
    /// Attempts that ended because the link broke.
    pub cut_off: u64,
}

impl AddAssign for LineCounts {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            busy: self.busy + other.busy,
            refreshing: self.refreshing + other.refreshing,
            broadcasts: self.broadcasts + other.broadcasts,
            shared_reads: self.shared_reads + other.shared_reads,
            cache_hits: self.cache_hits + other.cache_hits,
            no_path: self.no_path + other.no_path,
            noise_bytes: self.noise_bytes + other.noise_bytes,
            echoes: self.echoes + other.echoes,
            ambiguous_replies: self.ambiguous_replies + other.ambiguous_replies,
            mismatches: self.mismatches + other.mismatches,
            foreign_requests: self.foreign_requests + other.foreign_requests,
            foreign_replies: self.foreign_replies + other.foreign_replies,
            damaged_frames: self.damaged_frames + other.damaged_frames,
            cut_off: self.cut_off + other.cut_off,
        };
    }
}

/// The attempts to one slave, and its replies.
#[derive(Clone, Copy, Default)]
pub struct SlaveCounts {
    /// Attempts that were sent, retries included.
    pub sent: u64,
    pub retries: u64,
    /// Attempts that ended with its reply or its exception.
    pub answered: u64,
    /// With those of `unreachable`.
    pub exceptions: u64,
    /// Attempts that a further gateway answered with 0A or 0B.
    pub unreachable: u64,
    /// Attempts that ended early with a reply that could not be used. They are in no other count of attempts.
    pub unusable: u64,
    /// How often it answered again after attempts that had no reply.
    pub lapses: u64,
    /// Failed attempts that a quirk or another framing would have let succeed.
    pub near_misses: u64,
    pub damaged: u64,
    /// Timeouts among the attempts that ended, for each class of [`SILENCES`].
    pub timeouts_by_silence: [Ratio; SILENCES.len() + 1],
    /// Replies after the timeout, which the engine matched to their request.
    pub late: u64,
    /// Replies after a timeout that the engine could not match. In the metrics they are foreign replies.
    pub unmatched_late: u64,
    /// Those of `late` that do not show the slave to be slow: a block's, or a further gateway's exception.
    pub excused_late: u64,
    /// Those of `answered` that were the reply to an earlier attempt.
    pub late_answers: u64,
    pub mismatches: u64,
    /// Modbus TCP replies whose header disagreed with their PDU.
    pub wrong_lengths: u64,
    pub response_sum: Duration,
    pub slowest_response: Duration,
    /// The longest time from a request to the start of a late reply of either kind.
    pub slowest_late_reply: Duration,
}

impl SlaveCounts {
    /// Timeouts among all attempts that ended.
    pub fn timeouts(&self) -> Ratio {
        self.timeouts_by_silence.iter().copied().sum()
    }

    /// Damaged replies among all replies.
    pub fn damage(&self) -> Ratio {
        Ratio { hits: self.damaged, of: self.damaged + self.answered }
    }

    /// `None` if nothing was answered.
    pub fn mean_response(&self) -> Option<Duration> {
        self.response_sum.checked_div(u32::try_from(self.answered).ok()?)
    }

    /// Attempts that it did not answer, whether or not a further gateway said so.
    pub fn missed(&self) -> u64 {
        self.timeouts().hits + self.unreachable
    }

    /// The replies that show `timeout` to be too short. A late answer and the late reply behind it count once.
    pub fn slow_replies(&self) -> u64 {
        (self.all_late() - self.excused_late).max(self.late_answers)
    }

    /// Late replies, matched or not.
    pub fn all_late(&self) -> u64 {
        self.late + self.unmatched_late
    }
}

impl AddAssign for SlaveCounts {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            sent: self.sent + other.sent,
            retries: self.retries + other.retries,
            answered: self.answered + other.answered,
            exceptions: self.exceptions + other.exceptions,
            damaged: self.damaged + other.damaged,
            unreachable: self.unreachable + other.unreachable,
            unusable: self.unusable + other.unusable,
            lapses: self.lapses + other.lapses,
            near_misses: self.near_misses + other.near_misses,
            excused_late: self.excused_late + other.excused_late,
            late_answers: self.late_answers + other.late_answers,
            timeouts_by_silence: std::array::from_fn(|class| {
                self.timeouts_by_silence[class] + other.timeouts_by_silence[class]
            }),
            late: self.late + other.late,
            unmatched_late: self.unmatched_late + other.unmatched_late,
            mismatches: self.mismatches + other.mismatches,
            wrong_lengths: self.wrong_lengths + other.wrong_lengths,
            response_sum: self.response_sum + other.response_sum,
            slowest_response: self.slowest_response.max(other.slowest_response),
            slowest_late_reply: self.slowest_late_reply.max(other.slowest_late_reply),
        };
    }
}

/// The requests of one host.
#[derive(Clone, Copy, Default)]
pub struct ClientCounts {
    pub requests: u64,
    /// Requests that the gateway answered with an exception of its own, or that were given up.
    pub failed: u64,
    pub broadcasts: u64,
    /// Broadcasts that were the third or a later copy in a row.
    pub repeated_broadcasts: u64,
    pub bus_time: Duration,
}

impl AddAssign for ClientCounts {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            requests: self.requests + other.requests,
            failed: self.failed + other.failed,
            broadcasts: self.broadcasts + other.broadcasts,
            repeated_broadcasts: self.repeated_broadcasts + other.repeated_broadcasts,
            bus_time: self.bus_time + other.bus_time,
        };
    }
}

/// A part of a whole, such as 3 timeouts (`hits`) in 20 attempts (`of`).
#[derive(Clone, Copy, Default)]
pub struct Ratio {
    pub hits: u64,
    pub of: u64,
}

impl Ratio {
    pub fn count(&mut self, is_hit: bool) {
        self.hits += u64::from(is_hit);
        self.of += 1;
    }

    /// From 0 to 1, and 0 if nothing was counted.
    pub fn share(self) -> f64 {
        self.hits as f64 / self.of.max(1) as f64
    }
}

impl std::ops::Add for Ratio {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { hits: self.hits + other.hits, of: self.of + other.of }
    }
}

impl std::iter::Sum for Ratio {
    fn sum<I: Iterator<Item = Self>>(ratios: I) -> Self {
        ratios.fold(Self::default(), |total, ratio| total + ratio)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Histogram {
    /// Not cumulative. The last is for what exceeds every bound.
    counts: [u64; BUCKETS.len() + 1],
    sum: Duration,
}

impl Histogram {
    pub fn observe(&mut self, value: Duration) {
        self.counts[BUCKETS.partition_point(|bound| Duration::from_micros(*bound) < value)] += 1;
        self.sum += value;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn sum(&self) -> Duration {
        self.sum
    }

    /// Each upper bound, with the number of values that are above the previous bound and not above this one.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        BUCKETS.into_iter().map(Duration::from_micros).zip(self.counts)
    }
}

/// The requests of one listener to one bus, by function and outcome: 256 times 11 entries at most.
#[derive(Clone, Default)]
pub struct RequestCounts(BTreeMap<RequestKind, u64>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestKind {
    /// The first byte of the request. It is no `Function`, since an invalid request may have any.
    pub function: u8,
    pub outcome: Outcome,
}

impl RequestCounts {
    pub fn count(&mut self, finished: &Finished) {
        let function = finished.request.pdu.first().copied().unwrap_or(0);
        *self.0.entry(RequestKind { function, outcome: finished.outcome }).or_default() += 1;
    }

    pub fn iter(&self) -> impl Iterator<Item = (RequestKind, u64)> {
        self.0.iter().map(|(kind, count)| (*kind, *count))
    }
}
