//! Writes to unit 0.

use modgate::engine::LinkState;

use crate::rig::*;

const THREE_BUSES: &str = "units = '1-9'\n[bus.b]\ndevice = '/dev/b'\nframing = 'ascii'\nunits = '10-19'\n\
                           [bus.c]\nconnect = '127.0.0.1:503'\nunits = '20-29'";

fn sent(rig: &Rig) -> Vec<usize> {
    rig.lines.iter().map(|line| line.asked.len()).collect()
}

#[test]
fn a_broadcast_goes_once_gets_no_reply_and_is_followed_by_the_turnaround() {
    for (bus, turnaround) in [("", 100), ("turnaround = '400ms'", 400), ("turnaround = '0s'", 2)] {
        for mut rig in Rig::both(&format!("retries = 2\nretry_writes = true\n{bus}")) {
            rig.send(0, 0, &write_many(0, 100));
            rig.expect(1, &read(0));
            assert_eq!(rig.addresses(), [0, 1]);
            assert_ms(rig.asked()[1].silence, turnaround..=turnaround + 1);
            assert_eq!((rig.count("broadcasts_total"), rig.count("attempts_total")), (1, 1));
        }
    }
}

#[test]
fn the_turnaround_holds_though_the_link_breaks() {
    let mut rig = Rig::new("");
    rig.send(1, 0, &write(1, 1));
    rig.link(0, LinkState::Down);
    rig.link(0, LinkState::Up);
    rig.expect(1, &read(0));
    assert_ms(rig.asked()[1].silence, 100..=101);
}

#[test]
fn a_slave_that_answers_a_broadcast_answers_nobody() {
    let mut rig = Rig::new("echo = false");
    rig.script(0, [rig.frame(1, &hex("86 01")).after(20)]);
    rig.send(0, 0, &write(1, 1));
    rig.expect(1, &write(1, 1));
}

#[test]
fn reply_acknowledges_a_broadcast_as_its_function_would() {
    let mut rig = Rig::with("broadcast = 'reply'", "");
    for (request, reply) in
        public_functions().into_iter().filter(|(pdu, _)| matches!(pdu[0], 5 | 6 | 15 | 16 | 21 | 22))
    {
        assert_eq!(rig.ask(0, &request), reply);
    }
}

#[test]
fn reads_of_unit_0_and_forbidden_broadcasts_get_0a() {
    for (listener, request) in [("", read(0)), ("broadcast = 'off'", write(1, 1)), ("units = '1-5'", write(1, 1))] {
        let mut rig = Rig::with(listener, "");
        rig.expect_exception(0, &request, NO_PATH);
        assert!(rig.asked().is_empty());
    }
}

#[test]
fn a_broadcast_reaches_each_serial_bus_once_and_has_one_reply() {
    let mut rig = Rig::with("broadcast = 'reply'", THREE_BUSES);
    rig.expect(0, &write(1, 1));
    rig.wait(1000);
    assert_eq!((sent(&rig), rig.inbox(0).len()), (vec![1, 1, 0], 0));
}

#[test]
fn a_broadcast_gets_0a_only_if_no_bus_sent_it() {
    let mut rig = Rig::with("broadcast = 'reply'", THREE_BUSES);
    rig.link(1, LinkState::Down);
    rig.expect_exception(0, &write(1, 1), NO_RESPONSE);
    rig.link(0, LinkState::Down);
    rig.expect_exception(0, &write(1, 1), NO_PATH);
    assert_eq!(sent(&rig), [1, 0, 0]);
}

#[test]
fn a_broadcast_is_sent_though_its_client_has_left_or_gone_on() {
    for listener in ["", "pipelining = false", "framing = 'rtu'"] {
        let mut rig = Rig::with(listener, "");
        rig.occupy();
        for value in 0..20 {
            rig.send(1, 0, &write(1, value));
        }
        rig.send(1, 1, &write(1, 1));
        rig.leave(1);
        rig.wait(5000);
        assert_eq!(rig.pdus_to(0), (0..20).map(|value| write(1, value)).collect::<Vec<_>>());
        assert!(rig.pdus_to(1).is_empty());
    }
}

#[test]
fn on_off_and_on_again_under_one_transaction_id_are_three_broadcasts() {
    let mut rig = Rig::new("");
    rig.occupy();
    for value in [1, 0, 1] {
        rig.send_as(1, 0, 0, &write(1, value));
    }
    rig.wait(1000);
    assert_eq!(rig.pdus_to(0), [write(1, 1), write(1, 0), write(1, 1)]);
}

#[test]
fn a_broadcast_is_not_sent_after_its_deadline() {
    let mut rig = Rig::with("deadline = '100ms'\nbroadcast = 'reply'", "");
    rig.occupy();
    rig.expect_exception(0, &write(1, 1), BUSY);
    rig.wait(1000);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn an_alias_makes_unit_0_an_ordinary_slave() {
    let mut rig = Rig::with("aliases = { 0 = 1, 255 = 2 }", "");
    assert_eq!(rig.ask(0, &read(0)), reply(1, &read(0)));
    assert_eq!(rig.ask(255, &read(0)), reply(2, &read(0)));
    rig.expect(0, &write(1, 1));
    assert_eq!(rig.addresses(), [1, 2, 1]);
}

#[test]
fn a_client_that_has_left_is_told_nothing_of_its_broadcasts() {
    let mut rig = Rig::with("broadcast = 'off'", "");
    for register in 0..16 {
        rig.send(1, DEAD, &read(register));
    }
    rig.send(1, 0, &write(1, 1));
    rig.leave(1);
    assert!(rig.inbox(1).is_empty());
}
