//! What `merge_reads` gains for a client that asks for one value at a time, and costs one that cannot gain.

#[path = "../../tests/support/inverter.rs"]
mod inverter;

use std::thread::sleep;
use std::time::Duration;

use modgate::protocol::{Function, ReadRange};
use modgate::sim::Slave;

use crate::Result;
use crate::gateway::{Gateway, Program};
use crate::reader::{Reader, holding};
use crate::scenarios::{Measured, REGISTERS, median};

const BAUD: u32 = 9600;
const THINKING: Duration = Duration::from_millis(20);
/// So many sweeps come before any is timed.
const LESSONS: usize = 3;
/// Beyond `cache`, so that it has certainly expired.
const MARGIN: Duration = Duration::from_millis(50);

/// One gateway before one slave, with its client.
struct Sweeper {
    gateway: Gateway,
    reader: Reader,
    cache: Duration,
    requests: u64,
    cut_short: u64,
}

impl Sweeper {
    fn start(program: &Program, cache: Duration, keys: &str) -> Result<Self> {
        let gateway = program.start_with(BAUD, 1, 1, &format!("cache = '{}ms'\n{keys}\n", cache.as_millis()))?;
        gateway.buses[0].plant.with(1, |slave| {
            *slave = Slave::filled(1, "", 40_000);
            slave.faults.delay = THINKING;
        });
        Ok(Self { reader: Reader::connect(gateway.buses[0].address)?, gateway, cache, requests: 0, cut_short: 0 })
    }

    /// The seconds that these reads take in a row. It then rests until the cache is empty.
    fn sweep(&mut self, reads: &[ReadRange]) -> Result<f64> {
        let took = reads.iter().map(|read| self.reader.read(*read)).sum::<Result<Duration>>()?;
        sleep(self.cache + MARGIN);
        let record = self.gateway.buses[0].pty.line.take_record();
        self.requests += record.requests;
        self.cut_short += record.cut_short;
        Ok(took.saturating_sub(record.lateness).as_secs_f64())
    }

    fn measured(&self, value: f64) -> Measured {
        Measured { values: vec![value], requests: self.requests, cut_short: self.cut_short }
    }
}

/// The sweep's speed, over what the wire allows for its reads as they are asked.
pub fn inverter_sweep(program: &Program, gap: u16) -> Result<Measured> {
    let reads = inverter::READS.map(|(function, start, quantity, _)| ReadRange {
        function: Function(function),
        start,
        quantity,
    });
    let mut sweeper =
        Sweeper::start(program, Duration::from_secs(1), &format!("merge_reads = true\nmerge_gap = {gap}"))?;
    let limit: f64 =
        reads.iter().map(|read| sweeper.gateway.buses[0].limit(read.quantity) + THINKING.as_secs_f64()).sum();
    let took = once_learned(|| sweeper.sweep(&reads))?;
    Ok(sweeper.measured(limit / took))
}

/// Neighbours are asked further apart than `cache`, so a block would serve only one of them.
pub fn cannot_gain(program: &Program) -> Result<Measured> {
    against_no_merging(program, Duration::from_millis(100), |sweeper| {
        once_learned(|| neighbours().iter().map(|read| sweeper.sweep(&[*read])).sum())
    })
}

/// Neighbours are asked together at first, and then only the first of them.
pub fn no_longer_asked(program: &Program) -> Result<Measured> {
    against_no_merging(program, Duration::from_millis(500), |sweeper| {
        let reads = neighbours();
        for _ in 0..=LESSONS {
            sweeper.sweep(&reads)?;
        }
        once_learned(|| sweeper.sweep(&reads[..1]))
    })
}

fn neighbours() -> [ReadRange; 5] {
    std::array::from_fn(|index| holding(REGISTERS * index as u16, REGISTERS))
}

fn once_learned(mut sweep: impl FnMut() -> Result<f64>) -> Result<f64> {
    for _ in 0..LESSONS {
        sweep()?;
    }
    median(sweep)
}

/// The speed with `merge_reads`, in percent of that without.
fn against_no_merging(program: &Program, cache: Duration, time: fn(&mut Sweeper) -> Result<f64>) -> Result<Measured> {
    let plain = time(&mut Sweeper::start(program, cache, "")?)?;
    let mut sweeper = Sweeper::start(program, cache, "merge_reads = true")?;
    let merged = time(&mut sweeper)?;
    Ok(sweeper.measured(100.0 * plain / merged))
}
