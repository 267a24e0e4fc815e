//! Adapters that are missing, unplugged and plugged in again.

use std::os::unix::fs::OpenOptionsExt;

use rustix::process::Signal;
use rustix::termios::tcgetattr;

use crate::setup::{HTTP, Plant, await_service, bus, listener, serial_line};
use crate::support::holder::Holder;
use crate::support::pdu::{NO_PATH, NO_RESPONSE, exception, read, write, write_many};
use crate::support::{Framing, Gateway, Line, Port, eventually};

#[test]
fn a_port_that_is_missing_at_the_start_is_used_once_it_appears() {
    let port = Port::new();
    let gateway = Gateway::start(&Plant::config(&port, "", ""));
    let mut client = gateway.client();
    client.is_refused(1, &write(1, 1), NO_PATH);
    gateway.await_log(&["line1", port.path().to_str().unwrap()]);
    assert_eq!((gateway.get("/healthz").status, gateway.get("/readyz").status), (200, 503));

    await_service(&gateway, &mut client, &mut Line::new(port.plug(), Framing::Rtu));
}

#[test]
fn an_unplugged_port_gives_0a_without_spinning_until_it_is_back() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    let descriptors = plant.gateway.descriptors();
    plant.port.unplug(plant.line.wire);
    plant.gateway.await_metric("bus_up bus=line1", 0);
    plant.client.is_refused(1, &write(1, 1), NO_PATH);
    let unready = plant.gateway.get("/readyz");
    assert!(unready.status == 503 && unready.body.contains("line1"), "{unready:?}");
    plant.gateway.assert_does_not_spin();
    assert!(plant.gateway.descriptors() < descriptors, "a dead port that is held open comes back under another name");

    plant.line.wire = plant.port.plug();
    await_service(&plant.gateway, &mut plant.client, &mut plant.line);
    assert_eq!(plant.gateway.get("/readyz").status, 200);
}

#[test]
fn unplugging_gives_0b_for_what_was_sent_and_0a_for_what_was_not_and_neither_is_sent_later() {
    let mut plant = Plant::start("", "retries = 3");
    let on_the_wire = plant.begin(1, &write(1, 1));
    let queued = plant.client.send(2, &write(2, 2));
    plant.await_queue(1);
    plant.port.unplug(plant.line.wire);
    plant.client.expect_exception(&on_the_wire, NO_RESPONSE);
    plant.client.expect_exception(&queued, NO_PATH);

    plant.line.wire = plant.port.plug();
    plant.gateway.await_metric("bus_up", 1);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_missing_port_leaves_the_other_bus_working() {
    let (missing, (present, mut line)) = (Port::new(), serial_line());
    let buses = [bus("a", &[&missing.setting(), "units = '1'"]), bus("b", &[&present.setting(), "units = '2'"])];
    let gateway = Gateway::start(&[HTTP, &listener("plant", ""), &buses.concat()].concat());
    gateway.await_metrics(&[("bus_up bus=a", 0), ("bus_up bus=b", 1)]);
    gateway.client().exchange(&mut line, 2, &read(0));
    assert_eq!(gateway.get("/readyz").status, 503);
}

#[test]
fn a_file_that_is_no_serial_port_is_named_and_left_alone() {
    let port = Port::new();
    std::fs::write(port.path(), "notes").unwrap();
    let gateway = Gateway::start(&Plant::config(&port, "", ""));
    gateway.client().is_refused(1, &write(1, 1), NO_PATH);
    gateway.await_log(&["line1", "not a serial"]);
    assert_eq!(std::fs::read_to_string(port.path()).unwrap(), "notes");
}

#[test]
fn a_slave_with_its_own_baud_rate_is_asked_at_that_rate() {
    let port = Port::new();
    let line = Line::new(port.plug(), Framing::Rtu);
    let terminal = std::fs::File::options().read(true).custom_flags(libc::O_NOCTTY).open(port.path()).unwrap();
    let gateway = Gateway::start(&Plant::config(&port, "", "slave.2.baud = 9600"));
    let mut plant = Plant { client: gateway.client(), gateway, line, port };
    for (unit, baud) in [(1, 115_200), (2, 9600), (3, 115_200)] {
        let sent = plant.begin(unit, &read(0));
        assert_eq!(tcgetattr(&terminal).unwrap().output_speed(), baud);
        plant.finish(&sent);
    }
}

#[test]
fn an_idle_gateway_does_not_spin() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    plant.gateway.assert_does_not_spin();
}

#[test]
fn a_port_that_takes_no_more_bytes_holds_up_neither_its_clients_nor_the_stop() {
    let mut plant = Plant::start("broadcast = 'reply'", "baud = 4000000\nturnaround = '0ms'");
    // Nothing reads the line, and a pseudo-terminal holds less than this.
    let request = write_many(0, 123);
    let refused = (0..1000).any(|_| {
        let sent = plant.client.send(0, &request);
        plant.client.receive(&sent) == exception(&request, NO_RESPONSE)
    });
    assert!(refused, "each broadcast was acknowledged");
    plant.gateway.signal(Signal::TERM);
    plant.gateway.wait().with_status(0);
}

#[test]
fn a_program_that_shares_a_port_is_named_until_it_has_gone() {
    let ((port, mut line), (panel, _panel_line)) = (serial_line(), serial_line());
    let holders = [Holder::of(&port.path()), Holder::of(&panel.path())];
    let serial_listener = format!("[listener.panel]\n{}\nunits = '1'\n", panel.setting());
    let gateway =
        Gateway::start(&[HTTP, &listener("plant", ""), &serial_listener, &bus("a", &[&port.setting()])].concat());
    gateway.await_log(&["WARN", "bus a: another program has the port open", &holders[0].name()]);
    gateway.await_log(&["WARN", "listener panel: another program has the port open", &holders[1].name()]);
    let findings =
        || serde_json::from_str::<serde_json::Value>(&gateway.get("/status").body).unwrap()["findings"].to_string();
    assert!(findings().contains("port_shared"));
    gateway.client().exchange(&mut line, 1, &read(0));

    drop(holders);
    eventually(|| Some(findings()).filter(|findings| findings.contains("port_shared")).map_or(Ok(()), Err));
}
