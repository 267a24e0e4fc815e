//! Blocks that answer the reads which follow.

use std::ops::Range;
use std::time::Duration;

use modgate::engine::{Event, Merging};

use crate::rig::meter::{Verdict, span, values};
use crate::rig::*;
use crate::support::inverter::READS;

const MERGE: &str = "cache = '1s'\nmerge_reads = true\necho = false";

fn rig_with(keys: &str, verdict: impl Fn(Range<u32>) -> Verdict + 'static) -> Rig {
    let mut rig = Rig::new(&format!("{MERGE}\n{keys}"));
    rig.meter(20, verdict);
    rig
}

fn rig(keys: &str) -> Rig {
    rig_with(keys, |_| Verdict::Answer)
}

fn singles(addresses: impl IntoIterator<Item = u16>) -> Vec<Vec<u8>> {
    addresses.into_iter().map(|address| request(3, address, 1)).collect()
}

fn failed_blocks(rig: &Rig) -> usize {
    rig.events.iter().filter(|event| matches!(event, Event::Merging { what: Merging::Failed { .. }, .. })).count()
}

#[test]
fn the_inverters_sweep_takes_less_than_half_the_wire_time_and_the_saving_is_told() {
    let reads = READS.map(|(function, address, count, _)| request(function, address, count));
    for (gap, goal) in [(0, 2.14), (10, 3.12)] {
        let mut rig = rig(&format!("baud = 9600\nmerge_gap = {gap}"));
        let timed = |rig: &mut Rig| {
            let began = rig.now;
            rig.sweeps(1, &reads);
            (rig.now - began - ms(1100)).as_secs_f64()
        };
        let unmerged = timed(&mut rig);
        rig.sweeps(2, &reads);
        rig.events.clear();
        let merged = timed(&mut rig);
        assert!(unmerged / merged >= goal, "{} times", unmerged / merged);
        let told = rig.events.iter().map(|event| match event {
            Event::Merging { what: Merging::Cut { saved }, .. } => saved.as_secs_f64(),
            Event::Merging { what: Merging::Answered { cost, .. }, .. } => -cost.as_secs_f64(),
            _ => 0.0,
        });
        let told: f64 = told.sum();
        assert!((told / (unmerged - merged) - 1.0).abs() < 0.03, "{told} s told, of {}", unmerged - merged);
    }
}

#[test]
fn all_four_tables_are_merged_in_every_framing_and_in_any_order() {
    for keys in ["", "framing = 'ascii'", "connect = '127.0.0.1:503'"] {
        for function in 1..=4 {
            let mut rig = Rig::new(&format!("{keys}\ncache = '1s'\nmerge_reads = true"));
            rig.meter(20, |_| Verdict::Answer);
            let reads = [(10, 11), (3, 7), (21, 1), (15, 9)].map(|(start, count)| request(function, start, count));
            assert_eq!(rig.sweeps(2, &reads), [request(function, 3, 21)], "{keys}");
        }
    }
}

#[test]
fn the_limits_count_sixteen_times_for_bits() {
    for (function, unit) in [(3, 1), (1, 16)] {
        let reads = [0, 3, 7, 8, 9, 10, 11].map(|start| request(function, start * unit, unit));
        let sent = rig("merge_gap = 2\nmerge_limit = 4").sweeps(3, &reads);
        assert_eq!((sent.len(), &sent[0]), (3, &request(function, 0, 4 * unit)), "{sent:?}");
        assert!(sent.iter().all(|read| span(read).len() <= 4 * usize::from(unit)));
    }
}

#[test]
fn a_gap_is_read_only_where_that_is_cheaper_than_another_request() {
    let reads = singles([0, 1, 2, 3, 4, 5, 100, 101, 110]);
    assert_eq!(rig("merge_gap = 120").sweeps(3, &reads), [request(3, 0, 6), request(3, 100, 11)]);
}

#[test]
fn the_last_addresses_of_a_table_are_merged() {
    assert_eq!(rig("").sweeps(2, &singles(65_533..=65_535)), [request(3, 65_533, 3)]);
}

#[test]
fn cache_alone_matches_whole_requests_only() {
    let reads = [request(3, 0, 10), read(2), read(4)];
    let mut rig = rig("[bus.a.slave.1]\nmerge_reads = false");
    assert_eq!(rig.sweeps(4, &reads), reads);
}

#[test]
fn reads_that_are_asked_equally_often_but_apart_are_not_merged() {
    let mut rig = rig("");
    for read in singles(0..4).iter().cycle().take(24) {
        assert_eq!(rig.sweeps(1, std::slice::from_ref(read)), std::slice::from_ref(read));
    }
}

#[test]
fn reads_with_a_write_between_them_are_not_merged_and_a_write_empties_the_block() {
    let requests = [read(0), write(50, 1), read(2), write(50, 2)];
    assert_eq!(rig("").sweeps(4, &requests), requests);

    let mut rig = rig("");
    rig.sweeps(3, &[read(0), read(2)]);
    assert_eq!(rig.sweep(&requests[..3]), [request(3, 0, 4), write(50, 1), read(2)]);
}

#[test]
fn reads_that_are_no_longer_asked_leave_the_block_after_two_sweeps() {
    let (mut rig, reads) = (rig(""), singles(0..60));
    assert_eq!(rig.sweeps(4, &reads), [request(3, 0, 60)]);
    assert_eq!(rig.sweeps(3, &reads[..1]), reads[..1]);
}

#[test]
fn reads_at_different_rates_cost_less_in_every_sweep_and_the_rare_ones_are_not_fetched_with_the_others() {
    let run = |keys: &str| {
        let mut rig = rig(&format!("baud = 9600\n{keys}"));
        let start = rig.now;
        let sweep = |second: u16| {
            rig.wait((start + Duration::from_secs(second.into())).saturating_duration_since(rig.now).as_millis() as u64);
            let due = READS.iter().filter(|read| second.is_multiple_of(read.3));
            let reads: Vec<_> = due.map(|&(function, address, count, _)| request(function, address, count)).collect();
            let began = rig.now;
            rig.sweep(&reads);
            rig.now - began
        };
        (0..1330).step_by(5).map(sweep).skip(230).collect::<Vec<_>>()
    };
    let (merged, plain) = (run(""), run("[bus.a.slave.1]\nmerge_reads = false"));
    assert!(merged.iter().zip(&plain).all(|(merged, plain)| merged < plain), "{merged:?} against {plain:?}");
    assert!(merged.iter().sum::<Duration>() * 3 < plain.iter().sum::<Duration>() * 2);
}

#[test]
fn a_block_that_fails_is_halved_and_its_client_sees_only_its_own_read() {
    for verdict in [Verdict::Refuse, Verdict::Ignore] {
        let mut rig = rig_with("retries = 2", move |span| if span.len() > 4 { verdict } else { Verdict::Answer });
        assert_eq!(rig.sweeps(5, &singles(0..16)), [0, 4, 8, 12].map(|start| request(3, start, 4)));
        let too_long: Vec<_> = rig.pdus_to(1).into_iter().filter(|read| span(read).len() > 4).collect();
        assert_eq!(too_long, [request(3, 0, 16), request(3, 1, 7), request(3, 8, 8)]);
        assert!(!rig.events.iter().any(|event| matches!(event, Event::Health { .. })));
    }
}

#[test]
fn a_boundary_is_found_and_tried_again_only_after_minutes() {
    let mut rig = rig_with("", |span| if span.start < 11 && span.end > 11 { Verdict::Refuse } else { Verdict::Answer });
    let reads = singles(0..32);
    rig.sweeps(8, &reads);
    let failures = failed_blocks(&rig);
    assert!((1..=6).contains(&failures), "{failures}");
    rig.wait(200_000);
    assert_eq!(rig.sweeps(3, &reads), [request(3, 0, 11), request(3, 11, 21)]);
    assert_eq!(failed_blocks(&rig), failures);
    rig.meter(20, |_| Verdict::Answer);
    rig.wait(700_000);
    assert_eq!(rig.sweeps(3, &reads), [request(3, 0, 32)]);
}

#[test]
fn a_slave_that_refuses_gaps_is_still_merged_between_them() {
    let is_hole = |address: u32| address % 5 == 4;
    let mut rig =
        rig_with("merge_gap = 3", move |mut span| if span.any(is_hole) { Verdict::Refuse } else { Verdict::Answer });
    let reads = singles((0..20).filter(|address| !is_hole((*address).into())));
    assert_eq!(rig.sweeps(8, &reads), [0, 5, 10, 15].map(|start| request(3, start, 4)));
}

#[test]
fn a_slave_that_ignores_every_block_is_not_tried_at_each_place() {
    let mut rig = rig_with("", |span| if span.len() > 1 { Verdict::Ignore } else { Verdict::Answer });
    let reads = singles(0..100);
    assert_eq!(rig.sweeps(12, &reads), reads);
    assert!(failed_blocks(&rig) <= 15, "{}", failed_blocks(&rig));
}

#[test]
fn a_late_reply_to_a_block_answers_nobody() {
    let (mut rig, reads) = (rig(""), singles(0..4));
    rig.sweeps(2, &reads);
    rig.script(1, [rig.frame(1, &hex("03 08 dead dead dead dead")).after(300)]);
    assert_eq!(rig.sweep(&reads)[..2], [request(3, 0, 4), reads[0].clone()]);
}

#[test]
fn a_dead_slave_is_sent_one_block() {
    let (mut rig, reads) = (rig(""), singles(0..8));
    rig.sweeps(2, &reads);
    rig.kill(1);
    for read in &reads {
        rig.expect_exception(1, read, NO_RESPONSE);
    }
    assert_eq!(failed_blocks(&rig), 1);
}

#[test]
fn a_read_that_the_slave_refuses_by_itself_is_no_edge_and_keeps_its_exception() {
    let mut rig = rig_with("merge_gap = 5", |span| if span.start % 2 == 1 { Verdict::Refuse } else { Verdict::Answer });
    let reads = singles(0..4);
    for _ in 0..4 {
        for (read, is_refused) in reads.iter().zip([false, true, false, true]) {
            assert_eq!(rig.ask(1, read), if is_refused { exception(read, 2) } else { values(read) });
        }
        rig.wait(1100);
    }
    assert_eq!(rig.pdus_to(1)[10..], [request(3, 0, 3), reads[1].clone(), reads[3].clone()]);
}

#[test]
fn a_read_across_two_replies_is_not_stitched_and_the_newest_reply_answers_one_within_both() {
    let mut rig = rig("");
    rig.sweep(&[request(3, 0, 4)]);
    rig.script(1, [rig.frame(1, &hex("03 08 0002 0003 0004 0005"))]);
    rig.ask(1, &request(3, 2, 4));
    assert_eq!(rig.ask(1, &read(2)), hex("03 04 0002 0003"));
    assert_eq!(rig.sweep(&[request(3, 1, 4)]), [request(3, 1, 4)]);
}

#[test]
fn access_rules_apply_to_what_the_client_asked() {
    let rule = "[[listener.plant.rule]]\nfunctions = 'read'\naddresses = '0,2'";
    let mut rig = Rig::with(rule, &format!("{MERGE}\nmerge_gap = 1"));
    rig.meter(20, |_| Verdict::Answer);
    rig.sweeps(1, &singles([0, 2]));
    assert_eq!(rig.sweep(&singles([0, 2])), [request(3, 0, 3)]);
    rig.expect_exception(1, &request(3, 1, 1), REFUSED);
}

#[test]
fn what_is_learned_outlasts_a_reload_within_the_new_settings() {
    let (mut rig, reads) = (rig(""), singles(0..6));
    rig.sweeps(3, &reads);
    rig.reload(&toml("", &format!("{MERGE}\nretries = 1")));
    assert_eq!(rig.sweeps(1, &reads), [request(3, 0, 6)]);
    rig.reload(&toml("", &format!("{MERGE}\nvolatile = '2'")));
    assert_eq!(rig.sweeps(1, &reads), [request(3, 0, 2), request(3, 2, 1), request(3, 3, 3)]);
    rig.reload(&toml("", "cache = '1s'"));
    assert_eq!(rig.sweeps(1, &reads), reads);
}

#[test]
fn the_read_behind_a_failed_block_keeps_its_place_before_its_connections_write() {
    let (mut rig, reads) = (rig(""), singles(0..4));
    rig.sweeps(2, &reads);
    rig.script(1, SILENCE);
    let before = rig.asked().len();
    rig.send(0, 1, &reads[0]);
    rig.send(0, 1, &write(0, 1));
    rig.wait(2000);
    assert_eq!(rig.pdus_to(1)[before..], [request(3, 0, 4), reads[0].clone(), write(0, 1)]);
}

#[test]
fn a_stop_during_a_block_that_fails_sends_nothing_more() {
    let (mut rig, reads) = (rig(""), singles(0..4));
    rig.sweeps(2, &reads);
    rig.script(1, SILENCE);
    rig.send(0, 1, &reads[0]);
    rig.stop();
    assert_eq!((rig.answers(0), rig.pdus_to(1).pop()), (vec![exception(&reads[0], BUSY)], Some(request(3, 0, 4))));
}

#[test]
fn reads_wait_for_the_block_in_flight_that_covers_them() {
    let mut rig = Rig::new("connect = '127.0.0.1:503'\nmax_in_flight = 8\ncache = '1s'\nmerge_reads = true");
    rig.meter(20, |_| Verdict::Answer);
    let reads = singles(0..4);
    for _ in 0..2 {
        reads.iter().for_each(|read| _ = rig.send(0, 1, read));
        rig.wait(1500);
    }
    assert_eq!(rig.pdus_to(1)[4..], [request(3, 0, 4)]);
    assert_eq!(rig.answers(0)[4..], reads.iter().map(|read| values(read)).collect::<Vec<_>>());
}

#[test]
fn a_scan_of_thousands_of_reads_does_not_push_out_those_that_are_polled() {
    let (mut rig, reads) = (rig(""), singles(0..4));
    rig.sweeps(3, &reads);
    rig.meter(0, |_| Verdict::Answer);
    rig.sweeps(1, &singles((1000..11_000).step_by(2)));
    assert_eq!(rig.sweep(&reads), [request(3, 0, 4)]);
}
