//! Telling the other master's requests from their replies, and what the views make of them.

use modgate::engine::{Event, Heard};

use super::LISTENING;
use crate::rig::*;

#[test]
fn every_public_function_and_a_vendors_is_paired_with_its_reply_even_with_no_silence_at_all() {
    let vendor = (hex("41 0102"), hex("41 0a0b0c"));
    let exchanges: Vec<_> = public_functions().into_iter().chain([vendor, (read(7), hex("83 02"))]).collect();
    for chunk in [1, 7, 64, usize::MAX] {
        for mut rig in Rig::both(LISTENING) {
            let frames = exchanges.iter().flat_map(|(request, reply)| [rig.frame(1, request), rig.frame(1, reply)]);
            rig.pass(Burst::raw(&frames.flat_map(|frame| frame.bytes).collect::<Vec<_>>()).in_chunks(chunk));
            let count = exchanges.len() as u64;
            assert_eq!((rig.counts(1), rig.count("noise_bytes_total")), ([count, count, 0, 0], 0), "by {chunk}");
        }
    }
}

#[test]
fn the_copy_of_a_single_write_is_its_reply_while_the_master_waits_and_a_retry_afterwards() {
    for write in [write(1, 1), request(5, 1, 0xFF00)] {
        for mut rig in Rig::both(LISTENING) {
            (0..3).for_each(|_| rig.overhear_exchange(1, &write));
            assert_eq!(rig.counts(1), [3, 3, 0, 0]);
            rig.overhear(2, &write);
            rig.wait(190);
            rig.overhear_exchange(2, &write);
            assert_eq!((rig.counts(2), rig.count("retries_total")), ([2, 1, 0, 1], 1));
        }
    }
}

#[test]
fn joining_at_any_byte_costs_no_more_than_the_exchange_that_was_under_way() {
    for first in [write(1, 1), request(3, 0, 9), write_many(0, 5)] {
        for framing in Framing::SERIAL {
            let under_way = [framing.encode(0, 1, &first), framing.encode(0, 1, &reply(1, &first))].concat();
            for start in 1..under_way.len() {
                let mut rig = Rig::new(&format!("{}\n{LISTENING}", framing.setting()));
                let next = [rig.frame(2, &read(0)).bytes, rig.reply(2, &read(0)).bytes].concat();
                rig.pass(Burst::raw(&under_way[start..]).between(&[], &next));
                rig.expect(2, &read(0));
                assert_eq!(rig.counts(2), [1, 1, 0, 0], "{first:02x?} from {start}");
                // After a second of silence, a lone acknowledgement can only be taken for a request.
                assert!(rig.counts(1)[3] == 0 || 2 * start == under_way.len(), "{first:02x?} from {start}");
            }
        }
    }
}

#[test]
fn a_retry_is_not_taken_for_a_reply_whose_header_it_has() {
    // Each has the byte count of its reply as its third byte.
    for asked in [request(3, 0x0200, 1), request(3, 0x0400, 2), request(1, 0x0300, 24), request(3, 0xFA00, 125)] {
        let mut rig = Rig::new(LISTENING);
        rig.overhear(1, &asked);
        rig.pass(rig.frame(1, &asked).between(&[], &[0]));
        rig.expect_exception(1, &asked, NO_PATH);
        rig.overhear_exchange(1, &asked);
        rig.wait(100);
        rig.expect(1, &asked);
        assert_eq!(rig.counts(1), [3, 1, 0, 2]);
    }
}

#[test]
fn a_frame_that_is_both_a_reply_and_a_read_request_is_kept_only_if_no_master_would_have_given_up_yet() {
    for (silence, is_kept) in [(0, true), (120, false), (250, false)] {
        for mut rig in Rig::both(LISTENING) {
            rig.overhear(1, &request(1, 0x0300, 24));
            rig.wait(silence);
            rig.overhear(1, &request(1, 0x0318, 24));
            let answer = if is_kept { hex("01 03 18 00 18") } else { hex("81 0a") };
            assert_eq!(rig.ask(1, &request(1, 0x0300, 24)), answer);
        }
    }
}

#[test]
fn a_frame_that_the_values_of_a_reply_or_a_write_spell_is_no_frame() {
    let mut rig = Rig::new(LISTENING);
    let spelled = rig.frame(2, &write(1, 1)).bytes;
    let carrier = [request(16, 0, 4), vec![8], spelled.clone()].concat();
    rig.overhear_exchange(1, &carrier);
    rig.overhear(1, &request(3, 0, 4));
    rig.overhear(1, &[&[3, 8], &spelled[..]].concat());
    assert_eq!(rig.ask(1, &request(3, 0, 4))[2..], spelled);
    assert_eq!((rig.counts(1), rig.counts(2)), ([2, 2, 0, 0], [0; 4]));
}

#[test]
fn a_write_behind_a_long_reply_that_broke_off_is_heard_at_once() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear_exchange(2, &read(0));
    rig.overhear(1, &request(3, 0, 125));
    rig.pass(rig.reply(1, &request(3, 0, 125)).split_at(9).0);
    rig.overhear(2, &write(0, 1));
    rig.expect_exception(2, &read(0), NO_PATH);
    assert_eq!(rig.counts(1), [1, 0, 1, 0]);
}

#[test]
fn a_damaged_reply_that_begins_with_an_intact_request_counts_as_damaged() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear(1, &read(0));
    rig.pass(rig.frame(1, &hex("03 04 df e1 4b")).between(&[], b"1"));
    rig.overhear_exchange(1, &read(0));
    assert_eq!(rig.counts(1), [2, 1, 1, 0]);
}

#[test]
fn a_long_reply_that_a_uart_hands_over_in_large_pieces_is_whole() {
    let mut rig = Rig::new(&format!("{LISTENING}\nbaud = 4800"));
    rig.overhear(1, &request(3, 0, 125));
    rig.pass(rig.reply(1, &request(3, 0, 125)).in_chunks(128));
    rig.expect(1, &request(3, 0, 125));
}

#[test]
fn slaves_with_quirks_are_followed() {
    for framing in Framing::SERIAL {
        let slaves = format!("slave.1.quirks = '{}'\nslave.248.quirks = 'any-address'", framing.quirk());
        let mut rig = Rig::new(&format!("{}\n{LISTENING}\n{slaves}\nslave.3.lenient = true", framing.setting()));
        let mut bent = rig.reply(1, &read(0));
        framing.bend(&mut bent.bytes);
        rig.overhear(1, &read(0));
        rig.pass(bent);
        rig.expect(1, &read(0));
        rig.overhear(248, &read(0));
        rig.overhear(7, &reply(248, &read(0)));
        rig.expect(248, &read(0));
        rig.expect_exception(7, &read(0), NO_PATH);
        // Nothing tells which of these bytes are which register.
        rig.overhear(3, &read(0));
        rig.overhear(3, &hex("03 08 0000 0001 0000 0002"));
        rig.expect_exception(3, &request(3, 1, 1), NO_PATH);
        assert_eq!([1, 248, 3].map(|address| rig.counts(address)), [[1, 1, 0, 0]; 3]);
    }
}

#[test]
fn each_slave_has_its_counts_and_its_response_time() {
    for mut rig in Rig::both(LISTENING) {
        for _ in 0..3 {
            rig.overhear(1, &read(0));
            rig.wait(40);
            rig.pass(rig.reply(1, &read(0)));
            rig.overhear(2, &read(0));
            rig.pass(rig.damaged(2, &read(0)));
            rig.overhear(3, &read(0));
            rig.wait(250);
            rig.overhear(0, &write(1, 1));
        }
        assert_eq!([1, 2, 3].map(|address| rig.counts(address)), [[3, 3, 0, 0], [3, 0, 3, 0], [3, 0, 0, 3]]);
        assert_eq!((rig.count("broadcasts_total"), rig.count("slave_up slave=3")), (3, 0));
        let response = rig.gateway.metrics(rig.now).get("slave_response_seconds_sum slave=1").unwrap() / 3.0;
        assert!((0.055..0.063).contains(&response), "{response}");
        rig.overhear_exchange(3, &read(0));
        assert_eq!(rig.count("slave_up slave=3"), 1);
    }
}

#[test]
fn a_reply_after_the_timeout_is_late_and_a_finding_says_so() {
    let mut rig = Rig::new(LISTENING);
    for _ in 0..2 {
        rig.overhear(1, &read(0));
        rig.wait(300);
        rig.pass(rig.reply(1, &read(0)));
    }
    rig.expect(1, &read(0));
    assert_eq!((rig.count("late_replies_total slave=1"), rig.findings()), (2, vec!["late_replies".into()]));
}

#[test]
fn a_healthy_line_has_no_finding_and_its_load_is_measured() {
    let mut rig = Rig::new(LISTENING);
    let began = rig.now;
    while rig.now < began + ms(30_000) {
        rig.overhear_exchange(2, &write(1, 1));
        rig.overhear(0, &write(2, 2));
        rig.overhear_exchange(1, &read(0));
        rig.expect(1, &read(0));
        rig.wait(100);
    }
    assert_eq!(rig.findings(), [""; 0]);
    assert!((7..=9).contains(&rig.count("bus_busy_seconds_total")), "{}", rig.count("bus_busy_seconds_total"));
    assert!(
        !rig.events
            .iter()
            .any(|event| matches!(event, Event::Heard { what, .. } if !matches!(what, Heard::Reply { .. })))
    );
}

#[test]
fn each_mistake_in_the_set_up_has_its_finding() {
    let mut rig = Rig::new(LISTENING);
    (0..30).for_each(|_| rig.expect_exception(1, &read(8), NO_PATH));
    assert_eq!(rig.findings(), ["no_master"]);
    (0..10).for_each(|_| rig.pass(Burst::raw(&[0xE6, 0x78, 0x80, 0x98].repeat(20))));
    rig.wait(100);
    assert_eq!(rig.findings(), ["only_garbage"]);
    rig.overhear_exchange(1, &read(0));
    assert_eq!(rig.findings(), ["not_overheard"]);
}
