//! Merging, refresh, `volatile` and `priority` in a seeded plant: clients sweep slaves whose values never stand still.
//!
//! It takes the same variables as the simulation of the whole gateway.

mod clients;
mod oracle;
mod plant;
mod slaves;
mod span;
mod world;

use std::panic;

use self::oracle::{Breach, Rule};
use self::plant::Sabotage;
use self::world::World;
use crate::tally::Tally;
use crate::variable;

/// CI's share of transactions, which is enough for each kind of event to happen.
const QUICK_SHARE: u64 = 20_000;
const EVENTS: [&str; 31] = [
    "answers: 06",
    "answers: 0A",
    "answers: 0B",
    "answers: cut from FC1",
    "answers: cut from FC2",
    "answers: cut from FC3",
    "answers: cut from FC4",
    "answers: from a Refresh",
    "answers: to a broadcast",
    "answers: to a write",
    "connections closed by the device",
    "departures",
    "failed blocks",
    "fate: Damaged",
    "fate: Ignored",
    "fate: Late",
    "fate: Lost",
    "fate: Refused",
    "frames before a lower priority",
    "links lost",
    "outages",
    "pauses",
    "plants with several in flight",
    "plants: Ascii",
    "plants: Rtu",
    "reloads",
    "retries that yielded",
    "sent: Block",
    "sent: EchoProbe",
    "sent: Refresh",
    "volatile reads",
];

fn simulate(seed: u64, sabotage: Option<Sabotage>) -> Result<Tally, Breach> {
    World::new(seed, sabotage, variable("SIMULATION_TRACE") == Some(1)).run()
}

#[test]
fn reading_ahead_breaks_no_rule() {
    let size = variable("SIMULATION_TRANSACTIONS").unwrap_or(QUICK_SHARE);
    let is_survey = variable("SIMULATION_SURVEY") == Some(1);
    let (mut total, mut failed) = (Tally::default(), Vec::new());
    for seed in variable("SIMULATION_SEED").unwrap_or(0).. {
        match panic::catch_unwind(|| simulate(seed, None)) {
            Ok(Ok(tally)) => total.merge(&tally),
            outcome => {
                if let Ok(Err(Breach { rule, evidence })) = outcome {
                    println!("seed {seed}: {rule:?} {evidence}");
                }
                failed.push(seed);
                total.add_many("transactions", 100);
            }
        }
        if total.get("transactions") >= size || !(is_survey || failed.is_empty()) {
            break;
        }
    }
    println!("{total}");
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed. Replay the first with\n    SIMULATION_SEED={} SIMULATION_TRANSACTIONS=1 \
         SIMULATION_TRACE=1 cargo test --test simulation reading_ahead",
        failed[0]
    );
    if size >= QUICK_SHARE {
        EVENTS.iter().for_each(|name| assert!(total.get(name) >= 3, "too few of {name}"));
    }
}

#[test]
fn a_seed_gives_the_same_sweeps_each_time() {
    assert_eq!(simulate(3, None).unwrap().to_string(), simulate(3, None).unwrap().to_string());
}

fn assert_caught(sabotage: Sabotage, rule: Rule) {
    let is_caught = |seed: &u64| simulate(*seed, Some(sabotage)).is_err_and(|breach| breach.rule == rule);
    let seed = (0..60).find(is_caught).unwrap_or_else(|| panic!("{sabotage:?} went unnoticed"));
    simulate(seed, None).expect("the same plant keeps the rules when it is left alone");
}

#[test]
fn a_value_that_is_older_than_cache_is_caught() {
    assert_caught(Sabotage::LongerCache, Rule::Fresh);
}

#[test]
fn a_volatile_address_that_is_read_like_any_other_is_caught() {
    assert_caught(Sabotage::NoVolatile, Rule::Volatile);
}

#[test]
fn a_block_over_too_wide_a_gap_is_caught() {
    assert_caught(Sabotage::WiderGap, Rule::BlockGap);
}

#[test]
fn a_block_that_is_too_long_is_caught() {
    assert_caught(Sabotage::HigherLimit, Rule::BlockLimit);
}

#[test]
fn a_refresh_that_comes_too_often_is_caught() {
    assert_caught(Sabotage::FasterRefresh, Rule::RefreshInterval);
}

#[test]
fn a_priority_that_is_passed_over_is_caught() {
    assert_caught(Sabotage::NoPriority, Rule::PriorityFirst);
}

#[test]
fn a_longer_wait_than_check_prints_is_caught() {
    assert_caught(Sabotage::LongerTimeout, Rule::PriorityWait);
}
