//! A `listen_only` bus: what it serves, what it does not keep, and that it sends nothing.

mod following;
mod reloads;

use crate::rig::*;

const LISTENING: &str = "listen_only = true\ncache = '5s'";

impl Rig {
    /// These bytes pass, and then the line is silent for 10 ms.
    fn pass(&mut self, burst: Burst) {
        let wire_time = self.gateway.config.buses[0].settings.defaults.line.duration(burst.bytes.len());
        self.inject(burst);
        self.wait(wire_time.as_millis() as u64 + 11);
    }

    fn overhear(&mut self, address: u8, pdu: &[u8]) {
        self.pass(self.frame(address, pdu));
    }

    fn overhear_exchange(&mut self, address: u8, request: &[u8]) {
        self.overhear(address, request);
        self.pass(self.reply(address, request));
    }

    /// Attempts, replies, damaged replies and timeouts.
    fn counts(&self, address: u8) -> [u64; 4] {
        let names = ["attempts_total", "slave_response_seconds_count", "crc_errors_total", "timeouts_total"];
        names.map(|name| self.count(&format!("{name} slave={address}")))
    }

    fn findings(&self) -> Vec<String> {
        self.gateway.status(self.now).findings.into_iter().map(|finding| finding.kind).collect()
    }
}

#[test]
fn a_read_within_one_overheard_reply_is_answered_in_each_table() {
    for mut rig in Rig::both(LISTENING) {
        for function in [1, 2] {
            rig.overhear(1, &request(function, 10, 12));
            rig.overhear(1, &[function, 2, 0b1010_0110, 0b1001]);
            assert_eq!(rig.ask(1, &request(function, 15, 5)), [function, 1, 0b0_1101]);
        }
        for function in [3, 4] {
            rig.overhear(1, &request(function, 10, 3));
            rig.overhear(1, &[function, 6, 0, 1, 0, 2, 0, function]);
            assert_eq!(rig.ask(1, &request(function, 11, 2)), [function, 4, 0, 2, 0, function]);
        }
        assert!(rig.asked().is_empty());
    }
}

#[test]
fn any_other_read_gets_0a_at_once_and_so_does_one_that_has_expired() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear_exchange(1, &read(0));
    rig.overhear_exchange(1, &read(2));
    for (unit, other) in [(1, read(1)), (1, read(4)), (1, request(4, 0, 2)), (2, read(0)), (1, request(3, 0, 0))] {
        rig.expect_exception(unit, &other, NO_PATH);
        assert_ms(rig.took, 0..=0);
    }
    rig.wait(4900);
    rig.expect(1, &read(2));
    rig.wait(100);
    rig.expect_exception(1, &read(2), NO_PATH);
    assert!(rig.asked().is_empty());
}

#[test]
fn where_replies_overlap_the_newest_answers() {
    let mut rig = Rig::new(LISTENING);
    for (start, count, value) in [(0, 4, 1), (1, 1, 2), (1, 2, 3), (0, 4, 4)] {
        rig.overhear(1, &request(3, start, count.into()));
        rig.overhear(1, &[vec![3, 2 * count], vec![value; 2 * usize::from(count)]].concat());
        assert_eq!(rig.ask(1, &request(3, 1, 1)), [3, 2, value, value]);
    }
}

#[test]
fn nothing_is_kept_without_cache_without_share_reads_or_of_a_volatile_range() {
    let slaves = "slave.1.cache = 'off'\nslave.2.share_reads = false\nslave.3.volatile = '3'";
    let mut rig = Rig::new(&format!("{LISTENING}\n{slaves}"));
    for address in 1..=3 {
        rig.overhear_exchange(address, &request(3, 0, 4));
        rig.expect_exception(address, &request(3, 0, 4), NO_PATH);
        rig.expect_exception(address, &read(0), NO_PATH);
    }
    rig.overhear_exchange(3, &read(0));
    rig.expect(3, &read(0));
}

#[test]
fn every_other_function_and_a_broadcast_get_01_and_nothing_is_sent() {
    let mut rig = Rig::with("broadcast = 'reply'", LISTENING);
    rig.overhear_exchange(1, &read(0));
    for (other, _) in public_functions().iter().filter(|(request, _)| request[0] > 4) {
        rig.expect_exception(1, other, REFUSED);
    }
    rig.expect_exception(0, &write(1, 1), REFUSED);
    rig.expect(1, &read(0));
    rig.wait(120_000);
    assert!(rig.asked().is_empty());
}

#[test]
fn a_broadcast_goes_to_the_other_buses_and_is_acknowledged() {
    let other = "units = '1'\n[bus.b]\ndevice = '/dev/b'\nunits = '2'";
    let mut rig = Rig::with("broadcast = 'reply'", &format!("{LISTENING}\n{other}"));
    rig.expect(0, &write(1, 1));
    assert_eq!((rig.asked().len(), rig.lines[1].asked.len()), (0, 1));
}

#[test]
fn an_overheard_write_empties_its_slaves_cache_before_it_is_acknowledged() {
    for mut rig in Rig::both(LISTENING) {
        for write in [write(9, 1), write_many(9, 3), hex("41 0102")] {
            rig.overhear_exchange(1, &read(0));
            rig.overhear_exchange(2, &read(0));
            rig.overhear(1, &write);
            rig.expect_exception(1, &read(0), NO_PATH);
            rig.expect(2, &read(0));
        }
    }
}

#[test]
fn a_broadcast_or_a_frame_that_cannot_be_read_empties_the_buss_cache() {
    for mut rig in Rig::both(LISTENING) {
        let damaged = Burst::raw(&rig.lines[0].framing.damaged(3, &write(1, 1)));
        for burst in [rig.frame(0, &write(1, 1)), damaged] {
            rig.overhear_exchange(1, &read(0));
            rig.expect(1, &read(0));
            rig.pass(burst);
            rig.expect_exception(1, &read(0), NO_PATH);
        }
    }
}

#[test]
fn the_acknowledgement_of_a_write_that_was_not_heard_empties_its_slaves_cache() {
    for mut rig in Rig::both(LISTENING) {
        rig.overhear_exchange(1, &read(0));
        rig.pass(rig.reply(1, &write_many(0, 2)));
        rig.expect_exception(1, &read(0), NO_PATH);
    }
}

#[test]
fn a_reply_is_counted_but_not_kept_after_noise_since_its_request() {
    for noise in [&[0x00][..], &[0x55, 0x13, 0x37]] {
        for mut rig in Rig::both(LISTENING) {
            rig.overhear(1, &read(0));
            rig.pass(Burst::raw(noise));
            rig.pass(rig.reply(1, &read(0)));
            rig.expect_exception(1, &read(0), NO_PATH);
            rig.overhear_exchange(1, &read(0));
            rig.expect(1, &read(0));
            assert_eq!(rig.counts(1), [2, 2, 0, 0]);
        }
    }
}

#[test]
fn the_reply_to_a_request_that_was_damaged_is_not_taken_for_that_of_the_one_before() {
    for mut rig in Rig::both(LISTENING) {
        rig.overhear(1, &read(0));
        rig.pass(Burst::raw(&rig.lines[0].framing.damaged(1, &read(8))));
        rig.pass(rig.reply(1, &read(8)));
        rig.expect_exception(1, &read(0), NO_PATH);
    }
}

#[test]
fn a_reply_that_could_answer_a_different_request_is_not_kept_while_that_ones_reply_is_missing() {
    for mut rig in Rig::both(LISTENING) {
        rig.overhear(1, &read(0));
        rig.wait(220);
        for _ in 0..2 {
            rig.overhear(1, &read(8));
            rig.pass(rig.reply(1, &read(0)));
            rig.expect_exception(1, &read(8), NO_PATH);
            rig.expect_exception(1, &read(0), NO_PATH);
        }
        for (address, other) in [(1, request(3, 20, 3)), (2, read(8))] {
            rig.overhear_exchange(address, &other);
            rig.expect(address, &other);
        }
        rig.wait(200);
        rig.overhear_exchange(1, &read(8));
        rig.expect(1, &read(8));
    }
}

#[test]
fn a_reply_that_may_answer_a_damaged_request_leaves_the_one_before_missing() {
    for silence in [100, 250] {
        let mut rig = Rig::new(LISTENING);
        rig.overhear(1, &read(0));
        rig.wait(silence);
        rig.pass(Burst::raw(&Framing::Rtu.damaged(1, &read(8))));
        rig.pass(rig.reply(1, &read(8)));
        rig.overhear(1, &read(16));
        rig.pass(rig.reply(1, &read(0)));
        rig.expect_exception(1, &read(16), NO_PATH);
    }
}

#[test]
fn a_reply_stays_missing_until_its_slave_next_speaks() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear(1, &read(0));
    rig.wait(3_600_000);
    rig.overhear(1, &read(8));
    rig.pass(rig.reply(1, &read(0)));
    rig.expect_exception(1, &read(8), NO_PATH);
    rig.overhear_exchange(1, &read(8));
    rig.expect(1, &read(8));
}

#[test]
fn the_request_whose_reply_was_in_doubt_has_a_missing_reply_in_turn() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear(1, &read(0));
    rig.wait(250);
    rig.overhear(1, &read(8));
    rig.pass(rig.reply(1, &read(0)));
    rig.wait(150);
    rig.overhear(1, &read(16));
    rig.pass(rig.reply(1, &read(8)));
    rig.expect_exception(1, &read(16), NO_PATH);
}

#[test]
fn one_lost_reply_does_not_keep_a_busy_poll_from_being_served_for_long() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear(1, &read(0));
    let lost = rig.now;
    while rig.now < lost + ms(1300) {
        (0..3).for_each(|register| rig.overhear_exchange(1, &read(8 * register)));
    }
    (0..3).for_each(|register| rig.expect(1, &read(8 * register)));
}

#[test]
fn the_reply_to_a_retry_is_kept_unless_a_write_came_between() {
    for mut rig in Rig::both(LISTENING) {
        for address in [1, 2] {
            rig.overhear(address, &read(0));
            rig.wait(200);
            rig.overhear_exchange(2, &write(0, 7));
            rig.overhear_exchange(address, &read(0));
        }
        rig.expect(1, &read(0));
        rig.expect_exception(2, &read(0), NO_PATH);
    }
}

#[test]
fn after_a_pause_the_bytes_that_waited_are_heard_first_and_their_replies_are_not_kept() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear_exchange(1, &read(0));
    rig.overhear_exchange(3, &read(0));
    rig.expect(1, &read(0));
    rig.paused(|rig| {
        rig.overhear_exchange(2, &read(0));
        rig.overhear_exchange(1, &write(0, 1));
        rig.wait(2000);
        rig.send(0, 1, &read(0));
    });
    assert_eq!(rig.receive(0).pdu, hex("83 0a"));
    rig.expect(3, &read(0));
    rig.expect_exception(2, &read(0), NO_PATH);
    rig.overhear_exchange(2, &read(0));
    rig.expect(2, &read(0));
}

#[test]
fn a_device_server_is_connected_to_again_unasked_and_what_was_kept_is_forgotten() {
    let mut rig = Rig::new(&format!("connect = '192.0.2.1:4001'\nframing = 'rtu'\n{LISTENING}"));
    for closes in 1..=5 {
        rig.overhear_exchange(1, &read(0));
        rig.expect(1, &read(0));
        rig.gateway.link(0).is_broken = true;
        rig.round();
        rig.wait(1000);
        assert_eq!(rig.reopenings(), closes);
        rig.expect_exception(1, &read(0), NO_PATH);
    }
    assert!(rig.asked().is_empty());
}

#[test]
fn a_slave_that_stays_silent_does_not_make_the_link_be_opened_again() {
    let mut rig = Rig::new(LISTENING);
    for _ in 0..100 {
        rig.overhear(DEAD, &read(0));
        rig.wait(1000);
    }
    assert_eq!((rig.reopenings(), rig.findings()), (0, vec!["nobody_answers".into()]));
}
