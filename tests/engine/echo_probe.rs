//! The read that goes before a first write, while it is not known whether the adapter echoes.

use modgate::engine::LinkState;

use crate::rig::*;

const SERVER: &str = "connect = '127.0.0.1:4001'\nframing = 'rtu'";

#[test]
fn one_read_of_the_register_goes_before_the_first_write_and_none_waits() {
    for (first, probe) in [(write(9, 1), request(3, 9, 1)), (request(5, 7, 0xFF00), request(1, 7, 1))] {
        for mut rig in Rig::both("") {
            for _ in 0..2 {
                rig.expect(1, &first);
                assert_ms(rig.took, 0..=50);
            }
            assert_eq!(rig.pdus_to(1), [probe.clone(), first.clone(), first.clone()]);
            assert_eq!((rig.count("requests_total"), rig.count("attempts_total")), (2, 3));
        }
    }
}

#[test]
fn an_echo_does_not_acknowledge_a_first_write_to_an_absent_slave() {
    for keys in ["retries = 2", SERVER] {
        let mut rig = Rig::new(keys);
        rig.line().echoes = true;
        rig.expect_exception(DEAD, &write(9, 1), NO_RESPONSE);
        assert_eq!(rig.pdus_to(DEAD), [request(3, 9, 1), write(9, 1)]);
    }
}

#[test]
fn nor_does_it_after_the_probes_echo_was_damaged() {
    let mut rig = Rig::new("");
    let mut echo = rig.frame(1, &request(3, 9, 1));
    echo.bytes[6] ^= 1;
    rig.script(1, [echo]);
    rig.expect_exception(1, &write(9, 1), NO_RESPONSE);
}

#[test]
fn the_probe_is_fc17_where_no_register_may_be_read() {
    for (keys, request) in [("share_reads = false", write(9, 1)), ("", hex("41 01")), ("", hex("08 0000 a1b2"))] {
        let mut rig = Rig::new(keys);
        rig.script(1, [rig.frame(1, &hex("91 01"))]);
        rig.script(1, [rig.frame(1, &request)]);
        assert_eq!(rig.ask(1, &request), request);
        assert_eq!((rig.pdus_to(1), rig.count("exceptions_total")), (vec![hex("11"), request], 0));
    }
}

#[test]
fn there_is_none_with_echo_set_or_before_a_write_that_needs_none() {
    for (keys, unit, request) in [("echo = false", 1, write(9, 1)), ("", 1, write_many(0, 2)), ("", 0, write(9, 1))] {
        let mut rig = Rig::new(keys);
        rig.send(1, unit, &request);
        rig.wait(500);
        assert_eq!(rig.pdus_to(unit), [request]);
    }
}

#[test]
fn silence_shows_no_echo_on_a_port_and_nothing_behind_a_device_server() {
    for (keys, millis, frames) in [("", 0..=15, 4), (SERVER, 200..=215, 5)] {
        let mut rig = Rig::new(keys);
        rig.script(1, SILENCE);
        rig.expect(1, &write(9, 1));
        rig.expect(1, &write(9, 2));
        assert_ms(rig.took, millis);
        assert_eq!(rig.asked().len(), 3);
        rig.wait(60_000);
        rig.expect(1, &write(9, 3));
        assert_eq!(rig.asked().len(), frames);
    }
}

#[test]
fn what_is_learned_outlasts_a_connection() {
    let mut rig = Rig::new(SERVER);
    rig.expect(1, &read(0));
    rig.link(0, LinkState::Down);
    rig.link(0, LinkState::Up);
    rig.expect(1, &write(9, 1));
    assert_eq!(rig.asked().len(), 2);
}

#[test]
fn a_write_that_expires_during_its_probe_gets_06() {
    let mut rig = Rig::with("deadline = '100ms'", "");
    rig.expect_exception(DEAD, &write(9, 1), BUSY);
    rig.wait(500);
    assert_eq!(rig.pdus_to(DEAD), [request(3, 9, 1)]);
}
