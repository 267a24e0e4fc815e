//! Adapters that hear their own transmission.

use modgate::engine::{Event, LinkState};

use crate::rig::*;

fn echoing(bus: &str) -> impl Iterator<Item = Rig> {
    Rig::both(bus).map(|mut rig| {
        rig.line().echoes = true;
        rig
    })
}

fn learned(rig: &Rig) -> Vec<bool> {
    rig.events
        .iter()
        .filter_map(|event| if let Event::EchoLearned(echoes) = event { Some(*echoes) } else { None })
        .collect()
}

#[test]
fn every_function_passes_an_echoing_adapter_as_the_first_request() {
    for bus in ["", "echo = true", "lenient = true"] {
        for (request, reply) in public_functions().into_iter().chain([(hex("41 01"), hex("41 0203"))]) {
            for mut rig in echoing(bus) {
                let (wanted, answer) = (request.clone(), rig.frame(1, &reply));
                rig.slave(1, move |asked| if asked.pdu == wanted { vec![answer.clone()] } else { SILENCE });
                assert_eq!(rig.ask(1, &request), reply);
                let echoes = rig.count("stray_frames_total kind=echo");
                assert_eq!((echoes, rig.count("noise_bytes_total")), (rig.asked().len() as u64, 0));
            }
        }
    }
}

#[test]
fn a_known_echo_is_never_taken_for_a_dead_slaves_reply() {
    for (request, _) in public_functions() {
        for mut rig in echoing("echo = true").chain(echoing("lenient = true")) {
            rig.expect(1, &read(0));
            rig.expect_exception(DEAD, &request, NO_RESPONSE);
        }
    }
}

#[test]
fn an_echo_is_learned_from_a_dead_slave_and_from_a_broadcast() {
    for (unit, request) in [(DEAD, read(0)), (DEAD, write_many(0, 1)), (0, write(1, 1))] {
        for mut rig in echoing("") {
            rig.send(1, unit, &request);
            rig.expect_exception(DEAD + 1, &write(1, 1), NO_RESPONSE);
            assert_eq!(learned(&rig), [true]);
        }
    }
}

#[test]
fn a_reply_that_follows_the_first_copy_of_a_write_shows_that_it_was_the_echo() {
    for mut rig in echoing("") {
        rig.fail_echo_probe(1);
        rig.script(1, [rig.frame(1, &hex("86 02")).after(150)]);
        rig.expect_exception(1, &write(1, 1), 2);
        assert_eq!(learned(&rig), [true]);
    }
}

#[test]
fn the_only_copy_of_a_write_is_taken_at_the_timeout_until_a_read_has_shown_no_echo() {
    for mut rig in Rig::both("") {
        rig.fail_echo_probe(1);
        rig.expect(1, &write(1, 1));
        assert_ms(rig.took, 209..=222);
        assert_eq!((learned(&rig), rig.count("timeouts_total")), (vec![], 0));
        rig.expect(1, &read(0));
        rig.expect(1, &write(1, 1));
        assert_ms(rig.took, 0..=25);
        assert_eq!(learned(&rig), [false]);
    }
}

#[test]
fn a_copy_followed_by_a_damaged_or_wrong_reply_is_not_taken() {
    for wrong in 0..3 {
        for mut rig in echoing("") {
            rig.fail_echo_probe(1);
            let part = rig.reply(1, &write(1, 1)).split_at(6).0;
            rig.script(1, [[rig.damaged(1, &write(1, 1)), rig.reply(1, &write(2, 2)), part][wrong].clone()]);
            rig.expect_exception(1, &write(1, 1), NO_RESPONSE);
        }
    }
}

#[test]
fn the_echo_of_a_read_that_looks_like_its_reply_gives_no_values() {
    for mut rig in echoing("") {
        // 01 03 00 00 18 is also three bytes of coils.
        let request = request(1, 0x0300, 24);
        rig.expect_exception(DEAD, &request, NO_RESPONSE);
        rig.expect(1, &request);
    }
}

#[test]
fn an_echo_and_its_reply_may_come_in_one_batch() {
    for mut rig in Rig::both("") {
        rig.fail_echo_probe(1);
        for request in [write(1, 1), read(0), write_many(0, 4)] {
            rig.script(1, [rig.reply(1, &request).between(&rig.frame(1, &request).bytes, &[]).in_chunks(64)]);
            rig.expect(1, &request);
            assert_ms(rig.took, 0..=60);
        }
    }
}

#[test]
fn a_damaged_echo_does_not_end_the_attempt() {
    for mut rig in Rig::both("echo = true") {
        rig.script(1, [rig.damaged(1, &write(1, 1)), rig.reply(1, &write(1, 1)).after(150)]);
        rig.expect(1, &write(1, 1));
    }
}

#[test]
fn one_lost_echo_does_not_unlearn_it() {
    for mut rig in echoing("") {
        rig.expect(1, &read(0));
        rig.line().echoes = false;
        rig.expect(1, &read(0));
        rig.line().echoes = true;
        rig.expect_exception(DEAD, &write(1, 1), NO_RESPONSE);
    }
}

#[test]
fn a_reopened_port_may_be_another_adapter() {
    let mut rig = Rig::new("");
    rig.expect(1, &read(0));
    for echoes in [true, false] {
        rig.link(0, LinkState::Down);
        rig.line().echoes = echoes;
        rig.link(0, LinkState::Up);
        if echoes {
            rig.expect_exception(DEAD, &write(1, 1), NO_RESPONSE);
        } else {
            rig.expect(1, &read(0));
            rig.expect(1, &write(1, 1));
        }
    }
}

#[test]
fn a_reply_after_noise_that_may_have_been_the_echo_does_not_show_that_there_is_none() {
    for mut rig in Rig::both("") {
        let garbled_echo = vec![0x55; rig.frame(1, &read(0)).bytes.len()];
        rig.script(1, [Burst::raw(&garbled_echo), rig.reply(1, &read(0)).after(100)]);
        rig.expect(1, &read(0));
        assert!(learned(&rig).is_empty());
        rig.expect(1, &read(0));
        assert_eq!(learned(&rig), [false]);
    }
}

#[test]
fn a_reply_that_may_be_a_late_one_does_not_show_that_there_is_no_echo() {
    for mut rig in Rig::both("retries = 1") {
        rig.script(1, SILENCE);
        rig.expect(1, &read(0));
        assert!(learned(&rig).is_empty());
        rig.expect(2, &read(0));
        assert_eq!(learned(&rig), [false]);
    }
}
