//! Devices that close their connections, and ones that need time after each new one.

use crate::rig::*;

const DEVICE: &str = "connect = '127.0.0.1:503'";

fn rig(bus: &str) -> Rig {
    Rig::new(&format!("{DEVICE}\n{bus}"))
}

fn close(rig: &mut Rig) {
    rig.gateway.link(0).is_broken = true;
    rig.round();
}

/// The device closes the connection when this request arrives.
fn cut_off(rig: &mut Rig, request: &[u8]) {
    let asked = rig.asked().len();
    rig.script(1, SILENCE);
    rig.send(0, 1, request);
    while rig.asked().len() == asked {
        rig.wait(1);
    }
    close(rig);
}

#[test]
fn after_an_idle_connection_has_closed_the_bus_is_up_and_the_next_request_brings_a_new_one() {
    let mut rig = rig("");
    close(&mut rig);
    rig.wait(60_000);
    assert_eq!((rig.reopenings(), rig.count("bus_up")), (0, 1));
    rig.expect(1, &write(1, 1));
    assert_eq!((rig.reopenings(), rig.took), (1, ms(1)));
}

#[test]
fn a_read_that_is_cut_off_is_retried_on_the_new_connection_and_a_write_never() {
    let cases = [
        ("retries = 1", read(0), reply(1, &read(0)), 2),
        ("retries = 0", read(0), hex("83 0b"), 1),
        ("retries = 1\nretry_writes = true", write(1, 1), hex("86 0b"), 1),
    ];
    for (settings, request, answer, attempts) in cases {
        let mut rig = rig(settings);
        cut_off(&mut rig, &request);
        assert_eq!((rig.receive(0).pdu.to_vec(), rig.asked().len()), (answer, attempts), "{settings}");
    }
}

#[test]
fn a_write_moves_to_the_new_connection_if_the_close_is_seen_before_it_is_sent() {
    let mut rig = rig("");
    rig.gateway.link(0).is_broken = true;
    rig.expect(1, &write(1, 1));
    assert_eq!((rig.reopenings(), rig.asked().len()), (1, 1));
}

#[test]
fn the_bus_is_down_after_three_connections_in_a_row_have_closed_on_a_request() {
    let mut rig = rig("late_window = '0s'");
    for is_up in [1, 1, 0] {
        cut_off(&mut rig, &write(1, 1));
        assert_eq!((rig.receive(0).pdu.to_vec(), rig.count("bus_up")), (hex("86 0b"), is_up));
    }
    rig.expect_exception(1, &read(0), NO_PATH);
    rig.wait(100);
    rig.expect(1, &read(0));
    cut_off(&mut rig, &write(1, 1));
    assert_eq!(rig.count("bus_up"), 1);
}

#[test]
fn once_a_device_has_closed_after_a_reply_no_write_races_its_close() {
    let mut rig = rig("");
    rig.expect(1, &read(0));
    for value in 0..5 {
        rig.wait(20);
        let asked = rig.asked().len();
        close(&mut rig);
        assert_eq!(asked, usize::from(value) + 1, "a write went on a connection that was about to close");
        if value == 0 {
            rig.send(0, 1, &write(1, value));
        }
        assert_eq!(rig.receive(0).pdu, write(1, value));
        rig.send(0, 1, &write(1, value + 1));
    }
}

#[test]
fn one_close_by_chance_costs_one_short_wait() {
    let mut rig = rig("");
    rig.expect(1, &read(0));
    close(&mut rig);
    for took in [1, 51, 1, 1] {
        rig.expect(1, &read(0));
        assert_eq!(rig.took, ms(took));
    }
    assert_eq!(rig.reopenings(), 1);
}

#[test]
fn a_device_that_closes_on_each_second_request_gets_a_connection_for_each() {
    let mut rig = rig("retries = 1");
    rig.expect(1, &read(0));
    for _ in 0..2 {
        rig.wait(3000);
        cut_off(&mut rig, &read(0));
        assert_eq!(rig.receive(0).pdu, reply(1, &read(0)));
    }
    for value in 0..3 {
        rig.wait(3000);
        let before = rig.reopenings();
        rig.expect(1, &write(1, value));
        assert_eq!(rig.reopenings(), before + 1);
    }
}

#[test]
fn the_cache_outlasts_a_connection() {
    let mut rig = rig("cache = '5s'");
    rig.expect(1, &read(0));
    close(&mut rig);
    rig.expect(1, &read(0));
    assert_eq!(rig.asked().len(), 1);
}

#[test]
fn connect_delay_is_paid_once_for_each_connection_and_within_the_deadline() {
    for framing in Framing::ALL {
        let bus = format!("{DEVICE}\n{}\nconnect_delay = '1600ms'", framing.setting());
        let mut rig = Rig::with("deadline = '1s'", &bus);
        for _ in 0..2 {
            rig.expect(1, &read(0));
            assert_eq!(rig.asked()[0].at - rig.gateway.link(0).openings[0], ms(1600), "over {framing:?}");
        }
        assert_ms(rig.took, 0..=30);
        close(&mut rig);
        rig.expect_exception(1, &write(1, 1), BUSY);
        rig.expect(1, &read(0));
        assert_eq!(rig.asked()[2].at - rig.gateway.link(0).openings[1], ms(1600), "over {framing:?}");
    }
}

#[test]
fn each_connection_after_the_first_is_counted() {
    let mut rig = rig("");
    for reconnections in 0..3 {
        rig.expect(1, &read(0));
        assert_eq!(rig.count("reconnections_total"), reconnections);
        close(&mut rig);
    }
}

#[test]
fn the_doubt_about_a_device_that_closes_after_each_reply_ends_though_it_is_polled_without_a_rest() {
    let mut rig = Rig::new("connect = '127.0.0.1:4001'\nframing = 'rtu'\necho = false\noffline_after = 0");
    for register in 0..2 {
        rig.script(1, SILENCE);
        rig.expect_exception(1, &write_many(register, 1), NO_RESPONSE);
    }
    rig.wait(300);
    let answers = (0..300).map(|turn| {
        let request = if turn % 50 == 1 { write_many(0, 1) } else { read(0) };
        rig.send(0, 1, &request);
        let heard = rig.asked().len();
        while rig.asked().len() == heard && rig.inbox(0).is_empty() {
            rig.wait(1);
        }
        rig.wait(20);
        close(&mut rig);
        rig.receive(0).pdu[0]
    });
    let failed = answers.filter(|function| function & 0x80 != 0).count();
    assert!((1..=2).contains(&failed), "{failed} failed");
}
