//! What no reload changes: the devices behind the gateway, and the entrances through which clients come.

use fastrand::Rng;

use crate::plan::{MS, Nanos, one_in, pick};
use crate::support::frame::Framing;

pub const SECOND: Nanos = 1000 * MS;
/// The slaves of each device have the addresses from 1 to this.
pub const SLAVES: u8 = 4;
/// The most requests that a client waits for at a time.
pub const MOST_OPEN: usize = 4;
pub const TURNAROUND: Nanos = 30 * MS;
/// The longest that a healthy slave takes to begin its reply.
pub const LATENCY: Nanos = 15 * MS;
/// In timeouts.
pub const LONGEST_STALL: u64 = 16;
/// No request or reply is longer, in characters of ASCII.
const LONGEST_FRAME: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Port,
    Tcp,
    Udp,
}

/// Who switches a port's RS-485 driver, with its `direction_delay_before`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    Adapter,
    Kernel(Nanos),
    Rts(Nanos),
}

#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub transport: Transport,
    pub framing: Framing,
    pub baud: u64,
    /// How many bytes the machine hands over at a time.
    pub chunk: usize,
    pub echoes: bool,
    /// `echo` is left at "auto".
    pub learns_echo: bool,
    pub switch: Switch,
}

#[derive(Debug)]
pub struct Device {
    pub line: Line,
    /// `late_window` is as long.
    pub timeout: Nanos,
    pub cache: Nanos,
    /// Its `volatile` addresses are those below this.
    pub volatile_below: u16,
    /// Of a hundred requests, how many meet a fault. With 0 the device is sound: nothing ever goes wrong with it.
    pub fault_rate: u8,
    /// How long after each reply it closes the connection.
    pub closes_after: Option<Nanos>,
    pub connect_delay: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broadcast {
    Silent,
    Reply,
    Off,
}

/// The socket or port of a listener.
#[derive(Debug)]
pub struct Entrance {
    pub line: Line,
    pub broadcast: Broadcast,
    pub deadline: Nanos,
    pub answer_within: Option<Nanos>,
    pub idle_timeout: Option<Nanos>,
}

#[derive(Debug)]
pub struct Plant {
    /// Every device is sound and nothing befalls the process, so that every request must succeed.
    pub is_calm: bool,
    /// Its clients ask one slave for nothing but reads of one shape, so that any reply fits any request.
    pub is_polled: bool,
    pub devices: Vec<Device>,
    pub entrances: Vec<Entrance>,
    /// The entrance of each client.
    pub clients: Vec<usize>,
}

impl Line {
    fn new(random: &mut Rng, transport: Transport, framing: Framing) -> Self {
        let is_serial = framing != Framing::Mbap;
        Self {
            transport,
            framing,
            baud: if is_serial { pick(random, &[9600, 19_200, 115_200]) } else { 10_000_000 },
            chunk: if !is_serial && transport == Transport::Udp { 300 } else { pick(random, &[4, 8, 16]) },
            echoes: is_serial && one_in(random, 2),
            learns_echo: is_serial && !one_in(random, 4),
            switch: Switch::Adapter,
        }
    }

    pub fn has_ids(&self) -> bool {
        self.framing == Framing::Mbap
    }

    /// How long this many characters take.
    pub fn time(&self, characters: usize) -> Nanos {
        let bits = if self.framing == Framing::Ascii { 10 } else { 11 };
        characters as u64 * bits * SECOND / self.baud
    }

    /// A little more than t3.5.
    pub fn silence(&self) -> Nanos {
        self.time(4).max(2 * MS)
    }

    pub fn delay_before(&self) -> Nanos {
        match self.switch {
            Switch::Adapter => 0,
            Switch::Kernel(delay) | Switch::Rts(delay) => delay,
        }
    }

    pub fn kind(&self) -> String {
        format!("{:?} on {:?}", self.framing, self.transport)
    }
}

impl Device {
    fn new(random: &mut Rng, is_calm: bool) -> Self {
        let transport = pick(random, &[Transport::Port, Transport::Port, Transport::Tcp, Transport::Udp]);
        let framing = choose_framing(random, transport);
        let mut line = Line::new(random, transport, framing);
        if transport == Transport::Port && one_in(random, 4) {
            line.switch = Switch::Rts(pick(random, &[0, 20 * MS]));
        }
        let mut device = Self {
            closes_after: None,
            connect_delay: 0,
            line,
            timeout: pick(random, &[200, 300, 500]) * MS,
            cache: pick(random, &[0, 0, 400 * MS]),
            volatile_below: pick(&mut random.clone().fork(), &[0, 0, 1, 150]),
            fault_rate: if is_calm { 0 } else { pick(random, &[0, 2, 5, 15]) },
        };
        if transport == Transport::Tcp && !device.is_sound() {
            device.closes_after =
                (device.line.has_ids() && one_in(random, 2)).then(|| pick(random, &[1, 5 * MS, 150 * MS]));
            device.connect_delay = pick(random, &[0, 0, 80 * MS]);
        }
        device
    }

    pub fn is_sound(&self) -> bool {
        self.fault_rate == 0
    }

    /// The longest that a slave takes for each request that it has queued during a stall.
    pub fn backlog_pace(&self) -> Nanos {
        self.timeout / 4
    }

    /// The longest that a healthy exchange, or a broadcast, takes.
    pub fn exchange(&self) -> Nanos {
        let frame = self.line.silence() + LONGEST_FRAME * self.line.time(1);
        self.line.delay_before() + 2 * frame + LATENCY.max(TURNAROUND)
    }
}

impl Entrance {
    fn new(random: &mut Rng) -> Self {
        let transport = pick(random, &[Transport::Tcp, Transport::Tcp, Transport::Udp, Transport::Port]);
        let framing = choose_framing(random, transport);
        let mut line = Line::new(random, transport, framing);
        let mut broadcast = pick(random, &[Broadcast::Silent, Broadcast::Silent, Broadcast::Reply, Broadcast::Off]);
        if transport == Transport::Port {
            line.switch = pick(random, &[Switch::Adapter, Switch::Kernel(100 * MS), Switch::Rts(100 * MS)]);
            if broadcast == Broadcast::Reply {
                broadcast = Broadcast::Silent;
            }
        }
        Self {
            line,
            broadcast,
            deadline: pick(random, &[400, 1000, 3000]) * MS,
            answer_within: one_in(random, 4).then(|| pick(random, &[150, 350]) * MS),
            idle_timeout: (transport == Transport::Tcp && one_in(random, 2)).then_some(SECOND),
        }
    }

    pub fn is_serial(&self) -> bool {
        self.line.transport == Transport::Port
    }
}

impl Plant {
    pub fn new(random: &mut Rng) -> Self {
        let is_calm = one_in(random, 6);
        let devices = (0..random.usize(2..=4)).map(|_| Device::new(random, is_calm)).collect();
        let entrances: Vec<_> = (0..random.usize(1..=4)).map(|_| Entrance::new(random)).collect();
        let mut clients = Vec::new();
        for (index, entrance) in entrances.iter().enumerate() {
            clients.extend(std::iter::repeat_n(index, if entrance.is_serial() { 1 } else { random.usize(1..=3) }));
        }
        let mut plant = Self { is_calm, is_polled: !is_calm && one_in(random, 5), devices, entrances, clients };
        if is_calm {
            // Every other request may be ahead of this one, each with an echo probe or a broadcast before it.
            let queue = 2 * (MOST_OPEN * plant.clients.len()) as u64 * plant.longest(Device::exchange);
            for entrance in &mut plant.entrances {
                entrance.deadline = queue.next_multiple_of(MS);
                entrance.answer_within = None;
            }
        }
        plant
    }

    /// The longest that a request may be open, while the process runs.
    pub fn longest_wait(&self, entrance: usize) -> Nanos {
        // The last attempt begins by the deadline. It waits for silence, for its reply and for a doubt to end.
        let last_attempt = 3 * self.longest(|device| device.timeout + device.exchange());
        // A read that is cut off waits for a new connection.
        let last_attempt = last_attempt + self.longest(|device| device.connect_delay);
        // A doubt lasts while a slave works off what it has queued, which is one request for each timeout of its stall.
        let backlog = |device: &Device| if device.is_sound() { 0 } else { LONGEST_STALL * device.backlog_pace() };
        self.entrances[entrance].deadline + last_attempt + self.longest(backlog)
    }

    pub fn longest(&self, time: impl Fn(&Device) -> Nanos) -> Nanos {
        self.devices.iter().map(time).max().unwrap()
    }
}

fn choose_framing(random: &mut Rng, transport: Transport) -> Framing {
    match transport {
        Transport::Port => pick(random, &[Framing::Rtu, Framing::Rtu, Framing::Ascii]),
        _ => pick(random, &[Framing::Mbap, Framing::Mbap, Framing::Rtu, Framing::Rtu, Framing::Ascii]),
    }
}
