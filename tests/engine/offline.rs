//! Slaves that have stopped answering, and the tries that find them again.

use crate::rig::*;

/// Slave 1 has answered `read(0)`, and has then gone offline.
fn with_offline_slave(bus: &str) -> Rig {
    let mut rig = Rig::new(bus);
    rig.expect(1, &read(0));
    rig.expect(2, &read(0));
    rig.kill(1);
    for _ in 0..3 {
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
    rig.line().asked.clear();
    rig
}

/// Asks slaves 1 and 2 ten times a second. Returns the pauses before the tries of slave 1, in tenths of a second.
fn pauses_between_tries(rig: &mut Rig, seconds: u64) -> Vec<u128> {
    let (mut last, until) = (rig.now, rig.now + ms(1000 * seconds));
    while rig.now < until {
        rig.ask(1, &read(0));
        rig.expect(2, &read(0));
        rig.wait(50);
    }
    let pause = |asked: &Asked| (asked.at - std::mem::replace(&mut last, asked.ended + ms(200))).as_millis() / 100;
    rig.asked_of(1).iter().map(pause).collect()
}

/// Slave 1 ignores reads from register 1000 on.
fn ignore_bad_addresses(rig: &mut Rig) {
    rig.slave(1, |asked| match u16::from_be_bytes([asked.pdu[1], asked.pdu[2]]) {
        1000.. => SILENCE,
        _ => vec![Burst::raw(&Framing::Rtu.encode(0, 1, &reply(1, &asked.pdu)))],
    });
}

#[test]
fn reads_of_an_offline_slave_get_0b_at_once() {
    let mut rig = with_offline_slave("");
    rig.occupy();
    for request in [read(0), read(50), request(1, 0, 1)] {
        rig.expect_exception(1, &request, NO_RESPONSE);
        assert_eq!(rig.took, ms(0));
    }
    assert_eq!((rig.count("slave_up slave=1"), rig.count("requests_total result=offline")), (0, 3));
}

#[test]
fn reads_that_wait_when_it_goes_offline_get_0b_too() {
    let mut rig = Rig::new("");
    rig.expect(2, &read(0));
    for _ in 0..10 {
        rig.send(1, DEAD, &read(0));
    }
    rig.wait(650);
    assert_eq!((rig.inbox(1).len(), rig.asked_of(DEAD).len()), (10, 3));
}

#[test]
fn requests_are_counted_not_attempts_and_only_those_in_a_row() {
    let mut rig = Rig::new("retries = 2\noffline_after = 2");
    rig.expect(2, &read(0));
    for _ in 0..3 {
        rig.kill(1);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        rig.line().revive(1);
        rig.expect(1, &read(0));
    }
}

#[test]
fn tries_come_after_1_s_and_then_at_doubling_intervals_without_retries() {
    assert_eq!(pauses_between_tries(&mut with_offline_slave("retries = 2"), 40), [10, 20, 40, 80, 100, 100]);
    assert_eq!(pauses_between_tries(&mut with_offline_slave("probe_interval = '3s'"), 12), [10, 20, 30, 30]);
}

#[test]
fn a_slave_that_never_answered_is_tried_on_the_same_schedule() {
    let mut rig = Rig::new("");
    rig.expect(2, &read(0));
    rig.kill(1);
    for _ in 0..3 {
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
    rig.line().asked.clear();
    assert_eq!(pauses_between_tries(&mut rig, 30), [10, 20, 40, 80, 100]);
}

#[test]
fn the_gateway_sends_no_try_of_its_own() {
    let mut rig = with_offline_slave("");
    rig.wait(60_000);
    assert!(rig.asked().is_empty());
}

#[test]
fn a_try_that_is_answered_even_by_an_exception_brings_it_back() {
    let mut rig = with_offline_slave("");
    rig.line().revive(1);
    rig.script(1, [rig.frame(1, &hex("83 02"))]);
    rig.wait(1000);
    rig.expect_exception(1, &read(0), 2);
    rig.expect(1, &read(50));
    assert_eq!(rig.count("slave_up slave=1"), 1);
}

#[test]
fn writes_are_always_tried_and_bring_it_back() {
    let mut rig = with_offline_slave("");
    for value in 0..3 {
        rig.expect_exception(1, &write(1, value), NO_RESPONSE);
    }
    assert_eq!(rig.asked().len(), 3);
    rig.line().revive(1);
    rig.expect(1, &write_many(0, 1));
    rig.expect(1, &read(0));
}

#[test]
fn everything_is_tried_while_no_other_slave_answers() {
    let mut rig = with_offline_slave("");
    rig.wait(10_000);
    for _ in 0..5 {
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
    assert_eq!(rig.asked().len(), 5);
    rig.line().revive(1);
    rig.expect(1, &read(0));
}

#[test]
fn offline_after_0_is_never_and_a_reload_to_it_brings_slaves_back() {
    let mut rig = with_offline_slave("");
    rig.gateway.reconfigure(rig.now, &toml("", "offline_after = 0"));
    for _ in 0..9 {
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
    assert_eq!((rig.asked().len(), rig.count("slave_up slave=1")), (9, 1));
}

#[test]
fn a_reload_keeps_a_slave_offline() {
    let mut rig = with_offline_slave("");
    rig.gateway.reconfigure(rig.now, &toml("", "retries = 2"));
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    assert!(rig.asked().is_empty());
}

#[test]
fn a_reload_that_raises_its_timeout_has_it_tried_at_once() {
    let mut rig = with_offline_slave("");
    pauses_between_tries(&mut rig, 20);
    rig.line().revive(1);
    rig.reload(&toml("", "timeout = '300ms'"));
    rig.expect(1, &read(0));
}

#[test]
fn exceptions_show_life_but_for_those_of_a_further_gateway() {
    for (code, sent) in [(2, 6), (6, 6), (NO_PATH, 3), (NO_RESPONSE, 3)] {
        let mut rig = Rig::new("");
        rig.expect(2, &read(0));
        rig.slave(1, move |_| vec![Burst::raw(&Framing::Rtu.encode(0, 1, &[0x83, code]))]);
        for _ in 0..6 {
            rig.ask(1, &read(0));
        }
        assert_eq!(rig.asked_of(1).len(), sent, "exception {code}");
    }
}

#[test]
fn a_slave_that_only_ever_answers_late_is_not_starved_of_tries() {
    let mut rig = with_offline_slave("");
    rig.slave(1, |asked| vec![Burst::raw(&Framing::Rtu.encode(0, 1, &reply(1, &asked.pdu))).after(300)]);
    assert!(pauses_between_tries(&mut rig, 10).len() >= 3);
    assert!(rig.count("late_replies_total") >= 3);
}

#[test]
fn one_clients_bad_address_does_not_take_a_slave_from_the_others() {
    for step in [0, 1] {
        let mut rig = Rig::new("");
        ignore_bad_addresses(&mut rig);
        rig.expect(1, &read(0));
        for turn in 0..100 {
            rig.expect(2, &read(0));
            for ask in 0..5 {
                rig.send(1, 1, &read(1000 + step * (5 * turn + ask)));
                rig.receive(1);
            }
            rig.expect(1, &read(0));
        }
    }
}

#[test]
fn nor_does_it_hold_up_the_only_slave_of_a_bus() {
    let mut rig = Rig::new("");
    ignore_bad_addresses(&mut rig);
    let good = rig.poll(2, 30_000, |client, _| (1, read(1000 * client as u16)));
    let ignored = rig.pdus_to(1).iter().filter(|pdu| **pdu == read(1000)).count();
    assert!(ignored <= 10 && good[0] > 1500, "{ignored} tries, and {good:?} answers");
}

#[test]
fn one_clients_bad_address_does_not_use_up_the_tries_of_a_slave_that_returns() {
    for was_known in [true, false] {
        let mut rig = Rig::new("");
        if was_known {
            rig.expect(1, &read(0));
        }
        rig.kill(1);
        let poll = |rig: &mut Rig, seconds| {
            let mut good = 0;
            for _ in 0..seconds {
                rig.send(7, 1, &read(0));
                rig.poll(2, 1000, |client, _| [(1, read(1000)), (2, read(0))][client as usize].clone());
                good += rig.inbox(7).drain(..).filter(|frame| frame.pdu[0] == 3).count();
            }
            good
        };
        poll(&mut rig, 30);
        ignore_bad_addresses(&mut rig);
        poll(&mut rig, 21);
        assert!(poll(&mut rig, 10) >= 9, "known before: {was_known}");
    }
}

/// The share of the wire that the living get in half a minute, once the dead have been found out.
fn share_of_the_living(rig: &mut Rig, slaves: u16, clients: u64) -> f64 {
    let poll =
        |client: u64, turn: u16| (1 + ((turn + 3 * client as u16) % slaves) as u8, request(3, client as u16, 10));
    rig.poll(clients, 45_000, poll);
    f64::from(rig.poll(clients, 60_000, poll).iter().sum::<u32>()) * 40.0 * 11.0 / 19.2 / 60_000.0
}

#[test]
fn one_dead_slave_of_eight_costs_a_twentieth_and_is_served_within_11_s_of_its_return() {
    let mut rig = Rig::new("timeout = '500ms'\nretries = 1");
    rig.kill(8);
    let share = share_of_the_living(&mut rig, 8, 1);
    assert!(share > 0.945, "{share}");
    rig.line().revive(8);
    rig.poll(1, 11_000, |_, turn| (1 + turn as u8 % 8, request(3, 0, 10)));
    assert_eq!(rig.count("slave_up slave=8"), 1);
}

#[test]
fn tries_of_ten_dead_slaves_of_thirty_take_a_tenth_and_reach_them_all() {
    for clients in [1, 4] {
        let mut rig = Rig::new("timeout = '500ms'\nretries = 1");
        for address in 9..=20 {
            rig.line().revive(address);
        }
        let share = share_of_the_living(&mut rig, 30, clients);
        assert!(share > 0.89, "{share} with {clients} clients");
        rig.line().revive(27);
        rig.poll(1, 70_000, |_, turn| (1 + (turn % 30) as u8, read(0)));
        assert_eq!(rig.count("slave_up slave=27"), 1);
    }
}

#[test]
fn bad_addresses_early_in_a_poll_list_do_not_keep_a_good_one_from_being_tried() {
    let mut rig = Rig::new("");
    ignore_bad_addresses(&mut rig);
    let mut answered = 0;
    for _ in 0..20 {
        rig.expect(2, &read(0));
        for start in 1000..1003 {
            rig.expect_exception(1, &read(start), NO_RESPONSE);
        }
        answered += u32::from(rig.ask(1, &read(0))[0] == 3);
        rig.wait(500);
    }
    assert!(answered >= 18, "{answered}");
}

#[test]
fn a_scanner_that_reconnects_does_not_take_every_try_from_a_newcomer() {
    let mut rig = Rig::new("");
    ignore_bad_addresses(&mut rig);
    for turn in 0..60 {
        rig.expect(2, &read(0));
        rig.send(100 + u64::from(turn), 1, &read(1000 + turn));
        rig.wait(250);
        if turn >= 20 && turn % 3 == 0 {
            rig.ask(1, &read(0));
        }
    }
    rig.expect(1, &read(0));
}

#[test]
fn a_read_that_failed_during_an_outage_is_sent_as_soon_as_the_slave_is_back() {
    let mut rig = Rig::new("");
    rig.expect(1, &read(0));
    rig.expect(2, &read(0));
    rig.kill(1);
    for _ in 0..3 {
        rig.expect_exception(1, &read(50), NO_RESPONSE);
    }
    rig.line().revive(1);
    rig.expect(1, &read(0));
    rig.expect(1, &read(50));
}

#[test]
fn a_scan_of_many_addresses_does_not_make_a_polled_read_a_stranger() {
    let mut rig = Rig::new("");
    ignore_bad_addresses(&mut rig);
    for _ in 0..2 {
        rig.expect(1, &read(0));
    }
    for start in 1..600 {
        rig.expect(1, &read(start));
    }
    rig.expect(2, &read(0));
    for start in 1000..1003 {
        rig.expect_exception(1, &read(start), NO_RESPONSE);
    }
    rig.expect(1, &read(0));
}

#[test]
fn damage_that_leaves_every_attempt_unanswered_takes_a_slave_offline() {
    for (tail, up) in [(&[][..], 1), (&[0], 0)] {
        let mut rig = Rig::new("");
        let damaged = rig.damaged(1, &read(0)).between(&[], tail).bytes;
        rig.slave(1, move |_| vec![Burst::raw(&damaged)]);
        for _ in 0..3 {
            rig.expect_exception(1, &read(0), NO_RESPONSE);
        }
        assert_eq!(rig.count("slave_up slave=1"), up);
    }
}
