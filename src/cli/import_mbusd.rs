//! `modgate import-mbusd`: one configuration, with a listener and a bus for each mbusd.conf.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Failure;
use super::output::print;
use crate::config::mbusd::{self, Instance, TrxControl};
use crate::config::parse::LONGEST_DIRECTION_DELAY;
use crate::config::text::{Printable, shortened};
use crate::config::{Config, Error};
use crate::protocol::LineSettings;

/// In characters. A warning may quote a line of any length.
const LONGEST_WARNING: usize = 400;

const HEADER: &str = "\
# Made by `modgate import-mbusd`. Where modgate behaves differently from mbusd:
# - It sends a write once, and retries only reads. retry_writes = true retries writes too.
# - After a timeout it holds back requests to that slave which a late reply could be taken to answer (late_window).
# - A slave that leaves 3 requests in a row unanswered is offline: its reads get exception 0B at once, but for a try
#   now and then. offline_after = 0 turns that off.
# - Identical reads that wait together share one transaction. For registers that change when they are read, set
#   share_reads = false and retries = 0.
# - A reply must fit its request, where mbusd passes any with a right CRC. A slave that bends the standard may need
#   lenient = true; `modgate status` says so.
# - A request that has waited longer than deadline gets exception 06, and is never sent.
# - At max_connections it closes an unused connection, where mbusd turns the new one away.
# - It serves metrics on 127.0.0.1:9502. bind = \"off\" under [http] turns that off.
";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  modgate import-mbusd /etc/mbusd/*.conf > modgate.toml
  modgate import-mbusd --flags '-p /dev/ttyUSB0 -s 9600 -t' > modgate.toml")]
pub struct Args {
    /// An mbusd.conf for each port
    #[arg(required_unless_present = "flags", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The flags on one mbusd's command line, which override its FILE
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    flags: Option<String>,
}

pub fn run(Args { files, flags }: &Args) -> Result<(), Failure> {
    let instances: Vec<_> = match (flags, &files[..]) {
        (None, _) => files.iter().map(|path| mbusd::read(path)).collect(),
        (Some(flags), [] | [_]) => vec![mbusd::read_with_flags(files.first().map(PathBuf::as_path), flags)],
        (Some(_), _) => return Err(Failure::usage("--flags are those of one mbusd; give one FILE at most")),
    };
    let without_file = [PathBuf::from("mbusd")];
    let files = if files.is_empty() { &without_file[..] } else { files };
    let mistakes: Vec<_> = instances.iter().filter_map(|read| read.as_ref().err()).map(ToString::to_string).collect();
    if !mistakes.is_empty() {
        return Err(Failure::Usage(mistakes.join("\n")));
    }
    let instances: Vec<_> = instances.into_iter().flatten().collect();
    for (path, instance) in files.iter().zip(&instances) {
        for warning in warnings(instance) {
            eprintln!("modgate: {}: {warning}", Printable(path.display()));
        }
    }
    let text = convert(files, &instances).map_err(|error| {
        let advice = "If flags on mbusd's command line set its port or device, add them to the files";
        Failure::Usage(format!("{}\n{advice}", error.without_locations()))
    })?;
    print(&text)
}

/// The configuration for these files' instances. Fails if `check` would, as when two of them claim one port.
pub fn convert(files: &[PathBuf], instances: &[Instance]) -> Result<String, Error> {
    let level = match instances.iter().map(|instance| instance.loglevel).max() {
        Some(0) => "error",
        Some(1) => "warn",
        Some(2) | None => "info",
        Some(3..) => "debug",
    };
    let mut text = format!("{HEADER}\n[log]\nlevel = \"{level}\"\n");
    for ((path, name), instance) in files.iter().zip(names(files)).zip(instances) {
        text += &format!("\n# From {}\n", Printable(path.display()));
        text.extend(warnings(instance).map(|warning| format!("# {warning}\n")));
        text += &listener(&name, instance);
        text += &bus(&name, instance);
    }
    Config::from_toml(&text).map(|_| text)
}

fn warnings(instance: &Instance) -> impl Iterator<Item = Printable<String>> {
    let all = instance.warnings.iter().cloned().chain(not_carried_over(instance));
    all.map(|warning| Printable(shortened(&warning, LONGEST_WARNING).into_owned()))
}

/// `ttyUSB0` for mbusd-ttyUSB0.conf, with a number where two files would give one name.
fn names(files: &[PathBuf]) -> Vec<String> {
    let stem = |path: &Path| {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let words = stem.trim_start_matches("mbusd").split(|c: char| !c.is_ascii_alphanumeric());
        let name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
        if name.is_empty() { "main".to_owned() } else { name.chars().take(48).collect() }
    };
    let (mut names, mut taken, mut last_numbers) = (Vec::new(), HashSet::new(), HashMap::new());
    for stem in files.iter().map(|path| stem(path)) {
        let number = last_numbers.entry(stem.to_ascii_lowercase()).or_insert(1_usize);
        let mut name = stem.clone();
        while !taken.insert(name.to_ascii_lowercase()) {
            *number += 1;
            name = format!("{stem}-{number}");
        }
        names.push(name);
    }
    names
}

fn not_carried_over(instance: &Instance) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(file) = instance.logfile.as_ref().filter(|file| !file.starts_with('-')) {
        notes.push(format!("logfile ({file}) is not carried over: modgate logs to stderr, and so to the journal."));
    }
    let sysfile = instance.trx_sysfile.as_deref();
    match (instance.trx_control, sysfile) {
        // The numbers of sysfs are not a chip's line offsets, and a guess could switch the wrong output.
        (TrxControl::Sysfs { .. }, _) => notes.push(format!(
            "trx_control and trx_sysfile ({}) are not carried over, and THE BUS NEEDS THEM: find that line's chip \
             and offset with gpioinfo, and set direction.",
            sysfile.unwrap_or("not set")
        )),
        (_, Some(file)) => {
            notes.push(format!("trx_sysfile ({file}) is not carried over: trx_control does not use it."))
        }
        (_, None) => {}
    }
    if instance.enable_rs485 && matches!(instance.trx_control, TrxControl::Rts { .. }) {
        notes.push("trx_control is not carried over: with enable_rs485, the kernel switches RTS.".into());
    }
    let is_switched = instance.trx_control != TrxControl::Adapter && !instance.enable_rs485;
    if is_switched && delay_before(instance.line) > LONGEST_DIRECTION_DELAY {
        notes.push("mbusd's delays around switching are carried over only up to modgate's limit of 100 ms.".into());
    }
    notes
}

fn listener(name: &str, instance: &Instance) -> String {
    let Instance { bind, maxconn, timeout_s, retries, pause_ms, wait_ms, .. } = instance;
    let idle_timeout = if *timeout_s == 0 { "off".to_owned() } else { format!("{timeout_s}s") };
    let broadcast = if instance.reply_on_broadcast { "reply" } else { "silent" };
    // Long enough for every retry that mbusd would have made.
    let deadline = ((retries + 1) * (wait_ms + pause_ms)).div_ceil(1000).max(5);
    format!(
        r#"[listener.{name}]
bind = "{bind}"
buses = ["{name}"]
# mbusd admits every address. Narrow this to the networks of your clients.
allow = ["0.0.0.0/0", "::/0"]
max_connections = {maxconn}
idle_timeout = "{idle_timeout}"
deadline = "{deadline}s"
broadcast = "{broadcast}"
"#
    )
}

fn bus(name: &str, instance: &Instance) -> String {
    let Instance { line, retries, pause_ms, wait_ms, .. } = instance;
    let (baud, format) = (line.baud, line.format);
    // A JSON string is a TOML string too.
    let device = crate::config::text::quoted(&instance.device);
    let direction = direction(instance);
    format!(
        r#"
[bus.{name}]
device = {device}
baud = {baud}
format = "{format}"
units = "1-255"
timeout = "{wait_ms}ms"
retries = {retries}
# modgate keeps the standard's silence by itself. Without this line the bus is faster, if its slaves keep up.
pause = "{pause_ms}ms"
{direction}"#
    )
}

fn direction(instance: &Instance) -> String {
    let lines = match instance.trx_control {
        _ if instance.enable_rs485 => vec![
            r#"direction = "kernel""#.to_owned(),
            r#"direction_polarity = "board""#.to_owned(),
            r#"direction_delay_before = "board""#.to_owned(),
            r#"direction_delay_after = "board""#.to_owned(),
        ],
        TrxControl::Adapter => Vec::new(),
        TrxControl::Rts { inverted } => switching("rts", inverted, instance.line),
        TrxControl::Sysfs { inverted } => {
            switching("gpiochip0:OFFSET", inverted, instance.line).iter().map(|line| format!("# {line}")).collect()
        }
    };
    lines.into_iter().map(|line| line + "\n").collect()
}

/// mbusd keeps the driver on for one character after the frame.
fn switching(switch: &str, inverted: bool, line: LineSettings) -> Vec<String> {
    let micros = |delay: Duration| delay.min(LONGEST_DIRECTION_DELAY).as_micros();
    vec![
        format!(r#"direction = "{switch}""#),
        format!(r#"direction_polarity = "{}""#, if inverted { "low" } else { "high" }),
        format!(r#"direction_delay_before = "{}us""#, micros(delay_before(line))),
        format!(r#"direction_delay_after = "{}us""#, micros(line.duration(1))),
    ]
}

/// mbusd switches the driver on 35 bits before the frame.
fn delay_before(line: LineSettings) -> Duration {
    Duration::from_secs(35) / line.baud.max(1)
}
