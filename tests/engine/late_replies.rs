//! After an unanswered attempt, nothing goes out whose answer could be confused with the missing one.

use crate::rig::*;

#[test]
fn a_late_reply_is_counted_and_releases_the_next_request() {
    for function in 1..=4 {
        for mut rig in Rig::both("") {
            let (first, second) = (request(function, 0, 32), request(function, 50, 32));
            rig.script(1, [rig.reply(1, &first).after(300)]);
            rig.expect_exception(1, &first, NO_RESPONSE);
            rig.expect(1, &second);
            assert_ms(rig.asked()[1].silence, 2..=3);
            assert_eq!(rig.count("late_replies_total slave=1"), 1);
        }
    }
}

#[test]
fn a_late_exception_does_not_answer_a_request_of_another_size() {
    for mut rig in Rig::both("echo = false") {
        for (first, second) in [(read(0), request(3, 0, 9)), (write(1, 1), write(2, 2))] {
            rig.script(1, [rig.frame(1, &exception(&first, 2)).after(280)]);
            rig.script(1, [rig.reply(1, &second).after(120)]);
            rig.expect_exception(1, &first, NO_RESPONSE);
            rig.expect(1, &second);
        }
    }
}

#[test]
fn a_late_acknowledgement_does_not_answer_the_same_write_again() {
    for mut rig in Rig::both("echo = false") {
        for request in [write(1, 1), write_many(0, 2)] {
            rig.script(1, [rig.reply(1, &request).after(280)]);
            rig.script(1, SILENCE);
            for _ in 0..2 {
                rig.expect_exception(1, &request, NO_RESPONSE);
            }
        }
    }
}

#[test]
fn the_hold_ends_timeout_plus_late_window_after_the_last_attempt() {
    // The reply's own length adds 5 ms.
    for (bus, hold) in [("", 405), ("retries = 2", 405), ("late_window = '1s'", 1205), ("late_window = '0s'", 205)] {
        let mut rig = Rig::new(bus);
        rig.kill(1);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.line().revive(1);
        rig.expect(1, &read(50));
        assert_ms(rig.asked().iter().find(|asked| asked.pdu == read(50)).unwrap().silence, hold..=hold + 1);
    }
}

#[test]
fn other_slaves_and_other_functions_are_served_meanwhile() {
    for mut rig in Rig::both("late_window = '2s'") {
        rig.script(1, SILENCE);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.send(1, 1, &read(50));
        rig.send(1, 3, &read(0));
        assert_eq!(rig.receive(1).address, 3);
        for (unit, request) in [(2, read(50)), (1, request(4, 0, 2)), (1, write_many(0, 1))] {
            rig.expect(unit, &request);
            assert_ms(rig.took, 0..=30);
        }
        assert_eq!(rig.receive(1).pdu, reply(1, &read(50)));
    }
}

#[test]
fn a_late_reply_during_another_slaves_attempt_is_skipped_and_counted() {
    for mut rig in Rig::both("") {
        rig.script(1, [rig.reply(1, &read(0)).after(250)]);
        rig.script(2, [rig.reply(2, &read(0)).after(120)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.expect(2, &read(0));
        rig.expect(1, &read(50));
        assert_ms(rig.took, 0..=25);
        assert_eq!(rig.count("late_replies_total slave=1"), 1);
    }
}

#[test]
fn a_retry_that_succeeds_leaves_the_hold_until_each_attempt_had_its_reply() {
    for mut rig in Rig::both("retries = 2") {
        for delay in [460, 350, 250] {
            rig.script(1, [rig.reply(1, &read(0)).after(delay)]);
        }
        rig.script(1, [rig.reply(1, &read(50)).after(120)]);
        rig.expect(1, &read(0));
        rig.expect(1, &read(50));
        assert_ms(rig.asked()[3].silence, 2..=3);
        assert_eq!(rig.count("late_replies_total"), 2);
    }
}

#[test]
fn a_retry_that_succeeds_holds_from_its_own_time() {
    let mut rig = Rig::new("retries = 1");
    rig.script(1, SILENCE);
    rig.expect(1, &read(0));
    rig.expect(1, &read(50));
    assert_ms(rig.asked()[2].at - rig.asked()[1].ended, 405..=406);
}

#[test]
fn a_frame_that_does_not_fit_or_is_damaged_releases_nothing() {
    for mut rig in Rig::both("") {
        for other in [rig.reply(1, &request(3, 0, 1)), rig.damaged(1, &read(0)), rig.reply(2, &read(0))] {
            rig.script(1, [other.after(230), rig.reply(1, &read(0)).after(350)]);
            rig.script(1, [rig.reply(1, &read(50)).after(150)]);
            rig.expect_exception(1, &read(0), NO_RESPONSE);
            rig.expect(1, &read(50));
        }
    }
}

#[test]
fn a_late_reply_that_straddles_the_end_of_the_hold_is_waited_out() {
    for mut rig in Rig::both("") {
        let (first, second) = (request(3, 0, 60), request(3, 100, 60));
        rig.script(1, [rig.reply(1, &first).after(380).in_chunks(15)]);
        rig.expect_exception(1, &first, NO_RESPONSE);
        rig.expect(1, &second);
        assert_eq!(rig.count("late_replies_total"), 1);
    }
}

#[test]
fn the_same_read_goes_at_once_but_does_not_prolong_the_wait_of_another() {
    let mut rig = Rig::new("offline_after = 0");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(0));
    assert_ms(rig.took, 0..=15);
    let began = rig.now;
    rig.send(1, 1, &read(50));
    rig.poll(1, 2000, |_, _| (1, read(0)));
    let held = rig.asked().iter().find(|asked| asked.pdu == read(50)).unwrap();
    assert_ms(held.at - began, 380..=420);
}

#[test]
fn a_read_that_is_never_answered_and_always_repeated_starves_no_other() {
    let mut rig = Rig::new("offline_after = 0\nretries = 1");
    rig.slave(1, |asked| match asked.pdu == read(0) {
        true => SILENCE,
        false => vec![Burst::raw(&Framing::Rtu.encode(0, 1, &reply(1, &asked.pdu)))],
    });
    let good = rig.poll(2, 10_000, |client, _| (1, read(50 * client as u16)));
    assert!(good[1] > 100, "{good:?}");
    assert_eq!(rig.count("requests_total result=busy"), 0);
}

#[test]
fn a_reply_from_before_a_write_answers_no_read_after_it() {
    for unit in [1, 0] {
        let mut rig = Rig::new("late_window = '1s'");
        rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(500)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.send(1, unit, &write_many(0, 2));
        rig.wait(250);
        rig.script(1, [rig.reply(1, &read(0)).after(120)]);
        rig.expect(1, &read(0));
    }
}

#[test]
fn without_share_reads_even_the_same_read_is_held() {
    let mut rig = Rig::new("share_reads = false");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(280)]);
    rig.script(1, [rig.reply(1, &read(0)).after(120)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(0));
}

#[test]
fn a_held_request_gets_06_at_its_deadline() {
    let mut rig = Rig::with("deadline = '300ms'", "late_window = '5s'");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect_exception(1, &read(50), BUSY);
    assert_eq!((rig.took, rig.asked().len()), (ms(300), 1));
}

#[test]
fn the_hold_outlasts_its_client_a_reload_and_a_broken_link() {
    use modgate::engine::LinkState;
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).after(280)]);
    rig.script(1, [rig.reply(1, &read(50)).after(190)]);
    rig.send(1, 1, &read(0));
    rig.wait(150);
    rig.leave(1);
    rig.link(0, LinkState::Down);
    rig.gateway.reconfigure(rig.now, &toml("", "retries = 1"));
    rig.link(0, LinkState::Up);
    rig.expect(1, &read(50));
}

#[test]
fn a_reply_later_than_the_window_is_still_counted() {
    let mut rig = Rig::new("");
    rig.script(1, [rig.reply(1, &read(0)).after(900)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.wait(1000);
    assert_eq!(rig.count("late_replies_total slave=1"), 1);
}

#[test]
fn a_request_goes_as_soon_as_the_blocked_one_before_it_has_expired() {
    let mut rig = Rig::with("deadline = '500ms'", "late_window = '5s'");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.send(1, 1, &read(5));
    rig.wait(300);
    rig.send(1, 1, &write_many(0, 2));
    assert_eq!(rig.receive(1).pdu, exception(&read(5), BUSY));
    assert_eq!(rig.receive(1).pdu, reply(1, &write_many(0, 2)));
    assert_ms(rig.took, 0..=30);
}
