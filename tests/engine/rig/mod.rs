//! A gateway between scripted clients and scripted slaves. Time jumps from one wake-up to the next.
//!
//! Unless a test says otherwise, there is one bus at 19200 baud with a timeout of 200 ms and no retries, and slaves
//! 1 to 8 answer on it. A client is a number, and is connected when it first sends.

mod line;
pub mod meter;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use modgate::engine::{Event, LinkState};
use modgate::protocol::{self, Frame};

pub use self::line::{Asked, Burst, Line};
use crate::driver::{self, Driver, Output};
pub use crate::support::frame::{Framing, hex};
pub use crate::support::pdu::{self, *};

pub const DEAD: u8 = 20;
pub const SILENCE: Vec<Burst> = Vec::new();

pub struct Rig {
    pub now: Instant,
    pub gateway: Driver,
    pub lines: Vec<Line>,
    pub events: Vec<Event>,
    /// How long the last [`Rig::receive`] waited.
    pub took: Duration,
    inboxes: BTreeMap<u64, VecDeque<Frame>>,
    transaction: u16,
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[track_caller]
pub fn assert_ms(duration: Duration, millis: RangeInclusive<u64>) {
    assert!((ms(*millis.start())..=ms(*millis.end())).contains(&duration), "{duration:?}, not {millis:?} ms");
}

/// A configuration with these keys, and any tables after them, for its listener and its bus.
pub fn toml(listener: &str, bus: &str) -> String {
    let own = bus.split('[').next().unwrap();
    let lacks = |key| !own.lines().any(|line| line.starts_with(key));
    let defaults =
        [("connect", "device = '/dev/a'\n"), ("timeout", "timeout = '200ms'\n"), ("retries", "retries = 0\n")];
    let defaults: String = defaults.iter().filter(|(key, _)| lacks(key)).map(|(_, line)| *line).collect();
    format!("[listener.plant]\nbind = '127.0.0.1:502'\n{listener}\n[bus.a]\n{defaults}{bus}")
}

impl Rig {
    pub fn new(bus: &str) -> Self {
        Self::with("", bus)
    }

    /// One for RTU and one for ASCII.
    pub fn both(bus: &str) -> impl Iterator<Item = Self> {
        let rig = move |framing: Framing| Self::new(&format!("{}\n{bus}", framing.setting()));
        Framing::SERIAL.into_iter().inspect(|framing| println!("over {framing:?}")).map(rig)
    }

    pub fn with(listener: &str, bus: &str) -> Self {
        let now = Instant::now();
        let gateway = Driver::new(now, &toml(listener, bus));
        let lines = gateway.config.buses.iter().map(|bus| {
            let framing = driver::framing(bus.settings.framing);
            let mut line = Line::new(now, framing, bus.settings.defaults.line);
            (1..=8).for_each(|address| line.revive(address));
            line
        });
        let (lines, inboxes) = (lines.collect(), BTreeMap::new());
        let mut rig = Self { now, gateway, lines, events: Vec::new(), took: Duration::ZERO, inboxes, transaction: 0 };
        rig.wait(1000);
        rig
    }

    pub fn line(&mut self) -> &mut Line {
        &mut self.lines[0]
    }

    pub fn frame(&self, address: u8, pdu: &[u8]) -> Burst {
        Burst::raw(&self.lines[0].framing.encode(0, address, pdu))
    }

    pub fn reply(&self, address: u8, request: &[u8]) -> Burst {
        self.frame(address, &reply(address, request))
    }

    pub fn damaged(&self, address: u8, request: &[u8]) -> Burst {
        Burst::raw(&self.lines[0].framing.damaged(address, &reply(address, request)))
    }

    /// The slave gives this answer once, after any that it was given before.
    pub fn script(&mut self, address: u8, answer: impl Into<Vec<Burst>>) {
        self.line().scripts.entry(address).or_default().push_back(answer.into());
    }

    pub fn slave(&mut self, address: u8, behaviour: impl Fn(&Asked) -> Vec<Burst> + 'static) {
        self.line().slaves.insert(address, Box::new(behaviour));
    }

    /// Has a write's echo probe show nothing. For a minute, this slave's writes then go out with the echo unknown.
    pub fn fail_echo_probe(&mut self, address: u8) {
        let echoes = std::mem::take(&mut self.line().echoes);
        self.script(address, [self.damaged(address, &request(3, 0, 1))]);
        self.expect(address, &write(0, 0));
        self.line().echoes = echoes;
    }

    pub fn kill(&mut self, address: u8) {
        self.line().slaves.remove(&address);
    }

    pub fn inject(&mut self, burst: Burst) {
        self.lines[0].put(self.now, burst);
    }

    /// Tells the bus of this state, while the link beneath it stays open.
    pub fn link(&mut self, bus: usize, state: LinkState) {
        self.gateway.bus(bus).handle_link(self.now, state);
        self.round();
    }

    /// How often the gateway has opened the link again.
    pub fn reopenings(&mut self) -> usize {
        self.gateway.link(0).openings.len() - 1
    }

    pub fn send(&mut self, client: u64, unit: u8, request: &[u8]) -> u16 {
        let is_numbered = self.gateway.config.listeners[0].framing == protocol::Framing::Mbap;
        self.transaction = self.transaction.wrapping_add(is_numbered.into());
        self.send_as(client, self.transaction, unit, request);
        self.transaction
    }

    pub fn send_as(&mut self, client: u64, transaction: u16, unit: u8, request: &[u8]) {
        if !self.gateway.is_connected(client) {
            self.gateway.connect(client, "plant");
        }
        self.gateway.request(client, &Frame { transaction, address: unit, pdu: request.to_vec().into() });
        self.round();
    }

    pub fn send_bytes(&mut self, client: u64, bytes: &[u8]) {
        self.gateway.send_bytes(client, bytes.to_vec());
        self.round();
    }

    /// The PDUs of the replies that the client has not taken yet.
    pub fn answers(&mut self, client: u64) -> Vec<Vec<u8>> {
        self.inbox(client).iter().map(|frame| frame.pdu.to_vec()).collect()
    }

    /// The gateway does not run while this happens.
    pub fn paused(&mut self, meanwhile: impl FnOnce(&mut Self)) {
        self.gateway.is_paused = true;
        meanwhile(self);
        self.gateway.is_paused = false;
        self.round();
    }

    pub fn reload(&mut self, toml: &str) {
        self.gateway.reconfigure(self.now, toml);
        self.round();
    }

    /// Returns how long it took.
    pub fn stop(&mut self) -> Duration {
        let began = self.now;
        self.gateway.stop();
        self.round();
        while !self.gateway.has_stopped() {
            assert!(self.step(began + ms(60_000)), "it does not stop");
        }
        self.now - began
    }

    pub fn leave(&mut self, client: u64) {
        self.gateway.connection(client).is_reset = true;
        self.round();
    }

    /// Keeps the bus taken for one timeout, so that what is sent next has to wait.
    pub fn occupy(&mut self) {
        self.send(u64::MAX, DEAD, &read(0));
    }

    #[track_caller]
    pub fn receive(&mut self, client: u64) -> Frame {
        let began = self.now;
        while self.inbox(client).is_empty() {
            assert!(self.step(began + ms(60_000)), "client {client} got no reply");
        }
        self.took = self.now - began;
        self.inbox(client).pop_front().unwrap()
    }

    /// The replies that the client has not taken yet.
    pub fn inbox(&mut self, client: u64) -> &mut VecDeque<Frame> {
        self.inboxes.entry(client).or_default()
    }

    /// Asks as client 0.
    #[track_caller]
    pub fn ask(&mut self, unit: u8, request: &[u8]) -> Vec<u8> {
        let transaction = self.send(0, unit, request);
        let reply = self.receive(0);
        assert_eq!((reply.transaction, reply.address), (transaction, unit));
        reply.pdu.to_vec()
    }

    #[track_caller]
    pub fn expect(&mut self, unit: u8, request: &[u8]) {
        assert_eq!(self.ask(unit, request), reply(unit, request));
    }

    #[track_caller]
    pub fn expect_exception(&mut self, unit: u8, request: &[u8], code: u8) {
        assert_eq!(self.ask(unit, request), exception(request, code));
    }

    pub fn wait(&mut self, millis: u64) {
        let until = self.now + ms(millis);
        while self.step(until) {}
    }

    /// Each client keeps one request open for this long, that of its turn. Returns how many good replies each had.
    pub fn poll(&mut self, clients: u64, millis: u64, request: impl Fn(u64, u16) -> (u8, Vec<u8>)) -> Vec<u32> {
        let until = self.now + ms(millis);
        let (mut turns, mut good) = (vec![0; clients as usize], vec![0; clients as usize]);
        let mut due: Vec<_> = (0..clients).map(|_| Some(self.now)).collect();
        while due.iter().any(|due| due.is_none_or(|due| due < until)) {
            self.step(due.iter().flatten().filter(|due| **due < until).min().map_or(self.now + ms(1000), |due| *due));
            for (place, client) in (0..clients).enumerate() {
                if due[place].take_if(|due| *due <= self.now && *due < until).is_some() {
                    let (unit, pdu) = request(client, turns[place]);
                    self.send(client, unit, &pdu);
                }
                let Some(answer) = self.inbox(client).pop_front() else { continue };
                if answer.pdu[0] < 0x80 {
                    assert_eq!(answer.pdu, reply(answer.address, &request(client, turns[place]).1));
                    good[place] += 1;
                }
                turns[place] = turns[place].wrapping_add(1);
                due[place] = Some(self.now + Duration::from_micros(200));
            }
        }
        good
    }

    pub fn asked(&self) -> &[Asked] {
        &self.lines[0].asked
    }

    pub fn asked_of(&self, address: u8) -> Vec<Asked> {
        self.asked().iter().filter(|asked| asked.address == address).cloned().collect()
    }

    pub fn pdus_to(&self, address: u8) -> Vec<Vec<u8>> {
        self.asked_of(address).into_iter().map(|asked| asked.pdu).collect()
    }

    pub fn addresses(&self) -> Vec<u8> {
        self.asked().iter().map(|asked| asked.address).collect()
    }

    pub fn count(&self, selector: &str) -> u64 {
        self.gateway.metrics(self.now).get(selector).unwrap_or(0.0) as u64
    }

    /// Goes to the next wake-up. Without one by `until`, goes there and returns false.
    fn step(&mut self, until: Instant) -> bool {
        let wakes = self.lines.iter().filter_map(Line::next_wake).chain(self.gateway.next_wake());
        let wake = wakes.min().filter(|wake| *wake <= until);
        self.now = wake.unwrap_or(until).max(self.now);
        for (bus, line) in self.lines.iter_mut().enumerate() {
            if let Some(bytes) = line.deliver(self.now) {
                self.gateway.link(bus).input.push_back(bytes);
            }
        }
        self.round();
        wake.is_some()
    }

    pub fn round(&mut self) {
        self.gateway.round(self.now);
        self.now = self.gateway.now();
        while let Some(output) = self.gateway.outputs.pop_front() {
            match output {
                Output::Transmit { bus, frame } => self.lines[bus].hear(self.now, &frame.raw, frame.line),
                Output::Reply { client, frame } => self.inbox(client).push_back(frame),
                Output::Event(event) => self.events.push(event),
                Output::Link(_) => {}
            }
        }
    }
}

/// A request of every public function that has a length rule, with a reply to it.
pub fn public_functions() -> Vec<(Vec<u8>, Vec<u8>)> {
    let coils = [hex("0f 0000 07b0 f6"), (0..246).collect()].concat();
    let common = [request(1, 0, 2000), request(2, 3, 13), request(3, 0, 125), request(4, 9, 1), request(5, 7, 0xFF00)];
    let common = common.into_iter().chain([write(900, 77), coils, write_many(0, 123)]);
    let rare = [
        ("07", "07 5a"),
        ("08 0000 a1b2c3d4e5f6", "08 0000 a1b2c3d4e5f6"),
        ("08 000b 0000", "08 000b 0107"),
        ("0b", "0b ffff 0108"),
        ("0c", "0c 08 0000 0108 0121 20 00"),
        ("11", "11 03 2a ff 07"),
        ("14 0e 06 0004 0001 0002 06 0003 0009 0001", "14 0a 05 06 0dfe 0020 03 06 33cd"),
        ("15 09 06 0004 0007 0001 06af", "15 09 06 0004 0007 0001 06af"),
        ("16 0004 00f2 0025", "16 0004 00f2 0025"),
        ("17 0003 0002 000e 0001 02 00ff", "17 04 00fe 0acd"),
        ("18 04de", "18 0006 0002 01b8 1284"),
        ("2b 0e 01 00", "2b 0e 01 01 00 00 02 00 02 4142 01 01 43"),
    ];
    common.map(|pdu| (pdu.clone(), reply(1, &pdu))).chain(rare.map(|(ask, answer)| (hex(ask), hex(answer)))).collect()
}
