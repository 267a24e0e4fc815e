//! Buses that lead to a Modbus TCP or UDP device.

use crate::rig::*;

fn rig(bus: &str) -> Rig {
    Rig::new(&format!("connect = '127.0.0.1:503'\n{bus}"))
}

fn frame(transaction: u16, address: u8, pdu: &[u8]) -> Burst {
    Burst::raw(&Framing::Mbap.encode(transaction, address, pdu))
}

#[test]
fn every_function_passes_with_no_silence_and_no_wait_for_an_echo() {
    let mut rig = rig("");
    for (request, reply) in public_functions().into_iter().chain([(hex("41 01"), hex("41 01"))]) {
        let answer = reply.clone();
        rig.slave(1, move |asked| vec![frame(asked.transaction, 1, &answer)]);
        assert_eq!((rig.ask(1, &request), rig.took), (reply, ms(0)));
    }
}

#[test]
fn a_late_reply_is_told_by_its_transaction_id_and_holds_nobody() {
    let mut rig = rig("");
    rig.slave(1, |asked| {
        let delay = if asked.pdu == read(0) { 250 } else { 100 };
        vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).after(delay)]
    });
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(50));
    assert_eq!((rig.took, rig.count("late_replies_total")), (ms(100), 1));
}

#[test]
fn a_reply_must_match_besides_its_transaction_id() {
    let mut rig = rig("offline_after = 0");
    for (address, wrong) in [(2, reply(1, &read(0))), (1, reply(1, &request(3, 0, 1))), (1, hex("84 02"))] {
        rig.slave(1, move |asked| vec![frame(asked.transaction, address, &wrong)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
    }
}

#[test]
fn a_frame_of_another_protocol_is_skipped() {
    let mut rig = rig("");
    rig.slave(1, |asked| {
        let mut other = frame(asked.transaction, 1, &reply(1, &read(50)));
        other.bytes[3] = 1;
        vec![other, frame(asked.transaction, 1, &reply(1, &asked.pdu))]
    });
    rig.expect(1, &read(0));
}

#[test]
fn a_reply_cut_by_the_timeout_and_the_next_request_keeps_the_stream_in_step() {
    let mut rig = rig("");
    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    let (start, rest) = frame(rig.asked()[0].transaction, 1, &reply(1, &read(0))).split_at(8);
    rig.inject(start);
    rig.wait(10);
    rig.inject(rest);
    rig.expect(1, &read(50));
}

#[test]
fn a_stream_that_has_lost_its_place_is_reopened_and_no_write_is_sent_again() {
    let mut rig = rig("retries = 2");
    rig.expect(3, &read(0));
    rig.script(1, [Burst::raw(b"HTTP/1.1 400 Bad Request").in_chunks(64)]);
    rig.send(1, 1, &write(1, 1));
    rig.send(2, 2, &read(0));
    rig.wait(1);
    assert_eq!(rig.reopenings(), 1);
    assert_eq!((rig.receive(1).pdu, rig.receive(2).pdu), (hex("86 0b").into(), reply(2, &read(0)).into()));
    assert_eq!(rig.addresses(), [3, 1, 2]);
}

#[test]
fn a_bad_datagram_spoils_no_other() {
    let mut rig = rig("transport = 'udp'");
    rig.script(1, SILENCE);
    rig.send(1, 1, &read(0));
    let good = frame(rig.asked()[0].transaction, 1, &reply(1, &read(0))).bytes;
    for datagram in [&b"no Modbus at all"[..], &good[..9], &good] {
        rig.gateway.link(0).input.push_back(datagram.to_vec());
        rig.round();
        assert_eq!(rig.reopenings(), 0);
    }
    rig.wait(0);
    assert_eq!(rig.receive(1).pdu, reply(1, &read(0)));
}

#[test]
fn units_0_and_255_are_ordinary_addresses() {
    let mut rig = rig("units = '0-255'");
    for address in [0, 255] {
        rig.line().revive(address);
        rig.expect(address, &read(0));
        rig.expect(address, &write(1, 1));
    }
    assert_eq!(rig.count("broadcasts_total"), 0);
}

#[test]
fn lenient_passes_a_length_of_259() {
    let mut rig = rig("lenient = true");
    let reply: Vec<u8> = [3, 0].into_iter().chain(0..=255).collect();
    let answer = reply.clone();
    rig.slave(1, move |asked| vec![frame(asked.transaction, 1, &answer)]);
    assert_eq!(rig.ask(1, &request(3, 0, 128)), reply);
}
