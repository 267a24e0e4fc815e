//! What bad slaves, adapters and lines do, in both serial framings.

use std::time::{Duration, Instant};

use crate::setup::{DEAD, Plant};
use crate::support::pdu::{NO_PATH, NO_RESPONSE, exception, read, reply, request, write, write_many};
use crate::support::{Framing, eventually, hex};

fn in_both_framings(bus: &str, test: impl Fn(&mut Plant)) {
    for framing in Framing::SERIAL {
        test(&mut Plant::framed(framing, bus));
    }
}

#[test]
fn a_read_is_tried_once_more_for_each_retry() {
    in_both_framings(&format!("retries = 1\nslave.{DEAD}.retries = 2"), |plant| {
        plant.client.is_refused(DEAD, &read(0), NO_RESPONSE);
        for _attempt in 0..3 {
            plant.line.expect(DEAD, &read(0));
        }
        plant.assert_nothing_else_is_sent();
    });
}

#[test]
fn an_unanswered_write_goes_out_once_whatever_its_function() {
    in_both_framings("retries = 3", |plant| {
        let writes = [request(5, 0, 0xFF00), write_many(0, 2), hex("17 0000 0001 0000 0001 02 0001"), hex("41 01")];
        for request in writes {
            plant.time_out(DEAD, &request);
        }
        plant.assert_nothing_else_is_sent();
    });
}

#[test]
fn a_write_whose_acknowledgement_is_damaged_is_not_repeated() {
    in_both_framings("retries = 3\nchar_timeout = '20ms'", |plant| {
        let sent = plant.client.send(1, &write(1, 1));
        plant.line.answer_damaged(1, &sent.pdu);
        plant.client.expect_exception(&sent, NO_RESPONSE);
        plant.assert_nothing_else_is_sent();
    });
}

#[test]
fn retry_writes_repeats_a_write() {
    in_both_framings("retries = 1\nretry_writes = true\nchar_timeout = '20ms'", |plant| {
        let sent = plant.client.send(1, &write(1, 1));
        plant.line.answer_damaged(1, &sent.pdu);
        plant.line.answer(1, &sent.pdu);
        plant.client.expect_answer(&sent);
    });
}

#[test]
fn a_damaged_reply_ends_the_attempt_and_the_read_is_retried() {
    in_both_framings("retries = 1\nchar_timeout = '20ms'", |plant| {
        let saved = plant.client.send(1, &read(0));
        plant.line.answer_damaged(1, &read(0));
        plant.line.answer(1, &read(0));
        plant.client.expect_answer(&saved);

        let lost = plant.client.send(1, &read(0));
        plant.line.answer_damaged(1, &read(0));
        plant.line.answer_damaged(1, &read(0));
        plant.client.expect_exception(&lost, NO_RESPONSE);
    });
}

#[test]
fn a_late_reply_holds_up_only_its_own_slave_and_reaches_nobody() {
    let cases = [
        (read(0), reply(1, &read(0)), read(50)),
        (read(0), exception(&read(0), 2), request(3, 50, 7)),
        (write(1, 1), exception(&write(1, 1), 4), write(2, 2)),
        (write_many(1, 2), reply(1, &write_many(1, 2)), hex("10 0001 0002 04 ffff ffff")),
    ];
    for (first, late, second) in cases {
        in_both_framings("slave.1.timeout = '50ms'\nslave.1.late_window = '40s'", |plant| {
            plant.time_out(1, &first);
            let held = plant.gateway.client().send_and_half_close(1, &second);
            plant.await_queue(1);
            plant.exchange(2, &read(0));
            plant.assert_nothing_else_is_sent();
            plant.line.send(1, &late);
            plant.line.expect(1, &held.pdu);
            plant.assert_no_other_reply();
            plant.gateway.await_metric("late_replies_total slave=1", 1);
        });
    }
}

#[test]
fn a_slave_whose_reply_never_comes_is_asked_again_after_the_late_window() {
    let mut plant = Plant::start("", &format!("slave.{DEAD}.late_window = '250ms'"));
    let began = Instant::now();
    plant.time_out(DEAD, &read(0));
    plant.begin(DEAD, &read(50));
    assert!(began.elapsed() >= Duration::from_millis(300));
}

#[test]
fn what_does_not_match_the_request_is_skipped() {
    in_both_framings("", |plant| {
        let right = plant.line.frame(1, &reply(1, &read(0)));
        let decoys = [
            plant.line.frame(2, &reply(2, &read(0))),
            plant.line.frame(2, &exception(&read(0), 2)),
            plant.line.frame(1, &reply(1, &request(4, 0, 2))),
            plant.line.frame(1, &reply(1, &request(3, 0, 1))),
            plant.line.frame(1, &exception(&write(0, 0), 2)),
            plant.line.frame(5, &read(7)),
            right[..3].to_vec(),
            hex("00"),
            hex("ff ff 01 03 fa"),
        ];
        for decoy in decoys {
            let sent = plant.begin(1, &read(0));
            plant.line.wire.send(&[&decoy[..], &right, &[0, 0xFF]].concat());
            plant.client.expect_answer(&sent);
        }
    });
}

#[test]
fn the_acknowledgement_of_another_write_is_skipped() {
    in_both_framings("", |plant| {
        let sent = plant.begin(1, &write(7, 1));
        plant.line.send(1, &write(8, 1));
        plant.line.send(1, &write(7, 2));
        plant.line.send(1, &exception(&sent.pdu, 4));
        plant.client.expect_exception(&sent, 4);
    });
}

#[test]
fn a_reply_that_comes_twice_is_used_once() {
    in_both_framings("", |plant| {
        let first = plant.begin(1, &read(0));
        let second = plant.client.send(1, &read(50));
        plant.await_queue(1);
        plant.line.wire.send(&plant.line.frame(1, &reply(1, &first.pdu)).repeat(2));
        plant.line.answer(1, &second.pdu);
        plant.client.expect_answer(&first);
        plant.client.expect_answer(&second);
    });
}

#[test]
fn a_reply_that_has_begun_may_come_in_batches_and_outlast_the_timeout() {
    let mut plant = Plant::start("", "timeout = '1s'\nchar_timeout = '30s'");
    let sent = plant.begin(1, &request(3, 0, 60));
    for batch in plant.line.frame(1, &reply(1, &sent.pdu)).chunks(15) {
        plant.line.wire.send(batch);
        std::thread::sleep(Duration::from_millis(140));
    }
    plant.client.expect_answer(&sent);
}

#[test]
fn half_a_reply_gets_0b() {
    in_both_framings("char_timeout = '20ms'", |plant| {
        let sent = plant.begin(DEAD, &read(0));
        plant.line.wire.send(&plant.line.frame(DEAD, &reply(DEAD, &sent.pdu))[..6]);
        plant.client.expect_exception(&sent, NO_RESPONSE);
        plant.assert_nothing_else_is_sent();
    });
}

#[test]
fn a_crc_that_passes_one_byte_early_does_not_end_the_reply() {
    let mut plant = Plant::start("", "char_timeout = '30s'");
    let mut frames = (0..=u16::MAX).map(|value| plant.line.frame(1, &[[4, 2], value.to_be_bytes()].concat()));
    let frame = frames.find(|frame| frame[6] == 0).unwrap();
    let sent = plant.begin(1, &request(4, 0, 1));
    plant.line.wire.send(&frame[..6]);
    // This gap lets the gateway read the six bytes by themselves. If they ended the reply, it would be too short.
    std::thread::sleep(Duration::from_millis(20));
    plant.line.wire.send(&frame[6..]);
    plant.client.expect(&sent, &frame[1..5]);
}

#[test]
fn an_adapters_echo_is_never_taken_for_an_acknowledgement() {
    for setting in ["echo = true", "echo = 'auto'"] {
        in_both_framings(setting, |plant| {
            for (request, answer) in [(read(0), reply(1, &read(0))), (write(3, 4), exception(&write(3, 4), 2))] {
                let sent = plant.begin(1, &request);
                plant.line.send(1, &request);
                plant.line.send(1, &answer);
                plant.client.expect(&sent, &answer);
            }
            let unanswered = plant.begin(DEAD, &write(3, 4));
            plant.line.send(DEAD, &unanswered.pdu);
            plant.client.expect_exception(&unanswered, NO_RESPONSE);
        });
    }
}

#[test]
fn once_a_read_has_shown_no_echo_a_write_is_acknowledged_at_once() {
    in_both_framings("echo = 'auto'", |plant| {
        plant.exchange(1, &read(0));
        plant.exchange(1, &write(3, 4));
    });
}

#[test]
fn a_line_that_never_falls_silent_gets_0a_and_recovers() {
    // At this rate t3.5 is half a second, so the test keeps the line busy even on a loaded machine.
    let mut plant = Plant::start("", "baud = 75");
    // More than the longest frame, so that some of it is counted while the line is still busy.
    plant.line.wire.send(&[0x55; 600]);
    eventually(|| {
        plant.line.wire.send(&[0x55]);
        plant.gateway.metrics().get("noise_bytes_total").filter(|bytes| *bytes > 0.0).ok_or("no noise".into())
    });
    let sent = plant.client.send(DEAD, &write(1, 1));
    while !plant.client.wire.wait_for(1, Duration::from_millis(5)) {
        plant.line.wire.send(&[0x55]);
    }
    plant.client.expect_exception(&sent, NO_PATH);
    plant.exchange(1, &read(0));
}

#[test]
fn the_line_is_silent_for_t35_and_the_slaves_pause_before_a_request() {
    let mut plant = Plant::start("", "baud = 1200\nslave.2.pause = '200ms'");
    let t35 = Duration::from_secs_f64(3.5 * 11.0 / 1200.0);
    for (unit, silence) in [(1, t35), (2, t35 + Duration::from_millis(200))] {
        let blocker = plant.occupy();
        let sent = plant.client.send(unit, &read(0));
        plant.await_queue(1);
        let began = Instant::now();
        plant.release(blocker);
        plant.line.expect(unit, &sent.pdu);
        assert!(began.elapsed() >= silence, "{:?} before a request to {unit}", began.elapsed());
        plant.finish(&sent);
    }
}

#[test]
fn no_bytes_from_the_line_end_the_process() {
    in_both_framings("", |plant| {
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(20_000).collect();
        let sent = plant.begin(DEAD, &read(0));
        plant.line.wire.send(&noise);
        plant.client.expect_exception(&sent, NO_RESPONSE);
        plant.assert_nothing_else_is_sent();
    });
}
