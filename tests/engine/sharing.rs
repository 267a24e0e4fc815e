//! Identical reads that wait together.

use crate::rig::*;

#[test]
fn waiting_reads_share_one_transaction_whatever_comes_of_it() {
    for answer in [Some(reply(1, &read(0))), Some(hex("83 02")), None] {
        let mut rig = Rig::new("");
        rig.script(1, answer.iter().map(|pdu| rig.frame(1, pdu)).collect::<Vec<_>>());
        rig.occupy();
        for (client, transaction) in [1, 2, 3].map(|client| (client, rig.send(client, 1, &read(0)))) {
            let frame = rig.receive(client);
            assert_eq!((frame.transaction, frame.pdu.to_vec()), (transaction, answer.clone().unwrap_or(hex("83 0b"))));
        }
        assert_eq!((rig.pdus_to(1).len(), rig.count("shared_reads_total")), (1, 2));
    }
}

#[test]
fn a_read_never_joins_one_on_the_wire_or_its_retry() {
    let mut rig = Rig::new("retries = 1");
    rig.script(1, [rig.damaged(1, &read(0))]);
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead"))]);
    rig.send(1, 1, &read(0));
    rig.expect(1, &read(0));
}

#[test]
fn writes_other_reads_and_one_connections_reads_are_never_merged() {
    let mut rig = Rig::new("echo = false");
    rig.occupy();
    let pairs = [(write(1, 1), write(1, 1)), (read(0), read(1)), (read(2), request(4, 2, 2))];
    for (first, second) in &pairs {
        rig.send(1, 1, first);
        rig.send(2, 1, second);
    }
    for _ in 0..2 {
        rig.send(3, 2, &read(0));
    }
    rig.wait(1000);
    assert_eq!((rig.pdus_to(1).len(), rig.pdus_to(2).len()), (6, 2));
}

#[test]
fn share_reads_can_be_turned_off_for_one_slave() {
    let mut rig = Rig::new("[bus.a.slave.1]\nshare_reads = false");
    rig.occupy();
    for client in 0..6 {
        rig.send(client, 1 + client as u8 % 2, &read(0));
    }
    rig.wait(1000);
    assert_eq!((rig.pdus_to(1).len(), rig.pdus_to(2).len()), (3, 1));
}

#[test]
fn a_read_behind_its_connections_write_does_not_join_an_earlier_one() {
    for unit in [1, 0] {
        let mut rig = Rig::new("");
        rig.occupy();
        rig.send(1, 1, &read(0));
        rig.send(2, unit, &write_many(0, 100));
        rig.send(2, 1, &read(0));
        rig.wait(1000);
        assert_eq!(rig.asked()[1..].iter().map(|asked| asked.pdu[0]).collect::<Vec<_>>(), [3, 16, 3]);
    }
}

#[test]
fn a_shared_read_is_retried_for_those_who_stay() {
    let mut rig = Rig::new("retries = 1");
    rig.expect(2, &read(0));
    rig.script(1, SILENCE);
    for client in 1..=2 {
        rig.send(client, 1, &read(0));
    }
    rig.wait(50);
    rig.leave(1);
    assert_eq!(rig.receive(2).pdu, reply(1, &read(0)));
}

#[test]
fn sixteen_clients_that_poll_the_same_get_sixteen_times_the_wire() {
    let polled = |clients| Rig::new("").poll(clients, 3000, |_, _| (1, request(3, 0, 10))).iter().sum::<u32>();
    assert!(f64::from(polled(16)) > 15.8 * f64::from(polled(1)));
}
