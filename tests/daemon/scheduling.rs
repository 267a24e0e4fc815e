//! Shared reads, the cache, offline slaves and fair shares, as a client sees them.

use std::time::Duration;

use crate::setup::{DEAD, Plant, listener};
use crate::support::pdu::{NO_RESPONSE, exception, read, request, write};
use crate::support::{Client, Sent, eventually, hex};

/// Has each of several new clients send this request while the bus is busy.
fn queue_together(plant: &mut Plant, count: u32, request: &[u8]) -> Vec<(Client, Sent)> {
    let blocker = plant.occupy();
    let ask = |_| {
        let mut client = plant.gateway.client();
        let sent = client.send(1, request);
        (client, sent)
    };
    let waiting = (0..count).map(ask).collect();
    plant.await_queue(count);
    plant.release(blocker);
    waiting
}

#[test]
fn identical_reads_that_wait_together_share_one_transaction() {
    let mut plant = Plant::start("", "");
    let waiting = queue_together(&mut plant, 5, &read(0));
    plant.line.answer(1, &read(0));
    for (mut client, sent) in waiting {
        client.expect_answer(&sent);
    }
    plant.gateway.await_metrics(&[("shared_reads_total", 4), ("attempts_total slave=1", 1), ("requests_total", 6)]);
}

#[test]
fn writes_are_never_shared_nor_are_reads_with_share_reads_off() {
    for (setting, request) in [("", write(1, 1)), ("slave.1.share_reads = false", read(0))] {
        let mut plant = Plant::start("", setting);
        let waiting = queue_together(&mut plant, 3, &request);
        for _ in &waiting {
            plant.line.answer(1, &request);
        }
        plant.gateway.await_metrics(&[("shared_reads_total", 0), ("requests_total result=ok", 4)]);
    }
}

#[test]
fn a_read_never_joins_one_that_is_on_the_wire() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let sent = plant.client.send(blocker.sent.unit, &blocker.sent.pdu);
    plant.await_queue(1);
    plant.release(blocker);
    plant.line.expect(sent.unit, &sent.pdu);
    plant.line.send(sent.unit, &hex("03 04 1111 2222"));
    plant.client.expect(&sent, &hex("03 04 1111 2222"));
}

#[test]
fn a_read_is_not_shared_past_its_connections_earlier_write() {
    let mut plant = Plant::start("", "cache = '30s'");
    let blocker = plant.occupy();
    let mut other = plant.gateway.client();
    other.send(1, &read(0));
    plant.await_queue(1);
    plant.client.send(1, &write(0, 7));
    let after_the_write = plant.client.send(1, &read(0));
    plant.await_queue(3);
    plant.release(blocker);
    while plant.line.answer_next().1 != write(0, 7) {}
    plant.line.expect(1, &read(0));
    plant.line.send(1, &hex("03 04 0007 0000"));
    plant.client.expect(&after_the_write, &hex("03 04 0007 0000"));
}

#[test]
fn the_cache_answers_a_repeated_read_until_a_write_or_a_broadcast() {
    let mut plant = Plant::start("", "cache = '30s'\nturnaround = '1ms'");
    let from_the_cache = |plant: &mut Plant| {
        let mut client = plant.gateway.client();
        let sent = client.send(1, &read(0));
        client.expect_answer(&sent);
    };
    plant.exchange(1, &read(0));
    plant.exchange(1, &read(1));
    plant.exchange(2, &read(0));
    plant.exchange(2, &write(0, 1));
    from_the_cache(&mut plant);
    plant.exchange(1, &write(500, 1));
    plant.exchange(1, &read(0));
    from_the_cache(&mut plant);
    plant.begin(0, &write(500, 1));
    plant.exchange(1, &read(0));
    plant.gateway.await_metric("cache_hits_total", 2);
}

#[test]
fn the_cache_forgets_and_is_off_by_default() {
    let mut plant = Plant::start("", "slave.1.cache = '50ms'");
    plant.exchange(1, &read(0));
    std::thread::sleep(Duration::from_millis(60));
    plant.exchange(1, &read(0));
    plant.exchange(2, &read(0));
    plant.exchange(2, &read(0));
}

/// Leaves three reads of the dead slave unanswered, while another slave shows that the bus works.
pub fn take_offline(plant: &mut Plant) {
    for _ in 0..3 {
        plant.exchange(1, &read(0));
        plant.time_out(DEAD, &read(0));
    }
    plant.gateway.await_metric("slave_up slave=20", 0);
}

#[test]
fn an_offline_slaves_reads_get_0b_at_once_but_its_writes_are_tried() {
    let mut plant = Plant::start("", "probe_interval = '40s'");
    take_offline(&mut plant);
    // One of them may be let through as a probe, if the machine is slow.
    for _ in 0..5 {
        plant.client.is_refused(DEAD, &read(0), NO_RESPONSE);
    }
    assert!(plant.gateway.metrics().get("requests_total result=offline") >= Some(3.0));
    plant.gateway.await_log(&["slave 20", "offline"]);
    plant.client.send(DEAD, &write(1, 1));
    while plant.line.next_request() != (DEAD, write(1, 1)) {}
}

#[test]
fn an_offline_slave_is_probed_with_a_clients_read_and_comes_back() {
    let mut plant = Plant::start("", "probe_interval = '40s'");
    take_offline(&mut plant);
    eventually(|| {
        let sent = plant.client.send(DEAD, &read(0));
        while !plant.client.wire.wait_for(1, Duration::ZERO) {
            if plant.line.wire.wait_for(1, Duration::from_millis(1)) {
                plant.line.answer(DEAD, &sent.pdu);
            }
        }
        (plant.client.receive(&sent) != exception(&sent.pdu, NO_RESPONSE)).then_some(()).ok_or("offline".into())
    });
    plant.gateway.await_metric("slave_up slave=20", 1);
}

#[test]
fn everything_is_tried_while_no_other_slave_answers() {
    let mut plant = Plant::start("", "");
    for _ in 0..6 {
        plant.time_out(DEAD, &read(0));
    }
}

#[test]
fn a_light_client_goes_before_a_heavy_ones_backlog() {
    let mut plant = Plant::start("", "");
    let mut heavy = plant.gateway.client();
    let backlog: Vec<_> = (0..10).map(|n| heavy.send(2, &request(3, 125 * n, 125))).collect();
    plant.line.expect(2, &backlog[0].pdu);
    plant.client.send(1, &read(0));
    plant.await_queue(10);
    plant.line.reply(2, &backlog[0].pdu);
    plant.line.expect(1, &read(0));
}

#[test]
fn connections_share_a_busy_bus_by_weight() {
    let mut plant = Plant::with_config(|port| {
        // The pause, which counts as wire time, makes the transactions about equally long on a loaded machine too.
        Plant::config(port, "", "pause = '25ms'") + &listener("control", "weight = 8")
    });
    let blocker = plant.occupy();
    let mut control = Client::tcp(plant.gateway.address("control"));
    for register in 0..16 {
        plant.client.send(1, &read(register));
        control.send(2, &read(register));
    }
    plant.await_queue(32);
    plant.release(blocker);
    let turns = (0..16).filter(|_| plant.line.answer_next().0 == 2).count();
    assert!((10..16).contains(&turns), "the heavier connection had {turns} of 16 turns");
}
