//! What a simulated network device does with a connection, whichever slave is asked. No I/O, and time is an argument.

use std::time::{Duration, Instant};

/// Converters send a text of their owner's choice.
const HEARTBEAT: &[u8] = b"heartbeat";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkFaults {
    /// Each Modbus TCP reply bears the transaction id of the newest request.
    pub newest_id: bool,
    pub close_after_reply: bool,
    /// It closes a connection that has had no request or reply for so long.
    pub close_idle: Option<Duration>,
    /// It ignores what comes sooner after connecting.
    pub connect_delay: Duration,
    /// It sends stray bytes at this interval.
    pub heartbeat: Option<Duration>,
    /// It works on so many of a connection's requests at once. The others wait.
    pub max_in_flight: Option<usize>,
}

impl NetworkFaults {
    pub const NONE: Self = Self {
        newest_id: false,
        close_after_reply: false,
        close_idle: None,
        connect_delay: Duration::ZERO,
        heartbeat: None,
        max_in_flight: None,
    };
}

/// The timers of one connection.
pub(super) struct Connection {
    faults: NetworkFaults,
    opened: Instant,
    last_used: Instant,
    last_heartbeat: Instant,
    has_replied: bool,
}

impl Connection {
    pub fn new(faults: NetworkFaults, now: Instant) -> Self {
        Self { faults, opened: now, last_used: now, last_heartbeat: now, has_replied: false }
    }

    /// Bytes have come. Returns whether the device takes them.
    pub fn admit(&mut self, now: Instant) -> bool {
        self.last_used = now;
        now >= self.opened + self.faults.connect_delay
    }

    pub fn note_reply(&mut self, now: Instant) {
        (self.last_used, self.has_replied) = (now, true);
    }

    /// Empty unless one is due.
    pub fn poll_heartbeat(&mut self, now: Instant) -> &'static [u8] {
        if self.heartbeat_at().is_none_or(|due| now < due) {
            return &[];
        }
        self.last_heartbeat = now;
        HEARTBEAT
    }

    /// When the device closes the connection, as things stand. It is not idle while it `owes_reply`.
    pub fn closes_at(&self, owes_reply: bool) -> Option<Instant> {
        if self.faults.close_after_reply && self.has_replied {
            return Some(self.last_used);
        }
        self.faults.close_idle.filter(|_| !owes_reply).map(|idle| self.last_used + idle)
    }

    pub fn heartbeat_at(&self) -> Option<Instant> {
        self.faults.heartbeat.map(|interval| self.last_heartbeat + interval)
    }
}

/// When the requests that a device works on will be done.
#[derive(Default)]
pub(super) struct Workload(Vec<Instant>);

impl Workload {
    /// When a request that arrives `now` and `takes` so long is done, if `limit` of them run at once.
    pub fn finish(&mut self, now: Instant, takes: Duration, limit: Option<usize>) -> Instant {
        let Some(limit) = limit else { return now + takes };
        self.0.sort_unstable_by(|one, other| other.cmp(one));
        let free = if self.0.len() < limit { None } else { self.0.pop() };
        let done = free.map_or(now, |free| free.max(now)) + takes;
        self.0.push(done);
        done
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn requests_beyond_the_limit_wait_for_the_first_to_end() {
        for (limit, ends) in [(None, [30, 10, 10, 10]), (Some(2), [30, 10, 20, 30]), (Some(1), [30, 40, 50, 60])] {
            let (mut workload, now) = (Workload::default(), Instant::now());
            assert_eq!([30, 10, 10, 10].map(|takes| (workload.finish(now, takes * MS, limit) - now).as_millis()), ends);
        }
    }

    #[test]
    fn a_request_or_an_open_reply_keeps_a_connection_from_idling_and_a_heartbeat_does_not() {
        let faults = NetworkFaults { close_idle: Some(10 * MS), heartbeat: Some(4 * MS), ..NetworkFaults::NONE };
        let now = Instant::now();
        let mut connection = Connection::new(faults, now);
        assert!(connection.admit(now + MS));
        assert_eq!([3, 4, 5].map(|at| connection.poll_heartbeat(now + at * MS)), [&[], HEARTBEAT, &[]]);
        assert_eq!([true, false].map(|owes_reply| connection.closes_at(owes_reply)), [None, Some(now + 11 * MS)]);
    }
}
