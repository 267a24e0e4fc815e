//! Other programs' flags, and what they are called here.

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};
use clap::{Command, CommandFactory};

use super::Cli;
use crate::config::parse;

/// Each flag that people try, and those that may be meant, with an example. All that the command has are offered.
const SYNONYMS: [(&str, &[&str]); 9] = [
    ("port", &["device /dev/ttyUSB0", "connect HOST:502", "listen 0.0.0.0:502", "http 127.0.0.1:9502"]),
    ("tty serial serial-port com dev", &["device /dev/ttyUSB0"]),
    ("host ip server tcp url", &["connect HOST:502", "listen 0.0.0.0:502", "http 127.0.0.1:9502"]),
    ("bind", &["listen 0.0.0.0:502"]),
    ("slave slave-id slaves id unit-id unitid device-id unit units", &["unit 1", "units 1-10", "slave 1"]),
    ("parity stopbits stop-bits databits data-bits bytesize", &["format 8E1 (data bits, parity N, E or O, stop bits)"]),
    ("baudrate baud-rate speed", &["baud 9600"]),
    ("mode protocol framer rtu ascii", &["framing rtu"]),
    ("address register start addr", &["holding 0", "input 0", "reference 40001"]),
];

/// Adds the right spelling to clap's error, in place of its guess by likeness.
pub fn advise(mut error: Error, arguments: &[String]) -> Error {
    let root = Cli::command();
    let command = arguments.get(1).and_then(|name| root.find_subcommand(name));
    if let Some(tip) = command.and_then(|command| tip(&error, command, arguments)) {
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

fn tip(error: &Error, command: &Command, arguments: &[String]) -> Option<String> {
    if error.kind() == ErrorKind::MissingRequiredArgument && command.get_name() == "write" {
        let has_way = arguments.iter().any(|it| it.starts_with("--connect") || it.starts_with("--device"));
        let (host, port) = arguments.iter().find_map(|it| parse::host_and_port(it).ok()).filter(|_| !has_way)?;
        return Some(format!("write --connect {}", crate::link::host_and_port(&host, port)));
    }
    let Some(ContextValue::String(typed)) = error.get(ContextKind::InvalidArg) else { return None };
    let typed = typed.strip_prefix("--").filter(|_| error.kind() == ErrorKind::UnknownArgument)?.replace('_', "-");
    let (_, meant) = SYNONYMS.iter().find(|(tried, _)| tried.split(' ').any(|tried| tried == typed))?;
    let has = |example: &&&str| command.get_arguments().any(|flag| flag.get_long() == example.split(' ').next());
    let offered: Vec<String> = meant.iter().filter(has).map(|example| format!("--{example}")).collect();
    (!offered.is_empty()).then(|| format!("write {}", offered.join(", or ")))
}
