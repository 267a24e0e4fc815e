//! The whole gateway in a seeded plant: several buses and listeners of every kind, reloads, restarts and pauses.
//!
//! It takes the same variables as the simulation of one bus. With `SIMULATION_SURVEY=1` it goes on after a seed that
//! fails, and lists the first breach of each kind in each seed.

mod clients;
mod devices;
pub mod frames;
mod links;
mod machine;
mod oracle;
mod plant;
mod process;
mod reloads;
mod setup;
mod world;

use std::collections::BTreeSet;
use std::panic;

use fastrand::Rng;

use self::devices::FAULTS;
use self::oracle::{Breach, Kind, Oracle};
use self::plant::Plant;
use self::reloads::EDITS;
use self::setup::Sabotage;
use self::world::World;
use crate::support::frame::Framing;
use crate::tally::Tally;
use crate::variable;

/// CI's share of transactions, which is enough for each kind of event to happen.
const QUICK_SHARE: u64 = 20_000;
const EVENTS: [&str; 20] = [
    "answers: 01",
    "answers: 06",
    "answers: 0A",
    "answers: 0B",
    "broadcasts to several buses",
    "clients: 1, 0, 1 under one id",
    "clients: a 00 behind the frame",
    "clients: closed as idle",
    "clients: closes",
    "clients: half-closes",
    "clients: repeats",
    "clients: resets",
    "clients: split requests",
    "closes after a reply",
    "echo probes",
    "links lost",
    "pauses",
    "plants: calm",
    "plants: troubled",
    "stops",
];

struct Outcome {
    tally: Tally,
    breaches: Vec<Breach>,
}

fn simulate(seed: u64, sabotage: Sabotage) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let plant = Plant::new(&mut random);
    let is_traced = variable("SIMULATION_TRACE") == Some(1);
    let Oracle { tally, breaches, .. } = World::new(random, &plant, sabotage, is_traced).run();
    Outcome { tally, breaches }
}

#[test]
fn the_whole_gateway_breaks_no_promise() {
    let size = variable("SIMULATION_TRANSACTIONS").unwrap_or(QUICK_SHARE);
    let is_survey = variable("SIMULATION_SURVEY") == Some(1);
    let (mut total, mut failed) = (Tally::default(), Vec::new());
    for seed in variable("SIMULATION_SEED").unwrap_or(0).. {
        let outcome = panic::catch_unwind(|| simulate(seed, Sabotage::default()));
        if !outcome.as_ref().is_ok_and(|outcome| outcome.breaches.is_empty()) {
            failed.push(seed);
        }
        match outcome {
            Ok(Outcome { tally, breaches }) => {
                total.merge(&tally);
                let mut kinds = BTreeSet::new();
                for Breach { kind, evidence } in breaches.iter().filter(|breach| kinds.insert(breach.kind)) {
                    println!("seed {seed}: {kind:?} {evidence}");
                }
            }
            Err(_) => {
                println!("seed {seed}: a panic");
                total.add("transactions");
            }
        }
        if total.get("transactions") >= size || !(is_survey || failed.is_empty()) {
            break;
        }
    }
    println!("{total}");
    if let Some(seed) = failed.first() {
        panic!(
            "{} seeds failed. Replay the first with\n    SIMULATION_SEED={seed} SIMULATION_TRANSACTIONS=1 \
             SIMULATION_TRACE=1 cargo test --test simulation the_whole_gateway",
            failed.len()
        );
    }
    if size >= QUICK_SHARE {
        assert_thorough(&total);
    }
}

fn assert_thorough(total: &Tally) {
    assert!(3 * total.get("answers: passed") >= 2 * total.get("transactions"), "too few requests succeeded");
    let mut names: Vec<String> = EVENTS.map(String::from).to_vec();
    names.extend(FAULTS.map(|fault| format!("fault: {fault:?}")));
    names.extend(EDITS.map(|edit| format!("reload: {edit:?}")));
    for (transport, framings) in [("Port", &Framing::SERIAL[..]), ("Tcp", &Framing::ALL), ("Udp", &Framing::ALL)] {
        for framing in framings {
            names.extend(["sent", "passed"].map(|side| format!("{side}: {framing:?} on {transport}")));
        }
    }
    for name in names {
        assert!(total.get(&name) > 0, "this never happened: {name}");
    }
}

#[test]
fn a_seed_gives_the_same_plant_and_run_each_time() {
    let run = || simulate(3, Sabotage::default()).tally.to_string();
    assert_eq!(run(), run());
}

fn assert_caught(sabotage: Sabotage, kind: Kind) {
    let is_caught = |seed: u64| simulate(seed, sabotage).breaches.iter().any(|breach| breach.kind == kind);
    assert!((0..40).any(is_caught), "{sabotage:?} went unnoticed");
}

#[test]
fn a_gateway_that_falls_out_of_step_is_caught() {
    assert_caught(Sabotage("late_window = '0s'"), Kind::OutOfStep);
}

#[test]
fn a_gateway_that_repeats_writes_is_caught() {
    assert_caught(Sabotage("retry_writes = true"), Kind::SentTwice);
}

#[test]
fn a_gateway_that_refuses_without_cause_is_caught() {
    assert_caught(Sabotage("pause = '1min'"), Kind::NeedlessRefusal);
}
