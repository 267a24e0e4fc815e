//! SIGTERM and Ctrl-C.

use rustix::process::Signal;

use crate::setup::Plant;
use crate::support::pdu::{BUSY, NO_RESPONSE, read, reply, write};
use crate::support::{Client, Gateway, Port};

#[test]
fn the_transaction_on_the_wire_finishes_and_what_is_queued_gets_06() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut plant = Plant::start("", "");
        let blocker = plant.occupy();
        let queued = [plant.client.send(1, &write(1, 1)), plant.client.send(2, &read(0))];
        plant.await_queue(2);
        plant.gateway.signal(signal);
        for sent in &queued {
            plant.client.expect_exception(sent, BUSY);
        }
        plant.release(blocker);
        plant.gateway.wait().with_status(0);
        plant.line.wire.assert_nothing_came();
    }
}

#[test]
fn a_read_that_fails_during_the_stop_gets_0b_and_no_retry() {
    let mut plant = Plant::start("", "retries = 3");
    let on_the_wire = plant.begin(1, &read(0));
    let queued = plant.client.send(2, &read(0));
    plant.await_queue(1);
    plant.gateway.signal(Signal::TERM);
    plant.client.expect_exception(&queued, BUSY);
    plant.line.wire.send(&plant.line.framing.damaged(1, &reply(1, &read(0))));
    plant.client.expect_exception(&on_the_wire, NO_RESPONSE);
    plant.gateway.wait().with_status(0);
    plant.line.wire.assert_nothing_came();
}

#[test]
fn idle_clients_and_a_missing_port_do_not_hold_up_the_stop() {
    let mut gateway = Gateway::start(&Plant::config(&Port::new(), "", ""));
    let mut idle = gateway.client();
    let _scraper = Client::tcp(gateway.http_address());
    gateway.await_metric("connections", 1);
    gateway.signal(Signal::TERM);
    gateway.wait().with_status(0);
    idle.wire.expect_closed();
}

#[test]
fn a_restart_gets_the_same_address_and_port_at_once() {
    // No other test binds this address, so the port stays free between the two runs.
    let mut plant = Plant::start("bind = '127.0.0.77:0'", "");
    plant.exchange(1, &read(0));
    let bind = format!("bind = '{}'", plant.gateway.address("plant"));
    plant.gateway.signal(Signal::TERM);
    plant.gateway.wait().with_status(0);
    plant.gateway = Gateway::start(&Plant::config(&plant.port, &bind, ""));
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_reload_during_the_stop_changes_nothing() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    plant.gateway.signal(Signal::TERM);
    plant.gateway.await_log(&["stopping"]);
    plant.gateway.signal(Signal::HUP);
    plant.release(blocker);
    plant.gateway.wait().with_status(0);
}
