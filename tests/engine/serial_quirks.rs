//! `swapped-crc`, `ascii-bracket` and `any-address` on a serial line. None weakens a promise for another slave.

use crate::rig::*;

const GENERAL: u8 = 248;

/// Slave 1 has the quirk of each framing.
fn bending(keys: &str) -> impl Iterator<Item = Rig> {
    let rig = move |framing: Framing| {
        Rig::new(&format!("{}\n{keys}\n[bus.a.slave.1]\nquirks = '{}'", framing.setting(), framing.quirk()))
    };
    Framing::SERIAL.into_iter().map(rig)
}

fn bent(rig: &Rig, mut frame: Burst) -> Burst {
    rig.lines[0].framing.bend(&mut frame.bytes);
    frame
}

/// What is asked at the general address is answered from address 5.
fn with_general_address(keys: &str) -> Vec<Rig> {
    let mut rigs: Vec<Rig> = Rig::both(&format!("{keys}\n[bus.a.slave.248]\nquirks = 'any-address'")).collect();
    for rig in &mut rigs {
        let framing = rig.line().framing;
        rig.slave(GENERAL, move |asked| vec![Burst::raw(&framing.encode(0, 5, &reply(GENERAL, &asked.pdu)))]);
    }
    rigs
}

#[test]
fn bent_replies_of_every_function_pass_with_or_without_an_echo() {
    for echoes in [false, true] {
        for mut rig in bending("") {
            rig.line().echoes = echoes;
            let others = [(hex("41 01"), hex("41 07 08")), (read(0), hex("83 02"))];
            for (request, answer) in public_functions().into_iter().chain(others) {
                rig.script(1, [bent(&rig, rig.frame(1, &answer))]);
                assert_eq!(rig.ask(1, &request), answer);
            }
            assert_eq!(rig.count("noise_bytes_total"), 0);
        }
    }
}

#[test]
fn a_bent_reply_of_another_slave_and_a_damaged_one_do_not() {
    for mut rig in bending("") {
        rig.script(2, [bent(&rig, rig.reply(2, &read(0)))]);
        rig.expect_exception(2, &read(0), NO_RESPONSE);
        rig.script(1, [bent(&rig, rig.damaged(1, &read(0)))]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        assert_eq!(rig.count("crc_errors_total slave=1"), 1);
    }
}

#[test]
fn a_bent_late_reply_is_counted_during_another_slaves_attempt() {
    for mut rig in bending("") {
        rig.script(1, [bent(&rig, rig.reply(1, &read(0))).after(250)]);
        rig.script(2, [rig.reply(2, &read(0)).after(120)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.expect(2, &read(0));
        assert_eq!(rig.count("late_replies_total slave=1"), 1);
    }
}

#[test]
fn only_the_general_address_takes_a_reply_from_another() {
    for mut rig in with_general_address("") {
        for request in [write(1, 1), read(0), request(3, 0, 125), write_many(0, 2)] {
            rig.expect(GENERAL, &request);
        }
        rig.script(1, [rig.reply(5, &read(0))]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
}

#[test]
fn each_waits_for_the_others_missing_reply() {
    for (first, second) in [(GENERAL, 5), (5, GENERAL), (GENERAL, 1), (1, GENERAL)] {
        for mut rig in with_general_address("") {
            let sender = if first == GENERAL { 5 } else { first };
            rig.script(first, [rig.frame(sender, &reply(first, &read(0))).after(300)]);
            rig.expect_exception(first, &read(0), NO_RESPONSE);
            rig.expect(second, &read(0));
            assert_ms(rig.asked()[1].silence, 2..=3);
            assert_eq!((rig.asked().len(), rig.count(&format!("late_replies_total slave={first}"))), (2, 1));
        }
    }
}

#[test]
fn other_slaves_do_not_wait_for_each_other() {
    for mut rig in with_general_address("") {
        rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
        rig.expect(1, &read(0));
        assert_ms(rig.took, 0..=30);
    }
}

#[test]
fn a_reply_beyond_the_window_is_not_taken_for_the_others_even_after_a_third_has_spoken() {
    for (first, second) in [(GENERAL, 5), (5, GENERAL)] {
        for mut rig in with_general_address("") {
            rig.script(first, SILENCE);
            rig.expect_exception(first, &read(0), NO_RESPONSE);
            rig.expect(1, &read(0));
            rig.wait(1000);
            let from_5 = |asked| rig.frame(5, &reply(asked, &read(0)));
            rig.script(second, [from_5(first), from_5(second).after(100)]);
            rig.expect(second, &read(0));
        }
    }
}

#[test]
fn a_dead_general_address_costs_another_slave_one_further_read() {
    for mut rig in with_general_address("") {
        rig.kill(GENERAL);
        rig.expect_exception(GENERAL, &read(0), NO_RESPONSE);
        (0..5).for_each(|register| rig.expect(1, &read(register)));
        assert_eq!(rig.asked_of(1).len(), 6);
    }
}

#[test]
fn repeats_to_a_dead_slave_do_not_starve_the_general_address() {
    for mut rig in with_general_address("offline_after = 0") {
        let good = rig.poll(2, 10_000, |client, _| ([DEAD, GENERAL][client as usize], read(0)));
        assert!(good[1] >= 10, "{good:?}");
    }
}

#[test]
fn a_write_to_either_empties_the_others_cache() {
    for (read_at, written_at, reads) in [(GENERAL, 5, 2), (5, GENERAL, 2), (5, 1, 1)] {
        for mut rig in with_general_address("cache = '1min'\necho = false") {
            rig.expect(read_at, &read(0));
            rig.expect(read_at, &read(0));
            rig.expect(written_at, &write(0, 1));
            rig.expect(read_at, &read(0));
            assert_eq!(rig.asked_of(read_at).len(), reads);
        }
    }
}

#[test]
fn nothing_is_cached_while_the_others_write_may_still_run() {
    for mut rig in with_general_address("cache = '1min'\necho = false") {
        rig.script(GENERAL, SILENCE);
        rig.expect_exception(GENERAL, &write(0, 1), NO_RESPONSE);
        rig.expect(5, &read(0));
        rig.expect(5, &read(0));
        assert_eq!(rig.asked_of(5).len(), 2);
    }
}

#[test]
fn a_reply_from_before_the_others_write_answers_no_read_after_it() {
    for mut rig in with_general_address("echo = false") {
        rig.script(5, SILENCE);
        rig.expect_exception(5, &read(0), NO_RESPONSE);
        rig.expect(GENERAL, &write(0, 1));
        rig.script(5, [rig.frame(5, &hex("03 04 dead dead")), rig.reply(5, &read(0)).after(100)]);
        rig.expect(5, &read(0));
    }
}
