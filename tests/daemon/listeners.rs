//! Listeners on UDP and IPv6, and serial framings on sockets.

use std::time::Duration;

use crate::setup::{Plant, listener};
use crate::support::pdu::{NO_PATH, read, write};
use crate::support::{Client, Framing, has_ipv6, hex};

/// A plant with a second listener, `other`.
fn with_listener(settings: &[&str]) -> Plant {
    Plant::with_config(|port| Plant::config(port, "", "") + &listener("other", &settings.join("\n")))
}

const UDP: &str = "transport = 'udp'";

fn udp_client(plant: &Plant) -> Client {
    Client::udp(plant.gateway.address("other"))
}

/// Each way in which a socket carries frames that have no transaction id.
fn with_serial_framings(test: impl Fn(&mut Plant, Client, Framing)) {
    for framing in Framing::SERIAL {
        for (transport, connect) in [("", Client::tcp as fn(_) -> _), (UDP, Client::udp)] {
            let mut plant = with_listener(&[transport, framing.setting()]);
            let client = connect(plant.gateway.address("other")).framed(framing);
            test(&mut plant, client, framing);
        }
    }
}

#[test]
fn a_repeated_datagram_is_sent_once_and_answered_for_each_copy() {
    let mut plant = with_listener(&[UDP]);
    let mut client = udp_client(&plant);
    let sent = client.send(1, &write(1, 1));
    plant.line.expect(1, &sent.pdu);
    client.repeat(&sent);
    client.is_refused(255, &read(0), NO_PATH);
    plant.line.reply(1, &sent.pdu);
    client.expect_answer(&sent);
    client.expect_answer(&sent);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_write_that_is_repeated_because_its_reply_was_lost_is_answered_again_and_not_sent_again() {
    let mut plant = with_listener(&[UDP]);
    let mut client = udp_client(&plant);
    client.exchange(&mut plant.line, 1, &read(0));
    let sent = client.send(1, &write(1, 1));
    plant.line.answer(1, &sent.pdu);
    client.expect_answer(&sent);
    client.repeat(&sent);
    client.expect_answer(&sent);
    client.exchange(&mut plant.line, 1, &sent.pdu);
}

#[test]
fn the_same_datagram_from_two_sources_is_two_requests() {
    let mut plant = with_listener(&[UDP]);
    let mut clients = [udp_client(&plant), udp_client(&plant)];
    let sent = clients.each_mut().map(|client| client.send(1, &write(1, 1)));
    plant.line.answer(1, &write(1, 1));
    plant.line.answer(1, &write(1, 1));
    for (client, sent) in clients.iter_mut().zip(&sent) {
        client.expect_answer(sent);
    }
    plant.gateway.await_metric("connections listener=other", 2);
}

#[test]
fn a_broken_datagram_is_dropped_and_does_not_shift_the_next() {
    let mut plant = with_listener(&[UDP]);
    let mut client = udp_client(&plant);
    client.wire.socket().send(&[]).unwrap();
    for broken in
        [hex("0001 0000 0006 01 06 0001"), hex("0001"), hex("0001 0001 0006 01 06 0001 0001"), vec![0xFF; 2000]]
    {
        client.wire.send(&broken);
    }
    client.exchange(&mut plant.line, 1, &read(0));
    client.assert_no_other_reply(&mut plant.line, 1);
}

#[test]
fn the_table_of_udp_sources_is_bounded_and_keeps_one_with_an_open_request() {
    let mut plant = with_listener(&[UDP, "max_connections = 4"]);
    let mut patient = udp_client(&plant);
    let sent = patient.send(1, &read(0));
    plant.line.expect(1, &sent.pdu);
    let mut flood: Vec<_> = (0..30).map(|_| udp_client(&plant)).collect();
    for client in &mut flood {
        client.is_refused(255, &read(0), NO_PATH);
    }
    plant.gateway.await_metric("connections listener=other", 4);
    plant.line.reply(1, &sent.pdu);
    patient.expect_answer(&sent);
    flood[0].exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn a_datagram_from_outside_allow_gets_no_answer() {
    let mut plant = with_listener(&[UDP, "allow = ['127.0.0.1']"]);
    let mut outsider = Client::udp_from("127.0.0.9", plant.gateway.address("other"));
    outsider.send(1, &write(1, 1));
    plant.gateway.await_metric("connections_refused_total listener=other", 1);
    udp_client(&plant).exchange(&mut plant.line, 1, &read(0));
    outsider.wire.assert_nothing_came();
}

#[test]
fn a_narrowed_allow_applies_to_known_udp_sources() {
    let mut plant = with_listener(&[UDP]);
    let mut excluded = Client::udp_from("127.0.0.9", plant.gateway.address("other"));
    excluded.exchange(&mut plant.line, 1, &read(0));
    let narrowed = listener("other", &[UDP, "allow = ['127.0.0.1']"].join("\n"));
    plant.gateway.reload(&(Plant::config(&plant.port, "", "") + &narrowed));
    excluded.send(1, &write(1, 1));
    udp_client(&plant).exchange(&mut plant.line, 1, &read(0));
    plant.assert_nothing_else_is_sent();
}

#[test]
fn without_transaction_ids_a_new_request_withdraws_the_unanswered_one() {
    with_serial_framings(|plant, mut client, _| {
        let withdrawn = client.send(1, &read(0));
        plant.line.expect(1, &withdrawn.pdu);
        let sent = client.send(1, &read(50));
        plant.await_queue(1);
        plant.line.reply(1, &withdrawn.pdu);
        plant.line.answer(1, &sent.pdu);
        client.expect_answer(&sent);
        client.assert_no_other_reply(&mut plant.line, 1);
    });
}

#[test]
fn without_transaction_ids_a_repeated_open_write_is_sent_once_and_answered_once() {
    with_serial_framings(|plant, mut client, _| {
        let sent = client.send(1, &write(1, 1));
        plant.line.expect(1, &sent.pdu);
        client.repeat(&sent);
        // Nothing tells when the copy has been read. Each refusal takes a turn of the daemon's loop, which reads it too.
        for _ in 0..3 {
            plant.client.is_refused(255, &read(0), NO_PATH);
        }
        plant.line.reply(1, &sent.pdu);
        client.expect_answer(&sent);
        plant.assert_nothing_else_is_sent();
        client.assert_no_other_reply(&mut plant.line, 1);
    });
}

#[test]
fn a_damaged_serial_frame_on_a_socket_is_ignored_and_the_next_is_served() {
    with_serial_framings(|plant, mut client, framing| {
        client.wire.send(&framing.damaged(1, &write(1, 1)));
        // This gap ends the damaged frame. A reply to it would come before the next one.
        std::thread::sleep(Duration::from_millis(100));
        client.exchange(&mut plant.line, 1, &read(0));
        client.is_refused(255, &read(0), NO_PATH);
    });
}

#[test]
fn a_serial_frame_may_be_split_across_segments() {
    for framing in Framing::SERIAL {
        let mut plant = with_listener(&[framing.setting()]);
        let mut client = Client::tcp(plant.gateway.address("other"));
        for byte in framing.encode(0, 1, &read(0)) {
            client.wire.send(&[byte]);
            std::thread::sleep(Duration::from_millis(1));
        }
        plant.line.expect(1, &read(0));
    }
}

#[test]
fn ipv6_clients_are_served_over_tcp_and_udp() {
    if !has_ipv6("[::1]:0") {
        return;
    }
    for (transport, connect) in [("", Client::tcp as fn(_) -> _), (UDP, Client::udp)] {
        let mut plant = with_listener(&[transport, "bind = '[::1]:0'"]);
        connect(plant.gateway.address("other")).exchange(&mut plant.line, 1, &read(0));
    }
}

#[test]
fn an_ipv4_client_of_an_ipv6_socket_counts_as_ipv4() {
    // Like [::], this address takes IPv4 clients, but only from this machine.
    if !has_ipv6("[::ffff:127.0.0.1]:0") {
        return;
    }
    let mut plant = with_listener(&["bind = '[::ffff:127.0.0.1]:0'", "allow = ['127.0.0.2']"]);
    let address = ([127, 0, 0, 1], plant.gateway.address("other").port()).into();
    Client::tcp_from("127.0.0.2", address).exchange(&mut plant.line, 1, &read(0));
    Client::tcp_from("127.0.0.3", address).wire.expect_closed();
}

#[test]
fn an_idle_udp_source_is_forgotten() {
    let mut plant = with_listener(&[UDP, "idle_timeout = '100ms'"]);
    let mut client = udp_client(&plant);
    client.exchange(&mut plant.line, 1, &read(0));
    plant.gateway.await_metric("connections_closed_total listener=other", 1);
    client.exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn a_udp_source_that_floods_has_16_requests_queued_and_leaves_room_for_others() {
    let mut plant = with_listener(&[UDP]);
    let blocker = plant.occupy();
    let mut flooder = udp_client(&plant);
    for register in 0..2000 {
        flooder.send(2, &read(register));
    }
    plant.await_queue(16);
    plant.client.send(1, &read(0));
    plant.await_queue(17);
    plant.release(blocker);
    assert!((0..2).any(|_| plant.line.answer_next().0 == 1));
}
