//! A seeded simulation of the real engine among random clients, slaves and faults, in virtual time.
//!
//! The oracle shares no code with the engine: it sees what the clients and the line see. docs/testing.md lists
//! what it checks, and docs/guarantees.md the limits within which the faults stay.
//!
//! Each seed is one plant. `SIMULATION_SEED` is the first, and further ones follow until `SIMULATION_TRANSACTIONS`
//! requests have gone out on the wire. `SIMULATION_TRACE=1` prints all that happens.
//!
//! These files put one bus through the faults of a line. [`gateway`] has the simulation of the whole gateway, and
//! [`ahead`] that of merging, refresh, `volatile` and `priority`.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

#[path = "../engine/driver.rs"]
#[allow(dead_code, reason = "the scenarios use the rest")]
mod driver;
#[path = "../engine/machine.rs"]
#[allow(dead_code, reason = "the scenarios use the rest")]
mod machine;
#[path = "../support"]
#[allow(dead_code, reason = "each test target uses its own part")]
mod support {
    pub mod frame;
    pub mod metrics;
    pub mod pdu;
}

mod ahead;
mod clients;
mod faults;
mod findings;
mod gateway;
mod line;
mod listening;
mod oracle;
mod pdus;
mod plan;
mod stalls;
mod tally;
mod world;

use std::panic;

use oracle::{Breach, Promise};
use plan::Sabotage;
use tally::Tally;
use world::World;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

fn simulate(seed: u64, sabotage: Option<Sabotage>) -> Result<Tally, Breach> {
    World::new(seed, sabotage, variable("SIMULATION_TRACE") == Some(1)).run()
}

#[test]
fn the_promises_hold() {
    let (first, size) =
        (variable("SIMULATION_SEED").unwrap_or(0), variable("SIMULATION_TRANSACTIONS").unwrap_or(50_000));
    let mut total = Tally::default();
    for seed in first.. {
        let failure = match panic::catch_unwind(|| simulate(seed, None)) {
            Ok(Ok(tally)) => {
                total.merge(&tally);
                if total.get("transactions") >= size {
                    break;
                }
                continue;
            }
            Ok(Err(breach)) => format!("{breach:?}"),
            Err(_) => "the panic above".into(),
        };
        panic!(
            "seed {seed}: {failure}\nReplay it with\n    SIMULATION_SEED={seed} SIMULATION_TRANSACTIONS=1 \
             SIMULATION_TRACE=1 cargo test --test simulation the_promises_hold"
        );
    }
    println!("{total}");
    if size >= 50_000 {
        total.assert_thorough();
    }
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(simulate(3, None).unwrap().to_string(), simulate(3, None).unwrap().to_string());
}

fn assert_caught(sabotage: Sabotage, promise: Promise) {
    let is_caught = |seed: &u64| simulate(*seed, Some(sabotage)).is_err_and(|breach| breach.promise == promise);
    let seed = (0..40).find(is_caught).unwrap_or_else(|| panic!("{sabotage:?} went unnoticed"));
    simulate(seed, None).expect("the same plant keeps its promises when it is left alone");
}

#[test]
fn without_the_late_reply_guard_a_wrong_answer_is_caught() {
    assert_caught(Sabotage::NoLateWindow, Promise::RightAnswer);
}

#[test]
fn without_the_doubt_after_a_stall_more_than_one_wrong_answer_is_caught() {
    assert_caught(Sabotage::NoDoubt, Promise::RightAnswer);
}

#[test]
fn without_the_reply_match_a_wrong_answer_is_caught() {
    assert_caught(Sabotage::Lenient, Promise::RightAnswer);
}

#[test]
fn without_the_write_rule_a_repeated_write_is_caught() {
    assert_caught(Sabotage::RetryWrites, Promise::SentOnce);
}

#[test]
fn a_cache_that_nobody_asked_for_is_caught() {
    assert_caught(Sabotage::Cache, Promise::Fresh);
}
