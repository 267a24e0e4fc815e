//! Buses with `connect`: Modbus TCP and UDP devices, and serial lines behind a device server.

use std::net::{Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use rustix::io::ioctl_fionread;
use socket2::{Domain, SockRef, Socket, Type};

use crate::setup::{HTTP, await_service, bus, listener};
use crate::startup::run_on_file;
use crate::support::pdu::{NO_PATH, NO_RESPONSE, exception, read, reply, write, write_many};
use crate::support::{Client, Framing, Gateway, Line, assert_mentions, has_ipv6, hex, modgate};

/// A device's socket, and the configuration that leads to it.
pub fn tcp_server() -> (TcpListener, String) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let setting = format!("connect = '{}'", server.local_addr().unwrap());
    (server, setting)
}

pub fn udp_server() -> (UdpSocket, String) {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    let setting = format!("connect = '{}'\ntransport = 'udp'", server.local_addr().unwrap());
    (server, setting)
}

/// Sees a first request through, from which the device learns the gateway's address.
pub fn accept_first_datagram(gateway: &Gateway, listener: &str, server: UdpSocket, framing: Framing) -> Line {
    gateway.await_metric("bus_up", 1);
    let mut client = Client::tcp(gateway.address(listener));
    let sent = client.send(7, &read(0));
    let mut line = Line::accept_udp(server, framing);
    line.answer(7, &sent.pdu);
    client.expect_answer(&sent);
    line
}

pub fn gateway_to(bus_settings: &[&str]) -> Gateway {
    Gateway::start(&[HTTP, &listener("plant", ""), &bus("far", bus_settings)].concat())
}

struct Remote {
    gateway: Gateway,
    client: Client,
    line: Line,
    server: TcpListener,
}

impl Remote {
    fn start(framing: Framing, settings: &str) -> Self {
        let (server, connect) = tcp_server();
        let gateway = gateway_to(&[&connect, framing.setting(), settings]);
        let line = Line::accept(&server, framing);
        gateway.await_metric("bus_up", 1);
        Self { client: gateway.client(), gateway, line, server }
    }

    /// The gateway connects again by itself, and the first request on the new connection is a new one.
    #[track_caller]
    fn expect_reconnection(&mut self) {
        let mut line = Line::accept(&self.server, self.line.framing);
        await_service(&self.gateway, &mut self.client, &mut line);
        self.line = line;
    }
}

#[test]
fn replies_over_mbap_are_matched_by_transaction_id() {
    let mut remote = Remote::start(Framing::Mbap, "slave.2.timeout = '50ms'\nlate_window = '1ms'");
    remote.client.is_refused(2, &read(0), NO_RESPONSE);
    remote.line.expect(2, &read(0));
    let stale = remote.line.transaction;

    let sent = remote.client.send(1, &read(50));
    remote.line.expect(1, &sent.pdu);
    remote.line.wire.send(&Framing::Mbap.encode(stale, 2, &reply(2, &read(0))));
    remote.line.wire.send(&Framing::Mbap.encode(stale, 1, &reply(1, &read(0))));
    for byte in remote.line.frame(1, &reply(1, &sent.pdu)) {
        remote.line.wire.send(&[byte]);
    }
    remote.client.expect_answer(&sent);
}

#[test]
fn units_0_and_255_are_ordinary_addresses_on_an_mbap_bus() {
    let mut remote = Remote::start(Framing::Mbap, "units = '0-255'");
    for (unit, request) in [(0, read(0)), (0, write(1, 1)), (255, read(0))] {
        remote.client.exchange(&mut remote.line, unit, &request);
    }
}

#[test]
fn a_broadcast_reaches_a_line_behind_a_device_server() {
    let mut remote = Remote::start(Framing::Rtu, "turnaround = '1ms'");
    remote.client.send(0, &write(1, 1));
    remote.line.expect(0, &write(1, 1));
    remote.client.exchange(&mut remote.line, 1, &read(0));
}

#[test]
fn a_further_gateways_0b_passes_but_does_not_show_that_the_slave_lives() {
    let mut remote = Remote::start(Framing::Mbap, "");
    for _ in 0..3 {
        remote.client.exchange(&mut remote.line, 1, &read(0));
        remote.client.exchange_with(&mut remote.line, 2, &read(0), &exception(&read(0), NO_RESPONSE));
    }
    remote.gateway.await_metric("slave_up slave=2", 0);
}

#[test]
fn a_write_is_never_sent_again_after_a_reconnect() {
    for framing in Framing::ALL {
        let mut remote = Remote::start(framing, "retries = 3");
        // This shows that there is no echo, so that the write needs no probe.
        remote.client.exchange(&mut remote.line, 1, &read(0));
        let sent = remote.client.send(2, &write(1, 1));
        remote.line.expect(2, &sent.pdu);
        remote.line.wire.socket().shutdown(Shutdown::Both).unwrap();
        remote.client.expect_exception(&sent, NO_RESPONSE);
        remote.expect_reconnection();
    }
}

#[test]
fn a_connection_that_the_device_closes_while_idle_is_made_again() {
    let mut remote = Remote::start(Framing::Mbap, "");
    for _ in 0..2 {
        remote.client.exchange(&mut remote.line, 1, &read(0));
        remote.line.wire.socket().shutdown(Shutdown::Both).unwrap();
        remote.expect_reconnection();
    }
}

#[test]
fn a_device_that_breaks_off_within_a_frame_is_connected_anew() {
    let mut remote = Remote::start(Framing::Mbap, "slave.2.timeout = '300ms'");
    let sent = remote.client.send(2, &read(0));
    remote.line.expect(2, &sent.pdu);
    remote.line.wire.send(&hex("0001 0000 0007 02 03 04 00"));
    remote.client.expect_exception(&sent, NO_RESPONSE);
    remote.expect_reconnection();
}

#[test]
fn a_write_that_tcp_could_not_deliver_in_time_is_not_delivered_later() {
    // A device that has stopped reading: after a few requests its window is full, and TCP keeps the next one.
    let (server, connect) = tcp_server();
    SockRef::from(&server).set_recv_buffer_size(1).unwrap();
    let gateway = gateway_to(&[&connect, "timeout = '100ms'"]);
    let mut line = Line::accept(&server, Framing::Mbap);
    gateway.await_metric("bus_up", 1);
    let (mut client, request) = (gateway.client(), write_many(0, 123));
    let delivered = (1..100).find_map(|writes| {
        client.is_refused(1, &request, NO_RESPONSE);
        let delivered = ioctl_fionread(&*line.wire.socket()).unwrap() as usize;
        (delivered < writes * line.frame(1, &request).len()).then_some(delivered)
    });
    let _new_connection = Line::accept(&server, Framing::Mbap);
    assert!(Some(line.wire.take_rest().len()) <= delivered);
}

#[test]
fn a_late_reply_from_behind_a_device_server_reaches_nobody() {
    let mut remote = Remote::start(Framing::Rtu, "slave.2.timeout = '50ms'\nlate_window = '40s'");
    remote.client.is_refused(2, &read(0), NO_RESPONSE);
    remote.line.expect(2, &read(0));
    remote.client.send(2, &read(50));
    remote.gateway.await_metric("queue_depth", 1);
    // The held read would go out before this one.
    remote.client.assert_no_other_reply(&mut remote.line, 9);
    remote.line.reply(2, &read(0));
    remote.line.expect(2, &read(50));
    remote.gateway.await_metric("late_replies_total slave=2", 1);
}

#[test]
fn a_device_that_is_down_gives_0a_without_spinning_until_it_listens() {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap().to_string();
    let gateway = gateway_to(&[&format!("connect = '{address}'")]);
    gateway.await_log(&["far", &address, "refused"]);
    let mut client = gateway.client();
    client.is_refused(1, &write(1, 1), NO_PATH);
    assert_eq!(gateway.get("/readyz").status, 503);
    gateway.assert_does_not_spin();

    socket.listen(1).unwrap();
    await_service(&gateway, &mut client, &mut Line::accept(&socket.into(), Framing::Mbap));
}

#[test]
fn a_device_that_closes_on_each_request_is_not_hammered() {
    let (server, connect) = tcp_server();
    let gateway = gateway_to(&[&connect, "retries = 20"]);
    let mut line = Line::accept(&server, Framing::Mbap);
    let mut client = gateway.client();
    let sent = client.send(1, &read(0));
    for _ in 0..2 {
        line.expect(1, &sent.pdu);
        drop(line);
        line = Line::accept(&server, Framing::Mbap);
    }
    line.expect(1, &sent.pdu);
    let began = Instant::now();
    drop(line);
    client.expect_exception(&sent, NO_RESPONSE);
    Line::accept(&server, Framing::Mbap);
    assert!(began.elapsed() >= Duration::from_millis(100), "connected again after {:?}", began.elapsed());
}

#[test]
fn a_device_is_reached_by_name_and_by_an_ipv6_address() {
    for (bind, host) in [("localhost:0", "localhost"), ("[::1]:0", "[::1]")] {
        if has_ipv6(bind) {
            let server = TcpListener::bind(bind).unwrap();
            let gateway = gateway_to(&[&format!("connect = '{host}:{}'", server.local_addr().unwrap().port())]);
            await_service(&gateway, &mut gateway.client(), &mut Line::accept(&server, Framing::Mbap));
        }
    }
}

#[test]
fn over_udp_a_lost_read_is_retried_and_a_lost_write_is_not() {
    for framing in Framing::ALL {
        let (server, connect) = udp_server();
        let gateway = gateway_to(&[&connect, framing.setting(), "retries = 1\nslave.2.timeout = '50ms'"]);
        let mut line = accept_first_datagram(&gateway, "plant", server, framing);
        let mut client = gateway.client();
        for (request, attempts) in [(read(0), 2), (write(1, 1), 1)] {
            client.is_refused(2, &request, NO_RESPONSE);
            for _ in 0..attempts {
                line.expect(2, &request);
            }
        }
        client.exchange(&mut line, 1, &read(0));
    }
}

#[test]
fn a_datagram_that_is_cut_short_does_not_shift_the_next_reply() {
    let (server, connect) = udp_server();
    let gateway = gateway_to(&[&connect]);
    let mut line = accept_first_datagram(&gateway, "plant", server, Framing::Mbap);
    let mut client = gateway.client();
    let sent = client.send(1, &read(0));
    line.expect(1, &sent.pdu);
    line.wire.send(&line.frame(1, &reply(1, &sent.pdu))[..9]);
    line.reply(1, &sent.pdu);
    client.expect_answer(&sent);
}

#[test]
fn a_route_that_leads_straight_back_is_a_configuration_error() {
    let config = listener("plant", "bind = '127.0.0.1:1502'") + &bus("far", &["connect = 'localhost:1502'"]);
    let failed = run_on_file(modgate(), "check", config.as_bytes()).with_status(2);
    assert_mentions(&failed.stderr, &["far", "plant", "back"]);
}

#[test]
fn the_wait_for_a_missing_reply_outlasts_a_reconnect_to_the_device_server() {
    let mut remote = Remote::start(Framing::Rtu, "late_window = '40s'");
    let lost = remote.client.send(2, &read(0));
    remote.line.expect(2, &lost.pdu);
    remote.line.wire.socket().shutdown(Shutdown::Both).unwrap();
    remote.client.expect_exception(&lost, NO_RESPONSE);
    remote.expect_reconnection();
    let held = remote.client.send(2, &read(50));
    remote.gateway.await_metric("queue_depth", 1);
    // The held read would go out before this one.
    remote.client.assert_no_other_reply(&mut remote.line, 9);
    remote.line.reply(2, &lost.pdu);
    remote.line.answer(2, &held.pdu);
    remote.client.expect_answer(&held);
}
