//! When a serial line was last in use, and when it will have been silent for long enough.

use std::time::{Duration, Instant};

use crate::engine::settings::{BusSettings, CharTimeout, SlaveSettings};
use crate::protocol::{Address, Framing, LineSettings};

/// In bytes. It only keeps the arithmetic in range on a line that babbles for days.
const LONGEST_BURST: usize = 1 << 28;

#[derive(Debug)]
pub(super) struct Silence {
    /// This and `char_timeout` are those of the slave that was asked last.
    line: LineSettings,
    char_timeout: Duration,
    /// `char_timeout` is the default, which allows for the bytes that the unfinished frame lacks.
    allows_for_awaited: bool,
    bytes_awaited: usize,
    last_heard: Instant,
    /// When our last request had left the wire.
    sent_until: Instant,
    turnaround_until: Instant,
    /// Since when the decoder has not been empty, and the bytes that have come since.
    burst_began: Instant,
    burst_bytes: usize,
}

impl Silence {
    pub fn new(now: Instant, framing: Framing, slave: &SlaveSettings) -> Self {
        Self {
            line: slave.line,
            char_timeout: slave.char_timeout.on(framing, slave.line),
            allows_for_awaited: slave.char_timeout == CharTimeout::Default,
            bytes_awaited: 0,
            last_heard: now,
            sent_until: now,
            turnaround_until: now,
            burst_began: now,
            burst_bytes: 0,
        }
    }

    pub fn line(&self) -> LineSettings {
        self.line
    }

    pub fn last_heard(&self) -> Instant {
        self.last_heard
    }

    pub fn use_settings_of(&mut self, framing: Framing, slave: &SlaveSettings) {
        self.line = slave.line;
        self.char_timeout = slave.char_timeout.on(framing, slave.line);
        self.allows_for_awaited = slave.char_timeout == CharTimeout::Default;
    }

    /// Nothing is known of the time before the port was opened.
    pub fn note_opened(&mut self, now: Instant) {
        self.last_heard = now;
    }

    pub fn note_bytes(&mut self, now: Instant, count: usize, starts_burst: bool) {
        self.last_heard = now;
        if starts_burst {
            self.burst_began = now;
            self.burst_bytes = 0;
        }
        self.burst_bytes = (self.burst_bytes + count).min(LONGEST_BURST);
    }

    /// A UART may hand over none of these until the last has come.
    pub fn note_bytes_awaited(&mut self, count: usize) {
        self.bytes_awaited = if self.allows_for_awaited { count } else { 0 };
    }

    pub fn note_sending_until(&mut self, end: Instant) {
        self.sent_until = end;
    }

    /// A reply shows that its request had left by then. Returns the time from the request's end to the reply's.
    pub fn note_reply(&mut self, heard: Instant) -> Duration {
        self.sent_until = self.sent_until.min(heard);
        heard - self.sent_until
    }

    pub fn note_turnaround_until(&mut self, end: Instant) {
        self.turnaround_until = end;
    }

    pub fn is_in_turnaround(&self, now: Instant) -> bool {
        now < self.turnaround_until
    }

    /// When our last request has left the wire, and the turnaround after it is over.
    pub fn own_use_until(&self) -> Instant {
        self.sent_until.max(self.turnaround_until)
    }

    pub fn quiet_since(&self) -> Instant {
        self.last_heard.max(self.sent_until)
    }

    /// When t3.5 and the turnaround after a broadcast have both passed.
    pub fn ready_at(&self) -> Instant {
        (self.quiet_since() + self.line.t35()).max(self.turnaround_until)
    }

    /// When an unfinished frame counts as ended, unless more bytes come.
    pub fn frame_deadline(&self) -> Instant {
        self.last_heard + self.char_timeout + self.line.duration(self.bytes_awaited)
    }

    /// The same for bytes that nobody waits for. If they come more slowly than the line's pace, they are stray
    /// ones however an adapter batches them, and are not waited for as long.
    pub fn stray_frame_deadline(&self) -> Instant {
        let paced_end = (self.burst_began + self.line.duration(self.burst_bytes)).min(self.last_heard);
        self.frame_deadline().min(paced_end + self.line.delivery_gap())
    }
}

/// t3.5 and the slave's `pause`. Before a broadcast, the longest that any slave needs.
pub(super) fn needed_before(settings: &BusSettings, address: Address) -> Duration {
    let needs = |slave: &SlaveSettings| slave.line.t35() + slave.pause;
    let own = needs(settings.slave(address));
    if address == Address::BROADCAST { settings.slaves.values().map(needs).fold(own, Duration::max) } else { own }
}
