//! UARTs that hand over nothing until their FIFO is full, or the line has been idle for some characters.

use crate::rig::*;

#[derive(Clone, Copy, Debug)]
struct Uart {
    trigger: usize,
    idle_characters: u64,
}

const EXAR: Uart = Uart { trigger: 128, idle_characters: 4 };
const TI: Uart = Uart { trigger: 48, idle_characters: 4 };
const IMX_WITH_DMA: Uart = Uart { trigger: 1024, idle_characters: 8 };
const UARTS: [Uart; 3] = [EXAR, TI, IMX_WITH_DMA];

impl Uart {
    /// A frame that begins after `millis`. What does not fill the FIFO comes once the line has been idle.
    fn hands_over(self, baud: u64, frame: &Burst, millis: u64) -> Vec<Burst> {
        let (full, rest) = frame.clone().split_at(frame.bytes.len() / self.trigger * self.trigger);
        let rest_begins = millis + ((full.bytes.len() as u64 + self.idle_characters) * 11_000).div_ceil(baud);
        vec![full.after(millis).in_chunks(self.trigger), rest.after(rest_begins).in_chunks(self.trigger)]
    }
}

#[test]
fn a_long_reply_passes_at_the_first_attempt() {
    let vendor = (hex("41 01"), [0x41].into_iter().chain(0..200).collect());
    for uart in UARTS {
        for baud in [1200, 9600, 115_200] {
            for mut rig in Rig::both(&format!("baud = {baud}\nformat = '8E1'\nretries = 1\necho = false")) {
                for (request, answer) in public_functions().into_iter().chain([vendor.clone()]) {
                    rig.script(1, uart.hands_over(baud, &rig.frame(1, &answer), 80));
                    assert_eq!(rig.ask(1, &request), answer, "{uart:?} at {baud}");
                }
                assert_eq!(rig.count("retries_total"), 0);
            }
        }
    }
}

#[test]
fn a_long_echo_is_not_cut_into_noise() {
    let (mut rig, request) = (Rig::new("baud = 9600\necho = true"), write_many(0, 123));
    rig.script(1, [rig.reply(1, &request).after(20)]);
    rig.send(0, 1, &request);
    rig.inject(rig.frame(1, &request).in_chunks(EXAR.trigger));
    assert_eq!((rig.receive(0).pdu.to_vec(), rig.count("noise_bytes_total")), (reply(1, &request), 0));
}

#[test]
fn an_attempt_waits_for_the_expected_reply_or_else_the_longest_frame() {
    // At 9600 baud, 7 characters take 8 ms, 255 take 292 ms and 261 take 299 ms.
    let cases = [
        ("", request(3, 0, 1), 208),
        ("", request(3, 0, 125), 492),
        ("", hex("11"), 499),
        ("lenient = true", request(3, 0, 1), 499),
    ];
    for (keys, request, millis) in cases {
        let mut rig = Rig::new(&format!("baud = 9600\necho = false\n{keys}"));
        rig.expect_exception(DEAD, &request, NO_RESPONSE);
        assert_ms(rig.now - rig.asked()[0].ended, millis..=millis + 1);
    }
}

#[test]
fn a_char_timeout_that_is_set_stays_as_set() {
    let (mut rig, request) = (Rig::new("baud = 9600\nchar_timeout = '70ms'"), request(3, 0, 125));
    rig.script(1, EXAR.hands_over(9600, &rig.reply(1, &request), 0));
    rig.expect_exception(1, &request, NO_RESPONSE);
}

#[test]
fn a_reply_that_begins_within_the_late_window_is_waited_for() {
    for uart in UARTS {
        let (mut rig, first, second) = (
            Rig::new("baud = 9600\ntimeout = '300ms'\nlate_window = '500ms'"),
            request(3, 0, 125),
            request(3, 200, 125),
        );
        rig.script(1, uart.hands_over(9600, &rig.reply(1, &first), 780));
        rig.expect_exception(1, &first, NO_RESPONSE);
        rig.expect(1, &second);
        assert_ms(rig.asked()[1].silence, 4..=5);
        assert_eq!(rig.count("late_replies_total"), 1, "{uart:?}");
    }
}

#[test]
fn a_doubt_lasts_until_a_reply_that_began_in_time_has_been_handed_over() {
    let (mut rig, first, second) = (Rig::new("baud = 9600"), request(3, 0, 125), request(3, 200, 125));
    rig.script(1, SILENCE);
    rig.expect_exception(1, &first, NO_RESPONSE);
    let late = IMX_WITH_DMA.hands_over(9600, &rig.reply(1, &first), 150);
    rig.script(1, [late, IMX_WITH_DMA.hands_over(9600, &rig.reply(1, &second), 600)].concat());
    rig.expect(1, &second);
    assert_eq!(rig.asked().len(), 2);
}

#[test]
fn tries_that_wait_for_long_replies_leave_the_living_nine_tenths() {
    let mut rig = Rig::new("baud = 2400\ntimeout = '100ms'\nprobe_interval = '10s'");
    (5..=8).for_each(|address| rig.kill(address));
    let poll = |_, turn: u16| (1 + (turn % 8) as u8, request(3, 0, 125));
    rig.poll(1, 120_000, poll);
    let (began, before) = (rig.now, rig.asked().len());
    rig.poll(1, 300_000, poll);
    let tries = rig.asked()[before..].windows(2).filter(|pair| pair[0].address >= 5);
    let share = tries.map(|pair| (pair[1].at - pair[0].at).div_duration_f64(rig.now - began)).sum::<f64>();
    assert!(share > 0.0 && share <= 0.1, "{share}");
}
