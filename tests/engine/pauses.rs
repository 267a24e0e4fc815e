//! The process does not run for a while, and the machine goes on receiving.

use crate::rig::*;

const KNOWN: &str = "echo = false";

/// With client 0 connected.
fn rig(listener: &str, bus: &str) -> Rig {
    let mut rig = Rig::with(listener, &format!("{KNOWN}\n{bus}"));
    rig.expect(2, &read(0));
    rig
}

#[test]
fn a_request_is_as_old_as_its_arrival() {
    for transport in ["tcp", "udp"] {
        for (before, after, answer) in [(0, 2000, hex("86 06")), (1900, 100, write(1, 1))] {
            let mut rig = rig(&format!("deadline = '500ms'\ntransport = '{transport}'"), "");
            rig.paused(|rig| {
                rig.wait(before);
                rig.send(0, 1, &write(1, 1));
                rig.wait(after);
            });
            assert_eq!(rig.receive(0).pdu, answer, "over {transport}, {after} ms old");
            assert_eq!(rig.pdus_to(1).len(), usize::from(after < 500));
        }
    }
}

#[test]
fn a_request_with_further_bytes_behind_it_dates_from_the_start_of_the_pause() {
    let mut rig = rig("deadline = '500ms'", "");
    rig.paused(|rig| {
        rig.send(0, 1, &write(1, 1));
        rig.wait(2000);
        rig.send(0, 1, &write(1, 2));
    });
    assert_eq!([rig.receive(0).pdu, rig.receive(0).pdu], [hex("86 06"), write(1, 2)]);
    // A pause ages only what came during it.
    rig.send(0, 1, &write(1, 3));
    assert_eq!(rig.receive(0).pdu, write(1, 3));
}

#[test]
fn a_queued_write_is_not_sent_if_its_client_left_during_the_pause() {
    for resets in [false, true] {
        let mut rig = rig("", "");
        rig.occupy();
        rig.send(0, 1, &write(1, 1));
        rig.paused(|rig| {
            rig.wait(500);
            let connection = rig.gateway.connection(0);
            (connection.has_ended, connection.is_reset) = (true, resets);
        });
        rig.wait(1000);
        assert_eq!(rig.addresses(), [2, DEAD]);
    }
}

#[test]
fn of_a_client_that_came_and_went_during_the_pause_only_the_broadcast_is_sent() {
    let mut rig = rig("", "");
    rig.paused(|rig| {
        rig.send(0, 0, &write(1, 2));
        rig.send(0, 1, &write(1, 1));
        rig.wait(1000);
        let now = rig.now;
        let connection = rig.gateway.connection(0);
        (connection.has_ended, connection.arrived) = (true, Some(now));
    });
    rig.wait(1000);
    assert_eq!(rig.addresses(), [2, 0]);
}

#[test]
fn a_write_that_is_repeated_during_the_pause_runs_once() {
    let mut rig = rig("", "");
    rig.send_as(0, 9, 1, &write(1, 1));
    rig.wait(3);
    rig.paused(|rig| {
        rig.wait(500);
        rig.send_as(0, 9, 1, &write(1, 1));
    });
    rig.wait(1000);
    assert_eq!((rig.pdus_to(1).len(), rig.inbox(0).len()), (1, 2));
}

#[test]
fn a_reply_that_waited_out_the_pause_is_not_cached() {
    let mut rig = rig("", "cache = '500ms'");
    rig.send(0, 1, &read(0));
    rig.wait(3);
    rig.paused(|rig| rig.wait(1000));
    assert_eq!(rig.receive(0).pdu, reply(1, &read(0)));
    rig.expect(1, &read(0));
    assert_eq!(rig.pdus_to(1).len(), 2);
}

#[test]
fn a_client_that_asked_during_the_pause_is_not_idle() {
    let mut rig = rig("idle_timeout = '300ms'", "");
    rig.paused(|rig| {
        rig.send(0, 1, &read(0));
        rig.wait(1000);
    });
    assert_eq!(rig.receive(0).pdu, reply(1, &read(0)));
}

#[test]
fn a_reply_that_came_in_many_datagrams_during_the_pause_is_no_timeout() {
    let mut rig = Rig::new("connect = '127.0.0.1:4001'\ntransport = 'udp'\nframing = 'rtu'\necho = true");
    rig.send(0, DEAD, &read(0));
    rig.wait(10);
    let heard = [read(0), reply(DEAD, &read(0))].map(|pdu| Framing::Rtu.encode(0, DEAD, &pdu)).concat();
    rig.gateway.link(0).input.extend(heard.iter().map(|byte| vec![*byte]));
    rig.now += ms(2000);
    rig.round();
    assert_eq!(rig.answers(0), [reply(DEAD, &read(0))]);
}
