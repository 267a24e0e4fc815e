//! One random plant: its line, its slaves and its listeners, and the configuration that describes them.

use std::fmt::Write;

use fastrand::Rng;

use crate::support::frame::Framing;

/// A time since the start, or a duration.
pub type Nanos = u64;
pub const MS: Nanos = 1_000_000;

/// Some look like a function code or an exception. No two differ by [`crate::faults::ADDRESS_DAMAGE`].
pub const ADDRESSES: [u8; 9] = [1, 2, 3, 6, 16, 17, 131, 247, 254];

/// A setting that the engine is given behind the oracle's back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    NoLateWindow,
    /// The same setting, in a plant whose only faults are stalls beyond the window.
    NoDoubt,
    Lenient,
    RetryWrites,
    Cache,
}

/// The transaction id that a Modbus TCP device puts on a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ids {
    Own,
    /// A converter's: that of the last request that it has had.
    Newest,
    /// A converter's, which needs `any-transaction-id`.
    Zero,
}

#[derive(Debug)]
pub struct Plan {
    pub framing: Framing,
    pub ids: Ids,
    pub max_in_flight: usize,
    pub baud: u64,
    /// Nothing goes wrong, so that every request must succeed.
    pub is_calm: bool,
    /// Of a hundred requests, how many meet a fault.
    pub fault_rate: u8,
    /// A pseudo-terminal or a socket has no pace.
    pub is_paced: bool,
    /// The adapter hands over what it has at this interval. 0: each character as it comes.
    pub batch: Nanos,
    /// The UART hands over this many bytes at a time, or fewer when the line falls silent.
    pub fifo: usize,
    pub echoes: bool,
    pub learns_echo: bool,
    pub turnaround: Nanos,
    /// Of the gateway's timer.
    pub lateness: Nanos,
    pub slaves: Vec<Slave>,
    pub listeners: Vec<Listener>,
    pub sabotage: Option<Sabotage>,
}

#[derive(Clone, Debug, Default)]
pub struct Slave {
    pub address: u8,
    pub baud: u64,
    pub lenient: bool,
    /// It swaps its CRC, or begins with a bracket.
    pub bends_frames: bool,
    /// It has `wrong-length`, and its headers state this one, where the function has a length rule.
    pub stated_length: Option<u16>,
    /// The length in the header of its exceptions, where that is not 3. It needs no quirk.
    exception_length: Option<u16>,
    /// It has `any-address`, and its replies bear this one.
    pub answers_from: Option<u8>,
    pub timeout: Nanos,
    pub late_window: Nanos,
    pub char_timeout: Nanos,
    char_timeout_setting: Option<String>,
    pub pause: Nanos,
    pub retries: usize,
    pub retry_writes: bool,
    offline_after: u8,
    pub share_reads: bool,
    pub cache: Nanos,
    /// The last of its `volatile` addresses, which begin at 0.
    last_volatile: Option<u16>,
}

impl Slave {
    pub fn is_volatile(&self, request: &[u8]) -> bool {
        matches!(*request, [1..=4, high, low, ..] if Some(u16::from_be_bytes([high, low])) <= self.last_volatile)
    }
}

#[derive(Debug)]
pub struct Listener {
    /// MBAP, and not ASCII over TCP.
    pub is_numbered: bool,
    pub pipelining: bool,
    pub deadline: Nanos,
    pub answer_within: Option<Nanos>,
    pub weight: u64,
    pub priority: u8,
    pub broadcast: &'static str,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn one_in(random: &mut Rng, count: u32) -> bool {
    random.u32(..count) == 0
}

/// Characters have 11 bits.
pub fn characters(baud: u64, count: usize) -> Nanos {
    count as u64 * 11_000_000_000 / baud
}

impl Plan {
    pub fn new(random: &mut Rng, sabotage: Option<Sabotage>) -> Self {
        let framing = pick(random, &[Framing::Rtu, Framing::Rtu, Framing::Rtu, Framing::Ascii, Framing::Mbap]);
        let (is_serial, is_calm) = (framing != Framing::Mbap, one_in(random, 6));
        let baud = pick(random, &[1200, 9600, 19200, 19200, 38400, 115_200]);
        let listener = |random: &mut Rng| {
            let is_numbered = !one_in(random, 4);
            Listener {
                is_numbered,
                pipelining: is_numbered && !one_in(random, 4),
                deadline: MS * if is_calm { 3_600_000 } else { pick(random, &[300, 2000, 5000, 30_000, 30_000]) },
                // Long enough for some requests to succeed, even at 1200 baud.
                answer_within: pick(random, &[None, None, None, None, Some(400 * MS), Some(3000 * MS)])
                    .map(|within| within + characters(baud, 200).next_multiple_of(MS))
                    .filter(|_| !is_calm),
                weight: pick(random, &[1, 1, 2, 5]),
                // A calm plant promises every client a bounded wait.
                priority: if is_calm { 0 } else { pick(&mut random.clone().fork(), &[0, 0, 0, 1, 9]) },
                broadcast: pick(random, &["silent", "silent", "reply", "reply", "off"]),
            }
        };
        let mut plan = Self {
            framing,
            ids: Ids::Own,
            max_in_flight: 1,
            baud,
            is_calm,
            fault_rate: if is_calm { 0 } else { pick(random, &[3, 10, 25, 50]) },
            is_paced: is_serial && !one_in(random, 8),
            batch: u64::from(is_serial)
                * pick(random, &[0, characters(baud, 8), characters(baud, 14), 16 * MS, 16 * MS]).min(40 * MS),
            fifo: if is_serial && one_in(random, 4) { pick(random, &[48, 128, 1024]) } else { 1 },
            echoes: is_serial && one_in(random, 4),
            learns_echo: is_serial && random.bool(),
            turnaround: pick(random, &[0, 20, 100]) * MS,
            lateness: pick(random, &[0, 0, 2 * MS]),
            slaves: Vec::new(),
            listeners: (0..3).map(|_| listener(random)).collect(),
            sabotage,
        };
        if !is_serial {
            plan.ids = pick(random, &[Ids::Own, Ids::Own, Ids::Own, Ids::Newest, Ids::Newest, Ids::Zero]);
            plan.max_in_flight = if plan.ids == Ids::Own { pick(random, &[1, 2, 8]) } else { 1 };
        }
        let mut addresses = ADDRESSES;
        random.shuffle(&mut addresses);
        for address in addresses.into_iter().take(random.usize(1..=6)) {
            let baud = if is_serial && one_in(random, 8) { pick(random, &[9600, 57600]) } else { baud };
            let (lenient, bends_frames) = (one_in(random, 8), is_serial && one_in(random, 6));
            plan.slaves.push(Slave { address, baud, lenient, bends_frames, ..Slave::default() });
        }
        if is_serial && plan.slaves.len() > 1 && one_in(random, 4) {
            plan.slaves[0].answers_from = Some(plan.slaves[1].address);
            plan.slaves[0].bends_frames = plan.slaves[1].bends_frames;
        }
        if !is_serial {
            plan.bend_headers(&mut random.clone().fork());
        }
        plan.retune(random);
        plan
    }

    /// Gives the slaves of a Modbus TCP device wrong lengths, and one of them another's unit id.
    fn bend_headers(&mut self, random: &mut Rng) {
        for slave in &mut self.slaves {
            slave.stated_length = one_in(random, 4).then(|| pick(random, &[0, 4, 6, 9, 0x0600]));
            slave.exception_length = one_in(random, 4).then(|| pick(random, &[2, 4]));
        }
        if let [general, real, ..] = &mut self.slaves[..]
            && self.max_in_flight == 1
            && one_in(random, 3)
        {
            (general.answers_from, general.stated_length) = (Some(real.address), real.stated_length);
            // An exception with a length of 0 and a wrong id can be taken for a shifted header, and is then lost.
            if general.stated_length == Some(0) && self.ids != Ids::Own {
                general.exception_length.get_or_insert(2);
            }
        }
    }

    /// Chooses anew all that a reload may change without the plant changing.
    pub fn retune(&mut self, random: &mut Rng) {
        for slave in &mut self.slaves {
            let round = |nanos: Nanos| nanos.next_multiple_of(MS);
            let least = round(self.batch + characters(slave.baud, 16));
            slave.timeout = least + pick(random, &[30, 100, 500]) * MS;
            slave.late_window = pick(random, &[0, 1, 1, 1, 3]) * slave.timeout;
            let t15 = if slave.baud > 19200 { 750_000 } else { characters(slave.baud, 3) / 2 };
            (slave.char_timeout, slave.char_timeout_setting) = match (self.framing, random.u8(..4)) {
                (Framing::Rtu, 0) if self.batch == 0 && self.fifo == 1 => {
                    (t15 + characters(slave.baud, 1), Some("strict".into()))
                }
                (_, 1) if self.fifo == 1 => (least + 20 * MS, Some(format!("{}ms", least / MS + 20))),
                (Framing::Ascii, _) => (1000 * MS, None),
                _ => (50 * MS + characters(slave.baud, 16), None),
            };
            slave.pause = pick(random, &[0, 0, 0, 5, 40]) * MS;
            slave.retries = random.usize(..=2);
            slave.retry_writes = one_in(random, 6);
            slave.offline_after = pick(random, &[0, 2, 3, 3]);
            slave.share_reads = !one_in(random, 5);
            slave.cache = pick(random, &[0, 0, 0, 250, 3000]) * MS;
            slave.last_volatile = pick(&mut random.clone().fork(), &[None, None, None, Some(0), Some(20_000)]);
        }
    }

    pub fn slave(&self, address: u8) -> Option<&Slave> {
        self.slaves.iter().find(|slave| slave.address == address)
    }

    pub fn has_general_address(&self) -> bool {
        self.slaves.iter().any(|slave| slave.answers_from.is_some())
    }

    /// Whether the gateway has to reckon with these addresses being one device.
    pub fn may_be_same(&self, one: u8, other: u8) -> bool {
        one == other
            || [one, other].iter().any(|address| self.slave(*address).is_some_and(|it| it.answers_from.is_some()))
    }

    /// A reply as the slave that was asked at this address sends it.
    pub fn reply_frame(&self, transaction: u16, address: u8, pdu: &[u8]) -> Vec<u8> {
        let slave = self.slave(address);
        let mut frame = self.framing.encode(transaction, slave.and_then(|it| it.answers_from).unwrap_or(address), pdu);
        if slave.is_some_and(|slave| slave.bends_frames) {
            self.framing.bend(&mut frame);
        }
        let length = slave.and_then(|slave| match pdu[0] {
            0x80.. => slave.exception_length.or(slave.stated_length),
            8 | 0x41 => None,
            _ => slave.stated_length,
        });
        if let Some(length) = length {
            frame[4..6].copy_from_slice(&length.to_be_bytes());
        }
        frame
    }

    pub fn is_serial(&self) -> bool {
        self.framing != Framing::Mbap
    }

    /// Whether nothing but its shape and time tells which request a reply answers.
    pub fn lacks_ids(&self) -> bool {
        self.is_serial() || self.ids != Ids::Own
    }

    pub fn t35(&self, baud: u64) -> Nanos {
        u64::from(self.is_serial()) * if baud > 19200 { 1_750_000 } else { characters(baud, 7) / 2 }
    }

    pub fn longest_frame(&self, slave: &Slave) -> Nanos {
        u64::from(self.is_serial()) * characters(slave.baud, if self.framing == Framing::Ascii { 523 } else { 261 })
    }

    /// A reply among noise is found only once the noise has ended, and the bytes that it seems to lack have not come.
    pub fn longest_search(&self, slave: &Slave) -> Nanos {
        2 * slave.char_timeout + characters(slave.baud, 520) + self.longest_frame(slave)
    }

    /// No reload gives this slave a longer `timeout`.
    pub fn longest_timeout(&self, slave: &Slave) -> Nanos {
        self.batch + characters(slave.baud, 16) + 501 * MS
    }

    /// The longest that a request and its reply keep the next request waiting, on a calm line.
    pub fn longest_turn(&self, address: u8, request: &[u8], reply: Option<&[u8]>) -> Nanos {
        let slave = self.slave(address);
        let baud = slave.map_or(self.baud, |slave| slave.baud);
        let wire_time = |pdu| characters(baud, self.framing.encode(0, address, pdu).len()) + self.t35(baud);
        let after_request = match (slave, reply) {
            (Some(slave), Some(reply)) => slave.timeout + wire_time(reply),
            (Some(slave), None) => slave.timeout + self.longest_frame(slave) + slave.late_window,
            (None, _) => self.turnaround,
        };
        let pause = self.slaves.iter().map(|slave| slave.pause).max().unwrap_or(0);
        pause + wire_time(request) + after_request + self.batch + self.lateness
    }

    pub fn toml(&self) -> String {
        let mut text = String::new();
        let mut line = |line: String| writeln!(text, "{line}").unwrap();
        for (place, Listener { is_numbered, pipelining, deadline, answer_within, weight, priority, broadcast }) in
            self.listeners.iter().enumerate()
        {
            line(format!("[listener.l{place}]\nbind = '127.0.0.1:{}'\ndeadline = '{}ms'", 502 + place, deadline / MS));
            line(if *is_numbered { Framing::Mbap } else { Framing::Ascii }.setting().into());
            if let Some(within) = answer_within {
                line(format!("answer_within = '{}ms'", within / MS));
            }
            line(format!(
                "pipelining = {pipelining}\nweight = {weight}\npriority = {priority}\nbroadcast = '{broadcast}'"
            ));
        }
        line(format!("[bus.a]\nunits = '1-254'\n{}", self.framing.setting()));
        if self.is_serial() {
            line(format!("device = '/dev/a'\nbaud = {}\nformat = '8E1'", self.baud));
            line(format!("turnaround = '{}ms'", self.turnaround / MS));
            line(if self.learns_echo { "echo = 'auto'".into() } else { format!("echo = {}", self.echoes) });
        } else {
            line(format!("connect = '127.0.0.1:1502'\nmax_in_flight = {}", self.max_in_flight));
            if self.ids == Ids::Zero {
                line("quirks = ['any-transaction-id']".into());
            }
        }
        for mut slave in self.slaves.iter().cloned() {
            match self.sabotage {
                Some(Sabotage::NoLateWindow | Sabotage::NoDoubt) => slave.late_window = 0,
                Some(Sabotage::Lenient) => slave.lenient = true,
                Some(Sabotage::RetryWrites) => slave.retry_writes = true,
                Some(Sabotage::Cache) => slave.cache += 250 * MS,
                None => {}
            }
            let Slave { address, lenient, retries, retry_writes, offline_after, share_reads, .. } = slave;
            line(format!("[bus.a.slave.{address}]\nlenient = {lenient}\nshare_reads = {share_reads}"));
            line(format!("retries = {retries}\nretry_writes = {retry_writes}\noffline_after = {offline_after}"));
            let Slave { timeout, late_window, pause, cache, .. } = slave;
            for (key, nanos) in [("timeout", timeout), ("late_window", late_window), ("pause", pause), ("cache", cache)]
            {
                line(format!("{key} = '{}ms'", nanos / MS));
            }
            slave.char_timeout_setting.iter().for_each(|setting| line(format!("char_timeout = '{setting}'")));
            slave.last_volatile.iter().for_each(|last| line(format!("volatile = '0-{last}'")));
            if self.is_serial() {
                line(format!("baud = {}", slave.baud));
            }
            let quirks = [
                slave.bends_frames.then(|| self.framing.quirk()),
                slave.answers_from.map(|_| "any-address"),
                slave.stated_length.map(|_| "wrong-length"),
                (self.ids == Ids::Zero).then_some("any-transaction-id"),
            ];
            let quirks: Vec<_> = quirks.into_iter().flatten().collect();
            if !quirks.is_empty() {
                line(format!("quirks = {quirks:?}"));
            }
        }
        text
    }
}
