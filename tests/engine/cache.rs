//! Reads answered from memory.

use modgate::engine::LinkState;

use crate::rig::*;

/// Slave 1 has answered `read(0)` with what no later reply holds.
fn primed() -> Rig {
    let mut rig = Rig::new("cache = '2s'\necho = false");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead"))]);
    rig.ask(1, &read(0));
    rig
}

#[test]
fn a_repeated_read_is_answered_at_once_for_that_long() {
    let mut rig = primed();
    rig.wait(1900);
    rig.occupy();
    assert_eq!((rig.ask(1, &read(0)), rig.took), (hex("03 04 dead dead"), ms(0)));
    rig.wait(100);
    rig.expect(1, &read(0));
    assert_eq!(rig.count("cache_hits_total"), 1);
}

#[test]
fn a_reply_is_as_old_as_its_arrival_though_it_is_found_later() {
    let mut rig = Rig::new("cache = '2s'\necho = false\nchar_timeout = '300ms'");
    // These bytes begin a long reply, so the one behind them is found only after `char_timeout`.
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).between(&hex("01 03 f0"), &[])]);
    assert_eq!(rig.ask(1, &read(0)), hex("03 04 dead dead"));
    assert_ms(rig.took, 300..=350);
    rig.wait(1600);
    assert_eq!(rig.ask(1, &read(0)), hex("03 04 dead dead"));
    rig.wait(150);
    rig.expect(1, &read(0));
}

#[test]
fn nothing_is_kept_by_default_or_for_another_read() {
    let mut rig = Rig::new("[bus.a.slave.2]\ncache = '2s'");
    let reads = [(1, read(0)), (1, read(0)), (2, read(0)), (2, read(1)), (2, request(4, 0, 2))];
    for (unit, request) in &reads {
        rig.expect(*unit, request);
    }
    assert_eq!(rig.asked().len(), reads.len());
}

#[test]
fn exceptions_failures_and_writes_are_not_kept() {
    let mut rig = Rig::new("cache = '2s'");
    rig.script(1, [rig.frame(1, &hex("83 06"))]);
    rig.script(1, SILENCE);
    for code in [6, NO_RESPONSE] {
        rig.expect_exception(1, &read(0), code);
    }
    rig.expect(1, &read(0));
    for _ in 0..2 {
        rig.expect(1, &write(1, 1));
    }
    assert_eq!(rig.asked().len(), 5);
}

#[test]
fn any_write_to_the_slave_empties_it_answered_or_not() {
    let writes = public_functions().into_iter().filter(|(request, _)| request[0] > 4);
    for (unit, request, reply) in
        writes.flat_map(|(ask, reply)| [(1, ask.clone(), Some(reply)), (1, ask, None)]).chain([(0, write(9, 9), None)])
    {
        let mut rig = primed();
        rig.script(unit, reply.iter().map(|pdu| rig.frame(1, pdu)).collect::<Vec<_>>());
        rig.send(1, unit, &request);
        rig.wait(500);
        rig.expect(1, &read(0));
    }
}

#[test]
fn a_write_to_another_slave_does_not() {
    let mut rig = primed();
    rig.expect(2, &write(0, 1));
    assert_eq!(rig.ask(1, &read(0)), hex("03 04 dead dead"));
}

#[test]
fn a_read_does_not_overtake_its_connections_waiting_write() {
    for unit in [1, 0] {
        let mut rig = primed();
        rig.occupy();
        rig.send(1, unit, &write(0, 1));
        rig.send(1, 1, &read(0));
        rig.wait(1000);
        assert_eq!(rig.inbox(1).back().unwrap().pdu, reply(1, &read(0)));
    }
}

#[test]
fn a_hit_does_not_overtake_its_connections_earlier_read() {
    let mut rig = primed();
    rig.wait(10);
    let sent = [read(50), read(60), read(0)].map(|request| rig.send(1, 1, &request));
    assert_eq!(sent.map(|_| rig.receive(1).transaction), sent);
}

#[test]
fn a_read_on_the_wire_is_not_kept_past_a_write_that_waits_for_it() {
    let mut rig = Rig::new("cache = '2s'");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(100)]);
    rig.send(1, 1, &read(0));
    rig.expect(1, &write_many(0, 2));
    rig.expect(1, &read(0));
}

#[test]
fn nothing_is_kept_while_an_unanswered_write_may_still_run() {
    let mut rig = Rig::new("cache = '2s'");
    rig.script(1, [rig.reply(1, &write_many(0, 2)).after(300)]);
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead"))]);
    rig.expect_exception(1, &write_many(0, 2), NO_RESPONSE);
    rig.ask(1, &read(0));
    rig.wait(200);
    rig.expect(1, &read(0));
}

#[test]
fn another_masters_write_a_broken_link_and_a_reload_empty_it() {
    let causes: [fn(&mut Rig); 4] = [
        |rig| rig.inject(rig.frame(1, &write(0, 1))),
        |rig| rig.inject(rig.frame(0, &write_many(0, 1))),
        |rig| {
            rig.link(0, LinkState::Down);
            rig.link(0, LinkState::Up);
        },
        |rig| rig.gateway.reconfigure(rig.now, &toml("", "cache = '3s'")),
    ];
    for cause in causes {
        let mut rig = primed();
        cause(&mut rig);
        rig.wait(50);
        rig.expect(1, &read(0));
    }
}
