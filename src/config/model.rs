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
        BusSettings { attachment, send_delay: direction.delay_before, ..settings }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub device: PathBuf,
    pub direction: Direction,
}

/// Who switches the RS-485 driver, and how.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub switch: Switch,
    /// The signal is inactive while sending (RTS cleared, the GPIO line low), not active.
    pub inverted: bool,
    /// From switching the driver on to the first start bit.
    pub delay_before: Duration,
    /// From the last stop bit to switching it off.
    pub delay_after: Duration,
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
