//! Any bytes on the line, between any requests: a bus answers each once, with a frame that it heard and that fits,
//! repeats no write, reads nothing `volatile` unasked, keeps t3.5, accounts for every byte, and comes to rest.
#![no_main]

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use modgate::engine::{
    self, AttemptEnd, AttemptEnded, Bus, BusIo, BusSettings, ClientId, Echo, Event, Finished, LinkState, Look, Outcome,
    Purpose, Received, Request, RequestId, Sending, Sent, Source, Transmit,
};
use modgate::engine::{Quirk, Quirks, SlaveSettings};
use modgate::protocol::function::code::REPORT_SERVER_ID;
use modgate::protocol::{Address, Framing, LineSettings, ReadRange, Unit, matching, pdu};
use modgate::sim::Slave;
use modgate_fuzz::{FRAMINGS, Flaw, Pdu, Traffic, client, contains, pick, with_quirk};

const LINE: LineSettings = LineSettings::DEFAULT;
const DEADLINE: Duration = Duration::from_secs(3);
/// For one of the three clients.
const ANSWER_WITHIN: Duration = Duration::from_millis(300);
/// No refresh goes on for longer.
const LONGEST_REFRESH: Duration = Duration::from_secs(60);
const VOLATILE: u32 = 7;

#[derive(Arbitrary, Debug)]
struct Input {
    framing: u8,
    echo: u8,
    lenient: bool,
    cache: bool,
    /// With `cache`: `merge_reads` with this gap, unless `lenient` is set, and `refresh`.
    merge_gap: Option<u8>,
    refresh: bool,
    has_volatile: bool,
    /// Each of the three clients has a `priority` of its own.
    has_priorities: bool,
    /// Slave 2 has `swapped-crc`, `ascii-bracket` or `wrong-length`, slave 3 has `any-address`, and on Modbus TCP
    /// slave 0 has `any-transaction-id`.
    has_quirks: bool,
    /// On Modbus TCP with no quirks, four requests may be in flight.
    is_concurrent: bool,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Ask {
        client: u8,
        address: u8,
        pdu: Pdu,
    },
    /// A short read near others, which is answered at once if it goes out, so that there is something to learn.
    Poll {
        client: u8,
        address: u8,
        function: u8,
        place: u8,
    },
    Hear(Traffic),
    Answer(Flaw),
    Echo(Flaw),
    Wait {
        quarter_millis: u8,
        is_long: bool,
    },
    Withdraw {
        back: u8,
    },
    Depart {
        client: u8,
    },
    Link(u8),
}

struct Run {
    bus: Bus,
    framing: Framing,
    lenient: bool,
    has_priorities: bool,
    /// The reads that have been answered, with their replies.
    replies: Vec<(Address, ReadRange, Vec<u8>)>,
    now: Instant,
    slave: Slave,
    /// Each client's id. One that has departed comes back with another.
    clients: [u64; 3],
    last_request_id: u64,
    open: HashMap<u64, Request>,
    /// By client, address and PDU: the attempts that no finished write has accounted for yet.
    writes: HashMap<(ClientId, Address, Vec<u8>), i32>,
    last_sent: Option<Sent>,
    frames_sent: usize,
    last_heard: Option<Instant>,
    heard: Vec<u8>,
    unread: VecDeque<u8>,
    told: usize,
}

/// The bus's surroundings during one step.
struct Line<'a> {
    now: Instant,
    unread: &'a mut VecDeque<u8>,
    has_sent: bool,
    events: Vec<Event>,
}

impl BusIo for Line<'_> {
    fn now(&self) -> Instant {
        self.now
    }

    fn receive(&mut self, buffer: &mut [u8], _: Look) -> Received {
        modgate_fuzz::receive(self.unread, buffer)
    }

    fn send(&mut self, _: Transmit) -> Sending {
        self.has_sent = true;
        Sending::Done
    }

    fn publish(&mut self, _: Instant, event: Event) {
        self.events.push(event);
    }

    fn before_sending(&mut self, now: Instant, bus: &mut Bus) {
        if bus.wants_reopening(now) {
            bus.handle_link(now, LinkState::Opening);
            bus.handle_link(now, LinkState::Up);
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (framing, now) = (pick(&FRAMINGS, input.framing), Instant::now());
    let mut settings = BusSettings::new(framing, LINE);
    settings.echo = pick(&[Echo::Auto, Echo::Yes, Echo::No], input.echo);
    settings.defaults.lenient = input.lenient;
    settings.defaults.cache = Duration::from_millis(if input.cache { 250 } else { 0 });
    if let Some(gap) = input.merge_gap.filter(|_| input.cache && !input.lenient) {
        (settings.defaults.merge_reads, settings.defaults.merge_gap) = (true, (gap % 8).into());
    }
    settings.defaults.refresh = Duration::from_millis(if input.cache && input.refresh { 150 } else { 0 });
    settings.defaults.volatile = input.has_volatile.then_some(VOLATILE..=VOLATILE).into_iter().collect();
    if input.has_quirks {
        let quirks = [
            (0, Quirk::AnyTransactionId),
            (2, Quirk::SwappedCrc),
            (2, Quirk::AsciiBracket),
            (2, Quirk::WrongLength),
            (3, Quirk::AnyAddress),
        ];
        for (address, quirk) in quirks.into_iter().filter(|(_, quirk)| quirk.framing().is_none_or(|its| its == framing))
        {
            let slave = SlaveSettings { quirks: Quirks::from_iter([quirk]), ..settings.defaults.clone() };
            settings.slaves.insert(Address(address), slave);
        }
    } else if input.is_concurrent && framing == Framing::Mbap {
        settings.max_in_flight = 4;
    }
    let mut run = Run {
        bus: Bus::new(now, settings),
        framing,
        lenient: input.lenient,
        has_priorities: input.has_priorities,
        replies: Vec::new(),
        now,
        slave: Slave::filled(1, "fuzz", 130),
        clients: [0, 1, 2],
        last_request_id: 0,
        open: HashMap::new(),
        writes: HashMap::new(),
        last_sent: None,
        frames_sent: 0,
        last_heard: None,
        heard: Vec::new(),
        unread: VecDeque::new(),
        told: 0,
    };
    run.bus.handle_link(now, LinkState::Up);
    for step in &input.steps {
        run.take(step);
        run.settle();
    }
    run.wait(LONGEST_REFRESH + Duration::from_secs(60));
    assert_eq!(run.bus.next_wake(), None, "it never rests");
    assert!(run.open.is_empty(), "never answered: {:?}", run.open);
    assert!(run.writes.values().all(|attempts| *attempts == 0), "not sent as told: {:?}", run.writes);
    assert_eq!(run.told, run.heard.len(), "bytes are not accounted for");
});

impl Run {
    fn take(&mut self, step: &Step) {
        match step {
            Step::Ask { client, address, pdu } => self.ask(pick(&self.clients, *client), address % 4, pdu.bytes()),
            Step::Poll { client, address, function, place } => {
                let (read, sent_before) = (vec![1 + function % 4, 0, place % 16, 0, 1 + place / 128], self.frames_sent);
                self.ask(pick(&self.clients, *client), address % 4, read);
                self.wait(Duration::from_millis(15));
                if self.frames_sent > sent_before {
                    self.answer(|frame| frame);
                }
            }
            Step::Hear(traffic) => self.hear(&traffic.bytes(self.framing)),
            Step::Answer(flaw) => self.answer(|frame| flaw.spoil(frame)),
            Step::Echo(flaw) => {
                self.hear(&self.last_sent.as_ref().map_or(Vec::new(), |sent| flaw.spoil(sent.raw.to_vec())))
            }
            Step::Wait { quarter_millis, is_long } => {
                self.wait(Duration::from_micros(u64::from(*quarter_millis) * if *is_long { 10_000 } else { 250 }));
            }
            Step::Withdraw { back } => {
                let Some(request) = self.open.get(&self.last_request_id.saturating_sub((back % 4).into())) else {
                    return;
                };
                self.bus.handle_withdrawal(self.now, request.client.id, request.id);
            }
            Step::Depart { client } => {
                let id = &mut self.clients[usize::from(client % 3)];
                self.bus.handle_departure(self.now, ClientId(*id));
                *id += 3;
            }
            Step::Link(state) => {
                self.bus.handle_link(self.now, LinkState::Down);
                self.bus.handle_link(self.now, pick(&[LinkState::Up, LinkState::Opening, LinkState::Down], *state));
            }
        }
    }

    fn answer(&mut self, spoil: impl Fn(Vec<u8>) -> Vec<u8>) {
        let Some(sent) = self.last_sent.clone() else { return };
        let reply = self.slave.run(sent.address.0, &sent.pdu, Duration::ZERO);
        let quirks = self.bus.settings().slave(sent.address).quirks;
        let transaction = pdu::word(&sent.raw, 0).filter(|_| !quirks.any_transaction_id).unwrap_or(0);
        let address = if quirks.any_address { 1 } else { sent.address.0 };
        let mut frame = self.framing.encode(transaction, address, &reply);
        if quirks.swapped_crc || quirks.ascii_bracket || quirks.wrong_length {
            frame = with_quirk(self.framing, frame);
        }
        self.hear(&spoil(frame));
    }

    /// Asks only what a listener would have let through.
    fn ask(&mut self, client_id: u64, address: u8, request: Vec<u8>) {
        let is_broadcast_read = address == 0 && self.framing != Framing::Mbap && pdu::is_read(&request);
        if is_broadcast_read || !(1..0x80).contains(&request[0]) || !(self.lenient || pdu::is_consistent(&request)) {
            return;
        }
        self.last_request_id += 1;
        let (id, arrived, deadline) = (self.last_request_id, self.now, self.now + DEADLINE);
        let request = Request {
            client: client(client_id),
            id: RequestId(id),
            unit: Unit(address),
            address: Address(address),
            pdu: request.into(),
            weight: 1,
            priority: if self.has_priorities { (client_id % 3) as u8 } else { 0 },
            arrived,
            deadline,
            answer_by: (client_id % 3 == 2).then(|| arrived + ANSWER_WITHIN),
        };
        self.open.insert(id, request.clone());
        self.bus.handle_request(self.now, request);
    }

    fn hear(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.heard.extend(bytes);
            self.last_heard = Some(self.now);
            self.unread.extend(bytes);
        }
    }

    fn wait(&mut self, duration: Duration) {
        let (end, mut standstills) = (self.now + duration, 0);
        while let Some(wake) = self.bus.next_wake().filter(|wake| *wake <= end) {
            standstills = if wake <= self.now { standstills + 1 } else { 0 };
            assert!(standstills < 1000, "it spins");
            self.now = self.now.max(wake);
            self.settle();
        }
        self.now = end;
    }

    fn settle(&mut self) {
        let mut line = Line { now: self.now, unread: &mut self.unread, has_sent: false, events: Vec::new() };
        while engine::step(&mut self.bus, &mut line) {}
        let is_quiet = self.last_heard.is_none_or(|heard| self.now >= heard + LINE.t35());
        assert!(!line.has_sent || is_quiet || self.framing != Framing::Rtu, "t3.5 was cut short");
        for event in line.events {
            match event {
                Event::Heard { raw, .. } => self.told += raw.len(),
                Event::Sent(sent) => self.sent(sent),
                Event::AttemptEnded(AttemptEnded {
                    address, request, end: AttemptEnd::Answered { reply, .. }, ..
                }) => {
                    self.replies.extend(ReadRange::of(&request).map(|range| (address, range, reply.to_vec())));
                }
                Event::Finished(finished) => self.finished(&finished),
                _ => {}
            }
        }
    }

    fn sent(&mut self, sent: Sent) {
        self.frames_sent += 1;
        let slave = self.bus.settings().slave(sent.address);
        let may_repeat = !slave.is_volatile(&sent.pdu);
        assert!(may_repeat || (sent.purpose == Purpose::Request && !sent.is_retry), "{sent:?} is volatile");
        if matches!(sent.purpose, Purpose::Block | Purpose::Refresh) {
            let is_set = if sent.purpose == Purpose::Block { slave.merge_reads } else { !slave.refresh.is_zero() };
            assert!(is_set && pdu::is_read(&sent.pdu) && !sent.is_retry, "{sent:?} is not allowed");
            self.last_sent = Some(sent);
            return;
        }
        if sent.purpose == Purpose::EchoProbe {
            let is_write = |open: &Request| open.address == sent.address && !pdu::is_read(&open.pdu);
            assert!(self.open.values().any(is_write), "no write follows {sent:?}");
            assert!(pdu::is_read(&sent.pdu) || *sent.pdu == [REPORT_SERVER_ID], "{sent:?} may change something");
            assert_eq!(self.bus.settings().echo, Echo::Auto);
            self.last_sent = Some(sent);
            return;
        }
        let is_asked =
            |open: &Request| open.address == sent.address && open.pdu == sent.pdu && self.now <= open.send_by();
        assert!(self.open.values().any(is_asked), "nobody waits for {sent:?}");
        if !pdu::is_read(&sent.pdu) {
            *self.writes.entry((sent.client.id, sent.address, sent.pdu.to_vec())).or_default() += 1;
        }
        self.last_sent = Some(sent);
    }

    fn has_heard(&self, address: Address, reply: &[u8]) -> bool {
        let quirks = self.bus.settings().slave(address).quirks;
        // An exception's header may have any length.
        let after_length = if self.framing == Framing::Mbap { 6 } else { 0 };
        let lowest = u8::from(self.framing != Framing::Mbap);
        let mut senders = if quirks.any_address { lowest..=u8::MAX } else { address.0..=address.0 };
        senders.any(|sender| {
            let frame = self.framing.encode(0, sender, reply);
            let may_be_bent = quirks.swapped_crc || quirks.ascii_bracket;
            contains(&self.heard, &frame[after_length..])
                || (may_be_bent && contains(&self.heard, &with_quirk(self.framing, frame)))
        })
    }

    fn is_cut_from_heard(&self, request: &Request, answer: &[u8]) -> bool {
        let merges = self.bus.settings().slave(request.address).merge_reads;
        let Some(asked) = ReadRange::of(&request.pdu).filter(|_| merges) else { return false };
        self.replies.iter().any(|(address, range, reply)| {
            let has_it = range.covers(asked) && range.cut(reply, asked).is_some_and(|part| part == answer);
            *address == request.address && has_it && self.has_heard(*address, reply)
        })
    }

    fn finished(&mut self, Finished { request, outcome, reply, source, .. }: &Finished) {
        assert!(self.open.remove(&request.id.0).is_some(), "answered twice");
        if !pdu::is_read(&request.pdu) && !matches!(outcome, Outcome::Busy | Outcome::NoPath | Outcome::Cancelled) {
            assert_eq!(*source, Source::Wire);
            *self.writes.entry((request.client.id, request.address, request.pdu.to_vec())).or_default() -= 1;
        }
        match (outcome, reply) {
            (Outcome::Ok | Outcome::Exception, Some(reply)) => {
                assert!(matching::answers(&request.pdu, reply, self.lenient));
                let is_heard = self.has_heard(request.address, reply) || self.is_cut_from_heard(request, reply);
                assert!(is_heard, "nobody sent this reply");
            }
            _ => assert_eq!(*reply, outcome.exception(&request.pdu)),
        }
    }
}
