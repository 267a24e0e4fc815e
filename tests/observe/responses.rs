//! Which attempt a reply is timed from, and what counts as a slave's answer.

use crate::plant::{Heard, MS, Plant, SECOND, read};
use crate::support::pdu;

fn slowest_response(plant: &Plant) -> f64 {
    plant.status().buses[0].slaves[0].max_response_seconds.unwrap()
}

#[test]
fn a_slow_reply_that_ends_a_retry_is_timed_from_the_first_attempt() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| heard.answer_after(700 * MS));
    for register in 0..4 {
        plant.ask(1, &read(register));
    }
    assert!((0.70..0.71).contains(&slowest_response(&plant)), "{}", slowest_response(&plant));
    let buckets =
        ["0.5", "1"].map(|bound| plant.metrics().get(&format!("slave_response_seconds_bucket le={bound}")).unwrap());
    assert_eq!(buckets, [0.0, 4.0]);
}

#[test]
fn a_reply_just_after_the_timeout_is_known_by_the_second_that_follows() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| heard.answer_after(540 * MS));
    plant.ask(1, &read(0));
    plant.wait(SECOND);
    assert!((0.54..0.55).contains(&slowest_response(&plant)), "{}", slowest_response(&plant));
}

#[test]
fn a_prompt_reply_to_a_retry_is_timed_from_that_retry() {
    let (mut plant, mut asked) = (Plant::new("", ""), 0);
    plant.slaves(move |heard| {
        asked += 1;
        if asked % 3 == 0 { Vec::new() } else { heard.answer_after(150 * MS) }
    });
    plant.poll(&[1], 20);
    assert!(slowest_response(&plant) < 0.16, "{}", slowest_response(&plant));
}

#[test]
fn a_scan_through_a_further_gateway_leaves_only_the_slaves_that_answered() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| match heard.address {
        1 => heard.answer(),
        address => heard.answer_with(&pdu::exception(&heard.pdu, 0x0A + address % 2)),
    });
    plant.poll(&Vec::from_iter(1..=240), 1);
    let status = plant.status();
    assert_eq!(status.findings, []);
    assert_eq!(status.buses[0].slaves.iter().filter(|slave| slave.health == "ok").count(), 1);
    plant.wait(601 * SECOND);
    assert_eq!(plant.metrics().get("slave_up").unwrap(), 1.0);
}

#[test]
fn a_late_reply_to_a_block_is_no_reason_to_raise_the_timeout() {
    let mut plant = Plant::new("", "cache = '500ms'\nmerge_reads = true");
    plant.slaves(|heard: &Heard| heard.answer_after(if heard.pdu[4] > 1 { 700 * MS } else { 5 * MS }));
    for _ in 0..40 {
        for register in 0..8 {
            plant.ask(1, &read(register));
        }
        plant.wait(SECOND);
    }
    assert!(plant.metrics().get("late_replies_total").unwrap() >= 2.0);
    assert_eq!(plant.status().findings, []);
    assert_eq!(plant.log("timeout"), [""; 0]);
}

#[test]
fn four_failures_in_a_row_are_enough_however_quickly_they_come() {
    let refuse = |heard: &Heard| heard.answer_with(&pdu::exception(&heard.pdu, 2));
    for (kind, fault) in [("slave_exceptions", refuse as fn(&Heard) -> _), ("slave_crc_errors", Heard::answer_damaged)]
    {
        let mut plant = Plant::new("", "retries = 0");
        plant.slaves(fault);
        for register in 0..4 {
            assert_eq!(plant.status().findings, []);
            plant.ask(1, &read(register));
        }
        assert_eq!(Vec::from_iter(plant.status().findings.iter().map(|finding| &finding.kind)), [kind]);
    }
}
