//! The longest that a request with a `priority` waits to be sent, while its bus's link is up and no other master or
//! noise takes the line.

use std::time::Duration;

use super::settings::{BusSettings, Echo, SlaveSettings};
use crate::protocol::function::code::REPORT_SERVER_ID;
use crate::protocol::{Address, Framing, pdu};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorstWait {
    /// For the attempt or the broadcast that is on the wire, and the silence after it.
    pub attempt: Duration,
    /// For the reply that this attempt may leave missing.
    pub missing_reply: Duration,
    /// For an echo probe or a block that goes before the request itself, and fails. Zero if the bus sends neither.
    pub own_first_try: Duration,
    /// What each request adds that goes before it, with all its attempts.
    pub each_earlier: Duration,
}

impl WorstWait {
    pub fn on(settings: &BusSettings) -> Self {
        let slaves = || settings.slaves.values().chain([&settings.defaults]);
        let attempt = slaves().map(|slave| attempt_of(settings, slave)).max().unwrap_or_default();
        let attempt = attempt + slaves().map(|slave| silence(settings, slave)).max().unwrap_or_default();
        let missing_reply = slaves().map(|slave| slave.late_window).max().unwrap_or_default();
        let probes = settings.framing != Framing::Mbap && settings.echo == Echo::Auto;
        let tries_first = probes || slaves().any(|slave| slave.merge_reads);
        let own_first_try = if tries_first { attempt + missing_reply } else { Duration::ZERO };
        // A read whose reply was ambiguous is asked once more.
        let attempts = 2 + slaves().map(|slave| u32::from(slave.retries)).max().unwrap_or(0);
        Self { attempt, missing_reply, own_first_try, each_earlier: own_first_try + attempt * attempts + missing_reply }
    }

    /// With no request before it.
    pub fn total(&self) -> Duration {
        self.attempt + self.missing_reply + self.own_first_try
    }
}

/// The longest that one attempt to this address, or a broadcast, keeps the next from starting.
pub(super) fn longest_attempt(settings: &BusSettings, address: Address) -> Duration {
    let slave = settings.slave(address);
    attempt_of(settings, slave) + silence(settings, slave)
}

/// The longest request, and a reply that begins at the last moment. A slave in doubt has its reply held for as long
/// again.
fn attempt_of(settings: &BusSettings, slave: &SlaveSettings) -> Duration {
    let waits = if slave.late_window.is_zero() { 1 } else { 2 };
    if settings.framing == Framing::Mbap {
        return slave.timeout * (waits + 1);
    }
    let request = settings.send_delay + slave.line.duration(settings.framing.frame_size(pdu::LONGEST));
    let reply = slave.reply_time(settings.framing, &[REPORT_SERVER_ID]);
    let exchange = (slave.timeout + reply) * waits + reply + slave.char_timeout.on(settings.framing, slave.line);
    request + exchange.max(settings.turnaround)
}

fn silence(settings: &BusSettings, slave: &SlaveSettings) -> Duration {
    slave.pause + if settings.framing == Framing::Mbap { Duration::ZERO } else { slave.line.t35() }
}
