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
