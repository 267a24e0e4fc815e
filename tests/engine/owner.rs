//! What a bus does for its owner at a reload, a pause and a stop, and how it times a frame that its link delays.

use std::sync::Arc;
use std::time::Instant;

use modgate::config::Config;
use modgate::engine::{Bus, Client, ClientId, LinkState, Request, RequestId};
use modgate::protocol::{Address, LineSettings, Unit};

use crate::rig::*;

const KERNEL: &str = "direction = 'kernel'\ndirection_delay_before = '80ms'";
const RTS: &str = "direction = 'rts'\ndirection_delay_before = '80ms'";

#[test]
fn refused_requests_get_0a_and_the_one_on_the_wire_no_retry() {
    let mut rig = Rig::new("retries = 3");
    for (client, unit) in [(1, DEAD), (2, 1), (3, 2)] {
        rig.send(client, unit, &read(0));
    }
    let now = rig.now;
    rig.gateway.bus(0).refuse_queued(now, |request| request.unit != Unit(2));
    rig.round();
    assert_eq!(rig.receive(2).pdu, exception(&read(0), NO_PATH));
    assert_eq!(rig.receive(1).pdu, exception(&read(0), NO_RESPONSE));
    assert_eq!(rig.receive(3).pdu, reply(2, &read(0)));
    assert_eq!(rig.addresses(), [DEAD, 2]);
}

#[test]
fn a_reply_that_is_read_after_a_pause_is_not_cached() {
    let mut rig = Rig::new("cache = '1s'");
    rig.send(1, 1, &read(0));
    let now = rig.now;
    rig.gateway.bus(0).handle_pause(now);
    assert_eq!(rig.receive(1).pdu, reply(1, &read(0)));
    rig.expect(1, &read(0));
    rig.expect(1, &read(0));
    assert_eq!(rig.asked().len(), 2);
}

#[test]
fn a_bus_settles_after_its_missing_replies_and_the_turnaround() {
    for (unit, request, millis) in [(DEAD, read(0), 405), (0, write(1, 1), 100)] {
        let mut rig = Rig::new("");
        rig.send(1, unit, &request);
        let ended = rig.asked()[0].ended;
        for _ in 0..2 {
            assert_ms(rig.gateway.bus(0).settles_at().unwrap() - ended, millis..=millis + 1);
            rig.wait(250);
        }
    }
    let mut rig = Rig::new("");
    rig.expect(1, &read(0));
    assert!(rig.gateway.bus(0).settles_at() <= Some(rig.now));
}

#[test]
fn nothing_is_sent_whose_first_byte_would_come_after_its_deadline() {
    for direction in [KERNEL, RTS] {
        // The first attempt ends after 285 ms, and the next frame would begin 80 ms later.
        let mut rig = Rig::with("deadline = '330ms'", &format!("retries = 1\n{direction}"));
        rig.occupy();
        rig.expect_exception(1, &write_many(1, 1), BUSY);
        rig.wait(1000);
        assert_eq!(rig.addresses(), [DEAD]);
    }
}

#[test]
fn the_timeout_runs_from_the_last_byte_whoever_makes_the_delay() {
    let (line, frame) = (LineSettings::DEFAULT, LineSettings::DEFAULT.duration(8));
    // When the link has taken the frame, and when its last byte has left at the latest. 2 s is a pause.
    let cases = [
        (KERNEL, ms(0), ms(80) + frame),
        (KERNEL, ms(2000), ms(2080) + frame),
        ("", ms(2000), ms(2000) + frame),
        (RTS, ms(81) + frame, ms(81) + frame),
        (RTS, ms(2000), ms(2000)),
    ];
    for (direction, taken, left) in cases {
        let (mut bus, began) = sending(direction);
        bus.handle_sent(began + taken);
        assert_eq!(bus.next_wake(), Some(began + left + ms(200) + line.duration(9)), "{direction} {taken:?}");
    }
}

/// A bus that has just handed a read to its link, and that time.
fn sending(keys: &str) -> (Bus, Instant) {
    let opened = Instant::now();
    let mut bus = Bus::new(opened, Config::from_toml(&toml("", keys)).unwrap().buses.remove(0).settings);
    bus.handle_link(opened, LinkState::Up);
    let now = opened + ms(1000);
    let request = Request {
        client: Arc::new(Client { id: ClientId(1), listener: "plant".into(), address: None, role: None }),
        id: RequestId(1),
        unit: Unit(1),
        address: Address(1),
        pdu: read(0).into(),
        weight: 1,
        priority: 0,
        arrived: now,
        deadline: now + ms(5000),
        answer_by: None,
    };
    bus.handle_request(now, request);
    assert!(bus.start_attempt(now).is_some());
    (bus, now)
}
