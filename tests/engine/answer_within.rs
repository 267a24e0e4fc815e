//! `answer_within`: a client that gives up early gets its exception first.

use crate::rig::*;

const LISTENER: &str = "answer_within = '100ms'";

#[test]
fn a_sent_request_gets_0b_at_once_and_no_further_attempt() {
    for request in [read(0), write(1, 1)] {
        let mut rig = Rig::with(LISTENER, "retries = 3\nretry_writes = true\necho = false");
        rig.expect_exception(DEAD, &request, NO_RESPONSE);
        assert_eq!(rig.took, ms(100));
        rig.wait(2000);
        assert_eq!((rig.asked().len(), rig.inbox(0).len(), rig.count("requests_total")), (1, 0, 1));
    }
}

#[test]
fn a_queued_request_gets_06_and_is_never_sent() {
    let mut rig = Rig::with(LISTENER, "");
    rig.occupy();
    rig.expect_exception(1, &write(1, 1), BUSY);
    assert_eq!(rig.took, ms(100));
    rig.wait(2000);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn the_attempt_runs_on_and_fills_the_cache() {
    let mut rig = Rig::with(LISTENER, "cache = '1s'");
    rig.script(1, [rig.reply(1, &read(0)).after(150)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.wait(100);
    rig.expect(1, &read(0));
    assert_eq!((rig.asked().len(), rig.count("late_replies_total"), rig.count("timeouts_total")), (1, 0, 0));
}

#[test]
fn the_attempt_runs_on_and_counts_for_health() {
    let mut rig = Rig::with(LISTENER, "offline_after = 1");
    rig.expect(1, &read(0));
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    rig.wait(150);
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    assert_eq!(rig.count("requests_total result=offline"), 1);
}

#[test]
fn a_client_that_shares_the_read_still_gets_its_values() {
    let mut rig = Rig::with("answer_within = '300ms'", "");
    rig.script(1, [rig.reply(1, &read(0)).after(150)]);
    rig.occupy();
    rig.send(1, 1, &read(0));
    rig.wait(150);
    rig.send(2, 1, &read(0));
    assert_eq!(rig.receive(1).pdu, exception(&read(0), NO_RESPONSE));
    assert_eq!(rig.receive(2).pdu, reply(1, &read(0)));
    assert_eq!(rig.asked_of(1).len(), 1);
}
