//! Any bytes on a `listen_only` bus, between any requests: it sends nothing, answers each request in its next step,
//! serves only values of a reply that it heard within `cache`, accounts for every byte, and comes to rest.
#![no_main]

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use modgate::engine::{
    self, AttemptEnd, Bus, BusIo, BusSettings, Event, Finished, LinkState, Look, Outcome, Quirk, Quirks, Received,
    Request, RequestId, Sending, SlaveSettings, Transmit,
};
use modgate::protocol::{Address, Framing, LineSettings, ReadRange, Unit, matching, pdu};
use modgate::sim::Slave;
use modgate_fuzz::{Flaw, Pdu, Traffic, client, pick};

const CACHE: Duration = Duration::from_millis(250);

#[derive(Arbitrary, Debug)]
struct Input {
    is_ascii: bool,
    lenient: bool,
    /// Slave 2 has `swapped-crc` or `ascii-bracket`, and slave 3 has `any-address`.
    has_quirks: bool,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Ask {
        address: u8,
        pdu: Pdu,
    },
    Hear(Traffic),
    /// The reply to the last request that was overheard.
    Answer(Flaw),
    Wait {
        quarter_millis: u8,
        is_long: bool,
    },
    Pause,
    Link(u8),
}

/// The bus's surroundings, and what it has told them.
struct Line {
    now: Instant,
    unread: VecDeque<u8>,
    /// Bytes that were put on the line and are in no event yet.
    untold: usize,
    open_requests: usize,
    open_attempts: usize,
    last_request: Option<(Address, Vec<u8>)>,
    /// Each intact frame's PDU, with the time by which it had come.
    frames: Vec<(Instant, Vec<u8>)>,
}

impl BusIo for Line {
    fn now(&self) -> Instant {
        self.now
    }

    fn receive(&mut self, buffer: &mut [u8], _: Look) -> Received {
        modgate_fuzz::receive(&mut self.unread, buffer)
    }

    fn send(&mut self, transmit: Transmit) -> Sending {
        panic!("it sent {transmit:?}");
    }

    fn publish(&mut self, now: Instant, event: Event) {
        match event {
            Event::Sent(sent) => {
                self.untold -= sent.raw.len();
                self.open_attempts += usize::from(!sent.is_broadcast);
                assert!(self.open_attempts <= 1, "two attempts are open");
                self.last_request = Some((sent.address, sent.pdu.to_vec()));
            }
            Event::AttemptEnded(ended) => {
                self.open_attempts -= 1;
                if let AttemptEnd::Answered { reply, .. } = &ended.end {
                    assert!(matching::answers(&ended.request, reply, true), "{ended:?}");
                }
            }
            Event::Heard { frame, raw, .. } => {
                self.untold -= raw.len();
                self.frames.extend(frame.map(|frame| (now, frame.pdu.to_vec())));
            }
            Event::Finished(finished) => self.check(&finished),
            _ => {}
        }
    }
}

impl Line {
    fn check(&mut self, Finished { request, outcome, reply, .. }: &Finished) {
        self.open_requests -= 1;
        match outcome {
            Outcome::Ok => {
                let (reply, asked) =
                    (reply.as_deref().expect("no reply"), ReadRange::of(&request.pdu).expect("no read"));
                assert!(matching::answers(&request.pdu, reply, false), "{request:?} got {reply:?}");
                let is_bits = asked.in_own_units(1) > 1;
                let has_values = |frame: &[u8]| {
                    is_bits || reply.len() == 2 || frame.windows(reply.len() - 2).any(|part| part == &reply[2..])
                };
                let mut fresh = self.frames.iter().filter(|(heard, _)| self.now < *heard + CACHE);
                assert!(fresh.any(|(_, frame)| frame[0] == reply[0] && has_values(frame)), "{reply:?} was not heard");
            }
            Outcome::NoPath => assert!(pdu::is_read(&request.pdu)),
            other => assert_eq!((*other, pdu::is_read(&request.pdu)), (Outcome::Denied, false)),
        }
    }

    fn hear(&mut self, bytes: &[u8]) {
        self.untold += bytes.len();
        self.unread.extend(bytes);
    }

    fn wait(&mut self, bus: &mut Bus, duration: Duration) {
        let until = self.now + duration;
        while engine::step(bus, self) {}
        for steps in 0.. {
            assert!(steps < 100, "it spins");
            let Some(wake) = bus.next_wake().filter(|wake| *wake <= until) else { break };
            self.now = self.now.max(wake);
            while engine::step(bus, self) {}
        }
        self.now = until;
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (framing, now) = (if input.is_ascii { Framing::Ascii } else { Framing::Rtu }, Instant::now());
    let mut settings = BusSettings { listen_only: true, ..BusSettings::new(framing, LineSettings::DEFAULT) };
    settings.defaults.lenient = input.lenient;
    settings.defaults.cache = CACHE;
    let bent = if input.is_ascii { Quirk::AsciiBracket } else { Quirk::SwappedCrc };
    for (address, quirk) in [(2, bent), (3, Quirk::AnyAddress)].into_iter().filter(|_| input.has_quirks) {
        let slave = SlaveSettings { quirks: Quirks::from_iter([quirk]), ..settings.defaults.clone() };
        settings.slaves.insert(Address(address), slave);
    }
    let (mut bus, mut slave) = (Bus::new(now, settings), Slave::filled(1, "fuzz", 130));
    let mut line = Line {
        now,
        unread: VecDeque::new(),
        untold: 0,
        open_requests: 0,
        open_attempts: 0,
        last_request: None,
        frames: Vec::new(),
    };
    bus.handle_link(now, LinkState::Up);
    for (id, step) in (0..).zip(&input.steps) {
        let now = line.now;
        match step {
            Step::Ask { address, pdu } => {
                line.open_requests += 1;
                let (unit, address, pdu) = (Unit(address % 4), Address(address % 4), pdu.bytes().into());
                let request = Request {
                    client: client(0),
                    id: RequestId(id),
                    unit,
                    address,
                    pdu,
                    weight: 1,
                    priority: 0,
                    arrived: now,
                    deadline: now + CACHE,
                    answer_by: None,
                };
                bus.handle_request(now, request);
            }
            Step::Hear(traffic) => line.hear(&traffic.bytes(framing)),
            Step::Answer(flaw) => {
                let Some((Address(address), request)) = line.last_request.clone() else { continue };
                line.hear(&flaw.spoil(framing.encode(0, address, &slave.run(address, &request, Duration::ZERO))));
            }
            Step::Wait { quarter_millis, is_long } => {
                line.wait(
                    &mut bus,
                    Duration::from_micros(if *is_long { 8000 } else { 250 }) * u32::from(*quarter_millis),
                );
            }
            Step::Pause => bus.handle_pause(now),
            Step::Link(state) => {
                bus.handle_link(now, pick(&[LinkState::Up, LinkState::Opening, LinkState::Down], *state))
            }
        }
        line.wait(&mut bus, Duration::ZERO);
        assert_eq!(line.open_requests, 0, "a request has to wait");
    }
    line.wait(&mut bus, Duration::from_secs(60));
    assert_eq!((bus.next_wake(), line.open_attempts, line.untold), (None, 0, 0), "it does not come to rest");
});
