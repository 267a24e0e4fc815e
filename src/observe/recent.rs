//! What happened on a bus and to its slaves in the last two minutes: the figures of the status, and the evidence
//! for findings.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use super::window::Window;
use crate::engine::{AttemptEnd, AttemptEnded, BusSettings, Event, Heard, Outcome};
use crate::protocol::{Address, Framing, pdu};

/// Attempts are counted apart by the silence that came before them: below each of these, and above the last.
pub const SILENCES: [Duration; 5] = {
    let ms = Duration::from_millis;
    [ms(10), ms(20), ms(50), ms(100), ms(200)]
};

#[derive(Clone, Default)]
pub struct Recent {
    pub line: Option<Window<LineTally>>,
    pub slaves: BTreeMap<Address, Box<RecentSlave>>,
    /// The attempts since any slave was last heard, and how many of them brought back garbage.
    pub unanswered: Ratio,
}

#[derive(Clone)]
pub struct RecentSlave {
    pub window: Window<SlaveTally>,
    /// Attempts since it was last heard.
    pub missed_in_a_row: u32,
    /// When the first and the last attempt of its latest request had left, and the last one that had no reply.
    first_sent: Instant,
    last_sent: Instant,
    last_missed: Option<Instant>,
    /// From `first_sent` to the first reply of any kind.
    first_reply: Option<Duration>,
}

/// So many of so many.
#[derive(Clone, Copy, Default)]
pub struct Ratio {
    pub hits: u32,
    pub of: u32,
}

#[derive(Clone, Copy, Default)]
pub struct LineTally {
    pub busy: Duration,
    pub noise_bytes: u64,
    pub echoes: u64,
    pub foreign_requests: u64,
    /// Requests that got 0A from the bus.
    pub no_path: u64,
}

#[derive(Clone, Copy, Default)]
pub struct SlaveTally {
    pub answered: u32,
    pub exceptions: u32,
    pub damaged: u32,
    pub late: u32,
    pub mismatched: u32,
    /// Timeouts among attempts, by the classes of [`SILENCES`].
    pub missed: [Ratio; SILENCES.len() + 1],
    pub response_sum: Duration,
    pub slowest_response: Duration,
    pub latest_reply: Duration,
}

impl Recent {
    pub fn record(&mut self, now: Instant, event: &Event, settings: &BusSettings) {
        let wire_time = |raw: &[u8]| match settings.framing {
            Framing::Mbap => Duration::ZERO,
            _ => settings.defaults.line.duration(raw.len()),
        };
        match event {
            Event::Sent(sent) if !sent.is_broadcast => {
                let slave = self.slave(now, sent.address);
                slave.last_sent = now + wire_time(&sent.raw);
                if !sent.is_retry {
                    (slave.first_sent, slave.first_reply) = (slave.last_sent, None);
                }
            }
            Event::AttemptEnded(attempt) => self.attempt_ended(now, attempt),
            Event::Heard { what, raw } => self.heard(now, *what, raw.len(), wire_time(raw)),
            Event::Busy { duration, .. } => self.line_at(now).busy += *duration,
            Event::Finished(finished) if finished.outcome == Outcome::NoPath => self.line_at(now).no_path += 1,
            _ => {}
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.slaves.retain(|_, slave| !slave.window.is_empty(now));
        if self.slaves.is_empty() {
            self.unanswered = Ratio::default();
        }
    }

    pub fn line_total(&self, now: Instant) -> LineTally {
        self.line.as_ref().map(|window| window.total(now)).unwrap_or_default()
    }

    /// The share of the last 20 to 40 seconds for which the line was taken, and how long that time is.
    pub fn load(&self, now: Instant) -> (f64, Duration) {
        let (tally, span) = self.line.as_ref().map(|window| window.latest(now)).unwrap_or_default();
        (tally.busy.div_duration_f64(span.max(Duration::from_secs(1))).min(1.0), span)
    }

    fn attempt_ended(&mut self, now: Instant, attempt: &AttemptEnded) {
        if attempt.end == AttemptEnd::Void {
            return;
        }
        let slave = self.slave(now, attempt.address);
        let tally = slave.window.at(now);
        let timed_out = attempt.end == AttemptEnd::Timeout;
        tally.missed[SILENCES.partition_point(|bound| *bound <= attempt.silence)] += Ratio::one(timed_out);
        if let AttemptEnd::Answered { reply, response } = &attempt.end {
            tally.answered += 1;
            tally.exceptions += u32::from(pdu::exception_code(reply).is_some());
            tally.response_sum += *response;
            tally.slowest_response = tally.slowest_response.max(*response);
            self.was_heard(now, attempt.address);
        } else {
            tally.damaged += u32::from(!timed_out);
            slave.missed_in_a_row = slave.missed_in_a_row.saturating_add(1);
            slave.last_missed = timed_out.then_some(slave.last_sent).or(slave.last_missed);
            // One stray byte is what a driver leaves when it lets go of an unbiased line.
            self.unanswered += Ratio::one(!timed_out || attempt.noise > 1);
        }
    }

    fn heard(&mut self, now: Instant, what: Heard, bytes: usize, wire_time: Duration) {
        match what {
            Heard::Reply { address } => _ = self.slave(now, address).replied(now, wire_time),
            Heard::Late { address, after } => self.came_late(now, address, wire_time, after),
            // The engine stops expecting a reply after `late_window`, but a slower one is still worth naming.
            Heard::ForeignReply { address } => {
                let is_owed = self.slaves.get(&address).is_some_and(|slave| slave.last_missed == Some(slave.last_sent));
                if is_owed && self.line_total(now).foreign_requests == 0 {
                    self.came_late(now, address, wire_time, Duration::ZERO);
                }
            }
            Heard::Mismatch { address } => self.was_heard(now, address).mismatched += 1,
            Heard::ForeignRequest { .. } => self.line_at(now).foreign_requests += 1,
            Heard::Echo => self.line_at(now).echoes += 1,
            Heard::Noise => self.line_at(now).noise_bytes += bytes as u64,
            Heard::Damaged { .. } => {}
        }
    }

    /// `after` runs from the last attempt. But if a retry has two replies, the first of them was the slow one.
    fn came_late(&mut self, now: Instant, address: Address, wire_time: Duration, after: Duration) {
        let first_reply = self.slave(now, address).replied(now, wire_time);
        let tally = self.was_heard(now, address);
        tally.late += 1;
        tally.latest_reply = tally.latest_reply.max(after).max(first_reply);
    }

    /// An intact frame of a slave shows that the wiring and the line settings are right.
    fn was_heard(&mut self, now: Instant, address: Address) -> &mut SlaveTally {
        self.unanswered = Ratio::default();
        let slave = self.slave(now, address);
        slave.missed_in_a_row = 0;
        slave.window.at(now)
    }

    fn slave(&mut self, now: Instant, address: Address) -> &mut RecentSlave {
        let new = || RecentSlave {
            window: Window::new(now),
            missed_in_a_row: 0,
            first_sent: now,
            last_sent: now,
            last_missed: None,
            first_reply: None,
        };
        self.slaves.entry(address).or_insert_with(|| Box::new(new()))
    }

    fn line_at(&mut self, now: Instant) -> &mut LineTally {
        self.line.get_or_insert_with(|| Window::new(now)).at(now)
    }
}

impl RecentSlave {
    /// Notes a reply that has just ended, and gives the time to the start of the first.
    fn replied(&mut self, now: Instant, wire_time: Duration) -> Duration {
        *self.first_reply.get_or_insert(now.saturating_duration_since(self.first_sent + wire_time))
    }
}

impl SlaveTally {
    /// Timeouts among all attempts.
    pub fn timeouts(&self) -> Ratio {
        self.missed.iter().copied().sum()
    }

    /// Damaged replies among all replies.
    pub fn damage(&self) -> Ratio {
        Ratio { hits: self.damaged, of: self.damaged + self.answered }
    }
}

impl Ratio {
    fn one(hit: bool) -> Self {
        Self { hits: hit.into(), of: 1 }
    }

    pub fn share(self) -> f64 {
        f64::from(self.hits) / f64::from(self.of.max(1))
    }
}

impl AddAssign for Ratio {
    fn add_assign(&mut self, other: Self) {
        *self = Self { hits: self.hits.saturating_add(other.hits), of: self.of.saturating_add(other.of) };
    }
}

impl std::iter::Sum for Ratio {
    fn sum<I: Iterator<Item = Self>>(ratios: I) -> Self {
        let mut total = Self::default();
        ratios.for_each(|ratio| total += ratio);
        total
    }
}

impl AddAssign for LineTally {
    fn add_assign(&mut self, other: Self) {
        self.busy += other.busy;
        self.noise_bytes += other.noise_bytes;
        self.echoes += other.echoes;
        self.foreign_requests += other.foreign_requests;
        self.no_path += other.no_path;
    }
}

impl AddAssign for SlaveTally {
    fn add_assign(&mut self, other: Self) {
        self.answered += other.answered;
        self.exceptions += other.exceptions;
        self.damaged += other.damaged;
        self.late += other.late;
        self.mismatched += other.mismatched;
        self.missed.iter_mut().zip(other.missed).for_each(|(total, more)| *total += more);
        self.response_sum += other.response_sum;
        self.slowest_response = self.slowest_response.max(other.slowest_response);
        self.latest_reply = self.latest_reply.max(other.latest_reply);
    }
}
