//! Where a reply ends, and whether it answers the request.

use crate::rig::*;

#[test]
fn every_public_function_passes_unchanged_and_ends_by_its_length() {
    for chunk in [1, 8, 62] {
        for mut rig in Rig::both("baud = 115200\necho = false") {
            for (request, reply) in public_functions() {
                let frame = rig.frame(1, &reply).in_chunks(chunk);
                let on_the_wire = rig.gateway.config.buses[0].settings.defaults.line.duration(frame.bytes.len());
                rig.script(1, [frame]);
                assert_eq!(rig.ask(1, &request), reply);
                let asked = rig.asked().last().unwrap();
                assert_eq!(asked.pdu, request);
                assert_ms(rig.now - asked.ended - on_the_wire, 1..=2);
            }
        }
    }
}

#[test]
fn an_exception_passes_at_once_and_is_not_retried() {
    for mut rig in Rig::both("baud = 115200\nretries = 2\nretry_writes = true") {
        let requests = public_functions().into_iter().map(|(request, _)| request).chain([hex("41 01")]);
        for (count, (request, code)) in requests.zip((1..=11).cycle()).enumerate() {
            rig.script(1, [rig.frame(1, &exception(&request, code))]);
            rig.expect_exception(1, &request, code);
            assert_eq!(rig.asked().len(), count + 1);
            assert_ms(rig.now - rig.asked()[count].ended, 0..=3);
        }
    }
}

#[test]
fn a_reply_without_a_length_rule_ends_at_a_silence() {
    for (request, reply) in
        [("41 05", "41 0102030405"), ("64 01", "64"), ("2b 0d 01", "2b 0d 0102"), ("08 0063 01", "08 0063")]
    {
        let mut rig = Rig::new("echo = false");
        rig.script(1, [rig.frame(1, &hex(reply))]);
        assert_eq!(rig.ask(1, &hex(request)), hex(reply));
        assert_ms(rig.took, 60..=75);
    }
}

#[test]
fn a_vendor_reply_is_not_cut_where_its_crc_passes_early() {
    let mut rig = Rig::new("echo = false");
    let start = rig.frame(1, &hex("41 aabb")).bytes;
    let reply = [&start[1..], &hex("ccdd")].concat();
    let (first, rest) = rig.frame(1, &reply).split_at(start.len());
    rig.script(1, [first, rest.after(30)]);
    assert_eq!(rig.ask(1, &hex("41 01")), reply);
}

#[test]
fn a_reply_is_not_cut_where_its_crc_passes_early() {
    let mut rig = Rig::new("");
    let mut replies = (0..=u16::MAX).map(|value| [&[4, 2], &value.to_be_bytes()[..]].concat());
    let reply = replies.find(|reply| rig.frame(1, reply).bytes.ends_with(&[0])).unwrap();
    let (first, last) = rig.frame(1, &reply).split_at(6);
    rig.script(1, [first, last.after(20)]);
    assert_eq!(rig.ask(1, &request(4, 0, 1)), reply);
}

#[test]
fn forcing_listen_only_mode_is_sent_once_and_is_no_timeout() {
    for mut rig in Rig::both("retries = 2\nretry_writes = true\noffline_after = 1") {
        rig.script(1, SILENCE);
        rig.expect_exception(1, &hex("08 0004 0000"), NO_RESPONSE);
        assert_eq!((rig.asked().len(), rig.count("timeouts_total"), rig.count("slave_up slave=1")), (1, 0, 1));
    }
}

const MISFITS: [(&str, &str); 14] = [
    ("01 0000 0009", "01 01 ff"),
    ("02 0000 0008", "02 02 ffff"),
    ("03 0000 0002", "03 02 0001"),
    ("04 0000 0002", "04 08 0001 0002 0003 0004"),
    ("05 0001 ff00", "05 0001 0000"),
    ("06 0007 0001", "06 0008 0001"),
    ("08 000b 0000", "08 000c 0000"),
    ("0f 0000 0003 01 05", "0f 0000 0004"),
    ("10 0002 0001 02 0001", "10 0003 0001"),
    ("14 07 06 0001 0000 0002", "14 04 03 06 0001"),
    ("15 09 06 0004 0007 0001 06af", "15 09 06 0004 0007 0001 06b0"),
    ("16 0004 00f2 0025", "16 0004 00f2 0026"),
    ("17 0003 0002 000e 0001 02 00ff", "17 02 00fe"),
    ("2b 0e 01 00", "2b 0e 02 01 00 00 00"),
];

#[test]
fn a_reply_of_the_wrong_size_or_echo_is_skipped_while_the_timeout_runs_on() {
    for mut rig in Rig::both("echo = false") {
        for (request, misfit) in MISFITS {
            rig.script(1, [rig.frame(1, &hex(misfit))]);
            rig.expect_exception(1, &hex(request), NO_RESPONSE);
            assert!(rig.took > ms(200));
        }
        assert_eq!(rig.count("stray_frames_total kind=mismatch"), MISFITS.len() as u64);
        assert_eq!(rig.count("crc_errors_total"), 0);
    }
}

#[test]
fn lenient_passes_any_intact_frame_of_the_right_address_and_function() {
    for mut rig in Rig::both("echo = false\nlenient = true") {
        let enron = ("06 1389 0001 0002", "06 1389 0001 0002");
        for (request, reply) in MISFITS.into_iter().chain([enron, ("06 0001 0002", "06 0001")]) {
            rig.script(1, [rig.frame(1, &hex(reply))]);
            assert_eq!(rig.ask(1, &hex(request)), hex(reply));
        }
    }
}

#[test]
fn lenient_takes_a_byte_count_of_0_for_256() {
    for mut rig in Rig::both("[bus.a.slave.1]\nlenient = true") {
        let reply: Vec<u8> = [3, 0].into_iter().chain(0..=255).collect();
        rig.script(1, [rig.frame(1, &reply)]);
        assert_eq!(rig.ask(1, &request(3, 0, 128)), reply);
        rig.script(2, [rig.frame(2, &reply)]);
        rig.expect_exception(2, &request(3, 0, 128), NO_RESPONSE);
    }
}

#[test]
fn another_address_another_function_or_a_bad_checksum_never_passes() {
    for bus in ["", "lenient = true"] {
        for mut rig in Rig::both(bus) {
            let other_exception = rig.frame(1, &hex("84 02"));
            for wrong in
                [rig.reply(2, &read(0)), rig.reply(1, &request(4, 0, 2)), other_exception, rig.damaged(1, &read(0))]
            {
                rig.script(1, [wrong]);
                rig.expect_exception(1, &read(0), NO_RESPONSE);
            }
        }
    }
}

#[test]
fn the_reply_is_found_behind_other_frames() {
    for mut rig in Rig::both("") {
        let others = [rig.reply(2, &read(0)), rig.reply(1, &request(3, 0, 1)), rig.frame(2, &hex("83 02"))];
        for other in others.into_iter().chain([rig.frame(1, &hex("84 02")), rig.frame(3, &hex("41 0102"))]) {
            for gap in [0, 50] {
                rig.script(1, [other.clone(), rig.reply(1, &read(0)).after(gap)]);
                rig.expect(1, &read(0));
            }
        }
    }
}

#[test]
fn a_reply_that_comes_twice_does_not_answer_the_next_request() {
    for mut rig in Rig::both("") {
        rig.script(1, [rig.reply(1, &read(0)), rig.reply(1, &read(0)).in_chunks(4)]);
        rig.script(2, [rig.reply(2, &read(0)), rig.reply(2, &read(0))]);
        rig.expect(2, &read(0));
        rig.expect(2, &read(50));
        rig.expect(1, &read(0));
        rig.wait(5);
        rig.expect(1, &read(50));
        assert_eq!(rig.count("stray_frames_total kind=foreign_reply"), 2);
    }
}

#[test]
fn a_reply_in_part_is_no_reply_and_spoils_no_other() {
    for mut rig in Rig::both("retries = 1") {
        for length in 1..rig.reply(1, &read(0)).bytes.len() {
            rig.script(1, [rig.reply(1, &read(0)).split_at(length).0]);
            rig.expect(1, &read(0));
            assert_eq!((rig.count("timeouts_total"), rig.count("crc_errors_total")), (length as u64, 0));
        }
    }
}

#[test]
fn payload_that_spells_a_frame_is_payload() {
    let mut rig = Rig::new("");
    let request = request(3, 0, 6);
    let reply = [hex("03 0c 00"), rig.frame(1, &hex("83 02")).bytes, vec![7; 6]].concat();
    let whole = rig.frame(1, &reply);
    let (start, rest) = whole.clone().split_at(9);
    rig.script(1, [start.clone(), rest.after(30)]);
    assert_eq!(rig.ask(1, &request), reply);
    let damaged = Burst::raw(&Framing::Rtu.damaged(1, &reply));
    for broken in [damaged, start, rig.frame(2, &reply), Burst::raw(&Framing::Rtu.damaged(2, &reply))] {
        rig.script(1, [broken]);
        rig.expect_exception(1, &request, NO_RESPONSE);
    }
}

#[test]
fn payload_is_payload_in_a_lenient_slaves_broken_reply_of_another_size() {
    let mut rig = Rig::new("lenient = true");
    let reply = [hex("03 08"), rig.frame(1, &hex("83 02")).bytes, vec![7; 3]].concat();
    let damaged = Burst::raw(&Framing::Rtu.damaged(1, &reply)).between(&[], &[0]).in_chunks(64);
    for broken in [rig.frame(1, &reply).split_at(10).0, damaged] {
        rig.script(1, [broken]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
}

#[test]
fn a_damaged_reply_and_silence_end_the_attempt_and_hold_nobody() {
    for (bus, wait) in [("", 59), ("framing = 'ascii'", 1000)] {
        for request in [read(0), request(1, 0, 9), write_many(0, 2)] {
            let mut rig = Rig::new(&format!("{bus}\ntimeout = '3s'"));
            rig.script(1, [rig.damaged(1, &request)]);
            rig.expect_exception(1, &request, NO_RESPONSE);
            assert_ms(rig.took, wait..=wait + 30);
            rig.expect(1, &request);
            assert_ms(rig.took, 0..=30);
            assert_eq!((rig.count("crc_errors_total slave=1"), rig.count("timeouts_total")), (1, 0));
        }
    }
}

#[test]
fn damage_to_any_byte_after_the_function_counts_as_a_crc_error() {
    for index in 2..9 {
        for bit in 0..8 {
            let mut rig = Rig::new("retries = 1");
            let mut damaged = rig.reply(1, &read(0));
            damaged.bytes[index] ^= 1 << bit;
            rig.script(1, [damaged]);
            rig.expect(1, &read(0));
            assert_eq!(rig.count("crc_errors_total"), 1, "byte {index}, bit {bit}");
            assert_ms(rig.took, 0..=100);
        }
    }
}

#[test]
fn a_damaged_frame_with_the_reply_close_behind_was_noise() {
    for mut rig in Rig::both("") {
        rig.script(1, [rig.damaged(1, &read(50)), rig.reply(1, &read(0)).after(40)]);
        rig.expect(1, &read(0));
        assert_eq!(rig.count("crc_errors_total"), 0);
    }
}

#[test]
fn other_damage_leaves_the_attempt_unanswered() {
    for mut rig in Rig::both("") {
        for other in [rig.damaged(2, &read(0)), rig.damaged(1, &request(4, 0, 2)), rig.damaged(1, &request(3, 0, 1))] {
            rig.script(1, [other, rig.reply(1, &read(0)).after(150)]);
            rig.expect(1, &read(0));
        }
    }
}

#[test]
fn ascii_takes_lower_case_and_starts_again_at_a_colon() {
    let mut rig = Rig::new("framing = 'ascii'");
    let frame = rig.reply(1, &read(0xABCD));
    rig.script(1, [Burst::raw(&frame.bytes.to_ascii_lowercase())]);
    rig.script(1, [frame.between(b"\0junk\r\n:010304", b"")]);
    for _ in 0..2 {
        rig.expect(1, &read(0xABCD));
    }
}

#[test]
fn addresses_above_247_are_served() {
    for mut rig in Rig::both("[bus.a.slave.255]") {
        for address in [248, 254, 255] {
            rig.line().revive(address);
            rig.expect(address, &read(0));
        }
    }
}
