//! A link that breaks, a gateway that stops, and a queue that is full.

use modgate::engine::LinkState;

use crate::rig::*;

#[test]
fn a_broken_link_gives_0b_for_what_was_sent_and_0a_for_the_rest() {
    let mut rig = Rig::new("retries = 2\nretry_writes = true\necho = false");
    rig.send(1, DEAD, &write(1, 1));
    rig.send(2, 2, &write(1, 1));
    rig.link(0, LinkState::Down);
    assert_eq!(rig.inbox(1)[0].pdu, hex("86 0b"));
    assert_eq!(rig.inbox(2)[0].pdu, hex("86 0a"));
    rig.expect_exception(1, &read(0), NO_PATH);
    assert_eq!((rig.took, rig.gateway.bus(0).next_wake()), (ms(0), None));
    rig.link(0, LinkState::Up);
    rig.expect(1, &read(0));
    assert_eq!(rig.addresses(), [DEAD, 1]);
    assert_eq!(rig.count("timeouts_total"), 0);
}

#[test]
fn a_link_that_breaks_between_attempts_gives_0b() {
    let mut rig = Rig::new("retries = 1\npause = '500ms'");
    rig.send(1, DEAD, &read(0));
    rig.wait(300);
    rig.link(0, LinkState::Down);
    assert_eq!(rig.inbox(1)[0].pdu, hex("83 0b"));
}

#[test]
fn a_copy_held_when_the_link_breaks_is_not_taken_for_the_reply() {
    let mut rig = Rig::new("");
    rig.fail_echo_probe(1);
    rig.send(1, 1, &write(1, 1));
    rig.wait(100);
    rig.link(0, LinkState::Down);
    assert_eq!(rig.inbox(1)[0].pdu, hex("86 0b"));
}

#[test]
fn requests_wait_for_a_link_that_is_opening_and_then_for_silence() {
    let mut rig = Rig::new("");
    rig.link(0, LinkState::Opening);
    rig.send(1, 1, &read(0));
    rig.wait(300);
    rig.link(0, LinkState::Up);
    let opened = rig.now;
    assert_eq!(rig.receive(1).pdu, reply(1, &read(0)));
    assert_ms(rig.asked()[0].at - opened, 2..=3);
}

#[test]
fn a_port_that_has_gone_wholly_silent_is_reopened_now_and_then() {
    let mut rig = Rig::new("");
    rig.poll(1, 40_000, |_, turn| (if turn % 8 == 0 { 1 } else { DEAD }, write(1, 1)));
    rig.expect(1, &read(0));
    rig.poll(1, 25_000, |_, _| (DEAD, read(0)));
    assert_eq!(rig.reopenings(), 0);
    rig.poll(1, 6000, |_, _| (DEAD, read(0)));
    assert_eq!(rig.reopenings(), 1);
    assert!(!rig.gateway.bus(0).wants_reopening(rig.now));
}

#[test]
fn stopping_lets_the_attempt_finish_and_refuses_the_rest_with_06() {
    for (unit, answer) in [(1, reply(1, &read(0))), (DEAD, hex("83 0b"))] {
        let mut rig = Rig::new("retries = 2");
        rig.send(1, unit, &read(0));
        rig.send(2, 2, &write(1, 1));
        rig.gateway.bus(0).handle_stop(rig.now);
        rig.expect_exception(3, &read(0), BUSY);
        assert_eq!(rig.inbox(2)[0].pdu, hex("86 06"));
        assert_eq!(rig.receive(1).pdu, answer);
        assert_eq!(rig.addresses(), [unit]);
    }
}

#[test]
fn a_crowded_queue_gives_06_to_those_who_fill_it_and_has_room_for_others() {
    let mut rig = Rig::new("");
    rig.occupy();
    for client in 1..=70 {
        for register in 0..16 {
            rig.send(client, 2, &request(3, 16 * client as u16 + register, 100));
        }
    }
    assert_eq!(rig.inbox(70).len(), 15);
    assert_eq!(rig.inbox(70)[0].pdu, hex("83 06"));
    rig.expect(1, &read(0));
    assert_ms(rig.took, 200..=350);
}

#[test]
fn a_reload_keeps_the_queue_and_applies_to_it() {
    let mut rig = Rig::new("");
    rig.expect(1, &read(0));
    rig.send(1, DEAD, &read(0));
    rig.gateway.reconfigure(rig.now, &toml("", "baud = 9600\ntimeout = '50ms'"));
    assert_eq!(rig.receive(1).pdu, hex("83 0b"));
    assert_ms(rig.took, 69..=79);
    assert_eq!(rig.asked()[1].line.baud, 9600);
}
