//! What a master's decoder makes of noise, echo, damage, and bytes that only look like a frame.

use modgate::protocol::checksum::crc16;
use modgate::protocol::{Address, Decoded, FrameDecoder, Framing, Function, Side};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::exchanges::{address, byte, read, ruled, ruled_or_refused, vendor, write};
use crate::support::{Master, seeded, serial_framing, splits};

/// A master that reads as many registers as `data` fills, and the reply that carries it.
fn read_of(mut data: Vec<u8>) -> (Master, Vec<u8>) {
    data.resize(data.len().next_multiple_of(2), 0x55);
    let master = Master::new(Framing::Rtu, 1, &[3, 0, 0, 0, data.len() as u8 / 2]);
    (master, [&[3, data.len() as u8], &data[..]].concat())
}

/// Puts the CRC of the bytes before `at` into an RTU frame's PDU, so that a frame could end there.
fn pass_early(address: u8, pdu: &mut [u8], at: usize) {
    let crc = crc16(&[&[address], &pdu[..at]].concat());
    pdu[at..at + 2].copy_from_slice(&crc.to_le_bytes());
}

#[test]
fn a_lenient_slave_may_send_what_a_strict_one_may_not() {
    let enron = vec![3, 4, 1, 2, 3, 4];
    let count_of_zero = [vec![3, 0], vec![0x5A; 256]].concat();
    let bent: [(&[u8], Vec<u8>); 4] = [
        (&[3, 0x13, 0x89, 0, 1], enron),
        (&[3, 0, 0, 0, 128], count_of_zero),
        (&[6, 0, 1, 0, 2], vec![6, 0, 1, 0, 3]),
        (&[6, 0x13, 0x89, 1, 2, 3, 4], vec![6, 0x13, 0x89, 0, 1]),
    ];
    for framing in [Framing::Rtu, Framing::Ascii, Framing::Mbap] {
        for (request, reply) in &bent {
            let strict = Master::new(framing, 1, request);
            let raw = strict.frame(reply);
            assert!(strict.answers(&raw, &[1]).is_empty());
            assert_eq!(Master { lenient: true, ..strict }.answers(&raw, &[1]), std::slice::from_ref(reply));
        }
    }
}

/// The CRC's remainder stays 0 over a zero byte, so without a length rule both readings are intact frames.
#[test]
fn a_zero_behind_a_vendor_reply_cannot_be_told_from_its_last_byte() {
    let master = Master::new(Framing::Rtu, 1, &[65]);
    let stream = [master.frame(&[65, 7]), vec![0]].concat();
    let longer = [65, 7, stream[3]];
    assert_eq!(master.frame(&longer), stream);
    assert_eq!(master.answers(&stream, &[1]), [longer]);
}

#[test]
fn only_a_released_drivers_bytes_are_not_the_start_of_a_frame() {
    for (held, is_mid_frame) in [(&[][..], false), (&[0x00, 0xFF], false), (&[0x00, 0x01], true)] {
        let mut decoder = FrameDecoder::new(Framing::Rtu);
        decoder.push(held);
        assert_eq!(decoder.is_mid_frame(), is_mid_frame, "{held:?}");
    }
}

#[test]
fn a_reply_that_has_begun_is_told_from_another_slaves() {
    for framing in [Framing::Rtu, Framing::Ascii] {
        let mut decoder = FrameDecoder::new(framing);
        decoder.push(&framing.encode(0, 7, &[3, 4, 9, 9, 9, 9])[..5]);
        let may_hold =
            |(address, function, within)| decoder.may_hold_reply(Address(address), Function(function), within);
        assert_eq!([(7, 3, 1), (7, 3, 0), (7, 4, 5), (8, 3, 5)].map(may_hold), [true, false, false, false]);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_reply_is_found_between_stray_bytes(
        framing in serial_framing(), address in address(), exchange in ruled_or_refused(),
        before in vec(byte(), 0..12), after in vec(byte(), 0..12), splits in splits(),
    ) {
        let master = Master::new(framing, address, &exchange.request);
        let reply = master.frame(&exchange.reply);
        // With two or more behind it as well, it can lie within a damaged frame. Then it is payload, and is lost.
        let may_be_payload = framing == Framing::Rtu && !before.is_empty() && after.len() >= 2;
        let stream = [before, reply.clone(), after].concat();
        prop_assume!(stream.windows(2).position(|two| two[0] == address && two[1] & 0x7F == exchange.request[0])
            .is_none_or(|header| stream[header..].starts_with(&reply)));
        let answers = master.answers(&stream, &splits);
        prop_assert!(answers == [exchange.reply] || (may_be_payload && answers.is_empty()), "{:?}", answers);
    }

    #[test]
    fn a_reply_is_found_behind_its_own_header(
        framing in serial_framing(), exchange in prop_oneof![read(), write()], size in 1..=3usize, splits in splits(),
    ) {
        let master = Master::new(framing, 1, &exchange.request);
        let reply = master.frame(&exchange.reply);
        prop_assert_eq!(master.answers(&[&reply[..size], &reply].concat(), &splits), [exchange.reply]);
    }

    #[test]
    fn a_reply_is_found_behind_another_slaves_exchange(
        framing in serial_framing(), ours in ruled_or_refused(), other in ruled_or_refused(), splits in splits(),
    ) {
        let master = Master::new(framing, 1, &ours.request);
        let stream = [framing.encode(0, 2, &other.request), framing.encode(0, 2, &other.reply), master.frame(&ours.reply)];
        prop_assert_eq!(master.answers(&stream.concat(), &splits), [ours.reply]);
    }

    #[test]
    fn an_echo_is_a_frame_of_its_own(
        framing in serial_framing(), address in address(), exchange in prop_oneof![4 => ruled_or_refused(), 1 => vendor()],
        echo_due: bool, splits in splits(),
    ) {
        let master = Master { echo_due, ..Master::new(framing, address, &exchange.request) };
        let reply = master.frame(&exchange.reply);
        // This context goes on expecting the echo after it has come.
        prop_assume!(reply == master.sent || !reply.starts_with(&master.sent));
        let stream = [master.sent.clone(), reply].concat();
        prop_assert_eq!(master.hear(&stream, &splits).frames(), [(address, exchange.request), (address, exchange.reply)]);
    }

    #[test]
    fn a_reply_that_begins_as_our_request_is_no_echo(count in 3..=125u8, low: u8, fill: u8, splits in splits()) {
        let master = Master::new(Framing::Rtu, 1, &[3, 2 * count, low, 0, count]);
        let mut reply = master.sent[1..].to_vec();
        reply.resize(2 + 2 * usize::from(count), fill);
        let decoding = master.hear(&master.frame(&reply), &splits);
        prop_assert!(matches!(&decoding.items[..], [Decoded::Frame { frame, side: Side::Reply, .. }] if frame.pdu == reply), "{:?}", decoding);
    }

    #[test]
    fn a_crc_that_passes_early_does_not_end_a_read(mut exchange in read(), at: Index, splits in splits()) {
        prop_assume!(exchange.reply.len() >= 4);
        let at = 2 + at.index(exchange.reply.len() - 3);
        pass_early(1, &mut exchange.reply, at);
        let master = Master::new(Framing::Rtu, 1, &exchange.request);
        prop_assert_eq!(master.hear(&master.frame(&exchange.reply), &splits).frames(), [(1, exchange.reply)]);
    }

    #[test]
    fn a_crc_that_passes_early_does_not_end_a_vendor_reply(mut exchange in vendor(), at: Index, splits in splits()) {
        prop_assume!(exchange.reply.len() >= 3);
        let at = 1 + at.index(exchange.reply.len() - 2);
        pass_early(1, &mut exchange.reply, at);
        let master = Master::new(Framing::Rtu, 1, &exchange.request);
        prop_assume!(!master.frame(&exchange.reply).starts_with(&master.sent));
        let decoding = master.hear(&master.frame(&exchange.reply), &splits);
        prop_assert_eq!((decoding.frames(), decoding.prompt), (vec![(1, exchange.reply)], 0));
    }

    #[test]
    fn payload_that_spells_a_frame_is_payload(
        before in vec(byte(), 0..20), after in vec(byte(), 0..20), code in 1..12u8, at: Index, splits in splits(),
    ) {
        let (master, reply) = read_of([before, Framing::Rtu.encode(0, 1, &[0x83, code]), after].concat());
        let mut raw = master.frame(&reply);
        prop_assert_eq!(master.answers(&raw, &splits), [reply]);
        prop_assert!(master.answers(&raw[..at.index(raw.len())], &splits).is_empty(), "cut short");
        *raw.last_mut().unwrap() ^= 1;
        prop_assert!(master.answers(&raw, &splits).is_empty(), "damaged");
    }

    #[test]
    fn another_slaves_payload_that_spells_our_reply_is_payload(
        before in vec(byte(), 0..20), after in vec(byte(), 0..20), is_damaged: bool, splits in splits(),
    ) {
        let (master, spelled) = read_of(vec![0xBA, 0xD0]);
        let (_, carrier) = read_of([before, master.frame(&spelled), after].concat());
        let mut stream = Framing::Rtu.encode(0, 2, &carrier);
        *stream.last_mut().unwrap() ^= u8::from(is_damaged);
        stream.extend(master.frame(&[3, 2, 0x60, 0x0D]));
        prop_assert_eq!(master.answers(&stream, &splits), [[3, 2, 0x60, 0x0D]]);
    }

    #[test]
    fn no_flipped_bit_gives_another_answer(
        framing in serial_framing(), exchange in prop_oneof![4 => ruled_or_refused(), 1 => vendor()],
        at: Index, bit in 0..8u8, splits in splits(),
    ) {
        let master = Master::new(framing, 1, &exchange.request);
        let mut raw = master.frame(&exchange.reply);
        *at.get_mut(&mut raw) ^= 1 << bit;
        // In ASCII the bit may be a letter's case.
        prop_assert!(master.answers(&raw, &splits).iter().all(|pdu| framing == Framing::Ascii && *pdu == exchange.reply));
    }

    #[test]
    fn damage_behind_the_header_of_a_read_is_told_as_damage(
        framing in serial_framing(), exchange in read(), at: Index, splits in splits(),
    ) {
        let master = Master::new(framing, 1, &exchange.request);
        let mut raw = master.frame(&exchange.reply);
        let header = if framing == Framing::Rtu { 2 } else { 5 };
        *at.get_mut(&mut raw[header..]) ^= 1;
        let (items, function) = (master.hear(&raw, &splits).items, exchange.request[0]);
        prop_assert_eq!(items, [Decoded::Damaged { address: Address(1), function: Function(function), raw: raw.into() }]);
    }

    #[test]
    fn part_of_a_reply_is_only_noise(framing in serial_framing(), exchange in ruled(), at: Index, splits in splits()) {
        let master = Master::new(framing, 1, &exchange.request);
        let raw = master.frame(&exchange.reply);
        let part = &raw[..at.index(raw.len())];
        prop_assert!(master.answers(part, &splits).is_empty());
        prop_assert!(!master.hear(part, &splits).items.iter().any(|item| matches!(item, Decoded::Damaged { .. })), "damaged");
    }

    #[test]
    fn a_damaged_reply_does_not_hide_an_intact_one(framing in serial_framing(), exchange in read(), splits in splits()) {
        let master = Master::new(framing, 1, &exchange.request);
        let mut stream = master.frame(&exchange.reply).repeat(2);
        stream[framing.frame_size(exchange.reply.len()) - 3] ^= 1;
        prop_assert_eq!(master.answers(&stream, &splits), [exchange.reply]);
    }
}
