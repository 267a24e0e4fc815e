//! A slave whose values depend on their address alone, so that any read has the same ones wherever it was cut from.

use super::{Burst, Rig, exception};

pub fn span(read: &[u8]) -> std::ops::Range<u32> {
    let word = |at: usize| u32::from(u16::from_be_bytes([read[at], read[at + 1]]));
    word(1)..word(1) + word(3)
}

pub fn values(read: &[u8]) -> Vec<u8> {
    let value = |address: u32| (address.wrapping_mul(2_654_435_761) >> 13) as u16 ^ u16::from(read[0]);
    let addresses: Vec<u32> = span(read).collect();
    let data: Vec<u8> = match read[0] {
        1 | 2 => {
            let byte = |bits: &[u32]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | (value(*bit) & 1) as u8);
            addresses.chunks(8).map(byte).collect()
        }
        3 | 4 => addresses.iter().flat_map(|address| value(*address).to_be_bytes()).collect(),
        _ => return read[..5].to_vec(),
    };
    [vec![read[0], data.len() as u8], data].concat()
}

/// What a meter does with a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Answer,
    Refuse,
    Ignore,
}

impl Rig {
    /// Makes slave 1 a meter that thinks for so many milliseconds.
    pub fn meter(&mut self, thinking: u64, verdict: impl Fn(std::ops::Range<u32>) -> Verdict + 'static) {
        let framing = self.lines[0].framing;
        self.slave(1, move |asked| {
            let reply = match if asked.pdu[0] <= 4 { verdict(span(&asked.pdu)) } else { Verdict::Answer } {
                Verdict::Answer => values(&asked.pdu),
                Verdict::Refuse => exception(&asked.pdu, 2),
                Verdict::Ignore => return Vec::new(),
            };
            vec![Burst::raw(&framing.encode(asked.transaction, 1, &reply)).after(thinking).in_chunks(16)]
        });
    }

    /// Asks the meter each read in turn. Returns what went on the wire meanwhile.
    #[track_caller]
    pub fn sweep(&mut self, reads: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let before = self.asked().len();
        for read in reads {
            assert_eq!(self.ask(1, read), values(read), "to {read:02x?}");
        }
        self.asked()[before..].iter().map(|asked| asked.pdu.clone()).collect()
    }

    /// So many sweeps, after each of which a cache of a second has expired. Returns the last one's wire requests.
    #[track_caller]
    pub fn sweeps(&mut self, count: usize, reads: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let mut sent = Vec::new();
        for _ in 0..count {
            sent = self.sweep(reads);
            self.wait(1100);
        }
        sent
    }
}
