//! Feeds a decoder, and sets up seeded properties.

use modgate::protocol::{Address, Awaited, Context, Decoded, FrameDecoder, Framing, Function, ReplyTo, Sent, matching};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` ask for a longer or another run. A long one meets the 1 in 65,536
/// chance that stray bytes pass the CRC.
pub fn seeded() -> ProptestConfig {
    let config = ProptestConfig::default();
    let rng_seed = if config.rng_seed == RngSeed::Random { RngSeed::Fixed(502) } else { config.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, max_global_rejects: u32::MAX, ..config }
}

pub fn serial_framing() -> impl Strategy<Value = Framing> {
    prop_oneof![Just(Framing::Rtu), Just(Framing::Ascii)]
}

pub fn any_framing() -> impl Strategy<Value = Framing> {
    prop_oneof![2 => serial_framing(), 1 => Just(Framing::Mbap)]
}

/// The sizes in which bytes arrive, used round and round.
pub fn splits() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![1..4usize, 1..40usize, Just(10_000)], 1..6)
}

/// What a decoder made of some bytes.
#[derive(Debug)]
pub struct Decoding {
    pub items: Vec<Decoded>,
    /// How many of them it gave before the line fell silent.
    pub prompt: usize,
}

/// Also checks that each byte is in exactly one item, and that the decoder holds one frame at most.
pub fn decode(framing: Framing, context: &impl Context, bytes: &[u8], splits: &[usize]) -> Decoding {
    let (mut decoder, mut items, mut rest) = (FrameDecoder::new(framing), Vec::new(), bytes);
    for size in splits.iter().cycle() {
        let (chunk, later) = rest.split_at(rest.len().min(*size));
        decoder.push(chunk);
        items.extend(std::iter::from_fn(|| decoder.next(context, false)));
        assert!(decoder.held().len() <= framing.longest_frame());
        rest = later;
        if rest.is_empty() {
            break;
        }
    }
    let prompt = items.len();
    items.extend(std::iter::from_fn(|| decoder.next(context, true)));
    assert_eq!(items.iter().flat_map(|item| item.raw().to_vec()).collect::<Vec<u8>>(), bytes);
    Decoding { items, prompt }
}

impl Decoding {
    /// The address and PDU of each intact frame.
    pub fn frames(&self) -> Vec<(u8, Vec<u8>)> {
        let frames = self.items.iter().filter_map(|item| match item {
            Decoded::Frame { frame, .. } => Some((frame.address, frame.pdu.to_vec())),
            _ => None,
        });
        frames.collect()
    }
}

/// A master that has sent one request.
pub struct Master {
    pub framing: Framing,
    pub address: u8,
    pub request: Vec<u8>,
    pub sent: Vec<u8>,
    pub lenient: bool,
    pub echo_due: bool,
}

impl Master {
    pub fn new(framing: Framing, address: u8, request: &[u8]) -> Self {
        let sent = framing.encode(0, address, request);
        Self { framing, address, request: request.to_vec(), sent, lenient: false, echo_due: false }
    }

    /// A frame from the slave that was asked.
    pub fn frame(&self, pdu: &[u8]) -> Vec<u8> {
        self.framing.encode(0, self.address, pdu)
    }

    pub fn hear(&self, bytes: &[u8], splits: &[usize]) -> Decoding {
        decode(self.framing, self, bytes, splits)
    }

    /// The PDUs in these bytes that could be passed on as the answer.
    pub fn answers(&self, bytes: &[u8], splits: &[usize]) -> Vec<Vec<u8>> {
        let fits = |address, pdu: &[u8]| address == self.address && matching::answers(&self.request, pdu, self.lenient);
        let frames = self.hear(bytes, splits).frames().into_iter();
        frames.filter_map(|(address, pdu)| fits(address, &pdu).then_some(pdu)).collect()
    }
}

impl Context for Master {
    fn awaited(&self, address: Address, function: Function) -> Option<Awaited<'_>> {
        let awaited = Awaited { request: &self.request, lenient: self.lenient };
        ReplyTo { address: Address(self.address), awaited }.awaited(address, function).map(|_| awaited)
    }

    fn sent(&self) -> Option<Sent<'_>> {
        Some(Sent { raw: &self.sent, echo_due: self.echo_due })
    }
}
