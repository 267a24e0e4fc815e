//! Any request and reply: the length and match rules agree with each other, and with the simulated slave.
#![no_main]

use std::time::Duration;

use modgate::engine::access::{changes_nothing, touched};
use modgate::protocol::matching::answers;
use modgate::protocol::pdu::{self, EXCEPTION_FLAG};
use modgate::protocol::size::{self, Size};
use modgate::sim::Slave;

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    let (request, reply) = input;
    settles(size::of_request, request);
    settles(size::of_reply, reply);
    if answers(request, reply, false) {
        assert!(answers(request, reply, true));
        assert_eq!(pdu::function(request), pdu::function(reply));
        assert!([Size::Open, Size::Exact(reply.len())].contains(&size::of_reply(reply)));
        assert!(reply[0] & EXCEPTION_FLAG != 0 || size::implied_by(request).is_none_or(|size| size == reply.len()));
    }
    if request.first().is_some_and(|code| (1..EXCEPTION_FLAG).contains(code)) && request.len() <= pdu::LONGEST {
        run(request);
    }
});

/// Once a rule has told a size, further bytes do not change it.
fn settles(rule: fn(&[u8]) -> Size, pdu: &[u8]) {
    let mut told = (0..=pdu.len()).map(|end| rule(&pdu[..end])).skip_while(|size| *size == Size::NeedMore);
    assert!(told.all(|size| size == rule(pdu)));
}

/// The slave's reply answers the request, and it changes nothing that access rules would not expect.
fn run(request: &[u8]) {
    let before = Slave::filled(1, "fuzz", 24);
    let mut after = before.clone();
    let reply = after.run(1, request, Duration::ZERO);
    assert!(answers(request, &reply, false) && reply.len() <= pdu::LONGEST);
    assert!(after == before || !(changes_nothing(request) || pdu::exception_code(&reply).is_some()));
    let written = touched(request).written;
    for (old, new) in [(before.coils, after.coils), (before.holding_registers, after.holding_registers)] {
        let mut changed = old.iter().filter(|(address, value)| new[address] != *value);
        assert!(changed.all(|(address, _)| written.as_ref().is_some_and(|span| span.contains(&u32::from(address)))));
    }
}
