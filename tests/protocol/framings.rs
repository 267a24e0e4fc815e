//! Each framing writes what the standard shows, and reads it back however the bytes are split.

use modgate::protocol::{Decoded, Frame, Framing, Replies, Requests, Side};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::exchanges::{Exchange, address, byte, ruled, ruled_or_refused, vendor};
use crate::support::{Master, any_framing, decode, seeded, serial_framing, splits};

const READ: &[u8] = &[3, 0, 0x6B, 0, 3];

#[test]
fn frames_are_written_as_the_standard_shows() {
    assert_eq!(Framing::Rtu.encode(0, 0x11, READ), [0x11, 3, 0, 0x6B, 0, 3, 0x76, 0x87]);
    assert_eq!(Framing::Ascii.encode(0, 0x11, READ), b":1103006B00037E\r\n");
    assert_eq!(Framing::Mbap.encode(0x0102, 0x11, READ), [1, 2, 0, 0, 0, 6, 0x11, 3, 0, 0x6B, 0, 3]);
}

#[test]
fn ascii_accepts_lower_case_and_restarts_at_a_colon() {
    let decoding = decode(Framing::Ascii, &Requests, b":1103:1103006b00037e\r\n", &[1]);
    assert_eq!(decoding.frames(), [(0x11, READ.to_vec())]);
}

#[test]
fn ascii_refuses_what_is_almost_a_frame() {
    for text in [":1103006B00037E\n", ":1103006B00037E0\r\n", ":1103006B00037F\r\n", ":11EF\r\n", ":11+3006B00037E\r\n"]
    {
        assert_eq!(decode(Framing::Ascii, &Requests, text.as_bytes(), &[1]).frames(), [], "{text:?}");
    }
}

#[test]
fn an_mbap_request_with_an_impossible_length_puts_the_stream_out_of_step() {
    for (length, is_possible) in [(0u16, false), (1, false), (2, true), (254, true), (255, false), (0xFFFF, false)] {
        let header = [[0, 1], [0, 0], length.to_be_bytes()].concat();
        let first = decode(Framing::Mbap, &Requests, &header, &[1]).items.remove(0);
        assert_eq!(matches!(first, Decoded::OutOfStep(_)), !is_possible, "length {length}");
    }
}

#[test]
fn another_protocol_id_is_skipped_and_the_stream_stays_in_step() {
    let mut stream = [Framing::Mbap.encode(1, 1, READ), Framing::Mbap.encode(2, 2, READ)].concat();
    stream[3] = 1;
    assert_eq!(decode(Framing::Mbap, &Requests, &stream, &[5]).frames(), [(2, READ.to_vec())]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn requests_in_a_row_are_cut_without_a_silence(
        framing in any_framing(), sent in vec((any::<u16>(), any::<u8>(), ruled()), 1..5), splits in splits(),
    ) {
        let expected: Vec<Decoded> = sent.into_iter().map(|(transaction, address, Exchange { request, .. })| {
            let transaction = if framing == Framing::Mbap { transaction } else { 0 };
            let raw = framing.encode(transaction, address, &request);
            assert_eq!(raw.len(), framing.frame_size(request.len()));
            let frame = Frame { transaction, address, pdu: request.into() };
            Decoded::Frame { frame, raw: raw.into(), side: Side::Request }
        }).collect();
        let stream: Vec<u8> = expected.iter().flat_map(|item| item.raw().to_vec()).collect();
        let decoding = decode(framing, &Requests, &stream, &splits);
        prop_assert_eq!(&decoding.items[..decoding.prompt], expected);
    }

    #[test]
    fn a_reply_ends_without_a_silence(
        framing in any_framing(), address in address(), exchange in ruled_or_refused(), splits in splits(),
    ) {
        let master = Master::new(framing, address, &exchange.request);
        let reply = master.frame(&exchange.reply);
        // One that is the start of our own frame could yet turn out to be its echo.
        prop_assume!(reply == master.sent || !master.sent.starts_with(&reply));
        let decoding = master.hear(&reply, &splits);
        prop_assert_eq!((decoding.frames(), decoding.prompt), (vec![(address, exchange.reply)], 1));
    }

    #[test]
    fn a_reply_that_nobody_awaits_is_still_a_frame(
        framing in any_framing(), address in address(), exchange in ruled_or_refused(), splits in splits(),
    ) {
        let decoding = decode(framing, &Replies, &framing.encode(0, address, &exchange.reply), &splits);
        prop_assert_eq!(decoding.frames(), [(address, exchange.reply)]);
    }

    #[test]
    fn vendor_functions_pass_byte_for_byte(
        framing in any_framing(), address in address(), exchange in vendor(), splits in splits(),
    ) {
        let master = Master::new(framing, address, &exchange.request);
        prop_assert_eq!(decode(framing, &Requests, &master.sent, &splits).frames(), [(address, exchange.request)]);
        prop_assert_eq!(master.answers(&master.frame(&exchange.reply), &splits), [exchange.reply]);
    }

    #[test]
    fn a_loopback_of_any_length_comes_back(framing in any_framing(), data in vec(byte(), 0..=250), splits in splits()) {
        let request = [&[8, 0, 0], &data[..]].concat();
        let master = Master::new(framing, 1, &request);
        prop_assert_eq!(decode(framing, &Requests, &master.sent, &splits).frames(), [(1, request.clone())]);
        prop_assert_eq!(master.answers(&master.sent, &splits), [request]);
    }

    #[test]
    fn a_listener_follows_other_slaves_traffic(
        framing in serial_framing(), traffic in vec((address(), ruled_or_refused()), 1..4), splits in splits(),
    ) {
        let frames: Vec<(u8, Vec<u8>)> =
            traffic.into_iter().flat_map(|(address, other)| [(address, other.request), (address, other.reply)]).collect();
        let raws: Vec<Vec<u8>> = frames.iter().map(|(address, pdu)| framing.encode(0, *address, pdu)).collect();
        // A frame that ends in 00 is intact without it too, and may then have a request's length.
        prop_assume!(!raws.iter().any(|raw| raw.ends_with(&[0])));
        prop_assert_eq!(decode(framing, &Requests, &raws.concat(), &splits).frames(), frames);
    }

    #[test]
    fn any_bytes_give_only_frames_that_were_there(
        framing in any_framing(), exchange in ruled(), bytes in vec(byte(), 0..400), splits in splits(),
    ) {
        let master = Master::new(framing, 1, &exchange.request);
        for item in [master.hear(&bytes, &splits), decode(framing, &Requests, &bytes, &splits)].iter().flat_map(|decoding| &decoding.items) {
            if let Decoded::Frame { frame, raw, .. } = item {
                prop_assert!(framing.encode(frame.transaction, frame.address, &frame.pdu).eq_ignore_ascii_case(raw));
            }
        }
    }
}
