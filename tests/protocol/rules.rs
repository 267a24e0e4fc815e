//! The length rules, and which reply answers which request.

use modgate::protocol::matching::answers;
use modgate::protocol::pdu;
use modgate::protocol::size::{self, Size};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::exchanges::{Exchange, byte, read, ruled, ruled_or_refused, vendor, write};
use crate::support::seeded;

#[test]
fn only_functions_1_to_4_are_reads() {
    assert_eq!((0..=255).filter(|code| pdu::is_read(&[*code])).collect::<Vec<u8>>(), [1, 2, 3, 4]);
}

#[test]
fn a_quantity_that_contradicts_the_byte_count_is_inconsistent() {
    let requests: [&[u8]; 4] = [
        &[15, 0, 0, 0, 9, 1, 0xFF],
        &[16, 0, 0, 0, 2, 2, 0, 1],
        &[23, 0, 0, 0, 1, 0, 0, 0, 2, 2, 0, 1],
        &[20, 6, 6, 0, 1, 0, 0, 0],
    ];
    assert_eq!(requests.map(pdu::is_consistent), [false; 4]);
}

#[test]
fn a_request_longer_than_any_pdu_is_inconsistent() {
    let vendor = |size| vec![65; size];
    let registers = |count: u8| [vec![16, 0, 0, 0, count, 2 * count], vec![0; 2 * usize::from(count)]].concat();
    let requests = [vendor(253), vendor(254), registers(123), registers(124)];
    assert_eq!(requests.map(|request| pdu::is_consistent(&request)), [true, false, true, false]);
}

#[test]
fn a_reply_of_the_right_size_must_also_fit_its_request() {
    let misfits: [(&[u8], &[u8]); 6] = [
        (&[8, 0, 11, 0, 0], &[8, 0, 12, 0, 0]),
        (&[8, 0, 4, 0, 0], &[8, 0, 4, 0, 0]),
        (&[43, 14, 1, 0], &[43, 14, 2, 1, 0, 0, 0]),
        (&[43, 13, 1], &[43, 12, 1]),
        (&[24, 0, 0], &[24, 0, 4, 0, 2, 0, 7]),
        (&[20, 14, 6, 0, 1, 0, 0, 0, 1, 6, 0, 1, 0, 0, 0, 2], &[20, 10, 5, 6, 0, 1, 0, 2, 3, 6, 0, 3]),
    ];
    for (request, reply) in misfits {
        assert!(!answers(request, reply, false), "{reply:?} passed for {request:?}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn each_start_of_a_pdu_gives_its_size_or_asks_for_more(Exchange { request, reply } in ruled_or_refused()) {
        for (whole, rule) in [(&request, size::of_request as fn(&[u8]) -> Size), (&reply, size::of_reply)] {
            prop_assert_eq!(rule(whole), Size::Exact(whole.len()));
            for end in 0..whole.len() {
                prop_assert!([Size::NeedMore, Size::Exact(whole.len())].contains(&rule(&whole[..end])));
            }
        }
    }

    #[test]
    fn a_request_implies_the_size_of_its_reply_unless_the_slave_decides(Exchange { request, reply } in ruled()) {
        let slave_decides = matches!(request[0], 12 | 17 | 24 | 43);
        prop_assert_eq!(size::implied_by(&request), (!slave_decides).then_some(reply.len()));
    }

    #[test]
    fn vendor_functions_have_no_rule(Exchange { request, reply } in vendor()) {
        prop_assert_eq!([size::of_request(&request), size::of_reply(&reply)], [Size::Open; 2]);
        prop_assert!(pdu::is_consistent(&request) && answers(&request, &reply, false));
    }

    #[test]
    fn a_request_is_consistent_only_at_its_own_length(Exchange { request, .. } in ruled(), extra in byte()) {
        prop_assert!(pdu::is_consistent(&request));
        prop_assert!(!pdu::is_consistent(&[&request[..], &[extra]].concat()));
        prop_assert!((0..request.len()).all(|end| !pdu::is_consistent(&request[..end])));
    }

    #[test]
    fn a_reply_answers_only_at_its_own_length(Exchange { request, reply } in ruled_or_refused(), extra in byte()) {
        prop_assert!(answers(&request, &reply, false) && answers(&request, &reply, true));
        prop_assert!(!answers(&request, &[&reply[..], &[extra]].concat(), false));
        prop_assert!((0..reply.len()).all(|end| !answers(&request, &reply[..end], false)));
    }

    #[test]
    fn another_functions_reply_never_answers(ours in ruled(), other in ruled_or_refused(), lenient: bool) {
        prop_assume!(ours.request[0] != other.request[0]);
        prop_assert!(!answers(&ours.request, &other.reply, lenient));
    }

    #[test]
    fn a_read_of_another_size_answers_only_a_lenient_slave(ours in read(), mut other in read()) {
        other.reply[0] = ours.request[0];
        prop_assert_eq!(answers(&ours.request, &other.reply, false), ours.reply.len() == other.reply.len());
        prop_assert!(answers(&ours.request, &other.reply, true));
    }

    #[test]
    fn an_acknowledgement_must_repeat_its_write(Exchange { request, mut reply } in write(), at: Index, flip in 1..=255u8) {
        *at.get_mut(&mut reply[1..]) ^= flip;
        prop_assert!(!answers(&request, &reply, false));
        // Not even `lenient` passes an acknowledgement of FC21 that is shorter than its byte count.
        let is_truncated = request[0] == 21 && usize::from(reply[1]) > reply.len() - 2;
        prop_assert_eq!(answers(&request, &reply, true), !is_truncated);
    }

    #[test]
    fn whatever_answers_has_the_requests_function(request in vec(0..25u8, 0..12), reply in vec(0..25u8, 0..12), lenient: bool) {
        prop_assert!(!answers(&request, &reply, lenient) || request.first().unwrap_or(&0) == &reply[0]);
    }
}
