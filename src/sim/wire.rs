//! What the slaves of a simulated line receive, and when they answer. No I/O, and time is an argument.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::master::{PollingMaster, THINKING_TIME, TIMEOUT};
use super::network::{NetworkFaults, Workload};
use super::pacer::{Pacer, Transmission};
use super::plant::Plant;
use crate::protocol::{Decoded, FrameDecoder, Framing, LineSettings, Requests, Side};

/// Unless it is told otherwise, a paced line hands bytes over as a 16550 does, at its receive trigger level.
const CHUNK_SIZE: usize = 8;
/// With this many replies waiting, or this much still to receive, the master's further bytes are left unread.
const MAX_PENDING_REPLIES: usize = 64;
const MAX_BACKLOG: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub framing: Framing,
    pub line: LineSettings,
    /// On a pseudo-terminal, the master hears its own bytes. Elsewhere, we hear ours, and skip them.
    pub echo: bool,
    pub wrong_speed: WrongSpeed,
    /// How many bytes a pseudo-terminal hands over at a time, or fewer at the end of a frame.
    pub batch: usize,
    pub network: NetworkFaults,
    /// The line has a master of its own, which polls each slave at this interval. Both sides can be overheard.
    pub master: Option<Duration>,
}

/// What a master gets when it has set the pseudo-terminal to a speed other than the line's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrongSpeed {
    Answers,
    Silence,
    Garbage,
}

impl WrongSpeed {
    /// What is left of the line's bytes for a reader at the wrong speed.
    pub(super) fn distort(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Answers => bytes.to_vec(),
            Self::Silence => Vec::new(),
            // Sampled at the wrong rate, characters turn into runs of ones and zeros.
            Self::Garbage => bytes.iter().map(|byte| 0xFF << (byte % 4 + 3)).collect(),
        }
    }
}

impl Options {
    /// A line with no fault of its own.
    pub const fn new(framing: Framing, line: LineSettings) -> Self {
        Self {
            framing,
            line,
            echo: false,
            wrong_speed: WrongSpeed::Answers,
            batch: CHUNK_SIZE,
            network: NetworkFaults::NONE,
            master: None,
        }
    }
}

/// What a line has seen.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub requests: u64,
    /// RTU requests that followed less than t3.5 of silence.
    pub cut_short: u64,
    /// How late the last byte of each reply was handed over, summed. The benchmark subtracts it.
    pub lateness: Duration,
    /// The last [`Record::KEPT`] requests.
    pub recent: VecDeque<ReceivedRequest>,
}

impl Record {
    pub const KEPT: usize = 1024;
}

#[derive(Clone, Debug)]
pub struct ReceivedRequest {
    pub address: u8,
    pub pdu: Bytes,
    /// The silence before the request. `Duration::MAX` if the line had never been used.
    pub silence: Duration,
}

pub(super) struct Wire {
    pub record: Record,
    options: Options,
    /// Characters take no time in a pseudo-terminal, so it is added here. A real port has its own pace.
    paced: bool,
    plant: Plant,
    decoder: FrameDecoder,
    /// When the master's last character ends.
    received_until: Option<Instant>,
    /// When the last character of either side ends.
    busy_until: Option<Instant>,
    /// The silence before the first byte that the decoder holds.
    silence: Duration,
    pacer: Pacer,
    /// On a port that echoes: how many of our own bytes are still to come back.
    echo_bytes_awaited: usize,
    /// The transaction id of the last request.
    newest_id: u16,
    workload: Workload,
    master: Option<PollingMaster>,
}

impl Wire {
    pub fn new(plant: Plant, options: Options, paced: bool) -> Self {
        Self {
            master: options.master.map(|interval| PollingMaster::new(plant.polls(), interval, Instant::now())),
            record: Record::default(),
            options,
            paced,
            plant,
            decoder: FrameDecoder::new(options.framing),
            received_until: None,
            busy_until: None,
            silence: Duration::MAX,
            pacer: Pacer::default(),
            echo_bytes_awaited: 0,
            newest_id: 0,
            workload: Workload::default(),
        }
    }

    pub fn can_receive(&self, now: Instant) -> bool {
        self.pacer.pending() < MAX_PENDING_REPLIES && self.received_until.is_none_or(|end| end < now + MAX_BACKLOG)
    }

    /// Takes bytes that the master has just written.
    pub fn receive(&mut self, bytes: &[u8], is_right_speed: bool, now: Instant) {
        let own = self.echo_bytes_awaited.min(bytes.len());
        self.echo_bytes_awaited -= own;
        let bytes = &bytes[own..];
        let start = self.received_until.map_or(now, |end| end.max(now));
        let end = start + self.wire_time(bytes.len());
        if self.decoder.held().is_empty() {
            self.silence = self.busy_until.map_or(Duration::MAX, |busy| start.saturating_duration_since(busy));
        }
        self.received_until = Some(end);
        self.busy_until = self.busy_until.max(Some(end));
        if self.options.echo && self.paced {
            self.schedule(start, bytes.to_vec(), true);
        }
        match self.options.wrong_speed {
            WrongSpeed::Silence if !is_right_speed => {}
            WrongSpeed::Garbage if !is_right_speed => {
                let garbage = WrongSpeed::Garbage.distort(&bytes[..bytes.len().min(CHUNK_SIZE)]);
                self.schedule(end + self.options.line.t35(), garbage, false);
            }
            _ => {
                self.decoder.push(bytes);
                self.serve(false);
            }
        }
    }

    /// When [`Wire::transmit`] next has something to do.
    pub fn next_due(&self) -> Option<Instant> {
        let poll = self.master.as_ref().and_then(PollingMaster::next_due);
        [self.pacer.next_due(), self.frame_deadline(), poll].into_iter().flatten().min()
    }

    /// The bytes that reach the master now.
    pub fn transmit(&mut self, now: Instant) -> Vec<u8> {
        if self.frame_deadline().is_some_and(|end| end <= now) {
            self.serve(true);
        }
        self.poll_slave(now);
        let mut out = Vec::new();
        while let Some(mut chunk) = self.pacer.poll_chunk(now) {
            // On a socket, a chunk is a whole reply.
            if let Some(id) = chunk.bytes.first_chunk_mut().filter(|_| self.options.network.newest_id) {
                *id = self.newest_id.to_be_bytes();
            }
            if !chunk.is_echo {
                self.busy_until = self.busy_until.max(Some(now));
                if chunk.is_last {
                    self.record.lateness += now - chunk.due;
                }
            }
            out.extend(chunk.bytes);
        }
        if self.options.echo && !self.paced {
            self.echo_bytes_awaited += out.len();
        }
        out
    }

    /// Puts the request of the line's own master on the wire if one is due, and the reply behind it.
    fn poll_slave(&mut self, now: Instant) {
        let Some(request) = self.master.as_mut().and_then(|master| master.poll_request(now)) else { return };
        let Options { framing, line, .. } = self.options;
        let raw = framing.encode(0, request.address, &request.pdu);
        let end = now + line.duration(raw.len());
        self.schedule(now, raw, false);
        let silence = self.busy_until.map_or(Duration::MAX, |busy| now.saturating_duration_since(busy));
        let mut over = end + TIMEOUT;
        if let Some(answer) = self.plant.receive(framing, &request, silence, end) {
            let start = end + line.t35() + answer.delay;
            if start < over {
                over = start + line.duration(answer.raw.len());
            }
            self.schedule(start, answer.raw, false);
        }
        if let Some(master) = &mut self.master {
            master.wait_until(over + line.t35() + THINKING_TIME);
        }
    }

    /// Answers each request that is complete. With `ended`, silence has followed the bytes that the decoder holds.
    fn serve(&mut self, ended: bool) {
        let Some(end) = self.received_until else { return };
        let Options { framing, line, network, .. } = self.options;
        let gap = if framing == Framing::Mbap { Duration::ZERO } else { line.t35() };
        while let Some(item) = self.decoder.next(&Requests, ended) {
            let silence = std::mem::take(&mut self.silence);
            let Decoded::Frame { frame, side: Side::Request, .. } = item else { continue };
            self.newest_id = frame.transaction;
            if let Some(answer) = self.plant.receive(framing, &frame, silence, end) {
                let start = self.workload.finish(end + gap, answer.delay, network.max_in_flight);
                self.schedule(start, answer.raw, false);
            }
            self.record.requests += 1;
            self.record.cut_short += u64::from(framing == Framing::Rtu && silence < gap);
            if self.record.recent.len() == Record::KEPT {
                self.record.recent.pop_front();
            }
            self.record.recent.push_back(ReceivedRequest { address: frame.address, pdu: frame.pdu, silence });
        }
    }

    fn schedule(&mut self, start: Instant, bytes: Vec<u8>, is_echo: bool) {
        let line = self.paced.then_some(self.options.line);
        let chunk_size = if self.paced { self.options.batch.max(1) } else { usize::MAX };
        self.pacer.schedule(Transmission { start, bytes, line, chunk_size, is_echo });
    }

    /// When silence ends the frame that the decoder holds.
    fn frame_deadline(&self) -> Option<Instant> {
        let gap = match self.options.framing {
            Framing::Mbap => return None,
            Framing::Ascii => Duration::from_secs(1),
            Framing::Rtu if self.paced => self.options.line.t35(),
            Framing::Rtu => self.options.line.delivery_gap(),
        };
        self.received_until.filter(|_| !self.decoder.held().is_empty()).map(|end| end + gap)
    }

    fn wire_time(&self, characters: usize) -> Duration {
        if self.paced { self.options.line.duration(characters) } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::{Faults, Slave};

    const LINE: LineSettings = LineSettings::DEFAULT;
    const RTU: Options = Options::new(Framing::Rtu, LINE);
    const US: Duration = Duration::from_micros(1);

    fn wire(options: Options, paced: bool) -> (Wire, Instant) {
        let faults = Faults { delay: Duration::from_millis(100), ..Faults::default() };
        let plant = Plant::new([(1, Slave::filled(1, "a", 10)), (2, Slave { faults, ..Slave::filled(2, "b", 10) })]);
        (Wire::new(plant, options, paced), Instant::now())
    }

    fn read(address: u8) -> Vec<u8> {
        Framing::Rtu.encode(0, address, &[3, 0, 0, 0, 10])
    }

    /// Everything that the line says, and when it ends, if each wake-up is `late`.
    fn drain(wire: &mut Wire, late: Duration) -> (Vec<u8>, Option<Instant>) {
        let (mut sent, mut end) = (Vec::new(), None);
        while let Some(due) = wire.next_due() {
            sent.extend(wire.transmit(due + late));
            end = Some(due + late);
        }
        (sent, end)
    }

    #[test]
    fn a_reply_ends_after_both_frames_and_one_silence() {
        let (mut wire, began) = wire(RTU, true);
        wire.receive(&read(1), true, began);
        let (sent, end) = drain(&mut wire, Duration::ZERO);
        assert_eq!(sent.len(), 25);
        assert_eq!(end, Some(began + LINE.duration(8) + LINE.t35() + LINE.duration(25)));
    }

    #[test]
    fn nothing_is_handed_over_before_a_batch_is_full_or_the_frame_has_ended() {
        for (batch, first) in [(20, 20), (128, 25)] {
            let (mut wire, began) = wire(Options { batch, ..RTU }, true);
            wire.receive(&read(1), true, began);
            let due = began + LINE.duration(8) + LINE.t35() + LINE.duration(first);
            assert_eq!((wire.next_due(), wire.transmit(due).len()), (Some(due), first));
        }
    }

    #[test]
    fn it_records_short_silences_and_its_own_lateness() {
        let (mut wire, mut now) = wire(RTU, true);
        for silence in [Duration::ZERO, LINE.t35(), LINE.t35() - US] {
            wire.receive(&read(1), true, now + silence);
            now = drain(&mut wire, 40 * US).1.unwrap();
        }
        let silences: Vec<Duration> = wire.record.recent.iter().map(|heard| heard.silence).collect();
        assert_eq!(silences, [Duration::MAX, LINE.t35(), LINE.t35() - US]);
        assert_eq!((wire.record.requests, wire.record.cut_short, wire.record.lateness), (3, 1, 120 * US));
    }

    #[test]
    fn a_slow_slaves_reply_follows_a_later_quick_one() {
        let (mut wire, began) = wire(RTU, true);
        wire.receive(&read(2), true, began);
        wire.receive(&read(1), true, began + Duration::from_millis(20));
        let (sent, _) = drain(&mut wire, Duration::ZERO);
        assert_eq!((sent.len(), sent[0], sent[25]), (50, 1, 2));
    }

    #[test]
    fn a_vendor_request_ends_at_the_silence() {
        let (mut wire, began) = wire(RTU, true);
        wire.receive(&Framing::Rtu.encode(0, 1, &[65, 1, 2]), true, began);
        assert_eq!(drain(&mut wire, Duration::ZERO).0, Framing::Rtu.encode(0, 1, &[0xC1, 1]));
    }

    #[test]
    fn an_echo_comes_before_the_reply() {
        let (mut wire, began) = wire(Options { echo: true, ..RTU }, true);
        wire.receive(&read(1), true, began);
        let (sent, _) = drain(&mut wire, Duration::ZERO);
        assert_eq!((&sent[..8], sent.len()), (&read(1)[..], 33));
    }

    #[test]
    fn on_an_echoing_port_our_own_acknowledgement_is_no_request() {
        let (mut wire, began) = wire(Options { echo: true, ..RTU }, false);
        wire.receive(&Framing::Rtu.encode(0, 1, &[6, 0, 0, 0, 1]), true, began);
        let (sent, end) = drain(&mut wire, Duration::ZERO);
        wire.receive(&sent, true, end.unwrap());
        assert_eq!((wire.record.requests, wire.next_due()), (1, None));
    }

    #[test]
    fn the_wrong_speed_gets_what_was_chosen() {
        for (wrong_speed, size) in [(WrongSpeed::Answers, 25), (WrongSpeed::Silence, 0), (WrongSpeed::Garbage, 8)] {
            let (mut wire, began) = wire(Options { wrong_speed, ..RTU }, true);
            wire.receive(&read(1), false, began);
            assert_eq!(drain(&mut wire, Duration::ZERO).0.len(), size);
        }
    }

    #[test]
    fn a_flood_is_left_unread_and_the_record_stays_bounded() {
        let (mut wire, now) = wire(RTU, false);
        let mut taken = 0;
        while taken < 1000 && wire.can_receive(now) {
            wire.receive(&read(1), true, now);
            taken += 1;
        }
        assert_eq!(taken, MAX_PENDING_REPLIES);
        for _ in 0..2 * Record::KEPT {
            wire.receive(&read(9), true, now);
        }
        assert_eq!(wire.record.recent.len(), Record::KEPT);
    }
}
