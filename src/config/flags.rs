//! The flags that make a gateway with no file: one listener and one bus, both named `main`.

use config::Value;

use super::error::Mistakes;
use super::tree::{self, Setting};

const DEFAULT_LISTEN: &str = "0.0.0.0:502";

// Values stay text here, so that they are checked, and their mistakes worded, as those of a file are.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Flags {
    /// Serve this serial port, with no need for a file
    #[arg(long, value_name = "PATH")]
    pub device: Option<String>,
    /// Or serve this Modbus TCP device; with --framing rtu or ascii, a line behind a device server
    #[arg(long, value_name = "HOST:PORT")]
    pub connect: Option<String>,
    /// Its baud rate [default: 19200]
    #[arg(long, value_name = "N")]
    pub baud: Option<String>,
    /// Its data bits, parity and stop bits [default: 8E1; 7E1 for ASCII]
    #[arg(long, value_name = "8E1")]
    pub format: Option<String>,
    /// Its framing [default: rtu; tcp with --connect]
    #[arg(long, value_name = "rtu|ascii|tcp")]
    pub framing: Option<String>,
    /// Whether the adapter hears itself [default: auto]
    #[arg(long, value_name = "auto|true|false")]
    pub echo: Option<String>,
    /// Who switches the RS-485 driver: auto, kernel, rts, or a GPIO line such as gpiochip0:17 [default: auto]
    #[arg(long, value_name = "SWITCH")]
    pub direction: Option<String>,
    /// The level of that signal while sending; board keeps the kernel's [default: high]
    #[arg(long, value_name = "high|low|board")]
    pub direction_polarity: Option<String>,
    /// From switching the driver on to the first bit, or board
    #[arg(long, value_name = "DURATION")]
    pub direction_delay_before: Option<String>,
    /// From the last bit to switching it off, or board
    #[arg(long, value_name = "DURATION")]
    pub direction_delay_after: Option<String>,
    /// Where Modbus TCP clients connect [default: 0.0.0.0:502]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub listen: Option<String>,
    /// Where metrics and status are served, or "off" [default: 127.0.0.1:9502]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub http: Option<String>,
    /// How long a slave may take to start its reply [default: 500ms]
    #[arg(long, value_name = "DURATION")]
    pub timeout: Option<String>,
    /// Further attempts for a read; a write is sent once [default: 1]
    #[arg(long, value_name = "N")]
    pub retries: Option<String>,
    /// A network that may connect; can be repeated [default: loopback, private and link-local ones]
    #[arg(long, value_name = "NET")]
    pub allow: Vec<String>,
    /// How much is logged: error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<String>,
}

impl Flags {
    /// Whether they say where the bus is, and so need no file.
    pub(super) fn name_a_bus(&self) -> bool {
        self.device.is_some() || self.connect.is_some()
    }

    /// What the flags set, on top of what the file and the variables have set `below`.
    pub(super) fn settings(&self, below: &Value, mistakes: &Mistakes) -> Vec<Setting> {
        let has = |path: &[&str]| tree::find(below, path).is_some();
        let allow = (!self.allow.is_empty()).then(|| self.allow.join(","));
        let wants_listener = allow.is_some() || !has(&["listener"]) || has(&["listener", "main"]);
        let has_endpoint = has(&["listener", "main", "bind"]) || has(&["listener", "main", "device"]);
        let listen = (self.listen.clone())
            .or_else(|| (self.name_a_bus() && wants_listener && !has_endpoint).then(|| DEFAULT_LISTEN.into()));
        let flags = [
            ("--device", "bus.main.device", &self.device),
            ("--connect", "bus.main.connect", &self.connect),
            ("--echo", "bus.main.echo", &self.echo),
            ("--direction", "bus.main.direction", &self.direction),
            ("--direction-polarity", "bus.main.direction_polarity", &self.direction_polarity),
            ("--direction-delay-before", "bus.main.direction_delay_before", &self.direction_delay_before),
            ("--direction-delay-after", "bus.main.direction_delay_after", &self.direction_delay_after),
            ("--log-level", "log.level", &self.log_level),
            ("--baud", "bus.main.baud", &self.baud),
            ("--format", "bus.main.format", &self.format),
            ("--framing", "bus.main.framing", &self.framing),
            ("--timeout", "bus.main.timeout", &self.timeout),
            ("--retries", "bus.main.retries", &self.retries),
            ("--listen", "listener.main.bind", &listen),
            ("--allow", "listener.main.allow", &allow),
            ("--http", "http.bind", &self.http),
        ];
        let setting = |(flag, key, text): (&str, &str, &Option<String>)| {
            let (path, text): (Vec<_>, _) = (key.split('.').collect(), text.clone()?);
            let needed = match path[0] {
                "bus" if !self.name_a_bus() => Some("--device"),
                "listener" if listen.is_none() => Some("--listen"),
                _ => None,
            };
            if let Some(needed) = needed.filter(|_| !has(&path[..2])) {
                let (table, key) = (path[0], path[2]);
                let fix = format!("add {needed}, or set {key} in the file");
                mistakes.add(flag, "", format!("this is for the {table} named main, and there is none; {fix}"));
                return None;
            }
            Some(Setting { path: path.into_iter().map(Into::into).collect(), text, location: flag.into() })
        };
        flags.into_iter().filter_map(setting).collect()
    }
}
