//! From the unit that a client uses to an address on a bus.

use crate::setup::{HTTP, Plant, bus, listener, serial_line};
use crate::startup::run_on_file;
use crate::support::pdu::{NO_PATH, NO_RESPONSE, read, reply, write};
use crate::support::{Client, Gateway, Port, assert_mentions, modgate};

#[test]
fn an_alias_leads_to_its_unit_and_the_reply_carries_the_clients_id() {
    let mut plant = Plant::start("aliases = { 255 = 1, 0 = 2, 99 = 20 }", "");
    plant.client.exchange_as(255, &mut plant.line, 1, &read(0));
    plant.client.exchange_as(0, &mut plant.line, 2, &read(0));
    plant.client.exchange_as(0, &mut plant.line, 2, &write(1, 1));
    plant.exchange(1, &read(0));
    plant.client.is_refused(99, &read(0), NO_RESPONSE);
}

#[test]
fn a_shared_read_is_answered_under_each_clients_own_id() {
    let mut plant = Plant::start("aliases = { 255 = 1 }", "");
    let blocker = plant.occupy();
    let mut other = plant.gateway.client();
    let (direct, aliased) = (plant.client.send(1, &read(0)), other.send(255, &read(0)));
    plant.await_queue(2);
    plant.release(blocker);
    plant.line.expect(1, &read(0));
    plant.finish(&direct);
    other.expect(&aliased, &reply(1, &read(0)));
}

#[test]
fn two_buses_that_both_have_an_address_1_stand_behind_one_port() {
    let [(a, mut north), (b, mut south)] = [serial_line(), serial_line()];
    let config = [
        HTTP,
        &listener("plant", ""),
        &bus("north", &[&a.setting(), "units = '1-10'"]),
        &bus("south", &[&b.setting(), "units = '101-110'", "unit_offset = 100", "slave.7.unit = 200"]),
    ];
    let gateway = Gateway::start(&config.concat());
    let mut client = gateway.client();
    client.exchange(&mut north, 1, &read(0));
    client.exchange_as(101, &mut south, 1, &read(0));
    client.exchange_as(200, &mut south, 7, &read(0));
    client.is_refused(107, &read(0), NO_PATH);
    gateway.await_metrics(&[("attempts_total bus=north slave=1", 1), ("attempts_total bus=south slave=1", 1)]);
}

#[test]
fn a_slaves_unit_is_taken_over_from_the_address_that_had_it() {
    let mut plant = Plant::start("", "slave.7.unit = 3");
    plant.client.exchange_as(3, &mut plant.line, 7, &read(0));
    plant.client.is_refused(7, &read(0), NO_PATH);
}

#[test]
fn a_listener_reaches_only_its_buses_and_units() {
    let [(a, mut north), (b, mut south)] = [serial_line(), serial_line()];
    let config = [
        HTTP,
        &listener("plant", "buses = ['north']\nunits = '1-3'"),
        &listener("other", "buses = ['south']"),
        &bus("north", &[&a.setting()]),
        &bus("south", &[&b.setting()]),
    ];
    let gateway = Gateway::start(&config.concat());
    gateway.client().exchange(&mut north, 1, &read(0));
    gateway.client().is_refused(4, &read(0), NO_PATH);
    Client::tcp(gateway.address("other")).exchange(&mut south, 1, &read(0));
}

#[test]
fn buses_that_share_a_listener_must_not_overlap() {
    let buses = [("north", "units = '1-10'"), ("south", "units = '10-20'")];
    let buses = buses.map(|(name, units)| bus(name, &[&Port::new().setting(), units])).concat();
    let failed = run_on_file(modgate(), "check", (listener("plant", "") + &buses).as_bytes()).with_status(2);
    assert_mentions(&failed.stderr, &["north", "south", "10"]);
}
