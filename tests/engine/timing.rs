//! Silences, timeouts, retries and deadlines.

use std::time::Duration;

use crate::rig::*;

#[test]
fn t35_precedes_every_request_and_is_no_longer() {
    for (baud, micros) in [(1200, 32_083), (9600, 4010), (19200, 2005), (38400, 1750), (115_200, 1750)] {
        for mut rig in Rig::both(&format!("baud = {baud}")) {
            rig.poll(3, 2000, |client, turn| (1 + client as u8, read(turn)));
            assert!(rig.asked().len() > 3);
            for asked in &rig.asked()[1..] {
                assert_eq!(asked.silence.as_micros(), micros);
            }
        }
    }
}

#[test]
fn a_request_goes_at_once_on_a_silent_line() {
    let mut rig = Rig::new("");
    rig.send(0, 1, &read(0));
    assert_eq!(rig.asked()[0].at, rig.now);
}

#[test]
fn a_stray_byte_restarts_the_silence() {
    for mut rig in Rig::both("baud = 1200") {
        rig.script(1, [rig.reply(1, &read(0))]);
        rig.expect(1, &read(0));
        rig.inject(Burst::raw(&[0]).after(10));
        rig.expect(2, &read(0));
        assert_ms(rig.asked()[1].silence, 32..=33);
    }
}

#[test]
fn a_reply_on_a_line_without_pace_ends_the_request() {
    let mut rig = Rig::new("baud = 1200");
    rig.line().is_paced = false;
    rig.expect(1, &write_many(0, 123));
    rig.expect(1, &read(0));
    assert_ms(rig.took, 32..=33);
}

#[test]
fn the_timeout_runs_from_the_end_of_the_request() {
    for mut rig in Rig::both("baud = 2400") {
        rig.expect(1, &write_many(0, 123));
        rig.expect_exception(DEAD, &write_many(0, 123), NO_RESPONSE);
        assert_ms(rig.now - rig.asked()[1].ended, 236..=271);
    }
}

#[test]
fn a_reply_that_starts_just_in_time_is_taken() {
    for mut rig in Rig::both("baud = 300") {
        // The line puts t3.5, 128.3 ms, before the delay. The reply is handed over at its end.
        rig.script(1, [rig.reply(1, &read(0)).after(71).in_chunks(usize::MAX)]);
        rig.expect(1, &read(0));
        rig.script(1, [rig.reply(1, &read(0)).after(73).in_chunks(usize::MAX)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
}

#[test]
fn a_reply_that_has_begun_may_run_past_the_timeout() {
    for mut rig in Rig::both("baud = 1200") {
        rig.expect(1, &request(3, 0, 125));
        assert!(rig.took > ms(2000));
    }
}

#[test]
fn a_reply_that_never_ends_is_cut_off_at_the_longest_frame() {
    for mut rig in Rig::both("echo = false") {
        let (start, _) = rig.frame(1, &hex("41 00 00 00")).split_at(5);
        rig.script(1, [start.between(&[], &[b'5'; 5000])]);
        rig.expect_exception(1, &hex("41 01"), NO_RESPONSE);
        assert_ms(rig.took, 200..=500);
    }
}

#[test]
fn gaps_up_to_char_timeout_are_borne_and_longer_ones_are_not() {
    let cases = [("", 50, 70), ("framing = 'ascii'", 990, 1020), ("char_timeout = '300ms'", 290, 320)];
    for (bus, short, long) in cases {
        for (gap, is_borne) in [(short, true), (long, false)] {
            let mut rig = Rig::new(bus);
            let (start, rest) = rig.reply(1, &read(0)).split_at(5);
            rig.script(1, [start, rest.after(gap)]);
            assert_eq!(rig.ask(1, &read(0)) == reply(1, &read(0)), is_borne, "{bus}, {gap} ms");
        }
    }
}

#[test]
fn strict_refuses_a_gap_of_more_than_t15() {
    // At 1200 baud five characters take 45.8 ms, and t1.5 is 13.75 ms.
    for (gap, is_borne) in [(59, true), (60, false)] {
        let mut rig = Rig::new("baud = 1200\nchar_timeout = 'strict'");
        let (start, rest) = rig.reply(1, &read(0)).split_at(5);
        rig.script(1, [start, rest.after(gap)]);
        assert_eq!(rig.ask(1, &read(0)) == reply(1, &read(0)), is_borne);
    }
}

#[test]
fn a_slave_has_its_own_timeout_retries_and_pause() {
    let mut rig = Rig::new("[bus.a.slave.2]\ntimeout = '900ms'\nretries = 2\npause = '30ms'");
    rig.script(2, SILENCE);
    rig.script(2, SILENCE);
    rig.script(2, [rig.reply(2, &read(0)).after(600)]);
    rig.expect(2, &read(0));
    rig.expect(1, &read(0));
    assert_ms(rig.asked()[3].silence, 2..=3);
    rig.expect(2, &request(4, 0, 1));
    assert_ms(rig.asked()[4].silence, 32..=33);
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    assert_ms(rig.took, 205..=215);
}

#[test]
fn a_pause_longer_than_the_timeout_is_no_jam() {
    let mut rig = Rig::new("pause = '600ms'");
    rig.script(1, [rig.reply(1, &read(0)).between(&[], &[0]), Burst::raw(&[0]).after(300)]);
    rig.expect(1, &read(0));
    rig.expect(2, &read(0));
    assert_ms(rig.asked()[1].silence, 602..=603);
}

#[test]
fn a_slave_has_its_own_line_settings_and_the_slower_silence_parts_them() {
    let mut rig = Rig::new("[bus.a.slave.2]\nbaud = 1200\nformat = '8N2'");
    for address in [1, 2, 1] {
        rig.expect(address, &read(0));
    }
    let lines: Vec<_> = rig.asked().iter().map(|asked| asked.line.to_string()).collect();
    assert_eq!(lines, ["19200 8E1", "1200 8N2", "19200 8E1"]);
    for asked in &rig.asked()[1..] {
        assert_ms(asked.silence, 32..=33);
    }
}

#[test]
fn only_functions_1_to_4_are_retried() {
    for (request, _) in public_functions().into_iter().chain([(hex("41 01"), vec![])]) {
        let mut rig = Rig::new("retries = 2\necho = false");
        rig.expect_exception(DEAD, &request, NO_RESPONSE);
        assert_eq!(rig.asked().len(), if request[0] <= 4 { 3 } else { 1 }, "{request:02x?}");
    }
}

#[test]
fn a_write_with_a_damaged_acknowledgement_is_not_repeated() {
    for mut rig in Rig::both("retries = 3\necho = false") {
        for request in [write(1, 1), write_many(0, 2)] {
            rig.script(1, [rig.damaged(1, &request)]);
            rig.expect_exception(1, &request, NO_RESPONSE);
        }
        assert_eq!(rig.asked().len(), 2);
    }
}

#[test]
fn retry_writes_repeats_a_write_to_that_slave_only() {
    let mut rig = Rig::new("retries = 2\n[bus.a.slave.1]\nretry_writes = true");
    rig.script(1, SILENCE);
    rig.expect(1, &write_many(0, 2));
    rig.expect_exception(DEAD, &write_many(0, 2), NO_RESPONSE);
    assert_eq!(rig.addresses(), [1, 1, DEAD]);
    assert_eq!((rig.count("attempts_total"), rig.count("retries_total")), (3, 1));
}

#[test]
fn a_request_that_expires_in_the_queue_gets_06_on_time_and_is_never_sent() {
    let mut rig = Rig::with("deadline = '100ms'", "");
    rig.occupy();
    rig.expect_exception(1, &write(1, 1), BUSY);
    assert_eq!(rig.took, ms(100));
    rig.wait(1000);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn no_retry_starts_after_the_deadline_and_the_answer_is_0b() {
    let mut rig = Rig::with("deadline = '500ms'", "retries = 9\nretry_writes = true");
    rig.expect_exception(DEAD, &write(1, 1), NO_RESPONSE);
    assert_eq!(rig.asked().len(), 3);
}

#[test]
fn no_retry_starts_once_the_deadline_has_passed_in_its_pause() {
    let mut rig = Rig::with("deadline = '500ms'", "retries = 1\npause = '900ms'");
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    assert_eq!(rig.asked().len(), 1);
}

#[test]
fn an_attempt_begun_in_time_may_end_after_the_deadline() {
    let mut rig = Rig::with("deadline = '50ms'", "");
    rig.script(1, [rig.reply(1, &read(0)).after(150)]);
    rig.expect(1, &read(0));
}

#[test]
fn an_idle_bus_asks_for_no_wake_up() {
    let mut rig = Rig::new("cache = '1s'");
    rig.expect(1, &read(0));
    for _ in 0..4 {
        rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    }
    assert_eq!(rig.gateway.bus(0).next_wake(), None);
}

#[test]
fn response_time_runs_from_the_end_of_the_request_to_the_end_of_the_reply() {
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).after(100)]);
    rig.expect(1, &read(0));
    let seconds = |name| Duration::from_secs_f64(rig.gateway.metrics(rig.now).get(name).unwrap());
    assert_ms(seconds("slave_response_seconds_sum"), 107..=108);
    assert_ms(seconds("bus_busy_seconds_total"), 113..=114);
}
