//! Writes to unit 0.

use std::time::{Duration, Instant};

use crate::setup::{HTTP, Plant, bus, listener, serial_line};
use crate::support::pdu::{NO_PATH, NO_RESPONSE, read, request, write, write_many};
use crate::support::{Client, Framing, Gateway, Port};

#[test]
fn a_broadcast_goes_out_once_unanswered_and_is_followed_by_the_turnaround() {
    let mut plant = Plant::start("", "retries = 3\nretry_writes = true\nturnaround = '300ms'");
    let began = Instant::now();
    plant.begin(0, &write(5, 1));
    plant.exchange(1, &read(0));
    assert!(began.elapsed() >= Duration::from_millis(300));
    plant.assert_no_other_reply();
    plant.gateway.await_metrics(&[("broadcasts_total", 1), ("requests_total result=broadcast function=6", 1)]);
}

#[test]
fn with_reply_a_broadcast_is_acknowledged_as_its_function_would_be() {
    let mut plant = Plant::start("broadcast = 'reply'", "turnaround = '1ms'");
    for request in [request(5, 1, 0xFF00), write(5, 1), write_many(7, 3)] {
        let sent = plant.begin(0, &request);
        plant.client.expect(&sent, &request[..5]);
    }
    plant.assert_nothing_else_is_sent();
}

#[test]
fn with_off_a_broadcast_gets_0a() {
    let mut plant = Plant::start("broadcast = 'off'", "");
    plant.client.is_refused(0, &write(5, 1), NO_PATH);
    plant.gateway.await_log(&["every slave would obey", "Give the client its slave's unit id"]);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_read_of_unit_0_gets_0a() {
    let mut plant = Plant::start("broadcast = 'reply'", "");
    for function in 1..=4 {
        plant.client.is_refused(0, &request(function, 0, 1), NO_PATH);
    }
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_listener_that_names_its_units_broadcasts_only_if_0_is_among_them() {
    let mut without = Plant::start("units = '1-10'", "");
    without.client.is_refused(0, &write(5, 1), NO_PATH);
    without.assert_nothing_else_is_sent();
    Plant::start("units = '0-10'", "").begin(0, &write(5, 1));
}

#[test]
fn a_broadcast_goes_to_each_bus_that_the_listener_reaches_and_is_acknowledged_once() {
    let [(a, mut rtu), (b, mut ascii), (c, mut unreached)] = [serial_line(), serial_line(), serial_line()];
    ascii.framing = Framing::Ascii;
    let config = [
        HTTP,
        &listener("plant", "broadcast = 'reply'\nbuses = ['a', 'b']"),
        &listener("other", "buses = ['c']"),
        &bus("a", &[&a.setting(), "units = '1'"]),
        &bus("b", &[&b.setting(), "units = '2'", "framing = 'ascii'"]),
        &bus("c", &[&c.setting(), "units = '3'"]),
    ];
    let gateway = Gateway::start(&config.concat());
    let mut client = gateway.client();
    let sent = client.send(0, &write(5, 1));
    rtu.expect(0, &sent.pdu);
    ascii.expect(0, &sent.pdu);
    client.expect(&sent, &sent.pdu);
    client.exchange(&mut rtu, 1, &read(0));
    client.exchange(&mut ascii, 2, &read(0));
    client.assert_no_other_reply(&mut rtu, 1);
    Client::tcp(gateway.address("other")).exchange(&mut unreached, 3, &read(0));
}

#[test]
fn a_queued_broadcast_is_sent_although_its_client_has_left() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let mut departing = plant.gateway.client();
    departing.send(0, &write(5, 1));
    plant.await_queue(1);
    departing.reset();
    plant.gateway.await_metric("connections", 2);
    plant.release(blocker);
    plant.line.expect(0, &write(5, 1));
}

#[test]
fn a_broadcast_that_reaches_no_bus_gets_0a_and_one_that_reaches_only_some_gets_0b() {
    let (missing, (present, mut line)) = (Port::new(), serial_line());
    let config = [
        HTTP,
        &listener("plant", "broadcast = 'reply'"),
        &listener("other", "broadcast = 'reply'\nbuses = ['a']"),
        &bus("a", &[&missing.setting(), "units = '1'"]),
        &bus("b", &[&present.setting(), "units = '2'"]),
    ];
    let gateway = Gateway::start(&config.concat());
    Client::tcp(gateway.address("other")).is_refused(0, &write(5, 1), NO_PATH);
    gateway.client().is_refused(0, &write(5, 2), NO_RESPONSE);
    line.expect(0, &write(5, 2));
}
