//! Clients that sweep their slaves, each at a rate of its own, and now and then write.

use fastrand::Rng;

use super::plant::Plant;
use crate::plan::{MS, Nanos, one_in, pick};
use crate::support::pdu::{request, write};

/// A unit and a PDU.
pub type Question = (u8, Vec<u8>);

pub struct Client {
    pub connection: u64,
    pub listener: usize,
    pub wake: Nanos,
    /// How many requests it keeps open.
    pub depth: usize,
    sweep: Vec<Question>,
    next: usize,
    sweep_began: Nanos,
    period: Nanos,
    /// The longest that it takes to ask again within a sweep.
    think: Nanos,
    /// Of a hundred requests.
    writes: u8,
}

impl Client {
    pub fn new(random: &mut Rng, plant: &Plant, now: Nanos, connection: u64) -> Self {
        let listener = random.usize(..plant.listeners.len());
        let mut sweep = Vec::new();
        for _ in 0..pick(random, &[1, 1, 2]) {
            let slave = &plant.slaves[random.usize(..plant.slaves.len())];
            let step = pick(random, &[1, 1, 1, 2, 5]);
            let reads = slave.map.iter().skip(random.usize(..step.min(slave.map.len()))).step_by(step);
            sweep.extend(reads.map(|read| (slave.address, read.pdu())));
        }
        if one_in(random, 5) {
            random.shuffle(&mut sweep);
        }
        Self {
            connection,
            listener,
            wake: now + random.u64(..100 * MS),
            depth: pick(random, &[1, 1, 1, 4]),
            sweep,
            next: 0,
            sweep_began: now,
            period: pick(random, &[150, 500, 1200, 1200, 4000]) * MS,
            think: pick(random, &[1, 3, 3, 30]) * MS,
            writes: pick(random, &[0, 0, 0, 3, 20]),
        }
    }

    pub fn ask(&mut self, now: Nanos, random: &mut Rng, plant: &Plant) -> Question {
        let (unit, read) = self.sweep[self.next].clone();
        self.wake = now + 1 + random.u64(..self.think);
        // A write that comes before any reply needs the echo probe.
        if (plant.learns_echo && now < 100 * MS) || random.u8(..100) < self.writes {
            let unit = if plant.is_serial() && one_in(random, 8) { 0 } else { unit };
            let (address, [high, low]) = (u16::from_be_bytes([read[1], read[2]]), random.u16(..).to_be_bytes());
            let pdu = match random.u8(..4) {
                0 => request(5, address, 0xFF00),
                1 => [request(15, address, 1), vec![1, 1]].concat(),
                2 => [request(16, address, 1), vec![2, high, low]].concat(),
                _ => write(address, random.u16(..)),
            };
            return (unit, pdu);
        }
        if self.next == 0 {
            self.sweep_began = now;
        }
        self.next = (self.next + 1) % self.sweep.len();
        self.rest(now, random);
        (unit, read)
    }

    /// After a request or a reply.
    pub fn rest(&mut self, now: Nanos, random: &mut Rng) {
        let next_sweep = if self.next == 0 { self.sweep_began + self.period } else { 0 };
        self.wake = next_sweep.max(now) + 1 + random.u64(..self.think);
    }
}
