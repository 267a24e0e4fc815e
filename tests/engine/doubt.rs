//! A reply can come later than `late_window`, so a slave that has left attempts unanswered is in doubt.

use std::cell::Cell;

use crate::rig::*;

const SERVER: &str = "connect = '127.0.0.1:4001'\nframing = 'rtu'";

/// Slave 1 takes 20 ms for each request and stalls at the second. What comes meanwhile is queued, or else dropped.
fn stall(rig: &mut Rig, millis: u64, queues: bool) {
    let (framing, free, count) = (rig.line().framing, Cell::new(rig.now), Cell::new(0));
    rig.slave(1, move |asked| {
        if asked.ended < free.get() && !queues {
            return SILENCE;
        }
        count.set(count.get() + 1);
        free.set(free.get().max(asked.ended) + ms(if count.get() == 2 { millis } else { 20 }));
        let reply = Burst::raw(&framing.encode(0, 1, &reply(1, &asked.pdu)));
        vec![reply.after((free.get() - asked.ended).as_millis() as u64)]
    });
}

/// Slave 1 leaves this request unanswered until its window is over.
fn lose(rig: &mut Rig, request: &[u8]) {
    rig.script(1, SILENCE);
    rig.expect_exception(1, request, NO_RESPONSE);
    rig.wait(300);
}

#[test]
fn one_stall_of_any_length_shifts_no_answer() {
    for (keys, queues) in [("", true), ("", false), ("retries = 1", true), ("retries = 1", false)] {
        for millis in [250, 450, 690, 1700, 15_000] {
            for mut rig in Rig::both(keys).chain([Rig::new(&format!("{SERVER}\n{keys}"))]) {
                stall(&mut rig, millis, queues);
                let good = rig.poll(1, millis + millis / 10 + 1300, |_, turn| (1, read(turn)));
                assert!(good[0] > 10, "{millis} ms, {keys}, queues: {queues}");
                let dropped = rig.count("late_replies_total") + rig.count("stray_frames_total kind=ambiguous");
                assert!(dropped > 0 || millis < 400, "only a reply that answers the retry may go untold");
            }
        }
    }
}

#[test]
fn a_stale_exception_is_not_given_for_a_write_that_ran() {
    for mut rig in Rig::both("echo = false") {
        lose(&mut rig, &write(1, 1));
        rig.script(1, [rig.frame(1, &hex("86 06")), rig.reply(1, &write(2, 2)).after(150)]);
        rig.expect(1, &write(2, 2));
        assert_eq!(rig.count("late_replies_total"), 1);
    }
}

#[test]
fn a_reply_that_fits_only_the_open_request_passes_at_once() {
    let mut rig = Rig::new("echo = false");
    lose(&mut rig, &read(0));
    lose(&mut rig, &write(1, 1));
    for request in [request(3, 0, 3), request(4, 0, 2), write(2, 2)] {
        rig.expect(1, &request);
        assert_ms(rig.took, 0..=20);
    }
}

#[test]
fn one_lost_request_costs_one_further_read() {
    let mut rig = Rig::new("");
    lose(&mut rig, &read(0));
    rig.expect(1, &read(50));
    assert_ms(rig.took, 200..=230);
    (1..=5).for_each(|register| rig.expect(1, &read(register)));
    assert_eq!((rig.asked().len(), rig.count("stray_frames_total kind=ambiguous")), (8, 1));
    assert_eq!((rig.count("timeouts_total"), rig.count("late_replies_total")), (1, 0));
}

#[test]
fn a_write_or_an_unshared_read_whose_reply_is_ambiguous_gets_0b_once() {
    for request in [write(1, 1), read(0)] {
        let mut rig = Rig::new("echo = false\nshare_reads = false");
        lose(&mut rig, &request);
        rig.expect_exception(1, &request, NO_RESPONSE);
        rig.expect(1, &request);
        assert_eq!(rig.asked().len(), 3);
    }
}

#[test]
fn a_late_reply_answers_the_same_read_unless_a_write_came_between() {
    for has_write in [false, true] {
        let (mut rig, old) = (Rig::new(""), hex("03 04 dead dead"));
        lose(&mut rig, &read(0));
        if has_write {
            rig.expect(1, &write_many(0, 2));
        }
        rig.script(1, [rig.frame(1, &old), rig.reply(1, &read(0)).after(100)]);
        assert_eq!(rig.ask(1, &read(0)), if has_write { reply(1, &read(0)) } else { old });
    }
}

#[test]
fn the_doubt_ends_once_the_slave_has_spoken_and_been_quiet() {
    let mut rig = Rig::new("");
    lose(&mut rig, &read(0));
    rig.expect(1, &request(4, 0, 2));
    rig.wait(210);
    rig.expect(1, &read(50));
    assert_ms(rig.took, 0..=15);
}

#[test]
fn without_a_late_window_there_is_no_doubt() {
    let mut rig = Rig::new("late_window = '0s'");
    lose(&mut rig, &read(0));
    rig.expect(1, &read(50));
    assert_ms(rig.took, 0..=15);
}
