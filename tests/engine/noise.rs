//! Stray bytes, a line that babbles, and a second master.

use crate::rig::*;

fn babble(millis: usize) -> Burst {
    let mut random = fastrand::Rng::with_seed(1);
    Burst::raw(&std::iter::repeat_with(|| random.u8(..)).take(millis * 19200 / 11_000).collect::<Vec<_>>())
}

#[test]
fn stray_bytes_around_any_reply_are_counted_and_skipped() {
    let strays = [("00", ""), ("ffff", ""), ("", "000000"), ("00", "ff"), ("01", "01"), ("55aa13", "7f")];
    for (before, after) in strays.map(|(before, after)| (hex(before), hex(after))) {
        for chunk in [1, 64] {
            for mut rig in Rig::both("echo = false") {
                let exchanges = public_functions().into_iter().chain([(read(0), hex("83 02"))]);
                let count = exchanges.clone().count();
                for (request, reply) in exchanges {
                    rig.script(1, [rig.frame(1, &reply).between(&before, &after).in_chunks(chunk)]);
                    assert_eq!(rig.ask(1, &request), reply, "between {before:02x?} and {after:02x?}");
                }
                rig.wait(2000);
                assert_eq!(rig.count("noise_bytes_total"), (count * (before.len() + after.len())) as u64);
            }
        }
    }
}

#[test]
fn any_one_stray_byte_before_a_reply_or_an_exception_is_skipped() {
    for address in [1, 3, 6, 16, 65, 131] {
        let mut rig = Rig::new("");
        for stray in 0..=255 {
            for answer in [reply(address, &read(0)), hex("83 02")] {
                rig.script(address, [rig.frame(address, &answer).between(&[stray], &[])]);
                assert_eq!(rig.ask(address, &read(0)), answer, "{stray:02x} before slave {address}");
            }
        }
    }
}

#[test]
fn noise_that_resembles_a_header_hides_no_reply() {
    for header in
        ["01", "01 03", "01 03 04", "01 03 fa", "01 03 00", "01 83", "02 03 fa", "01 10 0000 0001 f0", "01 41"]
    {
        for (gap, chunk) in [(0, 1), (0, 64), (20, 1), (100, 1)] {
            let mut rig = Rig::new("");
            let (noise, reply) = (Burst::raw(&hex(header)), rig.reply(1, &read(0)).in_chunks(chunk));
            rig.script(
                1,
                if gap == 0 { vec![reply.between(&noise.bytes, &[])] } else { vec![noise, reply.after(gap)] },
            );
            assert_eq!(rig.ask(1, &read(0)), pdu::reply(1, &read(0)), "{header}, then {gap} ms");
        }
    }
}

#[test]
fn a_long_reply_is_found_behind_noise_even_if_it_runs_past_the_timeout() {
    for header in ["00", "01 03", "01 03 fa", "55 41"] {
        let mut rig = Rig::new("baud = 2400");
        let request = request(3, 0, 125);
        rig.script(1, [rig.reply(1, &request).between(&hex(header), &[])]);
        assert_eq!(rig.ask(1, &request), reply(1, &request), "{header}");
    }
}

#[test]
fn nothing_from_before_a_request_is_part_of_its_reply() {
    for mut rig in Rig::both("") {
        let (start, rest) = rig.reply(1, &read(50)).split_at(5);
        rig.inject(start);
        rig.wait(10);
        rig.script(1, [rest, rig.reply(1, &read(0)).after(100)]);
        rig.expect(1, &read(0));
    }
}

#[test]
fn a_line_that_never_falls_silent_gives_0a_after_the_timeout_and_then_recovers() {
    for mut rig in Rig::both("") {
        rig.inject(babble(3000).in_chunks(3));
        rig.wait(100);
        for request in [read(0), write(1, 1)] {
            rig.expect_exception(1, &request, NO_PATH);
            assert_ms(rig.took, 200..=205);
        }
        assert!(rig.asked().is_empty());
        rig.wait(2600);
        rig.expect(1, &read(0));
    }
}

#[test]
fn each_request_that_waits_for_silence_waits_its_own_timeout() {
    let mut rig = Rig::new("");
    rig.inject(babble(3000));
    rig.wait(100);
    for client in 1..=5 {
        rig.send(client, 1, &read(client as u16));
    }
    rig.wait(205);
    for client in 1..=5 {
        assert_eq!(rig.inbox(client)[0].pdu, hex("83 0a"));
    }
}

#[test]
fn a_short_babble_only_delays() {
    let mut rig = Rig::new("");
    rig.inject(babble(100));
    rig.wait(10);
    rig.expect(1, &read(0));
    assert!(rig.asked()[0].silence >= ms(2));
}

#[test]
fn a_babble_after_sending_gives_0b_and_never_0a() {
    for mut rig in Rig::both("retries = 2") {
        rig.script(1, [babble(5000)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        assert_ms(rig.took, 400..=600);
        assert_eq!(rig.asked().len(), 1);
    }
}

#[test]
fn a_babble_of_reply_headers_does_not_hold_an_attempt_open() {
    for mut rig in Rig::both("") {
        let (header, _) = rig.reply(1, &request(3, 0, 125)).split_at(5);
        rig.script(1, [Burst::raw(&header.bytes.repeat(2000))]);
        rig.expect_exception(1, &request(3, 0, 125), NO_RESPONSE);
        assert_ms(rig.took, 200..=520);
    }
}

#[test]
fn a_babble_takes_no_slave_offline() {
    let mut rig = Rig::new("");
    rig.expect(1, &read(0));
    rig.expect(2, &read(0));
    rig.inject(babble(2000));
    rig.wait(10);
    for _ in 0..5 {
        rig.expect_exception(1, &read(0), NO_PATH);
    }
    rig.wait(1100);
    rig.expect(1, &read(0));
}

#[test]
fn the_reply_to_another_masters_earlier_request_is_not_taken() {
    for mut rig in Rig::both("") {
        rig.inject(rig.frame(1, &read(50)));
        rig.inject(rig.reply(1, &read(50)).after(100));
        rig.wait(15);
        rig.script(1, [rig.reply(1, &read(0)).after(150)]);
        rig.expect(1, &read(0));
        assert_eq!(rig.count("stray_frames_total kind=foreign_request"), 1);
    }
}

#[test]
fn a_reply_that_fits_another_masters_later_request_too_is_not_taken() {
    for mut rig in Rig::both("retries = 1") {
        rig.script(1, [rig.frame(1, &read(50)), rig.reply(1, &read(50)).after(30)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
}

#[test]
fn another_masters_talk_with_another_slave_is_skipped() {
    for mut rig in Rig::both("") {
        for request in [read(0), write(1, 1), write_many(0, 3)] {
            rig.script(1, [rig.frame(2, &request), rig.reply(2, &request).after(30), rig.reply(1, &read(0)).after(60)]);
            rig.expect(1, &read(0));
            assert_ms(rig.took, 0..=90);
        }
    }
}

/// One stray byte every 40 ms for 20 s: far more than t3.5 apart, but never `char_timeout`.
fn tick(rig: &mut Rig, byte: u8) {
    for turn in 1..500 {
        rig.inject(Burst::raw(&[byte]).after(40 * turn));
    }
}

#[test]
fn a_stray_byte_now_and_then_neither_jams_the_line_nor_stalls_an_attempt() {
    for byte in [0x55, 0xF8, 0xFE, 0x03] {
        let mut rig = Rig::new("retries = 2");
        tick(&mut rig, byte);
        rig.wait(300);
        for start in 0..10 {
            rig.expect(1, &read(start));
            assert_ms(rig.took, 0..=1000);
        }
    }
}

#[test]
fn a_reply_behind_noise_is_passed_on_by_the_timeout_though_stray_bytes_never_stop() {
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).between(&[0x55, 0x55], &[])]);
    tick(&mut rig, 0x55);
    rig.expect(1, &read(0));
    assert_ms(rig.took, 0..=220);
}

#[test]
fn a_late_ascii_reply_that_pauses_is_not_talked_over() {
    let mut rig = Rig::new("framing = 'ascii'");
    let (head, tail) = rig.reply(1, &read(0)).split_at(9);
    rig.script(1, [head.after(250), tail.after(400)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.wait(100);
    rig.expect(2, &read(0));
    assert_eq!((rig.count("late_replies_total"), rig.count("noise_bytes_total")), (1, 0));
}

#[test]
fn a_glitch_before_every_reply_does_not_pass_for_an_echo() {
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).between(&[0], &[])]);
    rig.expect(1, &read(0));
    rig.expect(1, &write(1, 1));
    assert_ms(rig.took, 0..=20);
}

#[test]
fn a_damaged_reply_that_may_be_another_masters_does_not_end_our_attempt() {
    let mut rig = Rig::new("");
    let theirs = request(3, 50, 7);
    let damaged = Burst::raw(&Framing::Rtu.damaged(1, &exception(&theirs, 2)));
    rig.script(1, [rig.frame(1, &theirs), damaged.after(20), rig.reply(1, &read(0)).after(150)]);
    rig.expect(1, &read(0));
    assert_eq!(rig.count("stray_frames_total kind=damaged"), 1);
}
