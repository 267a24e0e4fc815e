//! What becomes of a request between its arrival and its turn on the wire.

use std::time::Duration;

use crate::setup::{Plant, listener};
use crate::support::pdu::{BUSY, read, write};
use crate::support::{Client, Framing, Sent, hex};

#[test]
fn a_request_may_come_byte_by_byte() {
    let mut plant = Plant::start("", "");
    for byte in Framing::Mbap.encode(0xBEEF, 2, &read(4)) {
        plant.client.wire.send(&[byte]);
        std::thread::sleep(Duration::from_millis(2));
    }
    plant.line.expect(2, &read(4));
    plant.line.send(2, &hex("03 04 0102 0304"));
    plant.client.wire.expect(&hex("beef 0000 0007 02 03 04 0102 0304"));
}

#[test]
fn pipelined_requests_run_in_order_with_16_open_at_a_time() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let requests: Vec<_> = (0..50).map(|n| if n % 3 == 0 { write(n, n) } else { read(n) }).collect();
    let sent: Vec<_> = requests.iter().map(|request| plant.client.send(1, request)).collect();
    plant.await_queue(16);
    plant.release(blocker);
    for sent in &sent {
        plant.line.answer(1, &sent.pdu);
        plant.client.expect_answer(sent);
    }
}

#[test]
fn many_clients_with_the_same_transaction_id_each_get_their_own_answer() {
    let mut plant = Plant::start("", "");
    let mut clients: Vec<_> = (0..40).map(|_| plant.gateway.client()).collect();
    let sent: Vec<_> = clients.iter_mut().zip(0..).map(|(client, n)| client.send(1 + n % 8, &read(n.into()))).collect();
    for _ in &sent {
        plant.line.answer_next();
    }
    for (client, sent) in clients.iter_mut().zip(&sent) {
        client.expect_answer(sent);
    }
}

#[test]
fn writes_to_one_slave_keep_their_order_across_connections() {
    let mut plant = Plant::start("", "turnaround = '1ms'");
    let blocker = plant.occupy();
    let mut clients = [plant.gateway.client(), plant.gateway.client(), plant.gateway.client()];
    let writes = [(0, 1), (0, 1), (0, 1), (1, 1), (2, 0), (1, 1), (0, 1), (2, 1)];
    for ((client, unit), turn) in writes.into_iter().zip(1..) {
        clients[client].send(unit, &write(0, turn));
        plant.await_queue(turn.into());
    }
    plant.release(blocker);
    for ((_, unit), turn) in writes.into_iter().zip(1..) {
        plant.line.expect(unit, &write(0, turn));
        if unit != 0 {
            plant.line.reply(unit, &write(0, turn));
        }
    }
}

#[test]
fn a_request_past_its_deadline_gets_06_and_is_never_sent() {
    let mut plant = Plant::with_config(|port| Plant::config(port, "", "") + &listener("hasty", "deadline = '100ms'"));
    let blocker = plant.occupy();
    let mut hasty = Client::tcp(plant.gateway.address("hasty"));
    hasty.is_refused(1, &write(1, 1), BUSY);
    hasty.is_refused(1, &read(0), BUSY);
    plant.release(blocker);
    plant.assert_nothing_else_is_sent();
    plant.gateway.await_metric("requests_total listener=hasty result=busy", 2);
}

#[test]
fn no_retry_starts_after_the_deadline_and_the_answer_is_0b() {
    let mut plant = Plant::start("deadline = '1s'", "retries = 5\nslave.1.timeout = '1100ms'");
    plant.time_out(1, &read(0));
    plant.gateway.await_metric("attempts_total slave=1", 1);
}

#[test]
fn what_a_client_had_queued_when_it_gave_up_is_not_sent() {
    let closes = |client: Client| {
        std::thread::sleep(Duration::from_millis(150));
        drop(client);
    };
    // The second backlog is longer than the gateway takes in, so the end of the stream lies behind unread requests.
    for backlog in [2, 500] {
        for give_up in [closes, Client::reset] {
            let mut plant = Plant::start("", "");
            let blocker = plant.occupy();
            let mut departing = plant.gateway.client();
            let requests =
                (0..backlog).flat_map(|n| Framing::Mbap.encode(n, 1, &[write(1, n), read(n)][usize::from(n % 2)]));
            departing.wire.send(&requests.collect::<Vec<_>>());
            plant.await_queue(backlog.min(16).into());
            give_up(departing);
            plant.gateway.await_metric("connections", 2);
            plant.release(blocker);
            plant.assert_nothing_else_is_sent();
            assert!(plant.gateway.metrics().get("requests_total result=cancelled") >= Some(2.0));
        }
    }
}

#[test]
fn a_client_that_half_closes_at_once_gets_its_reply() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let sent = plant.client.send_and_half_close(1, &write(1, 1));
    plant.await_queue(1);
    plant.gateway.assert_does_not_spin();
    plant.release(blocker);
    plant.line.answer(1, &sent.pdu);
    plant.client.expect_answer(&sent);
    plant.client.wire.expect_closed();
}

#[test]
fn the_reply_to_a_client_that_left_mid_transaction_reaches_nobody_else() {
    let mut plant = Plant::start("", "");
    let departing = plant.occupy();
    departing.client.reset();
    plant.gateway.await_metric("connections_closed_total", 1);
    let sent = plant.client.send(departing.sent.unit, &read(50));
    plant.await_queue(1);
    plant.line.wire.assert_nothing_came();
    plant.line.reply(departing.sent.unit, &departing.sent.pdu);
    plant.line.answer(sent.unit, &sent.pdu);
    plant.client.expect_answer(&sent);
}

#[test]
fn a_request_that_is_repeated_while_open_is_sent_once_and_answered_for_each_copy() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let sent = plant.client.send(1, &write(1, 1));
    plant.client.repeat(&sent);
    plant.await_queue(1);
    plant.release(blocker);
    plant.line.expect(1, &sent.pdu);
    plant.client.repeat(&sent);
    let behind_the_copies = plant.client.send(2, &read(0));
    plant.await_queue(1);
    plant.line.reply(1, &sent.pdu);
    plant.line.answer(2, &behind_the_copies.pdu);
    for _copy in 0..3 {
        plant.client.expect_answer(&sent);
    }
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_client_that_never_changes_its_transaction_id_has_each_new_request_sent() {
    let mut plant = Plant::start("", "");
    let first = plant.begin(1, &write(1, 1));
    let second = Sent { pdu: write(1, 2), ..first.clone() };
    plant.client.repeat(&second);
    plant.finish(&first);
    for _again in 0..2 {
        plant.line.expect(1, &second.pdu);
        plant.finish(&second);
        plant.client.repeat(&second);
    }
}

#[test]
fn without_pipelining_a_new_request_withdraws_the_unanswered_one() {
    let mut plant = Plant::start("pipelining = false", "");
    let on_the_wire = plant.begin(1, &read(0));
    plant.client.send(2, &write(1, 1));
    plant.await_queue(1);
    let last = plant.client.send(3, &read(50));
    plant.gateway.await_metric("requests_total function=6 result=cancelled", 1);
    plant.line.reply(1, &on_the_wire.pdu);
    plant.line.answer(3, &last.pdu);
    plant.client.expect_answer(&last);
    plant.assert_no_other_reply();
}

#[test]
fn without_pipelining_a_broadcast_is_not_withdrawn() {
    let mut plant = Plant::start("pipelining = false", "turnaround = '1ms'");
    let blocker = plant.occupy();
    plant.client.send(0, &write(1, 1));
    plant.client.send(1, &read(0));
    plant.await_queue(2);
    plant.release(blocker);
    plant.line.expect(0, &write(1, 1));
    plant.line.expect(1, &read(0));
}
