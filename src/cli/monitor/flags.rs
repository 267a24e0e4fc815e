//! The flags that name a line to listen to. They mean what the keys of a bus mean.

use std::path::PathBuf;
use std::time::Duration;

use crate::cli::Failure;
use crate::cli::tools::DirectionFlags;
use crate::config::parse::{self, MILLISECOND, MINUTE, Parsed, keyword};
use crate::config::{Endpoint, Port};
use crate::engine::BusSettings;
use crate::protocol::{CharFormat, Framing, LineSettings};

#[derive(clap::Args)]
#[command(next_help_heading = "Listening to a line, with no gateway")]
#[command(group = clap::ArgGroup::new("line").args(["device", "connect"]).conflicts_with_all(["http", "client"]))]
#[command(group = clap::ArgGroup::new("switch").arg("direction").requires("device"))]
pub struct LineFlags {
    /// Listen on this serial port, and send nothing
    #[arg(long, value_name = "PATH", value_parser = parse::device)]
    device: Option<PathBuf>,
    /// Listen to the line behind this device server, which passes RTU or ASCII over TCP
    #[arg(long = "device-server", value_name = "HOST:PORT", value_parser = parse::host_and_port)]
    connect: Option<(String, u16)>,
    /// The line's baud rate [default: found by listening; 19200 behind a device server]
    #[arg(long, value_name = "N", value_parser = parse::baud, requires = "line")]
    baud: Option<u32>,
    /// Data bits, parity and stop bits [default: found with the baud rate, or else 8E1; 7E1 for ASCII]
    #[arg(long, value_name = "8E1", requires = "line")]
    pub format: Option<CharFormat>,
    /// The line's framing [default: found with the baud rate, or else rtu]
    #[arg(long, value_name = "rtu|ascii", value_parser = framing, requires = "line")]
    pub framing: Option<Framing>,
    /// How long the line's master waits for a reply [default: 500ms]
    #[arg(long, value_name = "DURATION", value_parser = timeout, requires = "line")]
    timeout: Option<Duration>,
    #[command(flatten)]
    direction: DirectionFlags,
}

impl LineFlags {
    /// `None` if no line is named.
    pub fn endpoint(&self) -> Result<Option<Endpoint>, Failure> {
        let framing = self.framing.unwrap_or(Framing::Rtu);
        let may_be_ascii = self.framing.map_or(self.needs_search(), |framing| framing == Framing::Ascii);
        if !may_be_ascii && self.format.is_some_and(|format| format.data_bits < 8) {
            return Err(Failure::usage("RTU needs 8 data bits; change --format, or add --framing ascii"));
        }
        Ok(match (self.device.clone(), self.connect.clone()) {
            (Some(device), _) => Some(Endpoint::Serial(Port::new(device, self.direction.direction()?, framing))),
            (None, Some((host, port))) => Some(Endpoint::Tcp { host, port, tls: None }),
            (None, None) => None,
        })
    }

    pub fn needs_search(&self) -> bool {
        self.device.is_some() && self.baud.is_none()
    }

    /// What the flags give, with defaults for the rest.
    pub fn given(&self) -> (Framing, LineSettings) {
        let framing = self.framing.unwrap_or(Framing::Rtu);
        let format = self.format.unwrap_or(framing.usual_format());
        (framing, LineSettings { baud: self.baud.unwrap_or(LineSettings::DEFAULT.baud), format })
    }

    pub fn settings(&self, framing: Framing, line: LineSettings) -> BusSettings {
        let mut settings = BusSettings { listen_only: true, ..BusSettings::new(framing, line) };
        let slave = &mut settings.defaults;
        slave.timeout = self.timeout.unwrap_or(slave.timeout);
        slave.late_window = slave.late_window.max(slave.timeout);
        settings
    }

    /// What stands for the bus's name in the output: `ttyUSB0`, or the device server's host.
    pub fn bus_name(&self) -> String {
        let port = self.device.as_ref().and_then(|device| device.file_name()).map(|name| name.to_string_lossy().into());
        port.or_else(|| self.connect.as_ref().map(|(host, _)| host.clone())).unwrap_or_default()
    }
}

fn framing(text: &str) -> Parsed<Framing> {
    keyword(&[Framing::Rtu, Framing::Ascii].map(|framing| (framing.keyword(), framing)))(text)
}

fn timeout(text: &str) -> Parsed<Duration> {
    parse::duration(MILLISECOND..=5 * MINUTE)(text)
}
