//! Buses that lead to a Modbus TCP or UDP device.

use crate::rig::*;

pub fn rig(bus: &str) -> Rig {
    Rig::new(&format!("connect = '127.0.0.1:503'\n{bus}"))
}

pub fn frame(transaction: u16, address: u8, pdu: &[u8]) -> Burst {
    Burst::raw(&Framing::Mbap.encode(transaction, address, pdu))
}

fn with_length(length: u16, asked: &Asked, pdu: &[u8]) -> Burst {
    let mut burst = frame(asked.transaction, asked.address, pdu);
    burst.bytes[4..6].copy_from_slice(&length.to_be_bytes());
    burst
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
fn a_stream_that_breaks_off_within_a_frame_is_reopened_and_no_write_is_sent_again() {
    let mut rig = rig("retries = 2");
    rig.expect(3, &read(0));
    rig.script(1, [frame(2, 1, &write(1, 1)).split_at(9).0]);
    rig.send(1, 1, &write(1, 1));
    rig.send(2, 2, &read(0));
    rig.wait(201);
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

#[test]
fn stray_bytes_around_replies_cost_nothing() {
    let strays = ["73 40", "00", "00 00", "ff", "aa bb 00 00", "00 00 00 00 00", "00 00 00 00 00 00 00 00 00"];
    for stray in strays.map(hex).into_iter().chain([b"www.example.com".to_vec()]) {
        for chunk in [1, usize::MAX] {
            let (mut rig, stray) = (rig(""), stray.clone());
            rig.slave(1, move |asked| {
                vec![frame(asked.transaction, 1, &reply(1, &asked.pdu)).between(&stray, &stray).in_chunks(chunk)]
            });
            for rest in [0, 0, 1000, 0] {
                rig.expect(1, &read(0));
                assert_eq!(rig.took, ms(0));
                rig.wait(rest);
            }
            assert_eq!(rig.reopenings(), 0);
        }
    }
}

#[test]
fn a_device_that_sends_only_stray_bytes_counts_as_wedged() {
    let mut rig = rig("");
    rig.slave(1, |_| vec![Burst::raw(b"HTTP/1.1 400 Bad Request")]);
    rig.poll(1, 31_000, |_, _| (1, read(0)));
    assert_eq!(rig.reopenings(), 1);
}

#[test]
fn an_exception_is_two_bytes_whatever_its_header_says() {
    let mut rig = rig("");
    for length in [0, 2, 4, 6, 0xFFFF] {
        rig.slave(1, move |asked| vec![with_length(length, asked, &hex("83 02"))]);
        assert_eq!((rig.ask(1, &read(0)), rig.took), (hex("83 02"), ms(0)));
        rig.expect(2, &read(0));
    }
    assert_eq!(rig.reopenings(), 0);
}

#[test]
fn with_any_address_an_exception_of_length_0_is_known_by_its_id_though_its_code_is_its_function() {
    let mut rig = rig("quirks = ['any-address']");
    rig.slave(1, move |asked| vec![with_length(0, asked, &hex("83 03"))]);
    assert_eq!((rig.ask(1, &read(0)), rig.took), (hex("83 03"), ms(0)));
}

#[test]
fn lenient_passes_no_reply_that_is_shorter_than_its_byte_count() {
    let mut rig = rig("lenient = true\noffline_after = 0");
    for length in [2, 3, 6, 8] {
        rig.slave(1, move |asked| vec![with_length(length, asked, &reply(1, &asked.pdu))]);
        rig.expect_exception(1, &request(3, 0, 3), NO_RESPONSE);
        rig.expect(2, &read(0));
    }
}

#[test]
fn wrong_length_cuts_that_slaves_replies_by_their_function() {
    let mut rig = rig("[bus.a.slave.1]\nquirks = ['wrong-length']");
    for length in [0, 6, 0xFFFF] {
        for (request, reply) in public_functions().into_iter().filter(|(request, _)| !request.starts_with(&[8, 0, 0])) {
            let answer = reply.clone();
            rig.slave(1, move |asked| vec![with_length(length, asked, &answer)]);
            assert_eq!((rig.ask(1, &request), rig.took), (reply, ms(0)));
        }
    }
    rig.slave(2, |asked| vec![with_length(6, asked, &reply(2, &asked.pdu))]);
    rig.expect_exception(2, &request(3, 0, 3), NO_RESPONSE);
}
