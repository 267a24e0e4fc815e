//! A listener whose requests go first.

use modgate::engine::WorstWait;

use crate::rig::*;

const CONTROLLER: u64 = 100;

fn config(bus: &str) -> (&'static str, String) {
    ("weight = 1000\n[listener.control]\nbind = '127.0.0.1:503'\npriority = 1", format!("echo = false\n{bus}"))
}

fn rig(bus: &str) -> Rig {
    let (listeners, bus) = config(bus);
    let mut rig = Rig::with(listeners, &bus);
    for client in [CONTROLLER, CONTROLLER + 1] {
        rig.gateway.connect(client, "control");
    }
    rig
}

#[test]
fn it_goes_before_any_weight_and_before_a_retry_which_follows_it() {
    let mut rig = rig("retries = 2");
    rig.occupy();
    rig.send(1, 2, &read(0));
    rig.wait(50);
    rig.send(CONTROLLER, 1, &read(0));
    assert_eq!(rig.receive(CONTROLLER).pdu, reply(1, &read(0)));
    assert_ms(rig.took, 150..=180);
    assert_eq!(rig.receive(u64::MAX).pdu, exception(&read(0), NO_RESPONSE));
    assert_eq!((&rig.addresses()[..2], rig.asked_of(DEAD).len()), (&[DEAD, 1][..], 3));
    assert_eq!((rig.count("retries_total"), rig.count("requests_total result=no_response")), (2, 1));
}

#[test]
fn a_retry_that_has_yielded_and_never_gets_its_turn_ends_with_0b_and_counts_against_its_slave() {
    let mut rig = rig("retries = 2\noffline_after = 1");
    rig.occupy();
    for turn in 0..600 {
        rig.send(CONTROLLER + turn % 2, 1, &read(turn as u16));
        if turn > 0 {
            rig.receive(CONTROLLER + (turn + 1) % 2);
        }
    }
    assert_eq!(rig.answers(u64::MAX), [exception(&read(0), NO_RESPONSE)]);
    assert_eq!((rig.asked_of(DEAD).len(), rig.count("slave_up slave=20")), (1, 0));
}

#[test]
fn a_late_reply_from_before_its_write_does_not_answer_the_retry_that_yielded_to_it() {
    let mut rig = rig("retries = 1");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(260)]);
    rig.send(0, 1, &read(0));
    rig.send(CONTROLLER, 1, &write(0, 1));
    assert_eq!(rig.receive(0).pdu, reply(1, &read(0)));
    assert_eq!(rig.pdus_to(1), [read(0), write(0, 1), read(0)]);
}

#[test]
fn it_waits_for_its_slaves_missing_reply_and_nothing_lower_takes_the_wire_meanwhile() {
    let mut rig = rig("retries = 3");
    rig.script(1, SILENCE);
    rig.send(0, 1, &read(0));
    rig.send(CONTROLLER, 1, &request(3, 9, 1));
    rig.wait(390);
    rig.occupy();
    assert_eq!(rig.receive(CONTROLLER).pdu, reply(1, &request(3, 9, 1)));
    assert_eq!(rig.addresses()[..2], [1, 1]);
    assert_ms(rig.asked()[1].at - rig.asked()[0].at, 400..=420);
}

#[test]
fn a_lower_request_that_surely_ends_before_that_wait_does_goes_meanwhile() {
    let mut rig = rig("[bus.a.slave.1]\nlate_window = '4s'");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.send(CONTROLLER, 1, &request(3, 9, 1));
    rig.expect(2, &read(0));
    assert_ms(rig.took, 0..=20);
}

#[test]
fn earlier_writes_to_its_slave_go_first_with_what_they_have_to_follow() {
    for request in [read(0), write(0, 9)] {
        let mut rig = rig("");
        rig.occupy();
        rig.send(1, 2, &read(20));
        rig.send(2, 1, &read(7));
        rig.send(2, 1, &write(0, 1));
        rig.send(3, 0, &write(0, 2));
        rig.send(CONTROLLER, 1, &request);
        rig.send(4, 1, &write(0, 3));
        rig.wait(1000);
        let sent: Vec<_> = rig.asked()[1..5].iter().map(|asked| asked.pdu.clone()).collect();
        assert_eq!(sent, [read(7), write(0, 1), write(0, 2), request]);
        assert_ms(rig.asked()[4].at - rig.asked()[3].ended, 100..=105);
    }
}

#[test]
fn the_retry_of_such_a_write_keeps_its_turn() {
    let mut rig = rig("retries = 1\nretry_writes = true");
    rig.script(1, SILENCE);
    rig.send(0, 1, &write(0, 1));
    rig.send(CONTROLLER, 1, &read(0));
    rig.receive(CONTROLLER);
    assert_eq!(rig.pdus_to(1), [write(0, 1), write(0, 1), read(0)]);
}

#[test]
fn a_write_whose_retry_has_yielded_is_not_sent_again_once_a_reload_forbids_that() {
    let mut rig = rig("retries = 1\nretry_writes = true");
    rig.script(1, SILENCE);
    rig.send(0, 1, &write(0, 1));
    rig.send(CONTROLLER, 2, &read(0));
    rig.receive(CONTROLLER);
    let (listeners, bus) = config("retries = 1");
    rig.reload(&toml(listeners, &bus));
    assert_eq!(rig.receive(0).pdu, exception(&write(0, 1), NO_RESPONSE));
    assert_eq!(rig.asked_of(1).len(), 1);
}

#[test]
fn connections_of_one_priority_share_the_bus_and_starve_a_lower_one() {
    let mut rig = Rig::with("priority = 3\n[listener.low]\nbind = '127.0.0.1:503'", "");
    rig.gateway.connect(3, "low");
    let good = rig.poll(4, 4000, |client, turn| (1 + client as u8, read(turn)));
    assert!(good[0] > 80 && good[0].abs_diff(good[1]) <= 1 && good[0].abs_diff(good[2]) <= 1, "{good:?}");
    assert_eq!(good[3], 1);
}

#[test]
fn the_longest_request_that_is_answered_at_the_last_moment_stays_within_the_worst_case() {
    let mut rig = rig("baud = 9600\nlate_window = '0s'");
    let long = [hex("17 0000 007d 0000 0079 f2"), vec![0; 242]].concat();
    rig.script(2, [rig.frame(2, &[hex("17 fa"), vec![0; 250]].concat()).after(470)]);
    rig.send(0, 2, &long);
    rig.send(CONTROLLER, 1, &read(0));
    rig.receive(CONTROLLER);
    let (waited, worst) = (rig.asked()[1].at - rig.asked()[0].at, WorstWait::on(&rig.gateway.config.buses[0].settings));
    assert!(waited <= worst.total() && waited > worst.total() * 9 / 10, "{waited:?} of {worst:?}");
}
