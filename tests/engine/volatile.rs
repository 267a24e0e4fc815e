//! Addresses that change when they are read.

use crate::rig::meter::{Verdict, span};
use crate::rig::*;

#[test]
fn a_read_that_touches_one_is_sent_for_each_request_and_nothing_else_covers_it() {
    for function in 1..=4 {
        let mut rig = Rig::new("cache = '1s'\nmerge_reads = true\nmerge_gap = 10\nrefresh = '300ms'\nvolatile = '5'");
        rig.meter(20, |_| Verdict::Answer);
        let reads =
            [(3, 1), (4, 1), (4, 2), (4, 2), (6, 1), (7, 1)].map(|(start, count)| request(function, start, count));
        rig.sweeps(5, &reads);
        let covering: Vec<_> = rig.pdus_to(1).into_iter().filter(|read| span(read).contains(&5)).collect();
        assert_eq!(covering, vec![reads[2].clone(); 10]);
        assert!(rig.pdus_to(1).contains(&request(function, 6, 2)));
    }
}

#[test]
fn it_is_not_shared() {
    let mut rig = Rig::new("volatile = '1'");
    rig.occupy();
    for client in 0..3 {
        rig.send(client, 1, &read(0));
        rig.send(client, 1, &read(2));
    }
    rig.wait(1000);
    assert_eq!(rig.pdus_to(1).iter().filter(|pdu| **pdu == read(0)).count(), 3);
    assert!(rig.pdus_to(1).len() < 6);
}

#[test]
fn it_is_not_retried_even_as_part_of_a_write() {
    for request in [read(0), hex("17 0001 0001 0009 0001 02 0000")] {
        let mut rig = Rig::new("volatile = '1'\nretries = 3\nretry_writes = true\necho = false");
        rig.kill(1);
        rig.expect_exception(1, &request, NO_RESPONSE);
        assert_eq!(rig.pdus_to(1), [request]);
    }
}

#[test]
fn its_late_reply_does_not_answer_the_same_read_and_an_unclear_one_is_not_asked_again() {
    let mut rig = Rig::new("volatile = '1'");
    rig.script(1, [rig.frame(1, &hex("03 04 dead dead")).after(300)]);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect(1, &read(0));

    rig.script(1, SILENCE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    rig.expect_exception(1, &read(0), NO_RESPONSE);
    assert_eq!(rig.asked().len(), 4);
}

#[test]
fn the_echo_probe_does_not_read_it() {
    let mut rig = Rig::new("volatile = '9'");
    rig.script(1, [rig.frame(1, &hex("91 01"))]);
    rig.expect(1, &write(9, 1));
    assert_eq!(rig.pdus_to(1), [hex("11"), write(9, 1)]);
}
