//! The keys that listeners and buses share: serial ports, framing, transport and TLS.

use std::net::IpAddr;

use super::keys::{DIRECTION, Section};
use super::parse::{self, keyword};
use super::table::Table;
use super::{Direction, Port, Switch, Tls};
use crate::engine::Echo;
use crate::protocol::{CharFormat, Framing, LineSettings};

pub enum Transport {
    Tcp(Option<Tls>),
    Udp,
}

/// Whether the table describes a serial port and not a socket. It must have either `device` or `socket_key`.
pub fn is_serial(table: &Table, socket_key: &str, example: &str) -> bool {
    match (table.has("device"), table.has(socket_key)) {
        (true, true) => table.reject(socket_key, format!("device is set too; keep either {socket_key} or device")),
        (false, false) => table.reject("", format!("{socket_key} or device is missing; add {example}")),
        (true, false) => table.forbid(&["transport", "tls"], "this is for a socket, and device names a serial port"),
        (false, true) => table.forbid(&DIRECTION, &format!("this is for a serial port, and {socket_key} is a socket")),
    }
    table.has("device") || (!table.has(socket_key) && table.has("baud"))
}

pub fn framing(table: &Table, is_serial: bool) -> Framing {
    let all = [Framing::Rtu, Framing::Ascii, Framing::Mbap].map(|framing| (framing.keyword(), framing));
    let (choices, default) = if is_serial { (&all[..2], Framing::Rtu) } else { (&all[..], Framing::Mbap) };
    table.get("framing", keyword(choices)).unwrap_or(default)
}

/// `baud` and `format`, over those of the bus or else the framing's defaults.
pub fn line(table: &Table, framing: Framing, inherited: Option<LineSettings>) -> LineSettings {
    let format = framing.usual_format();
    let default = inherited.unwrap_or(LineSettings { format, ..LineSettings::DEFAULT });
    let format = table.get("format", str::parse::<CharFormat>);
    if let Some(format) = format.filter(|format| format.data_bits < 8 && framing == Framing::Rtu)
        && table.is_valid(&["framing"])
    {
        let eight = CharFormat { data_bits: 8, ..format };
        table.reject("format", format!("RTU needs 8 data bits; write \"{eight}\", or set framing = \"ascii\""));
    }
    LineSettings {
        baud: table.get("baud", parse::baud).unwrap_or(default.baud),
        format: format.unwrap_or(default.format),
    }
}

pub fn echo(table: &Table) -> Echo {
    table.get("echo", parse::echo).unwrap_or(Echo::Auto)
}

pub fn port(table: &Table, framing: Framing) -> Option<Port> {
    let switch = table.get("direction", parse::switch).unwrap_or_default();
    if switch == Switch::Auto && table.is_valid(&["direction"]) {
        table.forbid(&DIRECTION[1..], "the adapter switches by itself unless direction is set");
    }
    let delay = |key| table.get(key, parse::direction_delay).unwrap_or_default();
    let direction = Direction {
        switch,
        inverted: table.get("direction_polarity", parse::polarity).unwrap_or_default(),
        delay_before: delay("direction_delay_before"),
        delay_after: delay("direction_delay_after"),
    };
    if direction.switch != Switch::Auto {
        for key in direction.misplaced_board_keys() {
            table.reject(
                key,
                "\"board\" keeps a setting of the kernel's RS-485 mode, so it needs direction = \"kernel\"",
            );
        }
    }
    Some(Port::new(table.get("device", parse::device)?, direction, framing))
}

/// `section` is that of the table: a listener's or a bus's.
pub fn transport(table: &Table, section: Section) -> Transport {
    if table.get("transport", keyword(&[("tcp", false), ("udp", true)])).unwrap_or(false) {
        table.forbid(&["tls"], "TLS needs transport = \"tcp\"");
        return Transport::Udp;
    }
    Transport::Tcp(tls(table, section))
}

fn tls(parent: &Table, section: Section) -> Option<Tls> {
    let table = parent.table("tls", "tls = { certificate = \"...\", key = \"...\", ca = \"...\" }")?;
    let table = table.with_keys_of(Section::Tls);
    if section == Section::Listener {
        table.forbid(&["server_name"], "only a bus checks a server's name");
    }
    let file = |key, content| {
        if !table.has(key) {
            table.reject(key, format!("this is missing; name the PEM file with {content}"));
        }
        table.file_path(key)
    };
    let certificate = file("certificate", "modgate's own certificate");
    let key = file("key", "the certificate's private key");
    let ca = file("ca", "the authority that signs the other side's certificates");
    let server_name = table.get("server_name", |text| match parse::is_host(text) || text.parse::<IpAddr>().is_ok() {
        true => Ok(text.to_owned()),
        false => Err(format!("{text:?} is not a host's name or address, such as \"plc.example\"")),
    });
    Some(Tls { certificate: certificate?, key: key?, ca: ca?, server_name })
}
