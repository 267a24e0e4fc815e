//! Before a reply goes to a client without transaction ids, or an unused connection is closed, it is read once more.

use crate::rig::*;

/// Client 0 has sent `request`, whose reply takes 100 ms, and then these bytes.
fn interrupted(framing: Framing, request: &[u8], bytes: &[u8]) -> Rig {
    let mut rig = Rig::with(framing.setting(), "echo = false");
    rig.script(1, [rig.reply(1, request).after(100)]);
    rig.send(0, 1, request);
    rig.wait(90);
    rig.send_bytes(0, bytes);
    rig.wait(100);
    rig
}

#[test]
fn a_reply_is_held_while_a_request_arrives_and_dropped_if_that_is_another() {
    for framing in Framing::SERIAL {
        let next = framing.encode(0, 1, &read(50));
        for cut in [1, 4] {
            let mut rig = interrupted(framing, &read(0), &next[..cut]);
            rig.send_bytes(0, &next[cut..]);
            rig.wait(1000);
            assert_eq!(rig.answers(0), [reply(1, &read(50))], "over {framing:?}");
        }
    }
}

#[test]
fn a_held_reply_answers_a_repeat_whose_write_does_not_run_again() {
    for framing in Framing::SERIAL {
        let again = framing.encode(0, 1, &write(1, 1));
        let mut rig = interrupted(framing, &write(1, 1), &again[..4]);
        assert!(rig.inbox(0).is_empty());
        rig.send_bytes(0, &again[4..]);
        rig.wait(1000);
        assert_eq!((rig.answers(0), rig.asked().len()), (vec![write(1, 1)], 1), "over {framing:?}");
    }
}

#[test]
fn after_a_request_that_breaks_off_only_a_repeat_gets_the_old_reply() {
    let mut rig = interrupted(Framing::Rtu, &write(1, 1), &hex("01 03 00"));
    rig.wait(1000);
    assert!(rig.inbox(0).is_empty());
    rig.expect(1, &write(1, 1));
    assert_eq!(rig.asked().len(), 1);
}

#[test]
fn so_it_is_after_a_datagram_with_part_of_a_request() {
    for framing in Framing::SERIAL {
        let mut rig = Rig::with(&format!("{}\ntransport = 'udp'", framing.setting()), "echo = false");
        rig.script(1, [rig.reply(1, &write(1, 1)).after(100)]);
        rig.send(0, 1, &write(1, 1));
        rig.wait(50);
        rig.send_bytes(0, &framing.encode(0, 1, &write(2, 2))[..5]);
        rig.wait(1000);
        assert!(rig.inbox(0).is_empty(), "over {framing:?}");
        rig.expect(1, &write(1, 1));
        assert_eq!(rig.asked().len(), 1);
    }
}

#[test]
fn a_zero_just_behind_a_request_does_not_hold_its_reply() {
    for framing in Framing::SERIAL {
        let mut rig = Rig::with(framing.setting(), "");
        rig.gateway.connect(0, "plant");
        rig.send_bytes(0, &[framing.encode(0, 1, &read(0)), vec![0]].concat());
        assert_eq!(rig.receive(0).pdu, reply(1, &read(0)));
        assert_ms(rig.took, 0..=15);
    }
}

#[test]
fn a_request_that_has_not_been_signalled_yet_withdraws_the_old_reply() {
    for transport in ["tcp", "udp"] {
        let mut rig = Rig::with(&format!("framing = 'rtu'\ntransport = '{transport}'"), "");
        rig.script(1, [rig.reply(1, &read(0)).after(100)]);
        rig.send(0, 1, &read(0));
        rig.wait(50);
        rig.gateway.send_unsignalled(0, Framing::Rtu.encode(0, 1, &read(50)));
        rig.wait(1000);
        assert_eq!(rig.answers(0), [reply(1, &read(50))], "over {transport}");
    }
}

#[test]
fn a_udp_listener_that_is_gone_gives_its_last_reply_to_a_repeat_and_to_no_other_request() {
    for (next, answers) in [(read(0), vec![reply(1, &read(0))]), (read(50), vec![])] {
        let mut rig = Rig::with("framing = 'rtu'\ntransport = 'udp'", "");
        rig.script(1, [rig.reply(1, &read(0)).after(100)]);
        rig.send(0, 1, &read(0));
        rig.reload(&toml("", ""));
        rig.send(0, 1, &next);
        rig.wait(1000);
        assert_eq!(rig.answers(0), answers);
    }
}

#[test]
fn a_repeat_that_a_held_reply_answers_counts_as_use() {
    let mut rig = Rig::with("framing = 'rtu'\nidle_timeout = '1s'", "echo = false");
    let frame = Framing::Rtu.encode(0, 1, &write(1, 1));
    rig.send(0, 1, &write(1, 1));
    rig.send_bytes(0, &frame[..3]);
    rig.wait(400);
    rig.send_bytes(0, &frame[3..]);
    rig.wait(900);
    assert_eq!((rig.answers(0), rig.gateway.is_connected(0)), (vec![write(1, 1)], true));
}

#[test]
fn a_client_whose_request_has_come_or_begun_is_not_closed_as_idle() {
    let request = Framing::Mbap.encode(7, 1, &read(0));
    for cut in [request.len(), 4] {
        let mut rig = Rig::with("idle_timeout = '300ms'", "");
        rig.expect(1, &read(0));
        rig.wait(299);
        rig.gateway.send_unsignalled(0, request[..cut].to_vec());
        rig.wait(100);
        rig.send_bytes(0, &request[cut..]);
        assert_eq!(rig.receive(0).transaction, 7);
    }
}

#[test]
fn a_client_whose_request_has_come_is_not_evicted_as_unused() {
    let mut rig = Rig::with("max_connections = 2", "");
    rig.expect(1, &read(0));
    rig.send(1, 1, &read(0));
    rig.receive(1);
    rig.gateway.send_unsignalled(0, Framing::Mbap.encode(7, 1, &read(0)));
    rig.send(2, 1, &read(0));
    assert_eq!(rig.receive(0).transaction, 7);
    assert!(!rig.gateway.is_connected(1));
}
