//! A seeded simulation of a `listen_only` bus: the real gateway beside another master, its slaves and their faults.
//!
//! Nothing that the gateway does can change the line, so [`traffic`] makes all of it beforehand, and [`oracle`] judges
//! by that record. `SIMULATION_SEED` is the first seed, and `LISTENING_PLANTS` says how many are run.

mod oracle;
mod traffic;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use modgate::protocol::Frame;

use self::oracle::{Breach, Oracle, Promise};
use self::traffic::{Faults, Plant, Traffic, VOLATILE, ms};
use crate::driver::{Driver, Output};
use crate::support::pdu::{request, write};
use crate::variable;

/// A fault that the oracle is not told of, to show that it notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sabotage {
    NotListening,
    LongerCache,
    NoCache,
    NoLateWindow,
    NoVolatile,
    /// The gateway hears neither writes nor their acknowledgements.
    HiddenWrites,
    LongerTimeout,
}

enum Step {
    Hear(Vec<u8>),
    Ask(u8, Vec<u8>),
    Pause(bool),
    BreakLink,
    /// To the same file but for a slave's name.
    Reload,
}

fn configuration(plant: &Plant, sabotage: Option<Sabotage>, reloads: u32) -> String {
    let is = |kind| sabotage == Some(kind);
    let cache = match sabotage {
        Some(Sabotage::NoCache) => "off".into(),
        _ => format!("{:?}", plant.cache * if is(Sabotage::LongerCache) { 2 } else { 1 }),
    };
    let lines = [
        "[listener.plant]\nbind = '127.0.0.1:502'\n[bus.a]".into(),
        if plant.is_remote { "connect = '192.0.2.1:4001'" } else { "device = '/dev/a'" }.into(),
        plant.framing.setting().into(),
        format!("baud = {}\nformat = '8E1'\ncache = '{cache}'", plant.baud),
        format!("listen_only = {}", !is(Sabotage::NotListening)),
        format!("timeout = '{:?}'", plant.timeout * if is(Sabotage::LongerTimeout) { 10 } else { 1 }),
        format!("late_window = '{:?}'", if is(Sabotage::NoLateWindow) { ms(0) } else { plant.late_window }),
        if is(Sabotage::NoVolatile) { String::new() } else { format!("volatile = '{VOLATILE}'") },
        format!("slave.1.name = 'after {reloads} reloads'"),
    ];
    lines.join("\n")
}

/// Mostly a part of what the master reads.
fn client_request(rng: &mut Rng, plant: &Plant) -> (u8, Vec<u8>) {
    let poll = plant.polls[rng.usize(..plant.polls.len())];
    let skipped = rng.u16(..poll.count);
    let count = rng.u16(1..=poll.count - skipped);
    match rng.u8(..20) {
        0 => (rng.u8(0..=3), write(1, 1)),
        1 => (poll.address, request(poll.function, poll.start + skipped, poll.count)),
        2..8 => (poll.address, request(poll.function, poll.start, poll.count)),
        _ => (poll.address, request(poll.function, poll.start + skipped, count)),
    }
}

fn steps(rng: &mut Rng, plant: &Plant, traffic: &Traffic, sabotage: Option<Sabotage>) -> Vec<(Duration, Step)> {
    let heard = traffic.reads.iter().filter(|read| !(read.is_of_write && sabotage == Some(Sabotage::HiddenWrites)));
    let mut steps: Vec<_> = heard.map(|read| (read.at, Step::Hear(read.bytes.clone()))).collect();
    let time = |rng: &mut Rng| (traffic.end + plant.cache).mul_f64(rng.f64());
    for _ in 0..400 {
        let (unit, pdu) = client_request(rng, plant);
        steps.push((time(rng), Step::Ask(unit, pdu)));
    }
    for _ in 0..if plant.faults == Faults::Any { 2 } else { 0 } {
        let start = time(rng);
        steps.extend([(start, Step::Pause(true)), (start + ms(rng.u64(100..2000)), Step::Pause(false))]);
        steps.extend([(time(rng), Step::BreakLink), (time(rng), Step::Reload)]);
    }
    steps.sort_by_key(|(at, _)| *at);
    steps
}

/// Returns how often each thing happened.
fn simulate(seed: u64, sabotage: Option<Sabotage>) -> Result<BTreeMap<&'static str, u64>, Breach> {
    let mut rng = Rng::with_seed(seed);
    let plant = Plant::new(&mut rng);
    let traffic = Traffic::new(&mut rng, &plant);
    let origin = Instant::now();
    let mut driver = Driver::new(origin, &configuration(&plant, sabotage, 0));
    let mut oracle = Oracle::new(&plant, &traffic);
    driver.connect(0, "plant");
    let is_traced = variable("SIMULATION_TRACE") == Some(1);
    let (mut reloads, mut held) = (0, Vec::new());
    let last = (traffic.end + plant.cache + ms(5000), Step::Pause(false));
    for (at, step) in steps(&mut rng, &plant, &traffic, sabotage).into_iter().chain([last]) {
        while let Some(wake) = driver.next_wake().filter(|wake| *wake < origin + at) {
            driver.round(wake);
        }
        if let (Step::Hear(bytes), true) = (&step, is_traced) {
            println!("{at:?} {bytes:02x?}");
        }
        match step {
            // The kernel joins what has not been read.
            Step::Hear(bytes) => match driver.link(0).input.back_mut() {
                Some(unread) => unread.extend(bytes),
                None => driver.link(0).input.push_back(bytes),
            },
            // A connection that is left unread through a long pause has no room for more.
            Step::Ask(unit, pdu) if held.len() < 8 => held.push(oracle.ask(unit, pdu)),
            Step::Pause(is_paused) => driver.is_paused = is_paused,
            Step::BreakLink => driver.link(0).is_broken = true,
            Step::Reload if !driver.is_paused => {
                driver.round(origin + at);
                reloads += 1;
                driver.reconfigure(origin + at, &configuration(&plant, sabotage, reloads));
            }
            Step::Ask(..) | Step::Reload => {}
        }
        if !driver.is_paused {
            held.drain(..).for_each(|frame: Frame| driver.request(0, &frame));
        }
        driver.round(origin + at);
        while let Some(output) = driver.outputs.pop_front() {
            match output {
                Output::Event(event) if is_traced => println!("{at:?} {event:02x?}"),
                Output::Transmit { frame, .. } => return Err(Promise::Silent.broken(format!("sent {frame:?}"))),
                Output::Reply { frame, .. } => oracle.check_answer(at, &frame)?,
                Output::Event(_) | Output::Link(_) => {}
            }
        }
    }
    let now = driver.now();
    oracle.finish(&driver.metrics(now), &driver.status(now).findings)
}

#[test]
fn a_listening_bus_keeps_its_promises() {
    let (first, plants) = (variable("SIMULATION_SEED").unwrap_or(0), variable("LISTENING_PLANTS").unwrap_or(90));
    let mut total = BTreeMap::new();
    for seed in first..first + plants {
        let tally = simulate(seed, None).unwrap_or_else(|breach| {
            panic!(
                "seed {seed}: {breach:?}\n{:?}\nReplay it with\n    SIMULATION_SEED={seed} LISTENING_PLANTS=1 \
                 SIMULATION_TRACE=1 cargo test --test simulation a_listening_bus",
                Plant::new(&mut Rng::with_seed(seed))
            )
        });
        tally.into_iter().for_each(|(what, count)| *total.entry(what).or_insert(0) += count);
    }
    println!("{total:?}");
    for what in oracle::TALLIED.into_iter().chain(traffic::FAULTS).filter(|_| plants >= 90) {
        assert!(total.get(what) >= Some(&20), "too few of {what}: {total:?}");
    }
}

#[test]
fn each_broken_promise_of_a_listening_bus_is_caught() {
    for (sabotage, promise) in [
        (Sabotage::NotListening, Promise::Silent),
        (Sabotage::LongerCache, Promise::Fresh),
        (Sabotage::HiddenWrites, Promise::AfterWrite),
        (Sabotage::NoLateWindow, Promise::RightValue),
        (Sabotage::NoVolatile, Promise::Volatile),
        (Sabotage::NoCache, Promise::Complete),
        (Sabotage::LongerTimeout, Promise::Counts),
    ] {
        let is_caught = |seed: &u64| simulate(*seed, Some(sabotage)).is_err_and(|breach| breach.promise == promise);
        assert!((0..200).any(|seed| is_caught(&seed)), "{sabotage:?} went unnoticed");
    }
}
