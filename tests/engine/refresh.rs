//! Reads that the gateway repeats by itself.

use crate::rig::meter::{Verdict, values};
use crate::rig::*;

const REFRESH: &str = "cache = '1s'\nrefresh = '500ms'";
const DEVICE: &str = "connect = '127.0.0.1:503'";

/// `read(0)` has been asked twice, 5 s apart, and so is refreshed for 15 s.
fn polled(keys: &str) -> Rig {
    let mut rig = Rig::new(&format!("{REFRESH}\n{keys}"));
    poll_twice(&mut rig);
    rig
}

fn poll_twice(rig: &mut Rig) {
    rig.expect(1, &read(0));
    rig.wait(5000);
    rig.expect(1, &read(0));
}

fn sent_within(rig: &mut Rig, millis: u64) -> usize {
    let before = rig.asked_of(1).len();
    rig.wait(millis);
    rig.asked_of(1).len() - before
}

#[test]
fn a_client_that_gives_up_before_its_meter_answers_is_served_from_its_second_request_on() {
    let mut rig = Rig::with("answer_within = '80ms'", &format!("{DEVICE}\n{REFRESH}"));
    rig.meter(110, |_| Verdict::Answer);
    for (turn, read) in [read(0), read(50)].iter().cycle().take(60).enumerate() {
        assert_eq!(rig.ask(1, read), if turn < 2 { exception(read, NO_RESPONSE) } else { values(read) }, "{turn}");
        rig.wait(100);
    }
}

#[test]
fn it_runs_at_its_interval_until_the_read_has_not_been_asked_for_three_of_its_own() {
    let mut rig = polled("");
    assert_eq!(sent_within(&mut rig, 14_900), 29);
    assert!(sent_within(&mut rig, 60_000) <= 1);
    assert!(rig.gateway.next_wake().is_none_or(|wake| wake > rig.now));
}

#[test]
fn it_stops_after_a_minute_however_rarely_the_read_is_asked_and_never_starts_for_one_request() {
    let mut rig = Rig::new(REFRESH);
    rig.expect(1, &read(0));
    assert_eq!(sent_within(&mut rig, 50_000), 0);
    rig.expect(1, &read(0));
    assert_eq!(sent_within(&mut rig, 59_900), 119);
    assert!(sent_within(&mut rig, 200_000) <= 1);
}

#[test]
fn a_client_that_has_waited_for_one_refresh_has_its_moment_before_the_next() {
    let mut rig = Rig::new(&format!("{REFRESH}\necho = false"));
    rig.meter(100, |_| Verdict::Answer);
    let reads = [read(0), read(50)];
    rig.sweep(&reads);
    rig.wait(5000);
    rig.sweep(&reads);
    // These empty the cache, and both reads fall due meanwhile.
    for _ in 0..6 {
        rig.expect(1, &write(9, 1));
    }
    while rig.pdus_to(1).last() != Some(&read(0)) {
        rig.wait(1);
    }
    rig.wait(30);
    assert_eq!(rig.sweep(&[read(0)]), Vec::<Vec<u8>>::new(), "the refresh on the wire answers it");
    rig.wait(15);
    assert_eq!(rig.sweep(&[read(100)]), [read(100)]);
    assert!(rig.pdus_to(1).ends_with(&[read(0), read(100)]));
}

#[test]
fn a_longer_read_that_began_earlier_and_ends_later_does_not_shorten_the_interval() {
    let mut rig = Rig::new(&format!("{DEVICE}\n{REFRESH}\nmax_in_flight = 2\nmerge_reads = true\nmerge_limit = 1"));
    let [other, long, part] = [read(0), request(4, 0, 4), request(4, 1, 1)];
    let reads = [part.clone(), other.clone(), long.clone()];
    rig.meter(1, |_| Verdict::Answer);
    rig.sweep(&reads);
    rig.wait(5000);
    rig.sweep(&reads);
    // The other read keeps the part waiting for its place on the wire, but only the first time.
    let slow_until = rig.now + ms(700);
    rig.slave(1, move |asked| {
        let is_slow = asked.pdu == other && asked.at < slow_until;
        let delay = if asked.pdu == long { 200 } else { 1 + 100 * u64::from(is_slow) };
        vec![Burst::raw(&Framing::Mbap.encode(asked.transaction, 1, &values(&asked.pdu))).after(delay)]
    });
    rig.wait(1400);
    let times: Vec<_> = rig.asked().iter().filter(|asked| asked.pdu == part).map(|asked| asked.at).collect();
    assert_eq!(times.len(), 4);
    assert_ms(times[3] - times[2], 500..=510);
}

#[test]
fn two_clients_that_ask_at_almost_the_same_time_keep_it_running() {
    let mut rig = Rig::new(REFRESH);
    for turn in 0..12 {
        rig.expect(1, &read(0));
        assert!(turn < 2 || rig.took.is_zero(), "{turn}");
        rig.wait(3);
        rig.expect(1, &read(0));
        rig.wait(3000);
    }
}

#[test]
fn it_waits_for_20_ms_with_no_request_so_a_quick_client_keeps_its_rate() {
    let mut rig = polled("[bus.a.slave.2]\nrefresh = 'off'\ncache = 'off'");
    for _ in 0..200 {
        rig.expect(2, &read(0));
        rig.wait(3);
    }
    assert_eq!(rig.asked_of(1).len(), 2);
    assert_eq!((sent_within(&mut rig, 16), sent_within(&mut rig, 2)), (0, 1));
}

#[test]
fn a_client_that_never_pauses_and_is_answered_from_the_cache_does_not_let_it_expire() {
    let mut rig = polled("");
    for _ in 0..1000 {
        rig.expect(1, &read(0));
        assert_eq!(rig.took, ms(0));
        rig.wait(3);
    }
}

#[test]
fn exceptions_refused_requests_and_writes_are_not_refreshed() {
    let mut rig = Rig::with("[[listener.plant.rule]]\nfunctions = '3,6'", &format!("{REFRESH}\necho = false"));
    rig.meter(0, |_| Verdict::Refuse);
    for _ in 0..3 {
        rig.expect_exception(1, &read(0), 2);
        rig.expect_exception(1, &request(4, 0, 1), REFUSED);
        rig.expect(1, &write(1, 1));
        assert_eq!(sent_within(&mut rig, 2000), 0);
    }
}

#[test]
fn it_has_no_retries_and_stops_for_an_offline_slave_and_after_an_exception() {
    let mut rig = polled("retries = 3");
    rig.kill(1);
    assert_eq!((sent_within(&mut rig, 950), sent_within(&mut rig, 10_000)), (1, 2));
    assert_eq!(rig.count("slave_up slave=1"), 0);

    let mut rig = polled("");
    rig.script(1, [rig.frame(1, &hex("83 04"))]);
    assert_eq!(sent_within(&mut rig, 10_000), 1);
}

#[test]
fn one_lost_reply_does_not_end_it() {
    let mut rig = polled("");
    rig.script(1, SILENCE);
    assert_eq!(sent_within(&mut rig, 4900), 9);
}

#[test]
fn a_value_from_before_a_write_is_never_served_after_it() {
    let mut rig = polled("echo = false");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(50)]);
    assert_eq!(sent_within(&mut rig, 510), 1);
    rig.expect(1, &write(0, 1));
    rig.expect(1, &read(0));
}

#[test]
fn it_opens_a_connection_that_the_device_has_closed() {
    let mut rig = polled(DEVICE);
    rig.gateway.link(0).is_broken = true;
    rig.wait(10);
    rig.gateway.link(0).is_broken = true;
    rig.wait(10);
    assert_eq!(sent_within(&mut rig, 2200), 4);
}

#[test]
fn a_reload_keeps_it_unless_the_new_settings_forbid_that_read() {
    let cases = [
        ("", format!("{REFRESH}\nretries = 1"), 4),
        ("", "cache = '1s'".to_owned(), 0),
        ("", format!("{REFRESH}\nvolatile = '1'"), 0),
        ("[[listener.plant.rule]]\nfunctions = '4'", REFRESH.to_owned(), 0),
        ("units = '2-9'", REFRESH.to_owned(), 0),
    ];
    for (listener, bus, refreshes) in cases {
        let mut rig = polled("");
        rig.reload(&toml(listener, &bus));
        assert_eq!(sent_within(&mut rig, 2200), refreshes, "{listener} {bus}");
    }
}

#[test]
fn nothing_is_refreshed_after_a_stop() {
    let mut rig = polled("");
    rig.stop();
    assert_eq!(rig.asked().len(), 2);
}

#[test]
fn a_slave_has_256_refreshed_reads_at_most() {
    let mut rig = Rig::new(&format!("{DEVICE}\ncache = '20s'\nrefresh = '10s'"));
    for _ in 0..2 {
        (0..300).for_each(|register| rig.expect(1, &read(register)));
        rig.wait(4000);
    }
    let before = rig.asked().len();
    rig.wait(6000);
    assert_eq!(rig.asked().len() - before, 255, "the last place goes to whichever read is newest");
}

#[test]
fn with_merge_reads_it_fetches_blocks_and_their_halves_if_those_fail() {
    for (longest, blocks) in [(8, vec![request(3, 0, 8)]), (4, vec![request(3, 0, 4), request(3, 4, 4)])] {
        let mut rig = Rig::new(&format!("{REFRESH}\nmerge_reads = true"));
        rig.meter(20, move |span| if span.len() > longest { Verdict::Refuse } else { Verdict::Answer });
        let reads = [0, 2, 4, 6].map(read);
        assert_eq!(rig.sweeps(6, &reads), [[0; 5]; 0]);
        let before = rig.asked().len();
        rig.wait(500);
        let mut sent = rig.pdus_to(1).split_off(before);
        sent.sort();
        assert_eq!(sent, blocks);
    }
}
