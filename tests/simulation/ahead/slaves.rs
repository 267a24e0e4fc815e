//! What the slaves and the line make of a request, within the limits of docs/guarantees.md.
//!
//! Every register and bit changes from one run to the next, so values show the one moment at which they were read.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::oracle::{Fate, Run};
use super::plant::Plant;
use crate::line::{Line, Role, Speech};
use crate::pdus;
use crate::plan::{MS, Nanos, characters, one_in, pick};
use crate::support::pdu::exception;

pub struct Slaves {
    pub line: Line,
    /// Until when a slave is switched off.
    pub outages: BTreeMap<u8, Nanos>,
    random: Rng,
}

/// What is at this address at this moment.
pub fn value(moment: u64, address: u32) -> u16 {
    Rng::with_seed(moment ^ u64::from(address)).u16(..)
}

impl Slaves {
    pub fn new(random: Rng, plant: &Plant) -> Self {
        Self { line: Line::new(plant.batch, 1), outages: BTreeMap::new(), random }
    }

    /// Puts the gateway's request on the line, and records in `run` what becomes of it.
    pub fn hear(&mut self, plant: &Plant, run: &mut Run, raw: &[u8]) {
        let pace = if plant.is_serial() { characters(plant.baud, 1) } else { 0 };
        let request = Speech::new(Role::Echo(run.number), raw.to_vec(), run.at, pace);
        let ended = request.end();
        if plant.is_serial() && !self.line.seize(run.at, ended) {
            run.fate = Fate::Collided;
            return;
        }
        if plant.echoes {
            self.line.put(request);
        }
        let is_busy = plant.is_serial() && self.line.has_frame_of(run.address);
        let is_on = self.outages.get(&run.address).is_none_or(|until| *until <= run.at);
        let Some(slave) = plant.slave(run.address).filter(|slave| is_on && !is_busy && !slave.is_absent) else {
            return;
        };
        let random = &mut self.random;
        run.fate = match run.read {
            Some(read) if !slave.serves(read) && slave.ignores => Fate::Ignored,
            Some(read) if !slave.serves(read) => Fate::Refused,
            _ if random.u8(..100) >= plant.fault_rate => Fate::Answered,
            _ if plant.is_serial() => {
                pick(random, &[Fate::Lost, Fate::Late, Fate::Failed, Fate::Damaged, Fate::Partial])
            }
            _ => pick(random, &[Fate::Lost, Fate::Late, Fate::Failed]),
        };
        run.moment = random.u64(..);
        let reply = match (run.fate, run.read) {
            (Fate::Ignored | Fate::Lost, _) => return,
            (Fate::Refused, _) => exception(&run.pdu, pick(random, &[2, 3])),
            (Fate::Failed, _) => exception(&run.pdu, 4),
            (_, Some(read)) => read.reply(|address| value(run.moment, address)),
            (_, None) => pdus::reply(random, &run.pdu),
        };
        let delay = match run.fate {
            Fate::Late if plant.is_serial() => random.u64(slave.timeout..2 * slave.timeout - 20 * MS),
            Fate::Late => random.u64(slave.timeout..5 * slave.timeout),
            _ if one_in(random, 12) => random.u64(5 * MS..slave.timeout - 25 * MS),
            _ => random.u64(5 * MS..30 * MS),
        };
        let mut bytes = plant.framing.encode(u16::from_be_bytes([raw[0], raw[1]]), run.address, &reply);
        match run.fate {
            Fate::Damaged => bytes = plant.framing.damaged(run.address, &reply),
            Fate::Partial => bytes.truncate(random.usize(1..bytes.len() - 2)),
            _ => run.reply = Some(reply),
        }
        self.line.put(Speech::new(Role::Reply((run.address, run.pdu[0]), run.number), bytes, ended + delay, pace));
    }
}
