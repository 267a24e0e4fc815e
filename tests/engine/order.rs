//! What fairness may not reorder.

use crate::rig::*;

#[test]
fn a_connections_requests_to_one_slave_keep_their_order() {
    let mut rig = Rig::new("");
    rig.occupy();
    let requests = [request(3, 0, 125), write_many(0, 100), read(0), write(1, 1), request(4, 0, 1)];
    for request in &requests {
        rig.send(1, 1, request);
        rig.send(2, 2, request);
    }
    rig.wait(2000);
    assert_eq!([rig.pdus_to(1), rig.pdus_to(2)], [requests.clone(), requests]);
}

#[test]
fn writes_to_one_slave_keep_their_order_across_connections() {
    let mut rig = Rig::new("echo = false");
    rig.occupy();
    for register in 0..5 {
        rig.send(1, 2, &request(3, register, 125));
    }
    let writes = [write_many(0, 100), write(0, 1), write(0, 2), write_many(0, 1)];
    for (client, write) in [1, 2, 1, 3].into_iter().zip(&writes) {
        rig.send(client, 1, write);
    }
    rig.wait(3000);
    assert_eq!(rig.pdus_to(1), writes);
}

#[test]
fn nothing_overtakes_a_held_request_that_it_must_follow() {
    let mut rig = Rig::new("echo = false");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &write(0, 1), NO_RESPONSE);
    rig.send(1, 1, &write(0, 2));
    rig.send(1, 1, &read(0));
    rig.send(2, 1, &write_many(0, 1));
    rig.send(3, 0, &write(0, 3));
    rig.expect(2, &read(0));
    rig.wait(1000);
    assert_eq!(rig.addresses()[..3], [1, 2, 1]);
    let writes: Vec<_> = rig.asked().iter().map(|asked| asked.pdu.clone()).filter(|pdu| pdu[0] != 3).collect();
    assert_eq!(writes, [write(0, 1), write(0, 2), write_many(0, 1), write(0, 3)]);
}

#[test]
fn a_broadcast_is_a_write_to_every_slave() {
    let mut rig = Rig::new("echo = false");
    rig.occupy();
    rig.send(1, 1, &write_many(0, 123));
    rig.send(2, 3, &request(3, 0, 125));
    rig.send(2, 0, &write(0, 1));
    rig.send(3, 2, &write(0, 2));
    rig.wait(2000);
    assert_eq!(rig.addresses()[3..], [0, 2]);
}

#[test]
fn a_read_follows_its_own_connections_broadcast() {
    let mut rig = Rig::new("");
    rig.occupy();
    rig.send(1, 1, &write_many(0, 123));
    rig.send(0, 0, &write(0, 1));
    rig.expect(2, &read(0));
    assert_eq!(rig.addresses(), [DEAD, 1, 0, 2]);
}

#[test]
fn a_write_that_is_withdrawn_or_expires_holds_up_no_later_one() {
    let mut rig = Rig::new("echo = false\nlate_window = '9s'");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &write(0, 1), NO_RESPONSE);
    rig.send(1, 1, &write(0, 2));
    rig.send(2, 1, &write(0, 3));
    rig.wait(1000);
    rig.leave(1);
    rig.expect(1, &write_many(0, 1));
    assert_ms(rig.took, 4000..=4020);
}
