//! A `listen_only` bus, on a port and behind a device server.

use std::net::TcpListener;

use rustix::termios::tcgetattr;

use crate::setup::{HTTP, Plant, bus, listener};
use crate::support::pdu::{NO_PATH, REFUSED, read, reply, request, write};
use crate::support::{Client, Framing, Gateway, Line, eventually, hex, modgate};

const LISTENING: &str = "listen_only = true\ncache = '50s'";

/// The master polls until a reply has been kept, since none is that comes while a busy machine holds the daemon up.
fn assert_serves_and_is_silent(client: &mut Client, line: &mut Line) {
    eventually(|| {
        line.send(1, &read(0x1234));
        line.send(1, &reply(1, &read(0x1234)));
        let sent = client.send(1, &request(3, 0x1235, 1));
        let answer = client.receive(&sent);
        if answer == hex("03 02 1234") { Ok(()) } else { Err(format!("{answer:02x?}")) }
    });
    client.is_refused(1, &read(0), NO_PATH);
    client.is_refused(1, &write(1, 1), REFUSED);
    client.is_refused(0, &write(1, 1), REFUSED);
    line.wire.assert_nothing_came();
}

#[test]
fn a_port_is_listened_to_in_each_framing_and_used_again_after_a_reload() {
    for framing in Framing::SERIAL {
        let mut plant = Plant::framed(framing, LISTENING);
        assert_serves_and_is_silent(&mut plant.client, &mut plant.line);
        plant.gateway.reload(&Plant::config(&plant.port, "", framing.setting()));
        plant.exchange(2, &read(0));
    }
}

#[test]
fn the_status_says_that_a_bus_only_listens() {
    let plant = Plant::start("", LISTENING);
    let status = || modgate().args(["status", "--http", &plant.gateway.http_address().to_string()]).output().unwrap();
    assert!(String::from_utf8_lossy(&status().stdout).contains(" (listen_only): up, "), "{:?}", status());
    plant.gateway.reload(&Plant::config(&plant.port, "", ""));
    eventually(|| match String::from_utf8_lossy(&status().stdout) {
        text if text.contains("listen_only") || !text.contains(": up, ") => Err(text.into()),
        _ => Ok(()),
    });
}

#[test]
fn a_new_baud_rate_reaches_the_port_though_no_frame_is_sent() {
    let plant = Plant::start("", LISTENING);
    plant.gateway.reload(&Plant::config(&plant.port, "", &format!("{LISTENING}\nbaud = 4800")));
    eventually(|| match tcgetattr(&plant.line.wire).unwrap().output_speed() {
        4800 => Ok(()),
        other => Err(format!("it has {other} baud")),
    });
}

#[test]
fn a_device_server_is_listened_to_and_connected_to_again_with_no_request() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let connect = format!("connect = '{}'\nframing = 'rtu'", server.local_addr().unwrap());
    let gateway = Gateway::start(&[HTTP, &listener("plant", ""), &bus("far", &[&connect, LISTENING])].concat());
    drop(Line::accept(&server, Framing::Rtu));
    assert_serves_and_is_silent(&mut gateway.client(), &mut Line::accept(&server, Framing::Rtu));
}
