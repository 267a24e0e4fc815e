//! Modbus TCP devices whose replies are late, or bear an id that is not their own.

use std::cell::Cell;

use crate::mbap::{frame, rig};
use crate::rig::*;

/// The reply to `request` arrives now, under the id of the newest request.
fn say_under_newest_id(rig: &mut Rig, address: u8, request: &[u8]) {
    let newest = rig.asked().last().unwrap().transaction;
    rig.inject(frame(newest, address, &reply(address, request)));
    rig.wait(1);
}

/// Slave 1 leaves `read(0)` unanswered, and then `read(50)` of client 1 goes out.
fn ask_after_silence(bus: &str) -> Rig {
    let mut rig = rig(bus);
    rig.script(1, SILENCE);
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.send(1, 1, &read(50));
    rig.wait(199);
    assert_eq!(rig.asked().len(), 1);
    rig.wait(2);
    assert_eq!(rig.asked().len(), 2);
    rig
}

#[test]
fn a_missing_reply_is_waited_for_until_it_comes_under_any_newer_id() {
    let mut rig = rig("");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.send(1, 1, &read(50));
    rig.expect(2, &read(0));
    assert_eq!(rig.addresses(), [1, 2]);
    say_under_newest_id(&mut rig, 1, &read(0));
    assert_eq!(rig.receive(1).pdu, reply(1, &read(50)));
    assert_ms(rig.took, 0..=1);
}

#[test]
fn of_two_replies_under_the_newest_id_the_last_is_the_answer() {
    let mut rig = ask_after_silence("");
    say_under_newest_id(&mut rig, 1, &read(0));
    assert!(rig.inbox(1).is_empty());
    say_under_newest_id(&mut rig, 1, &read(50));
    assert_eq!(rig.answers(1), [reply(1, &read(50))]);
}

#[test]
fn a_lone_reply_after_silence_is_dropped_and_the_read_asked_once_more() {
    for quirks in ["", "quirks = ['any-transaction-id']"] {
        let mut rig = ask_after_silence(quirks);
        say_under_newest_id(&mut rig, 1, &read(0));
        assert_eq!(rig.receive(1).pdu, reply(1, &read(50)));
        assert_eq!((rig.asked().len(), rig.count("stray_frames_total kind=ambiguous")), (3, 1));
    }
}

#[test]
fn a_late_reply_under_its_own_id_ends_the_doubt_and_all_waiting() {
    let mut rig = ask_after_silence("");
    say_under_newest_id(&mut rig, 1, &read(50));
    rig.inject(frame(rig.asked()[0].transaction, 1, &reply(1, &read(0))));
    rig.wait(1);
    assert_eq!(rig.answers(1), [reply(1, &read(50))]);
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(50));
    assert_eq!(rig.took, ms(1));
}

#[test]
fn a_late_reply_that_may_have_crossed_the_newer_request_proves_nothing() {
    let mut rig = rig("offline_after = 0");
    rig.slave(1, |asked| vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).after(205)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    rig.expect_exception(DEAD, &read(50), NO_RESPONSE);
    assert_eq!((rig.took, rig.count("late_replies_total")), (ms(400), 1));
}

#[test]
fn a_reply_that_was_held_is_as_old_as_its_arrival() {
    let mut rig = rig("cache = '100ms'");
    // The second reply is held until the first, under its own id, shows that the ids are right.
    let delay = |asked: &Asked| if asked.pdu == read(0) { 550 } else { 1 };
    rig.slave(1, move |asked| vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).after(delay(asked))]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.wait(200);
    rig.expect(1, &read(50));
    assert_ms(rig.took, 140..=160);
    rig.expect(1, &read(50));
    assert_eq!(rig.pdus_to(1), [read(0), read(50), read(50)]);
}

#[test]
fn a_late_window_of_zero_waits_for_nothing_and_doubts_nothing() {
    let mut rig = rig("late_window = '0s'");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(50));
    assert_eq!(rig.took, ms(1));
}

#[test]
fn a_device_slower_than_the_timeout_answers_during_the_retry() {
    let mut rig = rig("retries = 1");
    rig.slave(1, |asked| vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).after(320)]);
    for register in [0, 50, 100, 150] {
        rig.expect(1, &read(register));
        assert_eq!(rig.took, ms(320));
    }
    assert_eq!(rig.reopenings(), 0);
}

#[test]
fn a_late_reply_answers_the_same_read_only_with_no_write_between() {
    for has_write in [false, true] {
        let mut rig = rig("");
        rig.script(1, SILENCE);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        if has_write {
            rig.expect(1, &write(0, 1));
            rig.wait(200);
        }
        rig.script(1, SILENCE);
        rig.send(1, 1, &read(0));
        rig.inject(frame(rig.asked()[0].transaction, 1, &reply(1, &read(0))).after(100));
        assert_eq!(rig.receive(1).pdu, if has_write { hex("83 0b") } else { reply(1, &read(0)) });
    }
}

#[test]
fn any_transaction_id_is_for_its_slave_alone() {
    let mut rig = rig("[bus.a.slave.1]\nquirks = ['any-transaction-id']");
    for address in [1, 2] {
        rig.slave(address, move |asked| vec![frame(0x4242, address, &reply(address, &asked.pdu))]);
    }
    rig.expect(1, &read(0));
    rig.expect(1, &write(0, 1));
    rig.expect_exception(2, &read(0), NO_RESPONSE);
}

#[test]
fn a_connection_whose_ids_have_gone_astray_is_made_anew_after_three_requests() {
    for offset in [1, 3000] {
        let mut rig = rig("");
        rig.expect(1, &read(0));
        let count = Cell::new(0);
        rig.slave(1, move |asked| {
            let offset = if count.replace(count.get() + 1) < 3 { offset } else { 0 };
            vec![frame(asked.transaction.wrapping_sub(offset), 1, &reply(1, &asked.pdu))]
        });
        for register in [10, 20, 30] {
            assert_eq!(rig.reopenings(), 0);
            rig.expect_exception(1, &read(register), NO_RESPONSE);
        }
        rig.expect(1, &read(40));
        assert_eq!(rig.reopenings(), 1);
    }
}

#[test]
fn a_connection_whose_replies_have_an_impossible_length_is_made_anew() {
    let mut rig = rig("");
    rig.expect(1, &read(0));
    rig.slave(1, |asked| {
        let mut spoiled = frame(asked.transaction, 1, &reply(1, &asked.pdu)).in_chunks(usize::MAX);
        spoiled.bytes[4] = 0xFF;
        vec![spoiled]
    });
    for register in [10, 20, 30] {
        rig.expect_exception(1, &read(register), NO_RESPONSE);
    }
    assert_eq!(rig.reopenings(), 1);
}

#[test]
fn a_dead_unit_behind_a_sound_gateway_causes_no_reconnect() {
    let heartbeat = |_: &Asked| vec![Burst::raw(b"www.example.com").after(50)];
    let late_0b = |asked: &Asked| vec![frame(asked.transaction, DEAD, &hex("83 0b")).after(250)];
    for gateway in [|_: &Asked| SILENCE, heartbeat, late_0b] {
        let mut rig = rig("");
        rig.slave(DEAD, gateway);
        for register in 0..10 {
            rig.expect_exception(DEAD, &read(register), NO_RESPONSE);
        }
        rig.expect(1, &read(0));
        assert_eq!(rig.reopenings(), 0);
    }
}

/// Unit 248 is a general address, at which slave 5 answers.
fn with_general_address(bus: &str, quirks: &str) -> Rig {
    let mut rig = rig(&format!("{bus}\n[bus.a.slave.248]\nquirks = ['any-address', {quirks}]"));
    rig.slave(248, |asked| vec![frame(asked.transaction, 5, &reply(248, &asked.pdu))]);
    rig
}

#[test]
fn any_address_is_for_its_slave_alone() {
    let mut rig = with_general_address("", "");
    rig.expect(248, &read(0));
    rig.slave(2, |asked| vec![frame(asked.transaction, 5, &reply(2, &asked.pdu))]);
    rig.expect_exception(2, &read(0), NO_RESPONSE);
}

#[test]
fn the_three_quirks_work_together() {
    let mut rig = with_general_address("", "'any-transaction-id', 'wrong-length'");
    let mut bent = frame(0, 0, &reply(248, &read(0)));
    bent.bytes[5] = 6;
    rig.script(248, [bent]);
    rig.expect(248, &read(0));
}

#[test]
fn a_general_address_and_another_slave_wait_for_and_doubt_each_others_missing_replies() {
    for (first, second) in [(248, 5), (5, 248)] {
        let mut rig = with_general_address("", "");
        rig.script(first, SILENCE);
        rig.script(second, SILENCE);
        rig.expect_exception(first, &read(0), NO_RESPONSE);
        rig.send(1, second, &read(50));
        rig.wait(199);
        assert_eq!(rig.addresses(), [first]);
        rig.wait(2);
        rig.inject(frame(rig.asked()[1].transaction, 5, &reply(first, &read(0))));
        assert_eq!(rig.receive(1).pdu, reply(second, &read(50)));
    }
}

#[test]
fn a_write_to_a_general_address_keeps_a_late_reply_from_answering_the_same_read() {
    let mut rig = with_general_address("", "");
    rig.script(5, SILENCE);
    rig.script(5, SILENCE);
    rig.expect_exception(5, &read(0), NO_RESPONSE);
    rig.expect(248, &write(0, 1));
    rig.wait(200);
    rig.send(1, 5, &read(0));
    rig.inject(frame(rig.asked()[0].transaction, 5, &reply(5, &read(0))).after(100));
    assert_eq!(rig.receive(1).pdu, hex("83 0b"));
}

#[test]
fn stray_bytes_before_a_reply_under_the_id_0_do_not_make_an_exception_of_it() {
    let answer = frame(0, 0x83, &reply(1, &read(0)));
    for bursts in [vec![answer.clone().between(b"x", b"")], vec![Burst::raw(b"alive"), answer.after(20)]] {
        let mut rig = rig("quirks = ['any-transaction-id', 'any-address']");
        rig.script(1, bursts);
        rig.expect(1, &read(0));
    }
}

#[test]
fn stray_bytes_that_spell_the_header_of_nobodys_frame_do_not_swallow_the_next_reply() {
    let mut rig = rig("");
    rig.inject(Burst::raw(&hex("0500 0000 00fe 63 08 01")));
    rig.wait(1);
    rig.expect(1, &read(0));
    assert_eq!(rig.reopenings(), 0);
}

#[test]
fn nor_do_those_that_spell_the_start_of_an_awaited_reply_under_an_id_that_was_never_sent() {
    let mut rig = rig("");
    rig.script(1, SILENCE);
    let id = rig.send(0, 1, &read(0));
    rig.wait(1);
    let newest = rig.asked()[0].transaction;
    rig.inject(Burst::raw(&[&(newest ^ 0x8000).to_be_bytes()[..], &hex("0000 00fe 01 03 fb")].concat()));
    rig.wait(1);
    rig.inject(frame(newest, 1, &reply(1, &read(0))).in_chunks(64));
    let answer = rig.receive(0);
    assert_eq!((answer.transaction, answer.pdu.to_vec()), (id, reply(1, &read(0))));
}
