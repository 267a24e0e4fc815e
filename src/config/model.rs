//! The validated configuration.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::engine::{Attachment, BusSettings, Echo, Routes};
use crate::protocol::{Framing, LineSettings};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub log: Log,
    pub http: Http,
    /// In the order of their names, as the buses are.
    pub listeners: Vec<Listener>,
    pub buses: Vec<Bus>,
    /// What is valid and probably not meant, each with its location and the fix.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Log {
    pub level: tracing::Level,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Http {
    /// `None`: `"off"`.
    pub bind: Option<SocketAddr>,
    /// `bind` was not set. If the default address is in use, that is a warning and not an error.
    pub bind_is_default: bool,
    pub allow: Networks,
    /// Who may read the traffic feed, which carries plant data.
    pub traffic_allow: Networks,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Networks(pub Vec<IpNet>);

impl Networks {
    pub fn loopback() -> Self {
        Self::of(&["127.0.0.0/8", "::1/128"])
    }

    /// Loopback, and the private (RFC 1918, RFC 4193) and link-local ranges.
    pub fn private() -> Self {
        let local =
            Self::of(&["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16", "fc00::/7", "fe80::/10"]);
        Self([Self::loopback().0, local.0].concat())
    }

    fn of(networks: &[&str]) -> Self {
        Self(networks.iter().filter_map(|network| network.parse().ok()).collect())
    }

    /// `::ffff:a.b.c.d` counts as IPv4.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    pub name: Arc<str>,
    pub endpoint: ListenOn,
    pub framing: Framing,
    /// It takes kilobytes, and several parts of the daemon keep a copy of the listener.
    pub routes: Arc<Routes>,
    pub allow: Networks,
    pub deadline: Duration,
    pub answer_within: Option<Duration>,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub pipelining: bool,
    pub weight: u32,
    pub priority: u8,
    /// `broadcast` was not set, so a write to unit 0 may come from a client that was given no unit id.
    pub broadcast_is_default: bool,
    /// Each write and each refusal is logged.
    pub audit: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListenOn {
    Tcp { bind: SocketAddr, tls: Option<Tls> },
    Udp { bind: SocketAddr },
    Serial { port: Port, line: LineSettings, echo: Echo },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bus {
    pub name: Arc<str>,
    pub endpoint: Endpoint,
    pub settings: BusSettings,
}

/// The far end of a bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Serial(Port),
    Tcp { host: String, port: u16, tls: Option<Tls> },
    Udp { host: String, port: u16 },
}

impl Endpoint {
    /// Adds what the engine has to know of this endpoint.
    pub fn complete(&self, settings: BusSettings) -> BusSettings {
        let Self::Serial(Port { direction, .. }) = self else {
            return BusSettings { attachment: Attachment::Network, ..settings };
        };
        let attachment = match direction.switch {
            Switch::Auto | Switch::Kernel => Attachment::Port,
            Switch::Rts | Switch::Gpio { .. } => Attachment::SwitchedPort,
        };
        BusSettings { attachment, send_delay: direction.delay_before.or_default(), ..settings }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub device: PathBuf,
    pub direction: Direction,
    /// A character with the wrong parity is received as 00.
    pub checks_parity: bool,
}

impl Port {
    /// ASCII needs the parity, because two wrong bits can cancel in its LRC. RTU's CRC is the better judge, and
    /// with the check an FTDI adapter loses a whole USB packet to one bad character.
    pub fn new(device: PathBuf, direction: Direction, framing: Framing) -> Self {
        Self { device, direction, checks_parity: framing == Framing::Ascii }
    }

    /// Such as `/dev/ttyUSB0 at 19200 8E1`.
    pub fn describe(&self, line: LineSettings) -> String {
        format!("{} at {line}", self.device.display())
    }
}

/// Who switches the RS-485 driver, and how.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub switch: Switch,
    /// The signal is inactive while sending (RTS cleared, the GPIO line low), not active.
    pub inverted: Setting<bool>,
    /// From switching the driver on to the first start bit.
    pub delay_before: Setting<Duration>,
    /// From the last stop bit to switching it off.
    pub delay_after: Setting<Duration>,
}

/// A polarity or a delay of a [`Direction`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Setting<T> {
    /// The key is not set.
    #[default]
    Default,
    /// Keep what the kernel has. Only with [`Switch::Kernel`].
    Board,
    Given(T),
}

impl<T: Default> Setting<T> {
    /// The board's value is known only once the port is open, so the default stands for that too.
    pub fn or_default(self) -> T {
        match self {
            Self::Given(value) => value,
            Self::Default | Self::Board => T::default(),
        }
    }
}

impl Direction {
    /// The keys that are `"board"` although the kernel does not do the switching.
    pub fn misplaced_board_keys(&self) -> impl Iterator<Item = &'static str> {
        let keys = [
            (self.inverted == Setting::Board).then_some("direction_polarity"),
            (self.delay_before == Setting::Board).then_some("direction_delay_before"),
            (self.delay_after == Setting::Board).then_some("direction_delay_after"),
        ];
        keys.into_iter().flatten().filter(|_| self.switch != Switch::Kernel)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Switch {
    /// The adapter does it.
    #[default]
    Auto,
    Kernel,
    Rts,
    Gpio {
        chip: PathBuf,
        line: u32,
    },
}

/// PEM files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities whose certificates the other side may have.
    pub ca: PathBuf,
    /// On a bus: the name that the server's certificate must bear, if not the host of `connect`.
    pub server_name: Option<String>,
}
