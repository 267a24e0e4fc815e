//! Several requests at once to one Modbus TCP device.

use crate::mbap::{self, frame};
use crate::rig::*;

/// Slaves 1 and 2 take 20 ms, for any number of requests at once.
fn rig(bus: &str) -> Rig {
    let mut rig = mbap::rig(bus);
    for address in [1, 2] {
        rig.slave(address, move |asked| {
            vec![frame(asked.transaction, address, &reply(address, &asked.pdu)).after(20).in_chunks(usize::MAX)]
        });
    }
    rig
}

/// When each request went out, in milliseconds after the first.
fn starts(rig: &Rig) -> Vec<u128> {
    rig.asked().iter().map(|asked| (asked.at - rig.asked()[0].at).as_millis()).collect()
}

#[test]
fn each_of_16_clients_gets_the_direct_rate() {
    let good = rig("max_in_flight = 16").poll(16, 2000, |client, _| (1, read(10 * client as u16)));
    assert!(good.iter().all(|count| *count >= 98), "{good:?}");
}

#[test]
fn no_more_are_open_than_allowed_and_each_counts_for_its_part_of_the_load() {
    let mut rig = rig("max_in_flight = 4");
    for client in 1..=6 {
        rig.send(client, 1, &read(10 * client as u16));
    }
    rig.wait(100);
    assert_eq!(starts(&rig), [0, 0, 0, 0, 20, 20]);
    let busy = rig.gateway.metrics(rig.now).get("bus_busy_seconds_total").unwrap();
    assert!((busy - 6.0 * 0.020 / 4.0).abs() < 1e-6, "{busy}");
}

#[test]
fn replies_may_come_in_any_order() {
    let mut rig = rig("max_in_flight = 2");
    rig.slave(1, |asked| {
        vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).after(if asked.pdu == read(0) { 50 } else { 5 })]
    });
    rig.send(1, 1, &read(0));
    rig.expect(1, &read(50));
    assert_eq!(rig.took, ms(5));
    assert_eq!(rig.receive(1).pdu, reply(1, &read(0)));
}

#[test]
fn a_write_is_alone_with_its_slave_and_nothing_starts_there_once_it_is_next() {
    let mut rig = rig("max_in_flight = 8");
    let requests = [(1, read(0)), (1, write(0, 1)), (1, read(10)), (1, write(0, 2)), (2, read(0))];
    for (client, (address, request)) in (1..).zip(&requests) {
        rig.send(client, *address, request);
    }
    rig.wait(100);
    assert_eq!(rig.pdus_to(1), [read(0), write(0, 1), read(10), write(0, 2)]);
    assert_eq!((rig.addresses(), starts(&rig)), (vec![1, 2, 1, 1, 1], vec![0, 0, 20, 40, 60]));
}

#[test]
fn readers_and_writers_do_not_starve_each_other() {
    let request = |client, turn| (1, if client < 2 { write(client as u16, turn) } else { read(10 * client as u16) });
    let good = rig("max_in_flight = 8").poll(6, 4000, request);
    assert!(good.iter().all(|count| *count >= 30), "{good:?}");
}

#[test]
fn a_client_that_pipelines_leaves_others_their_share() {
    let mut rig = rig("max_in_flight = 2");
    for register in 0..16 {
        rig.send(1, 1, &read(register));
    }
    rig.expect(1, &read(100));
    assert_eq!(rig.took, ms(40));
}

#[test]
fn a_retry_goes_out_while_a_write_waits_and_no_late_reply_is_waited_for() {
    let mut rig = rig("max_in_flight = 4\nretries = 1");
    rig.script(1, SILENCE);
    rig.send(1, 1, &read(0));
    rig.expect(1, &write(0, 1));
    rig.expect(1, &read(50));
    assert_eq!(starts(&rig), [0, 200, 220, 240]);
}

#[test]
fn an_offline_slave_gets_one_probe_at_a_time() {
    let mut rig = rig("max_in_flight = 8\noffline_after = 1");
    rig.expect(1, &read(0));
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    rig.wait(1500);
    for client in 1..=4 {
        rig.send(client, DEAD, &read(10 * client as u16));
    }
    rig.wait(500);
    assert_eq!(rig.asked_of(DEAD).len(), 2);
}

#[test]
fn a_reload_applies_to_a_bus_that_always_has_a_request_in_flight() {
    let mut rig = rig("max_in_flight = 2");
    rig.send(1, 1, &read(0));
    rig.wait(10);
    for register in 1..=5 {
        rig.send(1, 1, &read(register));
    }
    rig.reload(&toml("", "connect = '127.0.0.1:503'"));
    rig.wait(200);
    assert_eq!(starts(&rig), [0, 10, 30, 50, 70, 90]);
}

#[test]
fn a_timeout_resets_the_connection_only_if_that_request_may_be_undelivered() {
    for was_delivered in [true, false] {
        let mut rig = rig("max_in_flight = 2");
        rig.expect(1, &read(0));
        rig.send(1, DEAD, &write(0, 1));
        rig.gateway.link(0).has_unsent = !was_delivered;
        rig.wait(190);
        rig.send(2, 1, &read(0));
        rig.gateway.link(0).has_unsent = true;
        rig.wait(15);
        assert_eq!(rig.reopenings(), usize::from(!was_delivered));
    }
}
