//! Work that needs no wire has a fixed share of the thread. Here each report costs the gateway 20 µs.

use std::time::Duration;

use crate::rig::*;

/// The share of its rate that a poller keeps while `flood` is called before each of its reads, and the share of the
/// time that goes to the flood.
fn shares(listener: &str, flood: impl Fn(&mut Rig)) -> (f64, f64) {
    let other = format!("[listener.other]\nbind = '127.0.0.1:503'\nread_only = true\n{listener}");
    let mut rig = Rig::new(&format!("baud = 115200\n{other}"));
    rig.gateway.set_cost(Duration::from_micros(20));
    for client in 1..=250 {
        rig.gateway.connect(client, "other");
    }
    let mut poll = |flood: &dyn Fn(&mut Rig)| {
        let (began, spent) = (rig.now, rig.gateway.time_spent());
        for _ in 0..200 {
            flood(&mut rig);
            rig.expect(1, &read(0));
        }
        ((rig.now - began).as_secs_f64(), (rig.gateway.time_spent() - spent).as_secs_f64())
    };
    let (alone, own) = poll(&|_| {});
    poll(&flood);
    let (beside, spent) = poll(&flood);
    (alone / beside, (spent - own) / beside)
}

#[test]
fn a_flood_of_refused_requests_leaves_the_bus_its_rate_and_is_still_served() {
    for (listener, count) in [("", 1), ("", 100), ("transport = 'udp'", 100)] {
        let requests = Framing::Mbap.encode(1, 1, &write(1, 1)).repeat(count);
        let (kept, spent) = shares(listener, |rig| {
            for client in 1..=250 {
                if !rig.gateway.has_unread(client) {
                    rig.gateway.send_bytes(client, requests.clone());
                }
            }
        });
        assert!(kept >= 0.9 && (0.01..0.1).contains(&spent), "{count} at a time, {listener}: {kept}, {spent}");
    }
}

#[test]
fn a_datagram_is_searched_for_requests_behind_a_little_noise_and_not_behind_much() {
    for (noise, answers) in [(100, 1), (200, 0)] {
        let mut rig = Rig::with("transport = 'udp'\nframing = 'rtu'", "");
        rig.gateway.connect(0, "plant");
        rig.send_bytes(0, &[vec![0xEE; noise], Framing::Rtu.encode(0, 1, &read(0))].concat());
        rig.wait(100);
        assert_eq!(rig.inbox(0).len(), answers);
    }
}

/// Client 0 has just been refused, and 250 clients of another listener each have 300 requests to be refused.
fn beside_a_flood(listener: &str) -> Rig {
    let mut rig = Rig::with(listener, "echo = false\n[listener.other]\nbind = '127.0.0.1:503'\nread_only = true");
    rig.gateway.set_cost(Duration::from_micros(20));
    for client in 1..=250 {
        rig.gateway.connect(client, "other");
        rig.gateway.send_bytes(client, Framing::Mbap.encode(1, 1, &write(1, 1)).repeat(300));
    }
    rig.wait(1000);
    rig.expect_exception(255, &read(0), NO_PATH);
    rig
}

#[test]
fn a_client_that_was_refused_does_not_wait_behind_another_listeners_flood() {
    for rest in [0, 3000] {
        let mut rig = beside_a_flood("");
        rig.wait(rest);
        rig.expect(1, &read(0));
        assert_ms(rig.took, 0..=45);
    }
}

#[test]
fn a_flooding_client_that_leaves_is_not_held_back_from_that() {
    let mut rig = Rig::new("echo = false");
    rig.gateway.set_cost(Duration::from_micros(20));
    rig.occupy();
    rig.wait(10);
    rig.gateway.connect(1, "plant");
    let refused = Framing::Mbap.encode(1, 255, &read(0)).repeat(5000);
    rig.send_bytes(1, &[Framing::Mbap.encode(2, 1, &write(1, 1)), refused].concat());
    rig.wait(150);
    rig.gateway.connection(1).has_ended = true;
    rig.wait(1000);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn a_pause_while_a_client_was_held_back_does_not_age_its_later_requests() {
    let mut rig = Rig::with("deadline = '1s'", "echo = false");
    rig.gateway.set_cost(Duration::from_millis(1));
    rig.expect_exception(255, &read(0), NO_PATH);
    rig.paused(|rig| rig.wait(150));
    rig.wait(3000);
    rig.gateway.send_unsignalled(0, Framing::Mbap.encode(7, 1, &write(1, 1)));
    rig.wait(1);
    rig.send(0, 1, &read(0));
    assert_eq!(rig.receive(0).pdu, write(1, 1));
}
