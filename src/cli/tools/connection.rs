//! The flags that say where the slaves are. They mean what the keys of a bus mean.

use std::path::PathBuf;
use std::time::Duration;

use super::target::Target;
use crate::cli::Failure;
use crate::config::parse::{self, MILLISECOND, MINUTE, Parsed};
use crate::config::{Direction, Endpoint, Port, Setting, Switch};
use crate::engine::{BusSettings, Echo};
use crate::protocol::{CharFormat, Framing, LineSettings};

/// Longer than a gateway with the default `deadline` and `timeout` takes to give up by itself.
const GATEWAY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
#[command(group = clap::ArgGroup::new("way").required(true).args(["device", "connect"]))]
pub struct ConnectionFlags {
    /// Be the master on this serial port
    #[arg(long, value_name = "PATH", value_parser = parse::device)]
    device: Option<PathBuf>,
    /// Go through this gateway, or to this Modbus TCP device
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::host_and_port)]
    connect: Option<(String, u16)>,
    /// The line's baud rate [default: 19200; for scan, it is searched for]
    #[arg(long, value_name = "N", value_parser = parse::baud)]
    pub baud: Option<u32>,
    /// Data bits, parity and stop bits [default: 8E1; 7E1 for ASCII]
    #[arg(long, value_name = "8E1")]
    pub format: Option<CharFormat>,
    /// With --connect, rtu and ascii reach a line behind a device server [default: rtu; tcp with --connect]
    #[arg(long, value_name = "rtu|ascii|tcp", value_parser = parse::framing)]
    pub framing: Option<Framing>,
    /// How long a reply may take to start [default: 500ms; scan 70ms or more; 10s for Modbus TCP]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub timeout: Option<Duration>,
    /// Whether the adapter hears itself [default: auto]
    #[arg(long, value_name = "auto|true|false", value_parser = parse::echo)]
    echo: Option<Echo>,
    #[command(flatten)]
    direction: DirectionFlags,
}

// The command must have an argument `connect`. A doc comment here would replace its help.
#[derive(Debug, clap::Args)]
pub struct DirectionFlags {
    /// Who switches the RS-485 driver: auto, kernel, rts, or a GPIO line such as gpiochip0:17 [default: auto]
    #[arg(long, value_name = "SWITCH", value_parser = parse::switch, conflicts_with = "connect")]
    direction: Option<Switch>,
    /// The level of that signal while sending; board keeps the kernel's [default: high]
    #[arg(long, value_name = "high|low|board", value_parser = parse::polarity, requires = "direction")]
    direction_polarity: Option<Setting<bool>>,
    /// From switching the driver on to the first bit, or board
    #[arg(long, value_name = "DURATION", value_parser = parse::direction_delay, requires = "direction")]
    direction_delay_before: Option<Setting<Duration>>,
    /// From the last bit to switching it off, or board
    #[arg(long, value_name = "DURATION", value_parser = parse::direction_delay, requires = "direction")]
    direction_delay_after: Option<Setting<Duration>>,
}

impl DirectionFlags {
    pub fn direction(&self) -> Result<Direction, Failure> {
        let direction = Direction {
            switch: self.direction.clone().unwrap_or_default(),
            inverted: self.direction_polarity.unwrap_or_default(),
            delay_before: self.direction_delay_before.unwrap_or_default(),
            delay_after: self.direction_delay_after.unwrap_or_default(),
        };
        if let Some(key) = direction.misplaced_board_keys().next() {
            return Err(Failure::Usage(format!("--{} board needs --direction kernel", key.replace('_', "-"))));
        }
        Ok(direction)
    }
}

impl ConnectionFlags {
    pub fn set_target(&mut self, target: Option<Target>) {
        match target {
            Some(Target::Device(path)) => self.device = Some(path),
            Some(Target::Connect(host, port)) => self.connect = Some((host, port)),
            None => {}
        }
    }

    pub fn endpoint(&self) -> Result<Endpoint, Failure> {
        if let Some((host, port)) = self.connect.clone() {
            return Ok(Endpoint::Tcp { host, port, tls: None });
        }
        let direction = self.direction.direction()?;
        let device = self.device.clone().unwrap_or_default();
        Ok(Endpoint::Serial(Port::new(device, direction, self.framing.unwrap_or(Framing::Rtu))))
    }

    /// The settings that the flags give, with defaults for the rest.
    pub fn settings(&self) -> Result<BusSettings, Failure> {
        let framing = self.framing.unwrap_or(if self.connect.is_some() { Framing::Mbap } else { Framing::Rtu });
        let usual = framing.usual_format();
        let format = self.format.unwrap_or(usual);
        let has_line_flags = self.baud.is_some() || self.format.is_some() || self.echo.is_some();
        match framing {
            Framing::Mbap if self.device.is_some() => Err("a serial port needs --framing rtu or ascii"),
            Framing::Mbap if has_line_flags => {
                Err("--baud, --format and --echo are for a serial line. Leave them out \
                for a gateway, or add --framing rtu for a device server")
            }
            Framing::Rtu if format.data_bits < 8 => {
                Err("RTU needs 8 data bits; change --format, or add --framing ascii")
            }
            _ => Ok(()),
        }
        .map_err(Failure::usage)?;
        Ok(self.settings_for(framing, LineSettings { baud: self.baud.unwrap_or(LineSettings::DEFAULT.baud), format }))
    }

    pub fn settings_for(&self, framing: Framing, line: LineSettings) -> BusSettings {
        let mut settings = BusSettings { echo: self.echo.unwrap_or(Echo::Auto), ..BusSettings::new(framing, line) };
        let slave = &mut settings.defaults;
        slave.timeout = self.timeout.unwrap_or(if framing == Framing::Mbap { GATEWAY_TIMEOUT } else { slave.timeout });
        // Late replies are awaited for the usual time even with a short --timeout, and for longer with a long one.
        slave.late_window = slave.late_window.max(slave.timeout);
        // Whoever runs a tool wants each request tried, and answered by its own reply.
        slave.offline_after = 0;
        slave.share_reads = false;
        settings
    }
}

fn timeout(text: &str) -> Parsed<Duration> {
    parse::duration(MILLISECOND..=5 * MINUTE)(text)
}
