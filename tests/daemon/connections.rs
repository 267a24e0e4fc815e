//! Who may connect, how many, and what a misbehaving client can do to the others.

use std::net::Shutdown;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use crate::setup::Plant;
use crate::support::pdu::{NO_PATH, read, write};
use crate::support::{Client, Framing, assert_mentions, eventually, hex};

#[test]
fn an_address_outside_allow_is_refused_and_the_log_gives_the_line_that_would_admit_it() {
    let mut plant = Plant::start("allow = ['127.0.0.1', '127.0.1.0/24']", "");
    let address = plant.gateway.address("plant");
    let mut outsider = Client::tcp_from("127.0.0.9", address);
    outsider.wire.offer(&Framing::Mbap.encode(1, 1, &write(1, 1)), Duration::ZERO);
    outsider.wire.expect_closed();
    assert_mentions(&plant.gateway.await_log(&["127.0.0.9"]), &["plant", "allow = ["]);
    plant.gateway.await_metric("connections_refused_total listener=plant", 1);
    Client::tcp_from("127.0.1.200", address).exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn when_full_the_host_with_most_connections_loses_its_longest_unused_one() {
    let mut plant = Plant::start("max_connections = 4", "");
    plant.exchange(1, &read(0));
    let address = plant.gateway.address("plant");
    let mut clients = [(); 3].map(|()| Client::tcp_from("127.0.0.2", address));
    for place in [1, 0, 2] {
        clients[place].exchange(&mut plant.line, 1, &read(0));
    }
    let mut newcomer = Client::tcp_from("127.0.0.3", address);
    newcomer.exchange(&mut plant.line, 1, &read(0));
    clients[1].wire.expect_closed();
    clients[0].exchange(&mut plant.line, 1, &read(0));
    clients[2].exchange(&mut plant.line, 1, &read(0));
    plant.exchange(1, &read(0));
    plant.gateway.await_metrics(&[("connections", 4), ("connections_closed_total", 1)]);
}

#[test]
fn a_connection_with_an_open_request_is_never_evicted() {
    let mut plant = Plant::start("max_connections = 2", "");
    let blocker = plant.occupy();
    let sent = plant.client.send(1, &read(0));
    plant.await_queue(1);
    plant.gateway.client().wire.expect_closed();
    plant.gateway.await_metric("connections_refused_total", 1);
    plant.release(blocker);
    plant.line.expect(1, &sent.pdu);
    plant.finish(&sent);
    plant.assert_no_other_reply();
}

#[test]
fn idle_timeout_closes_an_idle_connection_but_not_one_that_waits_for_a_reply() {
    let mut plant = Plant::start("idle_timeout = '1s'", "");
    let blocker = plant.occupy();
    let began = Instant::now();
    let mut idler = plant.gateway.client();
    idler.wire.send(&hex("0001 0000"));
    idler.wire.expect_closed();
    assert!(began.elapsed() >= Duration::from_secs(1));
    plant.release(blocker);
}

#[test]
fn connections_are_probed_with_tcp_keep_alive() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    let theirs = plant.client.wire.socket().local_addr().unwrap().as_socket().unwrap();
    let ends = format!(":{:04X} 0100007F:{:04X} ", plant.gateway.address("plant").port(), theirs.port());
    eventually(|| {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let row = table.lines().find(|row| row.contains(&ends)).unwrap_or_default();
        // The sixth column begins with the kind of timer that runs; 2 is keep-alive.
        row.split_whitespace().nth(5).filter(|timer| timer.starts_with("02:")).map(drop).ok_or(row.into())
    });
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    let limit = Some(plant.gateway.descriptors() as u64 + 8);
    let pid = Pid::from_raw(plant.gateway.id().try_into().unwrap());
    prlimit(pid, Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
    let address = plant.gateway.address("plant");
    let clients: Vec<_> = (0..30).map(|_| Client::tcp_from("127.0.0.2", address)).collect();
    plant.gateway.await_log(&["plant", "open files", "LimitNOFILE"]);
    plant.gateway.assert_does_not_spin();
    plant.exchange(1, &read(0));
    drop(clients);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_length_outside_2_to_254_closes_that_connection_only() {
    let mut plant = Plant::start("", "");
    for header in ["0001 0000 0000", "0001 0000 0001", "0001 0000 00ff", "0001 0000 ffff"] {
        let mut client = plant.gateway.client();
        client.wire.send(&[hex(header), hex("01 03 0000 0001")].concat());
        client.wire.expect_closed();
    }
    plant.exchange(1, &read(7));
    plant.gateway.await_metrics(&[("connections_closed_total", 4), ("connections", 1)]);
}

#[test]
fn what_is_not_modbus_never_reaches_the_line() {
    let mut plant = Plant::start("", "");
    let mut random = fastrand::Rng::with_seed(2);
    let junk = [
        b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".to_vec(),
        hex("16 0301 0200 01 0001fc 0303"),
        hex("0001 0001 0006 01 06 0001 0001"),
        hex("0001 0000 0006 01 86 0001 0001"),
        hex("0001 0000 0006 01 00 0001 0001"),
        hex("0001 0000 0006 01 06 0001 00"),
        Framing::Rtu.encode(0, 1, &write(1, 1)).repeat(2),
        Framing::Ascii.encode(0, 1, &write(1, 1)),
        std::iter::repeat_with(|| random.u8(..)).take(5000).collect(),
    ];
    for bytes in junk {
        let mut client = plant.gateway.client();
        client.wire.offer(&bytes, Duration::ZERO);
        // The gateway may have closed the connection already.
        let _ = client.wire.socket().shutdown(Shutdown::Write);
        client.wire.take_rest();
    }
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_client_that_floods_and_never_reads_is_held_back_while_others_are_served() {
    let mut plant = Plant::start("", "");
    let mut flooder = plant.gateway.client();
    flood_until_held_back(&mut flooder);
    plant.exchange(1, &read(0));
    plant.client.is_refused(0, &read(0), NO_PATH);
}

#[test]
fn a_full_queue_answers_06_and_still_takes_a_light_clients_request() {
    let mut plant = Plant::start("max_connections = 400", "");
    let blocker = plant.occupy();
    let address = plant.gateway.address("plant");
    let mut clients: Vec<_> = (0..300).map(|_| Client::tcp_from("127.0.0.2", address)).collect();
    let flood: Vec<u8> = (0..16).flat_map(|id| Framing::Mbap.encode(id, 2, &write(id, id))).collect();
    for client in &mut clients {
        client.wire.send(&flood);
    }
    eventually(|| plant.gateway.metrics().get("requests_total result=busy").filter(|n| *n > 0.0).ok_or("no 06".into()));
    let sent = plant.client.send(1, &read(0));
    // The refusal shows that the read before it has been taken while the queue was full.
    plant.client.is_refused(255, &read(0), NO_PATH);
    // A reset can be late, since another test's child holds a copy of each socket until its `exec`. An empty queue
    // does not show that one has come for a connection that has not been read yet.
    plant.gateway.await_metric("connections", 302);
    for client in clients {
        client.reset();
    }
    plant.gateway.await_metric("connections", 2);
    plant.await_queue(1);
    plant.release(blocker);
    plant.line.expect(1, &sent.pdu);
    plant.finish(&sent);
    plant.assert_no_other_reply();
}

#[test]
fn a_host_that_keeps_every_connection_busy_cannot_lock_others_out() {
    let mut plant = Plant::start("max_connections = 4", "");
    let address = plant.gateway.address("plant");
    drop(plant.client);
    plant.gateway.await_metric("connections", 0);
    let mut clients = [(); 4].map(|()| Client::tcp_from("127.0.0.2", address));
    let sent = clients.each_mut().map(|client| client.send(2, &write(1, 1)));
    plant.gateway.await_metric("queue_depth", 3);
    // Each of these connections has had an open request for at least this long.
    std::thread::sleep(Duration::from_secs(2));
    let mut newcomer = Client::tcp(address);
    newcomer.is_refused(255, &read(0), NO_PATH);
    for sent in &sent {
        plant.line.answer(2, &sent.pdu);
    }
    for (client, sent) in clients.iter_mut().zip(&sent) {
        client.expect_answer(sent);
    }
    newcomer.exchange(&mut plant.line, 1, &read(0));
    plant.gateway.await_metric("connections", 4);
}

#[test]
fn a_client_that_never_reads_is_evicted_like_an_idle_one_and_does_not_hold_up_the_stop() {
    let mut plant = Plant::start("max_connections = 1", "");
    flood_until_held_back(&mut plant.client);
    let mut newcomer = plant.gateway.client();
    newcomer.exchange(&mut plant.line, 1, &read(0));
    plant.gateway.await_metric("connections_closed_total", 1);

    flood_until_held_back(&mut newcomer);
    plant.gateway.signal(Signal::TERM);
    plant.gateway.wait().with_status(0);
}

/// Reads of unit 0 are refused at once, so the replies that the client leaves unread pile up as fast as they can.
fn flood_until_held_back(client: &mut Client) {
    client.wire.socket().set_recv_buffer_size(4096).unwrap();
    client.wire.socket().set_send_buffer_size(4096).unwrap();
    let flood: Vec<u8> = (0..5000).flat_map(|id| Framing::Mbap.encode(id, 0, &read(0))).collect();
    let held_back = (0..1000).any(|_| client.wire.offer(&flood, Duration::from_millis(300)) < flood.len());
    assert!(held_back, "60 MB of requests were taken, and no reply was read");
}
