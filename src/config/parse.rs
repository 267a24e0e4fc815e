//! The kinds of value. Each parser's error says what would be right.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use humantime::format_duration;
use ipnet::{IpNet, Ipv4Net};

use super::{Setting, Switch};
use crate::engine::{Echo, Quirk, Ranges};
use crate::protocol::Framing;

pub type Parsed<T> = Result<T, String>;

pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
/// The kernel's own limit (RS485_MAX_RTS_DELAY).
pub const LONGEST_DIRECTION_DELAY: Duration = Duration::from_millis(100);

/// In decimal, or in hexadecimal after `0x`.
pub fn number<T: TryFrom<i128> + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Fn(&str) -> Parsed<T> {
    move |text| {
        let within = |text: &str| T::try_from(integer(text)?).ok().filter(|number| range.contains(number));
        within(text).ok_or_else(|| {
            let groups: Vec<_> = text.split([',', '.', ' ', '\'', '_']).collect();
            let meant = within(&groups.concat()).filter(|_| groups[1..].iter().all(|group| group.len() == 3));
            let fix = meant.map(|meant| format!("; write {meant}")).unwrap_or_default();
            format!("{text:?} is not a whole number from {} to {}{fix}", range.start(), range.end())
        })
    }
}

/// A unit id or a slave's address.
pub fn unit(text: &str) -> Parsed<u8> {
    number(0..=u8::MAX)(text)
}

/// Decimal, or hexadecimal after `0x`.
pub fn integer(text: &str) -> Option<i128> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => i128::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with(['+', '-'])),
        None => text.parse().ok(),
    }
}

pub fn baud(text: &str) -> Parsed<u32> {
    number(50..=12_000_000)(text)
}

pub fn boolean(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

/// One of these words, in any letter case.
pub fn keyword<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Parsed<T> {
    move |text| {
        let choice = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        choice.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
            format!("{text:?} is not one of {}", words.join(", "))
        })
    }
}

/// `word` stands for `meaning`, and anything else is left to `otherwise`.
pub fn word_or<T: Clone>(word: &str, meaning: T, otherwise: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<T> {
    move |text| match text.eq_ignore_ascii_case(word) {
        true => Ok(meaning.clone()),
        false => otherwise(text).map_err(|message| format!("{message} ({word:?} is allowed too)")),
    }
}

pub fn duration(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| {
        let duration = match text.parse::<f64>() {
            Ok(0.0) => Duration::ZERO,
            Ok(number) if number > 0.0 && number.is_finite() => {
                return Err(format!("{text} has no unit; write \"{text}ms\" or \"{text}s\""));
            }
            _ => humantime::parse_duration(&text.to_lowercase()).map_err(|_| {
                let pointed = text.replace(',', ".");
                match humantime::parse_duration(&pointed.to_lowercase()) {
                    Ok(_) => format!("{text:?} has a decimal comma; write \"{pointed}\""),
                    Err(_) => format!("{text:?} is not a duration such as \"500ms\", \"1.5s\" or \"10min\""),
                }
            })?,
        };
        let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
        range.contains(&duration).then_some(duration).ok_or_else(|| format!("{text:?} is not from {least} to {most}"))
    }
}

/// Zero means off, as `"off"`, `"none"` and `false` do.
pub fn duration_or_off(most: Duration) -> impl Fn(&str) -> Parsed<Duration> {
    move |text| match text.to_ascii_lowercase().as_str() {
        "none" | "false" => Ok(Duration::ZERO),
        _ => word_or("off", Duration::ZERO, duration(Duration::ZERO..=most))(text),
    }
}

/// Such as `1-10,15`.
pub fn ranges(limits: RangeInclusive<u32>) -> impl Fn(&str) -> Parsed<Vec<RangeInclusive<u32>>> {
    move |text| {
        let range = |part: &str| {
            let bound = |text: &str| number(limits.clone())(text.trim()).ok();
            let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
            match bound(first).zip(bound(last)) {
                Some((first, last)) if first <= last => Ok(first..=last),
                Some((first, last)) => Err(format!("{part:?} runs backwards; write \"{last}-{first}\"")),
                None => Err(format!(
                    "{part:?} is not a number or a range from {} to {}; write them as in \"1-10,15\"",
                    limits.start(),
                    limits.end()
                )),
            }
        };
        text.split(',').map(str::trim).map(range).collect()
    }
}

/// Joins the items of a list of [`ranges`].
pub fn joined(items: Vec<Vec<RangeInclusive<u32>>>) -> Ranges {
    items.into_iter().flatten().collect()
}

/// A network, or one address.
pub fn network(text: &str) -> Parsed<IpNet> {
    let network =
        (text.parse::<IpNet>().ok()).or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)).ok_or_else(|| {
            format!(
                "{text:?} is not an address or a network such as \"10.2.0.7\" or \"10.1.0.0/16\"; everyone is \
                 [\"0.0.0.0/0\", \"::/0\"]"
            )
        })?;
    // A slip in the prefix length would let in far more than was meant.
    if network != network.trunc() {
        let (whole, host) = (network.trunc(), network.addr());
        return Err(format!("{text:?} could mean the network \"{whole}\" or the host \"{host}\"; write one of those"));
    }
    // Clients at ::ffff:a.b.c.d are compared as IPv4.
    let mapped = match (network.addr(), network.addr().to_canonical()) {
        (IpAddr::V6(_), IpAddr::V4(address)) => Ipv4Net::new(address, network.prefix_len().saturating_sub(96)).ok(),
        _ => None,
    };
    Ok(mapped.map_or(network, IpNet::V4))
}

pub fn bind(text: &str) -> Parsed<SocketAddr> {
    refuse_url(text)?;
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    match (text.parse(), port.parse::<u16>()) {
        (Ok(address), _) => Ok(address),
        (_, Ok(port)) if host.eq_ignore_ascii_case("localhost") => Ok((Ipv4Addr::LOCALHOST, port).into()),
        (_, Ok(port)) if matches!(host, "" | "*") => Err(format!(
            "{text:?} has no address; write \"0.0.0.0:{port}\" for every interface, or \"127.0.0.1:{port}\" for this \
             machine only"
        )),
        _ => Err(format!("{text:?} is not an IP address and a port, such as \"0.0.0.0:502\" or \"[::]:502\"")),
    }
}

/// The host, without brackets if it is an IPv6 address, and the port.
pub fn host_and_port(text: &str) -> Parsed<(String, u16)> {
    refuse_url(text)?;
    if text.parse::<Ipv4Addr>().is_ok() {
        return Err(format!("{text:?} is not a host and a port; Modbus TCP has port 502, so write \"{text}:502\""));
    }
    let split = || {
        let (host, port) = text.rsplit_once(':')?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(literal) => literal.split('%').next()?.parse::<Ipv6Addr>().is_ok().then_some(literal),
            None => is_host(host).then_some(host),
        };
        Some((host?.to_owned(), port.parse().ok().filter(|port| *port != 0)?))
    };
    split().ok_or_else(|| {
        format!("{text:?} is not a host and a port, such as \"10.0.0.5:502\", \"plc.example:502\" or \"[fd00::5]:502\"")
    })
}

/// Other programs put the transport and the framing before an address.
fn refuse_url(text: &str) -> Parsed<()> {
    let Some((scheme, rest)) = text.split_once("://") else { return Ok(()) };
    let (scheme, rest) = (scheme.to_ascii_lowercase(), rest.trim_end_matches('/'));
    let port = if rest.contains(':') { "" } else { ":502" };
    let keys = [
        ("udp", "transport = \"udp\""),
        ("rtu", "framing = \"rtu\""),
        ("ascii", "framing = \"ascii\""),
        ("tls", "tls"),
    ];
    let keys = keys.iter().filter(|(word, _)| scheme.contains(word)).map(|(_, key)| format!(", and set {key}"));
    Err(format!("{text:?} is a URL; write \"{rest}{port}\"{}", keys.collect::<String>()))
}

/// A host's name or IPv4 address. The resolver would read 192.168.001.010 as octal, and so reach another device.
pub(super) fn is_host(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
    };
    if host.bytes().all(|c| c.is_ascii_digit() || c == b'.') {
        return host.parse::<Ipv4Addr>().is_ok();
    }
    host.strip_suffix('.').unwrap_or(host).split('.').all(is_label)
}

/// Text that appears in metrics and logs.
pub fn label(text: &str) -> Parsed<String> {
    const LONGEST: usize = 100;
    if text.chars().count() > LONGEST || text.contains(char::is_control) {
        return Err(format!("this must be one line of up to {LONGEST} characters, with no control characters"));
    }
    Ok(text.to_owned())
}

pub fn device(text: &str) -> Parsed<PathBuf> {
    let is_windows = text.to_ascii_lowercase().trim_start_matches("com").parse::<u32>().is_ok();
    if is_windows || boolean(text).is_ok() || text.parse::<SocketAddr>().is_ok() || text.contains(char::is_control) {
        return Err(format!("{text:?} is not a path such as \"/dev/ttyUSB0\"; `modgate ports` lists the serial ports"));
    }
    Ok(text.into())
}

pub fn switch(text: &str) -> Parsed<Switch> {
    let gpio = || {
        let (chip, line) = text.rsplit_once(':')?;
        let name = chip.to_ascii_lowercase();
        let chip = match name.strip_prefix("gpiochip") {
            Some(number) => number.parse::<u32>().ok().map(|_| Path::new("/dev").join(&name)),
            None => chip.starts_with("/dev/").then(|| chip.into()),
        };
        Some(Switch::Gpio { chip: chip?, line: line.trim().parse::<u16>().ok()?.into() })
    };
    match text.to_ascii_lowercase().as_str() {
        "auto" => Ok(Switch::Auto),
        "kernel" => Ok(Switch::Kernel),
        "rts" => Ok(Switch::Rts),
        _ => gpio().ok_or_else(|| {
            format!("{text:?} is not \"auto\", \"kernel\", \"rts\" or a GPIO chip and line such as \"gpiochip0:17\"")
        }),
    }
}

/// True if the signal is low while sending.
pub fn polarity(text: &str) -> Parsed<Setting<bool>> {
    keyword(&[("high", Setting::Given(false)), ("low", Setting::Given(true)), ("board", Setting::Board)])(text)
}

pub fn direction_delay(text: &str) -> Parsed<Setting<Duration>> {
    let given = |text: &str| duration(Duration::ZERO..=LONGEST_DIRECTION_DELAY)(text).map(Setting::Given);
    word_or("board", Setting::Board, given)(text)
}

pub fn framing(text: &str) -> Parsed<Framing> {
    keyword(&[Framing::Rtu, Framing::Ascii, Framing::Mbap].map(|framing| (framing.keyword(), framing)))(text)
}

pub fn quirk(text: &str) -> Parsed<Quirk> {
    keyword(&Quirk::ALL.map(|quirk| (quirk.keyword(), quirk)))(text)
}

pub fn echo(text: &str) -> Parsed<Echo> {
    word_or("auto", Echo::Auto, |text| boolean(text).map(|echoes| if echoes { Echo::Yes } else { Echo::No }))(text)
}
