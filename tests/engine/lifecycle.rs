//! When the gateway opens a link again, and when it takes a client for idle or gone.

use std::time::Duration;

use crate::rig::*;

const DEVICE: &str = "connect = '127.0.0.1:503'";

/// Breaks the link, and gives the milliseconds until each try to open it in the next 20 s.
fn tries_after_a_break(rig: &mut Rig) -> Vec<u128> {
    let (link, broke) = (rig.gateway.link(0), rig.now);
    (link.is_broken, link.is_missing) = (true, true);
    link.openings.clear();
    rig.round();
    rig.wait(20_000);
    rig.gateway.link(0).openings.iter().map(|at| (*at - broke).as_millis()).collect()
}

#[test]
fn a_missing_port_is_tried_twice_a_second_and_requests_get_0a_meanwhile() {
    let mut rig = Rig::new("");
    assert_eq!(tries_after_a_break(&mut rig), (1..=40).map(|count| 500 * count).collect::<Vec<_>>());
    rig.expect_exception(1, &read(0), NO_PATH);
    rig.gateway.link(0).is_missing = false;
    rig.wait(500);
    rig.expect(1, &read(0));
}

#[test]
fn a_device_that_has_answered_is_connected_again_at_once_and_then_with_back_off() {
    let mut rig = Rig::new(DEVICE);
    rig.expect(1, &read(0));
    assert_eq!(tries_after_a_break(&mut rig), [0, 100, 300, 700, 1500, 3100, 6300, 11_300, 16_300]);
}

#[test]
fn requests_wait_a_second_for_a_connection_that_is_being_made() {
    let mut rig = Rig::new(DEVICE);
    rig.expect(1, &read(0));
    let link = rig.gateway.link(0);
    (link.is_broken, link.hangs) = (true, true);
    rig.round();
    rig.expect_exception(1, &write(1, 1), NO_PATH);
    assert_eq!((rig.took, rig.asked().len()), (Duration::from_secs(1), 1));
}

#[test]
fn a_connection_is_idle_from_its_last_reply() {
    let mut rig = Rig::with("idle_timeout = '150ms'", "");
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    rig.wait(149);
    assert!(rig.gateway.is_connected(0));
    rig.wait(1);
    assert!(!rig.gateway.is_connected(0));
    assert_eq!(rig.count("connections_closed_total reason=idle"), 1);
}

#[test]
fn a_client_that_closes_at_once_waits_for_its_reply_and_one_that_closes_later_has_given_up() {
    for (wait, writes) in [(100, 1), (101, 0)] {
        let mut rig = Rig::new("echo = false");
        rig.occupy();
        rig.send(1, 1, &write(1, 1));
        rig.wait(wait);
        rig.gateway.connection(1).has_ended = true;
        rig.round();
        rig.wait(1000);
        assert_eq!((rig.pdus_to(1).len(), rig.inbox(1).len()), (writes, writes), "after {wait} ms");
        assert!(!rig.gateway.is_connected(1));
    }
}

#[test]
fn a_full_listener_closes_the_longest_unused_connection_and_none_with_an_open_request() {
    let mut rig = Rig::with("max_connections = 2", "");
    for client in [2, 1] {
        rig.send(client, 1, &read(0));
        rig.receive(client);
    }
    rig.send(3, DEAD, &read(0));
    assert_eq!([1, 2, 3].map(|client| rig.gateway.is_connected(client)), [true, false, true]);
    rig.send(1, DEAD, &read(0));
    rig.gateway.connect(4, "plant");
    assert_eq!([1, 3, 4].map(|client| rig.gateway.is_connected(client)), [true, true, false]);
}

#[test]
fn a_udp_source_is_forgotten_after_a_minute() {
    let mut rig = Rig::with("transport = 'udp'", "");
    rig.expect(1, &read(0));
    rig.wait(59_900);
    assert_eq!(rig.count("connections"), 1);
    rig.wait(400);
    assert_eq!((rig.count("connections"), rig.count("connections_closed_total reason=idle")), (0, 1));
}

#[test]
fn a_device_whose_close_is_read_together_with_its_reply_is_connected_again_at_once() {
    let mut rig = Rig::new(DEVICE);
    for round in 1..=5 {
        rig.script(1, SILENCE);
        rig.send(0, 1, &read(0));
        let answer = Framing::Mbap.encode(rig.asked()[round - 1].transaction, 1, &reply(1, &read(0)));
        let link = rig.gateway.link(0);
        link.input.push_back(answer);
        link.is_broken = true;
        rig.round();
        assert_eq!((rig.receive(0).pdu.to_vec(), rig.reopenings()), (reply(1, &read(0)), round));
    }
}
