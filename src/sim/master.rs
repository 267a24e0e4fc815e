//! A master that polls the simulated slaves, so that a line has traffic to overhear. No I/O, and time is an argument.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::slave::Slave;
use super::table::Table;
use crate::protocol::Frame;
use crate::protocol::function::code::*;

/// How long it waits for a reply to begin: a bus's default `timeout`, so that a listener needs no setting.
pub const TIMEOUT: Duration = Duration::from_millis(500);
/// From the end of one exchange to the next request, on top of t3.5.
pub const THINKING_TIME: Duration = Duration::from_millis(10);
const MOST_VALUES: usize = 4;

/// Sweeps through its requests, one at a time. It never retries, and never writes.
pub struct PollingMaster {
    requests: Vec<Frame>,
    next: usize,
    interval: Duration,
    sweep_began: Instant,
    due: Instant,
}

impl PollingMaster {
    pub fn new(requests: Vec<Frame>, interval: Duration, now: Instant) -> Self {
        Self { requests, next: 0, interval, sweep_began: now, due: now }
    }

    pub fn next_due(&self) -> Option<Instant> {
        (!self.requests.is_empty()).then_some(self.due)
    }

    /// The request that is due. [`PollingMaster::wait_until`] must follow.
    pub fn poll_request(&mut self, now: Instant) -> Option<Frame> {
        let request = self.requests.get(self.next).filter(|_| self.due <= now)?.clone();
        if self.next == 0 {
            self.sweep_began = now;
        }
        self.next = (self.next + 1) % self.requests.len();
        Some(request)
    }

    /// The last request's exchange is over at `end`.
    pub fn wait_until(&mut self, end: Instant) {
        self.due = if self.next == 0 { end.max(self.sweep_began + self.interval) } else { end };
    }
}

/// A read of the first few values of the first table that this slave has. Input registers come first, since they move.
pub fn request_for(address: u8, slave: &Slave) -> Frame {
    let tables = [
        (READ_INPUT_REGISTERS, &slave.input_registers),
        (READ_HOLDING_REGISTERS, &slave.holding_registers),
        (READ_COILS, &slave.coils),
        (READ_DISCRETE_INPUTS, &slave.discrete_inputs),
    ];
    let read = tables.into_iter().find_map(|(code, table)| Some((code, first_values(table)?)));
    let (code, (start, quantity)) = read.unwrap_or((READ_HOLDING_REGISTERS, (0, 1)));
    let pdu = Bytes::from([&[code][..], &start.to_be_bytes(), &quantity.to_be_bytes()].concat());
    Frame { transaction: 0, address, pdu }
}

/// The start and the quantity.
fn first_values(table: &Table) -> Option<(u16, u16)> {
    let (start, _) = table.iter().next()?;
    let quantity = (start..=u16::MAX).take(MOST_VALUES).take_while(|at| table.get(*at).is_some()).count();
    Some((start, quantity as u16))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Framing, LineSettings};
    use crate::sim::wire::Wire;
    use crate::sim::{Faults, Options, Plant};

    #[test]
    fn it_asks_only_for_values_that_a_slave_has() {
        let slave = Slave { coils: [(7, 1), (8, 0), (10, 1)].into_iter().collect(), ..Slave::default() };
        assert_eq!(request_for(1, &slave).pdu, [1, 0, 7, 0, 2][..]);
        assert_eq!(request_for(1, &Slave::filled(1, "a", 9)).pdu, [4, 0, 0, 0, 4][..]);
    }

    #[test]
    fn both_sides_are_overheard_and_a_sweep_waits_for_a_dead_slave_and_then_for_its_interval() {
        let (line, interval) = (LineSettings::DEFAULT, Duration::from_secs(2));
        let dead = Slave { faults: Faults { dead: true, ..Faults::default() }, ..Slave::filled(1, "a", 1) };
        let plant = Plant::new([(1, dead), (2, Slave::filled(2, "b", 1))]);
        let mut wire = Wire::new(plant, Options { master: Some(interval), ..Options::new(Framing::Rtu, line) }, true);
        let (began, mut heard) = (wire.next_due().unwrap(), Vec::new());
        while heard.len() < 4 {
            let now = wire.next_due().unwrap();
            heard.extend(Some(wire.transmit(now)).filter(|bytes| !bytes.is_empty()).map(|bytes| (now - began, bytes)));
        }
        let read = |address| Framing::Rtu.encode(0, address, &[4, 0, 0, 0, 1]);
        let second = 2 * line.duration(8) + TIMEOUT + line.t35() + THINKING_TIME;
        let expected = [
            (line.duration(8), read(1)),
            (second, read(2)),
            (second + line.t35() + line.duration(7), Framing::Rtu.encode(0, 2, &[4, 2, 0x01, 0x90])),
            (interval + line.duration(8), read(1)),
        ];
        assert_eq!(heard, expected);
    }
}
