//! One client's requests: refusals, repeats, pipelining, and giving up.

use crate::rig::*;

#[test]
fn the_gateway_refuses_at_once_what_it_will_not_send() {
    let mut rig = Rig::with("read_only = true", "");
    rig.occupy();
    let cases = [(1, write(1, 1), REFUSED), (1, hex("03 0000"), INVALID), (255, read(0), NO_PATH)];
    for (unit, request, code) in cases.into_iter().chain([(1, hex("10 0000 0002 04 0001"), INVALID)]) {
        rig.expect_exception(unit, &request, code);
        assert_eq!(rig.took, ms(0));
    }
    rig.wait(1000);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn an_open_request_that_is_repeated_is_sent_once_and_answered_for_each_copy() {
    for request in [write_many(0, 1), read(0)] {
        let mut rig = Rig::new("");
        rig.occupy();
        rig.script(1, [rig.reply(1, &request).after(150)]);
        for wait in [100, 150, 1000] {
            rig.send_as(1, 9, 1, &request);
            rig.wait(wait);
        }
        assert_eq!(rig.pdus_to(1).len(), 1);
        let replies: Vec<_> = rig.inbox(1).iter().map(|frame| (frame.transaction, frame.pdu.to_vec())).collect();
        assert_eq!(replies, vec![(9, reply(1, &request)); 3]);
    }
}

#[test]
fn a_repeat_does_not_renew_the_deadline() {
    let mut rig = Rig::with("deadline = '150ms'", "");
    rig.occupy();
    for _ in 0..2 {
        rig.send_as(1, 9, 1, &write(1, 1));
        rig.wait(100);
    }
    rig.wait(1000);
    assert_eq!((rig.inbox(1).len(), rig.addresses()), (2, vec![DEAD]));
}

#[test]
fn another_id_unit_pdu_or_connection_is_no_repeat_and_nor_is_an_answered_request() {
    let mut rig = Rig::new("echo = false");
    rig.occupy();
    for (client, transaction, unit, value) in [(1, 9, 1, 1), (1, 10, 1, 1), (1, 9, 2, 1), (1, 9, 1, 2), (2, 9, 1, 1)] {
        rig.send_as(client, transaction, unit, &write(1, value));
    }
    rig.wait(1000);
    rig.send_as(2, 9, 1, &write(1, 1));
    rig.wait(1000);
    assert_eq!((rig.pdus_to(1).len(), rig.pdus_to(2).len()), (5, 1));
}

#[test]
fn a_read_after_a_write_under_the_same_id_is_no_repeat_of_the_read_before_it() {
    let mut rig = Rig::new("");
    rig.occupy();
    let requests = [read(0), write_many(0, 2), read(0)];
    for request in &requests {
        rig.send_as(1, 0, 1, request);
    }
    rig.wait(1000);
    assert_eq!(rig.pdus_to(1), requests);
}

#[test]
fn sixteen_requests_are_open_at_a_time_and_a_flood_is_held_back() {
    let mut rig = Rig::new("");
    rig.occupy();
    let mut sent = Vec::new();
    while rig.gateway.session(1).is_none_or(|session| session.has_room()) {
        sent.push((rig.send(1, 1, &read(sent.len() as u16)), reply(1, &read(sent.len() as u16))));
    }
    assert_eq!((rig.gateway.bus(0).queue_depth(), sent.len()), (16, 64));
    for expected in sent {
        let frame = rig.receive(1);
        assert_eq!((frame.transaction, frame.pdu.to_vec()), expected);
    }
}

#[test]
fn a_flood_of_repeats_is_held_back_too() {
    let mut rig = Rig::new("");
    for _ in 0..64 {
        rig.send_as(1, 9, DEAD, &read(0));
    }
    assert!(!rig.gateway.session(1).unwrap().has_room());
}

#[test]
fn the_deadline_of_a_request_beyond_the_sixteen_runs_from_its_arrival() {
    let mut rig = Rig::with("deadline = '100ms'", "");
    rig.occupy();
    for value in 0..40 {
        rig.send(1, 1, &write(1, value));
    }
    rig.wait(100);
    assert_eq!(rig.inbox(1).iter().filter(|frame| frame.pdu == hex("86 06")).count(), 40);
}

#[test]
fn what_a_departed_client_had_queued_is_not_sent() {
    let mut rig = Rig::new("retries = 2");
    rig.send(1, DEAD, &read(0));
    for value in 0..30 {
        rig.send(1, 1, &write(1, value));
    }
    rig.wait(50);
    rig.leave(1);
    rig.expect(2, &read(0));
    rig.wait(1000);
    assert_eq!(rig.addresses(), [DEAD, 2]);
    assert_eq!(rig.count("requests_total result=cancelled"), 30);
}

#[test]
fn the_reply_to_a_departed_client_reaches_no_other() {
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).after(100)]);
    rig.send(1, 1, &read(0));
    rig.leave(1);
    rig.expect(1, &read(50));
}

#[test]
fn without_pipelining_a_new_request_withdraws_the_unanswered_one() {
    for listener in ["pipelining = false", "framing = 'rtu'", "framing = 'ascii'"] {
        let mut rig = Rig::with(listener, "retries = 2");
        rig.send(0, DEAD, &read(0));
        rig.send(0, 1, &write(1, 1));
        rig.expect(2, &read(0));
        rig.wait(1000);
        assert_eq!((rig.addresses(), rig.inbox(0).len()), (vec![DEAD, 2], 0));
    }
}

#[test]
fn a_withdrawn_request_on_the_wire_does_not_answer_its_successor() {
    let mut rig = Rig::with("framing = 'rtu'", "");
    rig.script(1, [rig.reply(1, &read(0)).after(100)]);
    rig.send(0, 1, &read(0));
    rig.expect(1, &read(50));
}

#[test]
fn without_pipelining_a_repeat_withdraws_nothing() {
    for (listener, replies) in [("pipelining = false", 2), ("framing = 'rtu'", 1)] {
        let mut rig = Rig::with(listener, "");
        for _ in 0..2 {
            rig.send_as(1, 0, 1, &write_many(0, 1));
        }
        rig.wait(1000);
        assert_eq!((rig.asked().len(), rig.inbox(1).len()), (1, replies));
    }
}

#[test]
fn a_numbered_write_whose_reply_was_lost_is_answered_again_from_memory() {
    let mut rig = Rig::with("transport = 'udp'", "");
    for (transaction, request) in [(1, read(0)), (1, read(0)), (2, write_many(0, 1)), (2, write_many(0, 1))] {
        rig.send_as(1, transaction, 1, &request);
        assert_eq!(rig.receive(1).pdu, reply(1, &request));
    }
    assert_eq!(rig.pdus_to(1), [read(0), read(0), write_many(0, 1)]);
    rig.wait(10_000);
    rig.send_as(1, 2, 1, &write_many(0, 1));
    assert_eq!(rig.asked().len(), 4);
}

#[test]
fn the_same_write_from_a_client_that_does_not_number_is_a_new_write() {
    let mut rig = Rig::with("transport = 'udp'", "");
    for _ in 0..3 {
        rig.send_as(1, 0, 1, &write_many(0, 1));
        rig.receive(1);
    }
    assert_eq!(rig.asked().len(), 3);
}

#[test]
fn a_slow_bus_holds_up_no_other() {
    let mut rig = Rig::new("units = '1-99'\n[bus.b]\ndevice = '/dev/b'\nunits = '101-108'\nunit_offset = 100");
    rig.send(0, DEAD, &read(0));
    assert_eq!(rig.ask(102, &read(0)), reply(2, &read(0)));
    assert_ms(rig.took, 0..=15);
}

#[test]
fn a_copy_of_an_open_write_is_a_new_write_only_behind_another_write_to_that_slave() {
    let on = (1, write(9, 1));
    for (between, runs) in [((1, write(9, 0)), 2), ((0, write(9, 0)), 2), ((2, write(9, 0)), 1), ((1, read(0)), 1)] {
        let mut rig = Rig::new("echo = false");
        rig.occupy();
        for (unit, request) in [&on, &between, &on] {
            rig.send_as(1, 0, *unit, request);
        }
        rig.wait(1000);
        assert_eq!(rig.pdus_to(1).iter().filter(|pdu| **pdu == on.1).count(), runs, "with {between:?} between");
        assert_eq!(rig.answers(1).iter().filter(|pdu| **pdu == on.1).count(), 2);
    }
}

#[test]
fn one_copy_of_a_udp_sources_first_write_is_a_repeat_until_it_shows_a_constant_id() {
    for (values, runs) in [(&[1, 1][..], &[1][..]), (&[1, 1, 1, 1], &[1, 1, 1]), (&[1, 0, 0], &[1, 0, 0])] {
        let mut rig = Rig::with("transport = 'udp'", "echo = false");
        for value in values {
            rig.send_as(1, 1, 1, &write(9, *value));
            assert_eq!(rig.receive(1).pdu, write(9, *value));
        }
        assert_eq!(rig.pdus_to(1), runs.iter().map(|value| write(9, *value)).collect::<Vec<_>>());
    }
}

#[test]
fn a_query_is_never_broadcast() {
    for listener in ["", "read_only = true", "broadcast = 'reply'", "framing = 'ascii'"] {
        let mut rig = Rig::with(listener, "");
        for query in [
            "07",
            "08 0000 1234",
            "08 000b 0000",
            "0b",
            "0c",
            "11",
            "14 07 06 0004 0001 0002",
            "18 04de",
            "2b 0e 01 00",
        ] {
            rig.expect_exception(0, &hex(query), NO_PATH);
        }
        rig.expect(1, &read(0));
        assert_eq!(rig.addresses(), [1]);
    }
}

#[test]
fn a_udp_source_that_tries_a_refused_write_again_still_numbers_its_requests() {
    let mut rig = Rig::with("transport = 'udp'\ndeadline = '50ms'", "echo = false");
    rig.send_as(1, 1, DEAD, &read(0));
    rig.send_as(1, 2, 1, &write(9, 1));
    assert_eq!(rig.receive(1).pdu, hex("86 06"));
    for _ in 0..2 {
        rig.wait(1000);
        rig.send_as(1, 2, 1, &write(9, 1));
    }
    rig.wait(1000);
    assert_eq!(rig.pdus_to(1), [write(9, 1)]);
}
