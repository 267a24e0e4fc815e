//! The bytes heard at one setting of the port, and whether they are Modbus. No I/O, and time is an argument.

use std::time::{Duration, Instant};

use crate::engine::{Bus, BusSettings, Event, LinkState};
use crate::protocol::{CharFormat, Framing, LineSettings, Parity};

/// Garbage passes a CRC now and then, but hardly twice.
const FRAMES_NEEDED: usize = 2;
/// Room for a part of the longest ASCII frame, and two whole ones.
const MOST_BYTES: usize = 2048;
/// On a line that never falls silent, a request is due within the longest RTU reply and the wait for it.
const BUSY_CHARACTERS: usize = 300;
const BUSY_TIME: Duration = Duration::from_millis(500);
const TOP_BIT: u8 = 0x80;

pub struct Sample {
    line: LineSettings,
    began: Instant,
    reads: Vec<(Instant, Vec<u8>)>,
    /// Whether some bytes have followed a silence, and so are not the rest of a frame that was under way.
    has_clean_start: bool,
    candidates: Vec<Candidate>,
}

struct Candidate {
    framing: Framing,
    bus: Bus,
    frames: usize,
}

impl Sample {
    /// Without `framing`, either may be found.
    pub fn new(now: Instant, line: LineSettings, framing: Option<Framing>) -> Self {
        let framings = [Framing::Rtu, Framing::Ascii].into_iter().filter(|each| framing.is_none_or(|one| one == *each));
        let candidates = framings.map(|framing| {
            let mut bus = Bus::new(now, BusSettings { listen_only: true, ..BusSettings::new(framing, line) });
            bus.handle_link(now, LinkState::Up);
            Candidate { framing, bus, frames: 0 }
        });
        Self { line, began: now, reads: Vec::new(), has_clean_start: false, candidates: candidates.collect() }
    }

    pub fn push(&mut self, now: Instant, bytes: &[u8]) {
        self.has_clean_start |= now >= self.last_read() + self.line.delivery_gap() + self.line.duration(bytes.len());
        self.reads.push((now, bytes.to_vec()));
        for Candidate { framing, bus, frames } in &mut self.candidates {
            bus.handle_time(now);
            bus.handle_bytes(now, &characters(*framing, bytes));
            let events = std::iter::from_fn(|| bus.poll_event());
            *frames +=
                events.filter(|event| matches!(event, Event::Sent(_) | Event::Heard { frame: Some(_), .. })).count();
        }
    }

    /// The framing in which the bytes are Modbus, once that is clear.
    pub fn framing(&self) -> Option<Framing> {
        self.candidates.iter().find(|candidate| candidate.frames >= FRAMES_NEEDED).map(|candidate| candidate.framing)
    }

    /// When to try another setting, unless more comes. `patience` is how long the master may be silent.
    pub fn ends_at(&self, patience: Duration) -> Instant {
        let has_frame = self.candidates.iter().any(|candidate| candidate.frames > 0);
        let (gap, last) = (self.line.delivery_gap(), self.last_read());
        if self.size() >= MOST_BYTES {
            last
        } else if has_frame {
            last + patience
        } else if self.has_clean_start {
            (last + gap).min(self.busy_until())
        } else if last >= self.busy_until() {
            last
        } else {
            last + patience
        }
    }

    pub fn size(&self) -> usize {
        self.reads.iter().map(|(_, bytes)| bytes.len()).sum()
    }

    pub fn began(&self) -> Instant {
        self.began
    }

    /// Each read with its time, as a port that is set for this framing would have given it.
    pub fn reads(&self, framing: Framing) -> impl Iterator<Item = (Instant, Vec<u8>)> {
        self.reads.iter().map(move |(at, bytes)| (*at, characters(framing, bytes)))
    }

    /// For ASCII that was received with 8 data bits. If the line has 7, the top bit is its parity or a stop bit.
    pub fn seven_bit_format(&self) -> Option<CharFormat> {
        let mostly = |holds: fn(u8) -> bool| {
            self.reads.iter().flat_map(|(_, bytes)| bytes).filter(|byte| holds(**byte)).count() * 10 >= self.size() * 9
        };
        let (parity, stop_bits) = if mostly(|byte| byte & TOP_BIT == 0) {
            return None;
        } else if mostly(|byte| byte & TOP_BIT != 0) {
            (Parity::None, 2)
        } else if mostly(|byte| byte.count_ones() % 2 == 0) {
            (Parity::Even, 1)
        } else if mostly(|byte| byte.count_ones() % 2 == 1) {
            (Parity::Odd, 1)
        } else {
            return None;
        };
        Some(CharFormat { data_bits: 7, parity, stop_bits })
    }

    fn last_read(&self) -> Instant {
        self.reads.last().map_or(self.began, |(at, _)| *at)
    }

    /// By then a frame would have come, if the bytes since the last silence were at the right setting.
    fn busy_until(&self) -> Instant {
        let is_silence = |pair: &&[(Instant, Vec<u8>)]| pair[1].0 >= pair[0].0 + self.line.delivery_gap();
        let after_silence = self.reads.windows(2).find(is_silence).map(|pair| &pair[1]);
        let start = after_silence.or(self.reads.first()).map_or(self.began, |(at, _)| *at);
        start + BUSY_TIME + self.line.duration(BUSY_CHARACTERS)
    }
}

fn characters(framing: Framing, bytes: &[u8]) -> Vec<u8> {
    bytes.iter().map(|byte| if framing == Framing::Ascii { byte & !TOP_BIT } else { *byte }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: LineSettings = LineSettings::DEFAULT;
    const MS: Duration = Duration::from_millis(1);
    const PATIENCE: Duration = Duration::from_secs(60);

    fn exchange(framing: Framing) -> Vec<u8> {
        [framing.encode(0, 1, &[3, 0, 0, 0, 1]), framing.encode(0, 1, &[3, 2, 0, 100])].concat()
    }

    /// Of reads at these milliseconds.
    fn sample(reads: &[(u32, &[u8])]) -> Sample {
        let mut sample = Sample::new(Instant::now(), LINE, None);
        reads.iter().for_each(|(at, bytes)| sample.push(sample.began + *at * MS, bytes));
        sample
    }

    #[test]
    fn two_frames_tell_the_framing_and_one_earns_more_time() {
        for framing in [Framing::Rtu, Framing::Ascii] {
            let bytes = exchange(framing);
            assert_eq!(sample(&[(1, &bytes[3..]), (200, &bytes)]).framing(), Some(framing));
            let one = sample(&[(200, &bytes[..framing.frame_size(5)])]);
            assert_eq!((one.framing(), one.ends_at(PATIENCE)), (None, one.began + 200 * MS + PATIENCE));
        }
    }

    #[test]
    fn garbage_after_a_silence_rules_a_setting_out_but_the_rest_of_a_frame_does_not() {
        let (rest, garbage) = (sample(&[(1, &[0xF8; 5])]), sample(&[(1, &[0xF8; 5]), (900, &[0xF8; 5])]));
        assert_eq!(rest.ends_at(PATIENCE), rest.began + MS + PATIENCE);
        assert_eq!(garbage.ends_at(PATIENCE), garbage.began + 900 * MS + LINE.delivery_gap());
    }

    #[test]
    fn garbage_that_never_pauses_rules_a_setting_out_too() {
        let endless = sample(&Vec::from_iter((0..70).map(|n| (10 * n, &[0xF8, 0xE0][..]))));
        assert_eq!((endless.framing(), endless.ends_at(PATIENCE)), (None, endless.began + 690 * MS));
    }

    #[test]
    fn the_top_bit_of_ascii_tells_its_format() {
        let format = |top_bit: fn(u8) -> bool| {
            let bytes =
                Vec::from_iter(exchange(Framing::Ascii).iter().map(|byte| byte | u8::from(top_bit(*byte)) << 7));
            let sample = sample(&[(1, &bytes)]);
            assert_eq!(sample.framing(), Some(Framing::Ascii));
            sample.seven_bit_format().map(|format| format.to_string())
        };
        assert_eq!(format(|byte| byte.count_ones() % 2 == 1).as_deref(), Some("7E1"));
        assert_eq!(format(|byte| byte.count_ones() % 2 == 0).as_deref(), Some("7O1"));
        assert_eq!(format(|_| true).as_deref(), Some("7N2"));
        assert_eq!(format(|_| false), None);
    }
}
