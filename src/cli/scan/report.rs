//! What a scan found: as a table, as JSON, or as a configuration.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::describe;
use super::identity::Identity;
use super::survey::{Found, Slave};
use crate::cli::Failure;
use crate::cli::output::{columns, json};
use crate::cli::tools::inventory;
use crate::config::text::{Printable, quoted};
use crate::config::{Direction, Endpoint, Setting, Switch, parse};
use crate::engine::Ranges;
use crate::link;
use crate::observe::text::{Count, Millis};
use crate::protocol::Framing;
use crate::protocol::pdu::ExceptionCode;

/// A fitted timeout is this many times the longest response, in whole steps.
const MARGIN: u32 = 3;
const STEP: Duration = Duration::from_millis(100);

pub struct Report {
    pub endpoint: Endpoint,
    pub found: Found,
    /// How many addresses.
    pub asked: usize,
    pub was_search: bool,
    pub was_format_searched: bool,
}

#[derive(Serialize)]
struct Entry<'a> {
    address: u8,
    baud: Option<u32>,
    format: Option<String>,
    framing: &'static str,
    response_seconds: f64,
    fitted_timeout_seconds: f64,
    exception: Option<u8>,
    needs_lenient: bool,
    identity: Option<&'a Identity>,
}

impl Report {
    pub fn table(&self) -> String {
        let mut rows = vec![["address", "response", "answer", "identity"].map(String::from).to_vec()];
        rows.extend(self.found.slaves.iter().map(|(address, slave)| {
            let answer = match slave.exception {
                Some(code) => format!("exception {code:02X}, {}", ExceptionCode::new(code)).to_lowercase(),
                None if slave.needs_lenient => "needs lenient".to_owned(),
                None => "ok".to_owned(),
            };
            let identity = slave.identity.as_ref().map(Identity::to_string).unwrap_or_default();
            vec![address.to_string(), format!("{:.1} ms", slave.response.as_secs_f64() * 1e3), answer, identity]
        }));
        let count = Count(self.found.slaves.len() as u64, "slave");
        format!("{count} {}\n\n{}", self.describe_line(), columns(&rows))
    }

    pub fn json(&self) -> Result<String, Failure> {
        let settings = &self.found.settings;
        let line = matches!(self.endpoint, Endpoint::Serial(_)).then_some(settings.defaults.line);
        let entries = self.found.slaves.iter().map(|(address, slave)| Entry {
            address: *address,
            baud: line.map(|line| line.baud),
            format: line.map(|line| line.format.to_string()),
            framing: settings.framing.keyword(),
            response_seconds: slave.response.as_micros() as f64 / 1e6,
            fitted_timeout_seconds: fitted(slave).as_secs_f64(),
            exception: slave.exception,
            needs_lenient: slave.needs_lenient,
            identity: slave.identity.as_ref(),
        });
        json(&entries.collect::<Vec<_>>())
    }

    /// With the names that `modgate run`'s flags use, so that those can override it.
    pub fn configuration(&self) -> String {
        let (settings, usual_window) = (&self.found.settings, Duration::from_millis(500));
        let mut lines = vec![
            "[listener.main]".into(),
            setting("bind", "0.0.0.0:502"),
            setting("broadcast", "off"),
            String::new(),
            "[bus.main]".into(),
        ];
        match &self.endpoint {
            Endpoint::Serial(port) => {
                lines.push(setting("device", stable_name(&port.device).display()));
                lines.extend(direction(&port.direction));
            }
            Endpoint::Tcp { host, port, .. } | Endpoint::Udp { host, port } => {
                lines.push(setting("connect", link::host_and_port(host, *port)));
            }
        }
        if settings.framing != Framing::Mbap {
            let line = settings.defaults.line;
            lines.extend([format!("baud = {}", line.baud), setting("format", line.format)]);
            lines.push(setting("framing", settings.framing.keyword()));
            lines.extend(self.found.has_echo.then(|| "echo = true".into()));
            lines.push("# A short timeout would otherwise shorten the guard against late replies too.".into());
            lines.push(setting("late_window", Millis(usual_window)));
        }
        for (address, slave) in &self.found.slaves {
            lines.extend([String::new(), format!("[bus.main.slave.{address}]")]);
            let name = slave.identity.as_ref().and_then(|identity| identity.name());
            lines.extend(name.and_then(|name| parse::label(&name).ok()).map(|name| setting("name", name)));
            let (timeout, response) = (fitted(slave), Millis(slave.response));
            lines.push(format!("{}  # it answered within {response}", setting("timeout", Millis(timeout))));
            lines.extend((timeout > usual_window).then(|| setting("late_window", Millis(timeout))));
            lines.extend(slave.needs_lenient.then(|| "lenient = true".into()));
        }
        lines.join("\n") + "\n"
    }

    /// What else the user should know.
    pub fn remarks(&self) -> Vec<String> {
        let found = &self.found;
        let listed =
            |addresses: &BTreeSet<u8>| Some(Ranges::from_iter(addresses.iter().copied())).filter(|it| !it.is_empty());
        let only_busy = found.busy.iter().copied().filter(|unit| !found.slaves.contains_key(unit)).collect();
        let is_everyone = self.asked >= 32 && found.slaves.len() == self.asked;
        let is_format_a_guess = self.was_format_searched && !found.slaves.is_empty() && self.is_pseudo_terminal();
        [
            is_format_a_guess.then(|| {
                let format = found.settings.defaults.line.format;
                format!(
                    "This is a pseudo-terminal, which has no parity, so any format works. {format} was tried first."
                )
            }),
            found.has_other_master.then(|| "Another master is on the line. Stop it: a line has room for one.".into()),
            found.has_echo.then(|| "The adapter echoes what it sends; set echo = true.".into()),
            listed(&found.damaged).map(|addresses| {
                format!(
                    "Damaged replies came from address {addresses}. Check termination and bias, and that no two slaves \
                     share an address."
                )
            }),
            listed(&only_busy).map(|units| format!("Unit {units} got only exception 06, busy. Scan those again.")),
            listed(&found.unrouted).map(|units| format!("The gateway has no path to unit {units}.")),
            is_everyone.then(|| {
                "Every address answered. That may be one device that ignores the address, or an access rule.".into()
            }),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    pub fn explain_no_slaves(&self) -> String {
        let tried =
            if self.was_search { "at any common setting that the port takes".to_owned() } else { self.describe_line() };
        let advice = if self.found.settings.framing == Framing::Mbap {
            "Check --units; for a gateway, see what `modgate status` says"
        } else if self.found.garbage > 0 && !self.was_search {
            "Garbage came back, so the baud rate or the format is probably wrong; on a port, leave out --baud to search"
        } else if self.found.garbage > 0 {
            "Garbage came back: swap A and B, check the bias resistors, or give an unusual rate with --baud"
        } else if self.was_search {
            "Check power and wiring, swap A and B, try --direction, or name a place that the slave has, as in --input 0"
        } else {
            "Check power and wiring, and swap A and B; on a port, leave out --baud to search the settings"
        };
        format!("no slave answered {tried}. {advice}")
    }

    fn is_pseudo_terminal(&self) -> bool {
        let Endpoint::Serial(port) = &self.endpoint else { return false };
        port.device.canonicalize().is_ok_and(|device| device.starts_with("/dev/pts"))
    }

    fn describe_line(&self) -> String {
        match &self.endpoint {
            Endpoint::Serial(port) => {
                format!("on {} at {}", Printable(port.device.display()), describe(&self.found.settings))
            }
            Endpoint::Tcp { host, port, .. } | Endpoint::Udp { host, port } => {
                format!("behind {}", link::host_and_port(host, *port))
            }
        }
    }
}

fn fitted(slave: &Slave) -> Duration {
    STEP * (slave.response * MARGIN).as_nanos().div_ceil(STEP.as_nanos()).max(1) as u32
}

/// A name that survives replugging, in place of a kernel name such as ttyUSB0.
fn stable_name(device: &Path) -> PathBuf {
    let port = inventory(Path::new("/")).into_iter().find(|port| port.device == device);
    let stable = port.and_then(|port| port.stable_names.into_iter().next());
    stable.or_else(|| std::path::absolute(device).ok()).unwrap_or_else(|| device.into())
}

fn direction(direction: &Direction) -> Vec<String> {
    let switch = match &direction.switch {
        Switch::Auto => return Vec::new(),
        Switch::Kernel => "kernel".to_owned(),
        Switch::Rts => "rts".to_owned(),
        Switch::Gpio { chip, line } => format!("{}:{line}", chip.display()),
    };
    let delay = |key, delay: Setting<Duration>| match delay {
        Setting::Default => None,
        Setting::Board => Some(setting(key, "board")),
        Setting::Given(delay) => Some(setting(key, humantime::format_duration(delay))),
    };
    let polarity = match direction.inverted {
        Setting::Default => None,
        Setting::Board => Some("board"),
        Setting::Given(inverted) => Some(if inverted { "low" } else { "high" }),
    };
    [
        Some(setting("direction", switch)),
        polarity.map(|word| setting("direction_polarity", word)),
        delay("direction_delay_before", direction.delay_before),
        delay("direction_delay_after", direction.delay_after),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// A JSON string is a TOML string too.
fn setting(key: &str, value: impl std::fmt::Display) -> String {
    format!("{key} = {}", quoted(value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_direction_reads_back_from_the_configuration_as_it_was_given() {
        let given = Direction {
            switch: Switch::Gpio { chip: "/dev/gpiochip1".into(), line: 17 },
            inverted: Setting::Given(true),
            delay_before: Setting::Given(Duration::from_micros(1500)),
            delay_after: Setting::Given(Duration::from_micros(200)),
        };
        let text = format!(
            "listener.a.bind = \"127.0.0.1:0\"\n[bus.a]\ndevice = \"/dev/a\"\n{}",
            direction(&given).join("\n")
        );
        let Endpoint::Serial(port) = Config::from_toml(&text).unwrap().buses.remove(0).endpoint else { panic!() };
        assert_eq!(port.direction, given);
    }
}
