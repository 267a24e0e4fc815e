//! A serial listener: the gateway as a slave among others, on a line with a master of its own.

use std::time::{Duration, Instant};

use modgate::engine::{Call, Echo, SerialServer};
use modgate::protocol::{self, Frame, LineSettings, Unit};

use crate::rig::*;

const LINE: LineSettings = LineSettings::DEFAULT;
const OURS: u8 = 1;
const OTHER: u8 = 9;

struct Panel {
    now: Instant,
    framing: Framing,
    server: SerialServer,
    calls: Vec<Call>,
    sent: Vec<(Instant, Vec<u8>)>,
}

impl Panel {
    fn both(echo: Echo) -> [Self; 2] {
        [(Framing::Rtu, protocol::Framing::Rtu), (Framing::Ascii, protocol::Framing::Ascii)].map(|(framing, own)| {
            let now = Instant::now();
            Self { now, framing, server: SerialServer::new(now, own, LINE, echo), calls: Vec::new(), sent: Vec::new() }
        })
    }

    fn put(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.pass(LINE.duration(1));
            self.server.handle_bytes(self.now, self.now, &[*byte]);
            self.round();
        }
    }

    /// A frame, and the silence after it.
    fn say(&mut self, address: u8, pdu: &[u8]) {
        self.put(&self.framing.encode(0, address, pdu));
        self.pass(LINE.t35());
    }

    fn answer(&mut self, request: &[u8]) {
        self.server.handle_reply(Frame { transaction: 0, address: OURS, pdu: reply(OURS, request).into() });
        self.round();
    }

    fn pass(&mut self, duration: Duration) {
        let until = self.now + duration;
        while let Some(wake) = self.server.next_wake().filter(|wake| *wake <= until) {
            self.now = wake;
            self.round();
        }
        self.now = until;
    }

    fn round(&mut self) {
        self.calls.extend(std::iter::from_fn(|| self.server.poll_call(self.now, ms(1000), |unit| unit <= Unit(OURS))));
        self.sent.extend(self.server.poll_transmit(self.now).map(|raw| (self.now, raw.to_vec())));
        assert!(self.server.next_wake().is_none_or(|wake| wake > self.now), "the server spins");
    }

    #[track_caller]
    fn expect_calls(&mut self, wanted: &[Call]) {
        assert_eq!(std::mem::take(&mut self.calls), wanted, "over {:?}", self.framing);
    }
}

fn call(address: u8, pdu: &[u8]) -> Call {
    Call::Request(Frame { transaction: 0, address, pdu: pdu.to_vec().into() })
}

#[test]
fn a_request_to_our_unit_is_answered_after_t35() {
    for mut panel in Panel::both(Echo::Auto) {
        panel.put(&panel.framing.encode(0, OURS, &read(0)));
        let ended = panel.now;
        panel.expect_calls(&[call(OURS, &read(0))]);
        panel.answer(&read(0));
        panel.pass(ms(100));
        assert_eq!(panel.sent, [(ended + LINE.t35(), panel.framing.encode(0, OURS, &reply(OURS, &read(0))))]);
    }
}

#[test]
fn every_function_is_heard() {
    for mut panel in Panel::both(Echo::Auto) {
        for (request, _) in public_functions().into_iter().chain([(hex("41 0102"), vec![])]) {
            panel.say(OURS, &request);
            panel.pass(ms(60));
            panel.expect_calls(&[call(OURS, &request)]);
        }
    }
}

#[test]
fn it_keeps_step_through_the_traffic_of_other_slaves() {
    for mut panel in Panel::both(Echo::Auto) {
        for (request, reply) in public_functions().into_iter().chain([(hex("41 01"), hex("41 0203"))]) {
            for answer in [Some(reply), Some(exception(&request, 2)), None] {
                panel.say(OTHER, &request);
                answer.iter().for_each(|answer| panel.say(OTHER, answer));
                panel.say(OURS, &read(0));
                // Only silence ends frames without a length rule.
                if request[0] == 0x41 || request.starts_with(&[8, 0, 0]) {
                    panel.pass(ms(60));
                }
                assert_eq!(panel.calls.pop(), Some(call(OURS, &read(0))), "after {request:02x?} and {answer:02x?}");
                panel.calls.clear();
            }
        }
        assert!(panel.sent.is_empty());
    }
}

#[test]
fn another_slaves_payload_that_spells_a_request_is_none() {
    let [mut panel, _] = Panel::both(Echo::Auto);
    let payload = [hex("03 08"), Framing::Rtu.encode(0, OURS, &write(1, 1))].concat();
    for reply in [Framing::Rtu.encode(0, OTHER, &payload), Framing::Rtu.damaged(OTHER, &payload)] {
        for length in [reply.len(), reply.len() - 2] {
            panel.say(OTHER, &request(3, 0, 4));
            panel.put(&reply[..length]);
            panel.pass(ms(200));
        }
    }
    panel.expect_calls(&[]);
}

#[test]
fn a_damaged_request_is_ignored_and_the_next_is_heard() {
    for mut panel in Panel::both(Echo::Auto) {
        panel.put(&panel.framing.damaged(OURS, &write(1, 1)));
        panel.pass(ms(100));
        panel.put(&[0]);
        panel.say(OURS, &read(0));
        panel.pass(ms(100));
        panel.expect_calls(&[call(OURS, &read(0))]);
    }
}

#[test]
fn no_reply_goes_once_a_further_byte_has_been_heard() {
    for mut panel in Panel::both(Echo::Auto) {
        for further in [vec![0x55], panel.framing.encode(0, OTHER, &read(0))] {
            panel.say(OURS, &read(0));
            panel.put(&further);
            panel.answer(&read(0));
            panel.pass(ms(2000));
            panel.expect_calls(&[call(OURS, &read(0)), Call::Withdrawn]);
        }
        assert!(panel.sent.is_empty());
    }
}

#[test]
fn no_reply_goes_after_the_deadline() {
    for mut panel in Panel::both(Echo::Auto) {
        for (wait, sent) in [(1000, 0), (990, 1)] {
            panel.say(OURS, &read(0));
            panel.pass(ms(wait));
            panel.answer(&read(0));
            assert_eq!(panel.sent.len(), sent);
        }
    }
}

#[test]
fn a_reply_that_could_not_begin_by_the_deadline_answers_a_repeat_from_before_it() {
    for (wait, calls, sent) in [(10, 1, 1), (200, 2, 0)] {
        for mut panel in Panel::both(Echo::No) {
            panel.server = panel.server.with_send_delay(ms(100));
            panel.say(OURS, &write(1, 1));
            panel.pass(ms(920));
            panel.answer(&write(1, 1));
            panel.pass(ms(wait));
            assert_eq!(panel.sent.len(), 0);
            panel.say(OURS, &write(1, 1));
            assert_eq!((panel.calls.len(), panel.sent.len()), (calls, sent));
        }
    }
}

#[test]
fn a_reply_cut_off_by_the_masters_repeat_answers_the_repeat() {
    for mut panel in Panel::both(Echo::Auto) {
        let frame = panel.framing.encode(0, OURS, &write(1, 1));
        panel.say(OURS, &write(1, 1));
        panel.put(&frame[..3]);
        panel.answer(&write(1, 1));
        panel.put(&frame[3..]);
        panel.pass(ms(10));
        panel.expect_calls(&[call(OURS, &write(1, 1))]);
        assert_eq!(panel.sent.len(), 1);
    }
}

#[test]
fn broadcasts_are_passed_on_even_back_to_back() {
    for mut panel in Panel::both(Echo::Auto) {
        let frames = [1, 2].map(|value| panel.framing.encode(0, 0, &write(1, value)));
        panel.server.handle_bytes(panel.now, panel.now, &frames.concat());
        panel.round();
        panel.expect_calls(&[call(0, &write(1, 1)), call(0, &write(1, 2))]);
    }
}

#[test]
fn the_echo_of_an_acknowledgement_does_not_run_the_write_again() {
    for mut panel in [Echo::Auto, Echo::Yes].into_iter().flat_map(Panel::both) {
        for request in [write(1, 1), write(1, 1), read(0), write_many(0, 2), write(1, 1)] {
            panel.say(OURS, &request);
            panel.answer(&request);
            panel.say(OURS, &reply(OURS, &request));
            panel.pass(ms(100));
            panel.expect_calls(&[call(OURS, &request)]);
        }
    }
}

#[test]
fn without_an_echo_the_same_write_again_is_a_new_write() {
    for mut panel in Panel::both(Echo::Auto) {
        for request in [read(0), write(1, 1), write(1, 1), write(1, 1)] {
            panel.say(OURS, &request);
            panel.answer(&request);
            panel.pass(ms(15));
            panel.expect_calls(&[call(OURS, &request)]);
        }
    }
}

#[test]
fn a_00_or_ff_behind_a_frame_is_not_the_start_of_another() {
    for (glitch, gap) in [(0x00, 0), (0xFF, 0), (0x00, 3)] {
        for mut panel in Panel::both(Echo::No) {
            for (address, pdu) in [(OTHER, read(0)), (OTHER, reply(OTHER, &read(0))), (OURS, write(1, 1))] {
                panel.put(&panel.framing.encode(0, address, &pdu));
                panel.pass(ms(gap));
                panel.put(&[glitch]);
                panel.pass(LINE.t35());
            }
            panel.answer(&write(1, 1));
            assert_eq!(panel.sent.len(), 1, "over {:?}", panel.framing);
            panel.say(0, &write(1, 2));
            panel.expect_calls(&[call(OURS, &write(1, 1)), call(0, &write(1, 2))]);
        }
    }
}

#[test]
fn an_echo_that_is_read_late_or_sent_late_does_not_run_the_write_again() {
    for (send_delay, pause) in [(0, 2000), (100, 0)] {
        for mut panel in Panel::both(Echo::Auto) {
            panel.server = panel.server.with_send_delay(ms(send_delay));
            panel.say(OURS, &write(1, 1));
            panel.answer(&write(1, 1));
            panel.pass(ms(send_delay));
            panel.now += ms(pause);
            panel.server.handle_bytes(panel.now, panel.now, &panel.sent[0].1);
            panel.round();
            panel.expect_calls(&[call(OURS, &write(1, 1))]);
        }
    }
}

#[test]
fn repeats_that_are_read_together_withdraw_nothing_and_get_one_reply() {
    for mut panel in Panel::both(Echo::No) {
        panel.say(OURS, &write(1, 1));
        panel.server.handle_bytes(panel.now, panel.now, &panel.framing.encode(0, OURS, &write(1, 1)).repeat(2));
        panel.round();
        panel.answer(&write(1, 1));
        panel.pass(ms(10));
        panel.expect_calls(&[call(OURS, &write(1, 1)), call(OURS, &write(1, 1))]);
        assert_eq!(panel.sent.len(), 1);
    }
}

#[test]
fn the_port_is_needed_until_the_reply_has_left() {
    for mut panel in Panel::both(Echo::No) {
        panel.say(OURS, &request(3, 0, 125));
        panel.answer(&request(3, 0, 125));
        panel.pass(LINE.duration(panel.sent[0].1.len()));
        assert!(panel.server.is_replying());
        panel.pass(ms(100));
        assert!(!panel.server.is_replying());
    }
}
