//! How a bus and its slaves are to be treated.

use std::collections::BTreeMap;
use std::time::Duration;

use super::quirks::Quirks;
use super::ranges::Ranges;
use crate::protocol::{Address, Framing, Function, LineSettings, MOST_REGISTERS, pdu, size};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BusSettings {
    pub framing: Framing,
    pub turnaround: Duration,
    /// Silence after each new connection.
    pub connect_delay: Duration,
    pub echo: Echo,
    pub attachment: Attachment,
    /// From handing a frame to the link until its first byte is on the wire.
    pub send_delay: Duration,
    /// How many attempts may be open at once. It is 1 unless the framing is MBAP.
    pub max_in_flight: usize,
    /// The line has another master, and nothing is ever sent. Not with MBAP.
    pub listen_only: bool,
    /// For every address that is not in `slaves`.
    pub defaults: SlaveSettings,
    pub slaves: BTreeMap<Address, SlaveSettings>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlaveSettings {
    pub name: Option<String>,
    /// Unused on an MBAP bus. Behind a device server, those of the remote line.
    pub line: LineSettings,
    pub timeout: Duration,
    pub char_timeout: CharTimeout,
    pub retries: u8,
    pub retry_writes: bool,
    pub late_window: Duration,
    pub pause: Duration,
    /// 0: never.
    pub offline_after: u32,
    pub probe_interval: Duration,
    pub share_reads: bool,
    /// Zero: off.
    pub cache: Duration,
    pub merge_reads: bool,
    /// In registers, as is `merge_limit`. For bits, both count 16 times.
    pub merge_gap: u16,
    pub merge_limit: u16,
    /// Zero: off.
    pub refresh: Duration,
    /// The addresses that change when they are read, in any table.
    pub volatile: Ranges,
    pub lenient: bool,
    pub quirks: Quirks,
}

/// How modgate reaches the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attachment {
    /// A local port, which takes a frame at once and sends it afterwards.
    Port,
    /// A local port whose RS-485 driver modgate switches. Sending ends only when the frame has left.
    SwitchedPort,
    Network,
}

/// Whether the adapter hears its own transmission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Echo {
    Auto,
    Yes,
    No,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CharTimeout {
    Default,
    /// The standard's t1.5.
    Strict,
    Fixed(Duration),
}

impl BusSettings {
    /// The defaults of a bus with this framing and line.
    pub fn new(framing: Framing, line: LineSettings) -> Self {
        let timeout = Duration::from_millis(500);
        let defaults = SlaveSettings {
            name: None,
            line,
            timeout,
            char_timeout: CharTimeout::Default,
            retries: 1,
            retry_writes: false,
            late_window: timeout,
            pause: Duration::ZERO,
            offline_after: 3,
            probe_interval: Duration::from_secs(10),
            share_reads: true,
            cache: Duration::ZERO,
            merge_reads: false,
            merge_gap: 0,
            merge_limit: MOST_REGISTERS,
            refresh: Duration::ZERO,
            volatile: Ranges::default(),
            lenient: false,
            quirks: Quirks::default(),
        };
        Self {
            framing,
            turnaround: Duration::from_millis(100),
            connect_delay: Duration::ZERO,
            echo: Echo::Auto,
            attachment: Attachment::Port,
            send_delay: Duration::ZERO,
            max_in_flight: 1,
            listen_only: false,
            defaults,
            slaves: BTreeMap::new(),
        }
    }

    /// Whether some slave has the quirk `any-transaction-id` or `any-address`.
    pub fn has_any_quirk(&self) -> bool {
        let mut slaves = self.slaves.values().chain([&self.defaults]);
        slaves.any(|slave| slave.quirks.any_transaction_id || slave.quirks.any_address)
    }

    pub fn slave(&self, address: Address) -> &SlaveSettings {
        self.slaves.get(&address).unwrap_or(&self.defaults)
    }

    /// Whether the slave that is `asked` may put the address `from` on its reply.
    pub fn may_answer_from(&self, asked: Address, from: Address) -> bool {
        asked == from || self.slave(asked).quirks.any_address
    }

    /// Whether these addresses may lead to one device. One with `any-address` may be any slave of the bus.
    pub fn may_be_same_slave(&self, one: Address, other: Address) -> bool {
        one == other || self.slave(one).quirks.any_address || self.slave(other).quirks.any_address
    }
}

impl SlaveSettings {
    /// Whether this request reads a `volatile` address. FC23 reads too. A read that is too short to tell may.
    pub fn is_volatile(&self, request: &[u8]) -> bool {
        let reads = || pdu::is_read(request) || pdu::function(request) == Function::READ_WRITE_MULTIPLE_REGISTERS;
        let meets = |(start, quantity): (u16, u16)| {
            self.volatile.meets(start.into(), u32::from(start) + u32::from(quantity.max(1)))
        };
        !self.volatile.is_empty() && reads() && pdu::word(request, 1).zip(pdu::word(request, 3)).is_none_or(meets)
    }

    /// Whether this is a read that changes nothing, so that one reply to it is as good as another.
    pub fn is_shared_read(&self, request: &[u8]) -> bool {
        self.share_reads && pdu::is_read(request) && !self.is_volatile(request)
    }

    /// The wire time of the reply to this request, or of the longest frame where its length is not known. Some UARTs
    /// hand over nothing of a frame until it has ended.
    pub fn reply_time(&self, framing: Framing, request: &[u8]) -> Duration {
        let implied = size::implied_by(request).filter(|_| !self.lenient);
        self.line.duration(framing.frame_size(implied.unwrap_or(pdu::LONGEST_REPLY).min(pdu::LONGEST_REPLY)))
    }
}

impl CharTimeout {
    /// The longest time between the arrival of two characters of one frame. A master adds to the default the wire time
    /// of the bytes that it still awaits.
    pub fn on(self, framing: Framing, line: LineSettings) -> Duration {
        match (self, framing) {
            (Self::Fixed(gap), _) => gap,
            // A character is seen when it has ended, so its own length lies between two arrivals.
            (Self::Strict, _) => line.t15() + line.duration(1),
            (Self::Default, Framing::Ascii) => Duration::from_secs(1).max(line.delivery_gap()),
            (Self::Default, _) => line.delivery_gap(),
        }
    }
}
