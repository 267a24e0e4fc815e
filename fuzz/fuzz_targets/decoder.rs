//! Any bytes, in any framing, context and split: each is in one item, each frame was there, and memory is bounded.
#![no_main]

use arbitrary::Arbitrary;
use modgate::protocol::{Address, Awaited, Context, Decoded, FrameDecoder, Framing, Function, Sent, pdu};
use modgate_fuzz::{FRAMINGS, Pdu, Traffic, pick, with_quirk};

#[derive(Arbitrary, Debug)]
struct Input {
    framing: u8,
    owner: Flags,
    request: Option<Pdu>,
    split: u8,
    traffic: Vec<Burst>,
}

#[derive(Arbitrary, Debug)]
struct Burst {
    traffic: Traffic,
    has_quirk: bool,
    /// A silence follows it.
    ended: bool,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Flags {
    lenient: bool,
    echo_due: bool,
    expects_requests: bool,
    searches_for_replies: bool,
    wrong_length: bool,
    /// Slave 1 swaps its CRC, or begins with a bracket.
    has_quirks: bool,
}

/// It may have asked slave 1 for something.
struct Owner {
    flags: Flags,
    request: Option<Vec<u8>>,
    sent: Option<Vec<u8>>,
}

impl Context for Owner {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let request =
            self.request.as_deref().filter(|request| address == Address(1) && function == pdu::function(request))?;
        Some(Awaited { request, lenient: self.flags.lenient })
    }

    fn sent(&self) -> Option<Sent<'_>> {
        Some(Sent { raw: self.sent.as_deref()?, echo_due: self.flags.echo_due })
    }

    fn expects_requests(&self) -> bool {
        self.flags.expects_requests
    }

    fn searches_for_replies(&self) -> bool {
        self.flags.searches_for_replies
    }

    fn has_wrong_length(&self, _address: Address, _function: Function) -> bool {
        self.flags.wrong_length
    }

    fn swaps_crc(&self, address: Address) -> bool {
        self.flags.has_quirks && address == Address(1)
    }

    fn allows_bracket(&self, address: Option<Address>) -> bool {
        self.flags.has_quirks && address.is_none_or(|address| address == Address(1))
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let framing = pick(&FRAMINGS, input.framing);
    let request = input.request.as_ref().map(Pdu::bytes);
    let owner = Owner { flags: input.owner, sent: request.as_ref().map(|pdu| framing.encode(0, 1, pdu)), request };
    let (mut decoder, mut pushed, mut given) = (FrameDecoder::new(framing), Vec::new(), Vec::new());
    let mut take = |decoder: &mut FrameDecoder, ended| {
        while let Some(item) = decoder.next(&owner, ended) {
            check(framing, &owner, &item);
            given.extend_from_slice(item.raw());
        }
        assert!(decoder.held().len() <= if ended { 0 } else { framing.longest_frame() });
        decoder.may_hold_reply(Address(1), Function::READ_HOLDING_REGISTERS, usize::MAX);
        assert!(decoder.bytes_awaited(&owner) <= framing.longest_frame().max(owner.sent.as_ref().map_or(0, Vec::len)));
    };
    for Burst { traffic, has_quirk, ended } in &input.traffic {
        let bytes = if *has_quirk { with_quirk(framing, traffic.bytes(framing)) } else { traffic.bytes(framing) };
        for chunk in bytes.chunks(1 + usize::from(input.split)) {
            decoder.push(chunk);
            pushed.extend_from_slice(chunk);
            take(&mut decoder, false);
        }
        take(&mut decoder, *ended);
    }
    take(&mut decoder, true);
    assert_eq!(given, pushed);
});

fn check(framing: Framing, owner: &Owner, item: &Decoded) {
    assert!(!item.raw().is_empty());
    match item {
        Decoded::Frame { frame, raw, .. } => {
            assert!((1..=pdu::LONGEST_REPLY).contains(&frame.pdu.len()));
            let mut written = framing.encode(frame.transaction, frame.address, &frame.pdu);
            if framing == Framing::Mbap && written != *raw {
                // Only the header's length may be wrong, in an awaited reply that is whole by its function's rule.
                assert!(
                    owner.flags.searches_for_replies
                        && owner.awaited(Address(frame.address), frame.function()).is_some()
                );
                assert!(owner.flags.wrong_length || pdu::exception_code(&frame.pdu).is_some());
                assert!(!pdu::size::is_truncated(&frame.pdu));
                written[4..6].copy_from_slice(&raw[4..6]);
            }
            let is_raw = |bytes: &[u8]| bytes == *raw || (framing == Framing::Ascii && bytes.eq_ignore_ascii_case(raw));
            let may_have_quirk = owner.flags.has_quirks && frame.address == 1;
            assert!(is_raw(&written) || (may_have_quirk && is_raw(&with_quirk(framing, written))));
        }
        Decoded::Damaged { address, function, .. } | Decoded::Noise { suspect: Some((address, function)), .. } => {
            assert!(framing != Framing::Mbap && owner.awaited(*address, *function).is_some());
        }
        Decoded::Noise { .. } => {}
        Decoded::OutOfStep(_) => assert!(framing == Framing::Mbap && !owner.flags.searches_for_replies),
    }
}
