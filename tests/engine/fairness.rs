//! Connections share a bus by wire time, in proportion to their weight.

use crate::rig::*;

/// The milliseconds that a read of this many registers takes at 19200 baud, with both silences.
fn wire(registers: u16) -> f64 {
    f64::from(8 + 5 + 2 * registers + 7) * 11.0 / 19.2
}

#[track_caller]
fn assert_near(ratio: f64, wanted: f64) {
    assert!((ratio / wanted - 1.0).abs() < 0.06, "{ratio}, not {wanted}");
}

#[test]
fn long_and_short_reads_get_equal_time() {
    let sizes = [125, 1, 30];
    let good =
        Rig::new("").poll(3, 20_000, |client, turn| (1 + client as u8, request(3, turn, sizes[client as usize])));
    for (good, size) in good.iter().zip(sizes) {
        assert_near(f64::from(*good) * wire(size), 20_000.0 / 3.0);
    }
}

#[test]
fn a_slow_slave_costs_its_own_client() {
    let mut rig = Rig::new("");
    rig.slave(1, |asked| vec![Burst::raw(&Framing::Rtu.encode(0, 1, &reply(1, &asked.pdu))).after(150)]);
    let good = rig.poll(2, 20_000, |client, _| (1 + client as u8, read(0)));
    assert_near(f64::from(good[1]) * wire(2), 10_000.0);
}

#[test]
fn timeouts_cost_their_own_client() {
    let mut rig = Rig::new("offline_after = 0\nretries = 1");
    let good = rig.poll(2, 20_000, |client, _| ([DEAD, 1][client as usize], read(0)));
    assert_near(f64::from(good[1]) * wire(2), 10_000.0);
}

#[test]
fn weight_multiplies_a_connections_share() {
    for (weight, others) in [(3, 1), (4, 3), (10, 2)] {
        let mut rig = Rig::new(&format!("[listener.scada]\nbind = '127.0.0.1:503'\nweight = {weight}"));
        rig.gateway.connect(0, "scada");
        let good = rig.poll(1 + others, 20_000, |client, turn| (1 + client as u8, read(turn)));
        for other in &good[1..] {
            assert_near(f64::from(good[0]) / f64::from(*other), f64::from(weight));
        }
    }
}

#[test]
fn pipelining_buys_no_greater_share() {
    let mut rig = Rig::new("");
    for register in 0..64 {
        rig.send(9, 2, &request(3, register, 20));
    }
    let good = rig.poll(1, 3000, |_, turn| (1, request(3, turn, 20)));
    assert_near(f64::from(good[0]), rig.inbox(9).len() as f64);
}

#[test]
fn nobody_saves_up_turns_while_idle() {
    let mut rig = Rig::new("");
    rig.send(1, 2, &read(0));
    rig.receive(1);
    rig.poll(1, 10_000, |_, turn| (1, read(turn)));
    let good = rig.poll(2, 2000, |client, turn| (1 + client as u8, read(turn)));
    assert_near(f64::from(good[0]), f64::from(good[1]));
}

#[test]
fn a_light_client_waits_only_for_the_read_on_the_wire() {
    for (heavy, rest) in [(1, 200), (8, 200), (8, 330), (30, 200)] {
        let mut rig = Rig::with("deadline = '60s'", "");
        for client in 1..=heavy {
            for block in 0..40 {
                rig.send(client, 2, &request(3, 40 * client as u16 + block, 125));
            }
        }
        // Beside 30 others, its fair share is less than one short read in 200 ms.
        let rest = if heavy > 8 { 3 * rest } else { rest };
        for _ in 0..15 {
            rig.wait(rest);
            rig.expect(1, &request(3, 0, 1));
            assert!(rig.took.as_secs_f64() * 1000.0 <= wire(125) + wire(1), "{:?} beside {heavy}", rig.took);
        }
    }
}

#[test]
fn a_client_that_connects_anew_for_each_request_starves_nobody() {
    let mut rig = Rig::new("");
    for block in 0..16 {
        rig.send(1, 2, &request(3, block, 125));
    }
    let until = rig.now + ms(4000);
    for client in 2.. {
        rig.send(client, 1, &read(0));
        rig.receive(client);
        rig.leave(client);
        if rig.now > until {
            break;
        }
    }
    assert!(rig.inbox(1).len() >= 12, "{} long reads", rig.inbox(1).len());
}

#[test]
fn one_client_alone_has_the_whole_wire() {
    let good = Rig::new("").poll(1, 10_000, |_, turn| (1 + turn as u8 % 8, request(3, turn, 10)));
    assert!(f64::from(good[0]) * wire(10) > 9990.0);
}

#[test]
fn a_newcomer_does_not_pay_for_the_timeouts_of_a_client_that_has_gone() {
    let mut rig = Rig::new("timeout = '1s'");
    rig.occupy();
    rig.poll(1, 3000, |_, turn| (1, read(turn)));
    let good = rig.poll(2, 500, |client, turn| (1 + client as u8, read(turn)));
    assert_near(f64::from(good[0]), f64::from(good[1]));
}
