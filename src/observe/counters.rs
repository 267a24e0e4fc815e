//! The totals behind the metrics.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::engine::{AttemptEnd, BusSettings, Event, Finished, Heard, Outcome, Source};
use crate::protocol::{Address, Framing, pdu};

/// The upper bounds of every histogram, in microseconds.
pub const BUCKETS: [u64; 13] = [
    1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
];
/// How long an address that is not configured and has never answered keeps its series.
const REMEMBERED: Duration = Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct Histogram {
    /// Not cumulative. The last is for what exceeds every bound.
    pub counts: [u64; BUCKETS.len() + 1],
    pub sum: Duration,
}

impl Histogram {
    fn observe(&mut self, value: Duration) {
        self.counts[BUCKETS.partition_point(|bound| Duration::from_micros(*bound) < value)] += 1;
        self.sum += value;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }
}

/// The requests of one listener to one bus, by function and outcome: 256 times 10 entries at most.
#[derive(Clone, Default)]
pub struct Requests(pub BTreeMap<(u8, Outcome), u64>);

impl Requests {
    pub fn count(&mut self, finished: &Finished) {
        let function = finished.request.pdu.first().copied().unwrap_or(0);
        *self.0.entry((function, finished.outcome)).or_default() += 1;
    }
}

#[derive(Clone, Default)]
pub struct SlaveCounters {
    pub attempts: u64,
    pub retries: u64,
    pub late_replies: u64,
    pub crc_errors: u64,
    pub timeouts: u64,
    pub exceptions: BTreeMap<u8, u64>,
    pub response: Histogram,
    last_asked: Option<Instant>,
}

#[derive(Clone, Default)]
pub struct BusCounters {
    pub duration: Histogram,
    pub queue_wait: Histogram,
    pub busy: Duration,
    pub noise_bytes: u64,
    pub broadcasts: u64,
    pub shared_reads: u64,
    pub cache_hits: u64,
    /// In the order of [`STRAY_KINDS`].
    pub stray_frames: [u64; 5],
    /// In the order of [`UART_KINDS`].
    pub uart_errors: [u64; 3],
    pub slaves: BTreeMap<Address, SlaveCounters>,
}

pub const STRAY_KINDS: [&str; 5] = ["echo", "mismatch", "foreign_request", "foreign_reply", "damaged"];
pub const UART_KINDS: [&str; 3] = ["parity", "framing", "overrun"];

impl BusCounters {
    pub fn record(&mut self, now: Instant, event: &Event, settings: &BusSettings) {
        match event {
            Event::Sent(sent) if sent.is_broadcast => self.broadcasts += 1,
            Event::Sent(sent) => {
                let slave = self.asked(now, sent.address, settings);
                slave.attempts += 1;
                slave.retries += u64::from(sent.is_retry);
            }
            Event::AttemptEnded(attempt) => self.asked(now, attempt.address, settings).attempt_ended(&attempt.end),
            Event::Heard { what, raw } => match *what {
                Heard::Reply { .. } => {}
                Heard::Late { address, .. } => self.asked(now, address, settings).late_replies += 1,
                Heard::Echo => self.stray_frames[0] += 1,
                Heard::Mismatch { .. } => self.stray_frames[1] += 1,
                Heard::ForeignRequest { .. } => self.stray_frames[2] += 1,
                Heard::ForeignReply { .. } => self.stray_frames[3] += 1,
                Heard::Damaged { .. } => self.stray_frames[4] += 1,
                Heard::Noise => self.noise_bytes += raw.len() as u64,
            },
            Event::Busy { duration, .. } => self.busy += *duration,
            Event::Finished(finished) => self.finished(now, finished, settings),
            Event::Health { .. } | Event::EchoLearned(_) => {}
        }
    }

    /// Gives every configured slave its series, and takes them from those that are to be forgotten.
    pub fn expire(&mut self, now: Instant, settings: &BusSettings) {
        self.slaves.retain(|address, slave| !slave.is_stale(now) || settings.slaves.contains_key(address));
        for address in settings.slaves.keys() {
            self.slaves.entry(*address).or_default();
        }
    }

    fn finished(&mut self, now: Instant, finished: &Finished, settings: &BusSettings) {
        self.duration.observe(finished.duration);
        if let Some(wait) = finished.queue_wait {
            self.queue_wait.observe(wait);
        }
        self.shared_reads += u64::from(finished.source == Source::Shared);
        self.cache_hits += u64::from(finished.source == Source::Cache);
        if finished.request.address != Address::BROADCAST || settings.framing == Framing::Mbap {
            self.asked(now, finished.request.address, settings);
        }
    }

    fn asked(&mut self, now: Instant, address: Address, settings: &BusSettings) -> &mut SlaveCounters {
        let slave = self.slaves.entry(address).or_default();
        // It starts afresh whether or not a scrape happened to see it gone.
        if slave.is_stale(now) && !settings.slaves.contains_key(&address) {
            *slave = SlaveCounters::default();
        }
        slave.last_asked = Some(now);
        slave
    }
}

impl SlaveCounters {
    fn attempt_ended(&mut self, end: &AttemptEnd) {
        match end {
            AttemptEnd::Answered { reply, response } => {
                self.response.observe(*response);
                if let Some(code) = pdu::exception_code(reply) {
                    *self.exceptions.entry(code).or_default() += 1;
                }
            }
            AttemptEnd::Damaged => self.crc_errors += 1,
            AttemptEnd::Timeout => self.timeouts += 1,
            AttemptEnd::Void => {}
        }
    }

    pub fn has_answered(&self) -> bool {
        self.response.counts.iter().any(|count| *count > 0)
    }

    fn is_stale(&self, now: Instant) -> bool {
        self.last_asked.is_none_or(|asked| now >= asked + REMEMBERED) && !self.has_answered()
    }
}
