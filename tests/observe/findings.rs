//! Each fault gets its own finding and no other, once in the log, and the finding goes when the fault does.

use std::time::Duration;

use modgate::observe::Finding;

use crate::plant::{Heard, MS, Plant, Replies, SECOND, client, config, frame, read};
use crate::support::{assert_mentions, pdu};

const UNITS: &[u8] = &[1, 2, 3, 4];

/// Checks that this is the only finding and the only one ever logged, and that it was logged once.
#[track_caller]
fn only_finding(plant: &mut Plant, kind: &str, slave: Option<u8>) -> Finding {
    // The log comes first, because asking for the status would bring it up to date.
    let logged = plant.log("finding");
    let findings = plant.status().findings;
    let found: Vec<_> = findings.iter().map(|finding| (&*finding.kind, finding.subject.slave)).collect();
    assert_eq!(found, [(kind, slave)], "{findings:#?}");
    assert_eq!(logged.len(), 1, "{logged:#?}");
    assert_mentions(&logged[0], &["WARN", &findings[0].summary]);
    findings[0].clone()
}

#[track_caller]
fn assert_none(plant: &Plant) {
    assert_eq!(plant.status().findings, []);
}

/// Runs a fault for five minutes, and then mends it.
#[track_caller]
fn diagnose(kind: &str, slave: Option<u8>, fault: impl FnMut(&Heard) -> Replies + 'static) -> String {
    let mut plant = Plant::new("", "");
    plant.slaves(fault);
    plant.poll(UNITS, 300);
    let finding = only_finding(&mut plant, kind, slave);
    plant.slaves(Heard::answer);
    plant.poll(UNITS, 130);
    assert_none(&plant);
    plant.poll(UNITS, 65);
    assert_eq!(plant.log(&format!("finding cleared: {}", finding.summary)).len(), 1);
    finding.to_string()
}

/// Slave 3 behaves like this, and the others answer.
fn slave_3(mut fault: impl FnMut(&Heard) -> Replies) -> impl FnMut(&Heard) -> Replies {
    move |heard| if heard.address == 3 { fault(heard) } else { heard.answer() }
}

fn now_and_then(seed: u64, share: f64, fault: fn(&Heard) -> Replies) -> impl FnMut(&Heard) -> Replies {
    let mut random = fastrand::Rng::with_seed(seed);
    move |heard| if random.f64() < share { fault(heard) } else { heard.answer() }
}

#[test]
fn a_healthy_bus_has_none() {
    let mut plant = Plant::new("broadcast = 'silent'", "");
    let mut random = fastrand::Rng::with_seed(1);
    plant.slaves(move |heard| match (heard.address, random.u16(..1000)) {
        (0, _) => Vec::new(),
        (_, 0) => heard.answer_damaged(),
        (_, 1) => Vec::new(),
        (_, 2..22) => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        (_, 100..200) => [vec![(MS, vec![0])], heard.answer()].concat(),
        (_, chance) => heard.answer_after(MS * u32::from(chance / 20)),
    });
    for round in 0..120 {
        plant.poll(UNITS, 10);
        plant.ask(2, &pdu::write(1, round));
        plant.ask(0, &pdu::write(9, 1));
        assert_none(&plant);
    }
    assert_eq!(plant.log("finding"), [""; 0]);
}

#[test]
fn a_silent_line_points_at_wiring_and_settings() {
    assert_mentions(&diagnose("nobody_answers", None, |_| Vec::new()), &["4 slaves", "swapping A and B", "19200 8E1"]);
}

#[test]
fn one_answer_clears_nobody_answers_at_once() {
    let mut plant = Plant::new("", "");
    plant.slaves(|_| Vec::new());
    plant.poll(&[1], 4);
    only_finding(&mut plant, "nobody_answers", None);
    plant.slaves(Heard::answer);
    plant.poll(&[1], 1);
    assert_none(&plant);
}

#[test]
fn a_finding_goes_when_nobody_asks_any_more() {
    let mut plant = Plant::new("", "");
    plant.slaves(|_| Vec::new());
    plant.poll(UNITS, 10);
    only_finding(&mut plant, "nobody_answers", None);
    plant.wait(121 * SECOND);
    assert_none(&plant);
}

#[test]
fn attempts_from_before_a_long_rest_are_no_evidence() {
    let mut plant = Plant::new("", "");
    plant.slaves(|_| Vec::new());
    plant.ask(1, &read(0));
    plant.wait(121 * SECOND);
    plant.ask(1, &read(0));
    assert_none(&plant);
    plant.ask(1, &read(0));
    assert_mentions(&only_finding(&mut plant, "nobody_answers", None).evidence, &["the last 4 attempts"]);
}

#[test]
fn garbage_points_at_baud_rate_and_parity() {
    let mut random = fastrand::Rng::with_seed(2);
    let garbage = move |_: &Heard| vec![(5 * MS, (0..random.usize(3..15)).map(|_| random.u8(0x80..)).collect())];
    assert_mentions(&diagnose("only_garbage", None, garbage), &["baud rate", "parity", "modgate scan"]);
}

#[test]
fn a_babbling_line_is_named() {
    let mut plant = Plant::new("", "");
    for tick in 0..10_000 {
        plant.inject(tick * MS, vec![0xA5, 0xC3]);
    }
    plant.wait(10 * MS);
    plant.poll(&[1], 6);
    only_finding(&mut plant, "never_silent", None);
    plant.poll(&[1], 60);
    assert_none(&plant);
}

#[test]
fn a_dead_slave_among_living_ones_is_named() {
    assert_mentions(&diagnose("slave_silent", Some(3), slave_3(|_| Vec::new())), &["slave 3 does not answer"]);
}

#[test]
fn late_replies_give_the_timeout_that_would_do() {
    let text = diagnose("late_replies", Some(3), slave_3(|heard| heard.answer_after(700 * MS)));
    assert_mentions(&text, &["timeout of 500ms", "after 700ms", "timeout = \"1050ms\" in [bus.line1.slave.3]"]);
    assert!(!text.contains("behind"), "{text}");
}

#[test]
fn a_slave_that_is_only_now_and_then_late_is_timed_from_the_first_attempt() {
    let mut asked = 0;
    // The reply to each retry comes right behind the slow one, well within its own timeout.
    let fault = slave_3(move |heard| {
        asked += 1;
        heard.answer_after([5, 800, 320][asked % 3] * MS)
    });
    assert_mentions(&diagnose("late_replies", Some(3), fault), &["after 800ms", "timeout = \"1200ms\""]);
}

#[test]
fn a_dead_slave_without_retries_is_named_as_soon_as_it_is_offline() {
    let mut plant = Plant::new("", "retries = 0");
    plant.slaves(slave_3(|_| Vec::new()));
    plant.poll(UNITS, 60);
    only_finding(&mut plant, "slave_silent", Some(3));
}

#[test]
fn following_the_advice_on_late_replies_ends_them_even_past_the_late_window() {
    for delay in [600, 900, 1300] {
        let mut plant = Plant::new("", "retries = 0");
        plant.slaves(slave_3(move |heard| heard.answer_after(delay * MS)));
        plant.poll(UNITS, 60);
        let advice = only_finding(&mut plant, "late_replies", Some(3)).advice;
        let setting = advice.strip_prefix("Set ").unwrap().split(" in ").next().unwrap();
        plant.wait(2 * SECOND);
        plant.reload(config("", &format!("retries = 0\n[bus.line1.slave.3]\n{setting}")));
        assert_none(&plant);
        plant.poll(UNITS, 60);
        assert_none(&plant);
        assert_eq!(plant.status().buses[0].slaves[2].health, "ok");
    }
}

#[test]
fn damage_from_one_slave_points_at_its_drop() {
    let text = diagnose("slave_crc_errors", Some(3), slave_3(now_and_then(3, 0.2, Heard::answer_damaged)));
    assert_mentions(&text, &["its drop", "and 0 of the other slaves'"]);
}

#[test]
fn damage_from_all_slaves_points_at_termination_and_bias() {
    for seed in 0..10 {
        let text = diagnose("bus_crc_errors", None, now_and_then(seed, 0.08, Heard::answer_damaged));
        assert_mentions(&text, &["terminator", "bias", "4 of 4 slaves"]);
    }
}

#[test]
fn a_slave_that_is_deaf_after_other_traffic_gets_a_pause_that_cures_it() {
    let deaf = || slave_3(|heard| if heard.silence < 15 * MS { Vec::new() } else { heard.answer() });
    assert_mentions(&diagnose("needs_pause", Some(3), deaf()), &["pause = \"20ms\" in [bus.line1.slave.3]"]);
    let mut plant = Plant::new("", "[bus.line1.slave.3]\npause = '20ms'");
    plant.slaves(deaf());
    plant.poll(UNITS, 60);
    assert_none(&plant);
}

#[test]
fn replies_lost_at_random_are_not_blamed_on_a_pause() {
    for seed in 0..10 {
        let mut plant = Plant::new("", "");
        plant.slaves(slave_3(now_and_then(seed, 0.25, |_| Vec::new())));
        plant.poll(UNITS, 600);
        assert_eq!(plant.log("closely follow"), [""; 0]);
    }
}

fn echoing(heard: &Heard) -> Replies {
    [vec![(Duration::ZERO, heard.raw.clone())], heard.answer_after(10 * MS)].concat()
}

#[test]
fn an_echo_is_named_unless_it_is_configured() {
    assert_mentions(&diagnose("adapter_echoes", None, echoing), &["echo = true in [bus.line1]"]);
    let mut plant = Plant::new("", "echo = true");
    plant.slaves(echoing);
    plant.poll(UNITS, 30);
    assert_none(&plant);
}

#[test]
fn a_configured_echo_that_never_comes_is_named() {
    let mut plant = Plant::new("", "echo = true");
    plant.poll(UNITS, 30);
    assert_mentions(&only_finding(&mut plant, "no_echo", None).advice, &["echo = false"]);
}

#[test]
fn another_master_is_named() {
    let exchange = [(200 * MS, frame(9, &read(5))), (220 * MS, frame(9, &pdu::reply(9, &read(5))))];
    let fault = slave_3(move |heard| [heard.answer(), exchange.to_vec()].concat());
    assert_mentions(&diagnose("other_master", None, fault), &["only one master", "serial listener"]);
}

#[test]
fn replies_that_lenient_would_pass_are_named_and_then_do_pass() {
    let enron = || slave_3(|heard| heard.answer_with(&[3, 4, 0, 0, 0, 7]));
    assert_mentions(&diagnose("needs_lenient", Some(3), enron()), &["lenient = true in [bus.line1.slave.3]"]);
    let mut plant = Plant::new("", "[bus.line1.slave.3]\nlenient = true");
    plant.slaves(enron());
    plant.poll(UNITS, 30);
    assert_none(&plant);
}

#[test]
fn a_saturated_bus_names_its_busiest_client() {
    let mut plant = Plant::new("", "");
    plant.poll(UNITS, 200);
    for _ in 0..400 {
        plant.send(&client(7), 1, &pdu::request(3, 0, 120));
        plant.send(&client(2), 2, &read(0));
        plant.settle();
    }
    let finding = only_finding(&mut plant, "saturated", None);
    assert_mentions(&finding.evidence, &["100% of the last", "10.0.0.7 on listener plant, with 91%"]);
    plant.poll(UNITS, 10);
    assert_none(&plant);
}

#[test]
fn a_client_that_keeps_asking_for_a_unit_with_no_route_is_told_what_to_set() {
    for (unit, advice) in [(255, "aliases = { 255 = 1 }"), (0, "aliases = { 0 = 1 }"), (50, "add 50 to the units")] {
        let mut plant = Plant::new("", "units = '1-10'");
        for _ in 0..2 {
            plant.ask(unit, &read(0));
        }
        assert_none(&plant);
        plant.poll(&[unit], 200);
        let finding = only_finding(&mut plant, "no_route", None);
        assert_eq!((finding.subject.client.as_deref(), finding.subject.unit), (Some("10.0.0.1"), Some(unit)));
        assert_mentions(&finding.advice, &[advice, "[listener.plant]"]);
        plant.poll(&[1], 121);
        assert_none(&plant);
    }
}

#[test]
fn a_sweep_of_all_units_makes_only_a_few_findings() {
    let mut plant = Plant::new("", "units = '1'");
    plant.poll(&Vec::from_iter(2..=255), 5);
    assert_eq!(plant.status().findings.len(), 10);
}

#[test]
fn a_client_that_repeats_its_broadcasts_is_named_unless_it_gets_a_reply() {
    let retry = |plant: &mut Plant| {
        for _ in 0..4 {
            plant.ask(0, &pdu::write(1, 2));
            plant.wait(3 * SECOND);
        }
    };
    let mut plant = Plant::new("broadcast = 'silent'", "");
    retry(&mut plant);
    let finding = only_finding(&mut plant, "repeated_broadcasts", None);
    assert_mentions(&finding.to_string(), &["10.0.0.1", "broadcast = \"reply\" in [listener.plant]"]);
    plant.poll(UNITS, 121);
    assert_none(&plant);

    let mut plant = Plant::new("broadcast = 'reply'", "");
    retry(&mut plant);
    assert_none(&plant);
}

#[test]
fn a_hosts_broadcasts_are_one_warning_where_broadcast_is_not_set() {
    let mut plant = Plant::new("", "");
    for value in 0..5 {
        plant.ask(0, &pdu::write(1, value));
        let warnings = plant.log("has written to every slave");
        assert_eq!(warnings.len(), 1);
        assert_mentions(&warnings[0], &["WARN", "10.0.0.1", "broadcast = \"off\""]);
        plant.wait(3 * SECOND);
    }
}
