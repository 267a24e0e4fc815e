//! What is valid and probably not meant. A warning changes no exit status and fails no reload.

use std::net::IpAddr;

use super::keys::Section;
use super::parse;

const USUAL_RATES: [&str; 24] = [
    "300", "600", "1200", "1800", "2400", "4800", "7200", "9600", "14400", "19200", "28800", "38400", "56000", "57600",
    "76800", "115200", "128000", "230400", "250000", "256000", "460800", "500000", "921600", "1000000",
];
/// Linux has these too, and each is one digit away from another.
const FURTHER_RATES: [&str; 13] = [
    "50", "75", "110", "150", "200", "576000", "1152000", "1500000", "2000000", "2500000", "3000000", "3500000",
    "4000000",
];

/// `text` is the value of `key`, or an item of its list.
pub fn of_value(key: &str, text: &str) -> Option<String> {
    let mut items = text.split(',').map(str::trim);
    match key {
        "allow" | "traffic_allow" | "clients" => items.find_map(network),
        "addresses" | "volatile" => items.find_map(reference),
        "baud" => baud(text),
        "device" => device(text),
        _ => None,
    }
}

fn network(text: &str) -> Option<String> {
    let prefix = match text.parse().ok()? {
        IpAddr::V4(address) => 32 - address.to_bits().trailing_zeros() / 8 * 8,
        IpAddr::V6(address) if address.is_unspecified() => 0,
        IpAddr::V6(address) if address.to_bits().trailing_zeros() >= 64 => 64,
        IpAddr::V6(_) => 32,
    };
    let meant = if prefix == 0 { "everyone" } else { "the network" };
    (prefix != 32)
        .then(|| format!("{text:?} is one address, and admits no other; for {meant}, write \"{text}/{prefix}\""))
}

/// A manual's 40001 is holding register 0, and its 30001 input register 0. Some devices do have such addresses.
fn reference(text: &str) -> Option<String> {
    let range = parse::ranges(30_001..=49_999)(text).ok()?.pop().filter(|_| !text.contains(['x', 'X']))?;
    let first = range.start() / 10_000 * 10_000 + 1;
    let (start, end) = (range.start().checked_sub(first)?, range.end() - first);
    let spelled = |start: String, end: String| if start == end { start } else { format!("{start}-{end}") };
    let meant = spelled(start.to_string(), end.to_string());
    let hex = spelled(format!("{:#06x}", range.start()), format!("{:#06x}", range.end()));
    (end < 9999).then(|| {
        format!(
            "addresses count from 0, as on the wire. If {text:?} is from a manual that counts from {first}, write \
             \"{meant}\"; if it is meant as it stands, write \"{hex}\""
        )
    })
}

fn baud(text: &str) -> Option<String> {
    let rate = parse::baud(text).ok()?.to_string();
    if USUAL_RATES.contains(&&*rate) || FURTHER_RATES.contains(&&*rate) {
        return None;
    }
    let is_near = |usual: &&str| strsim::damerau_levenshtein(usual, &rate) == 1;
    let meant = ["9600", "19200", "115200"].into_iter().chain(USUAL_RATES).find(is_near)?;
    Some(format!("{rate} is not a usual rate; did you mean {meant}?"))
}

fn device(text: &str) -> Option<String> {
    parse::device(text).ok()?;
    let name = text.trim_start_matches('/').trim_start_matches("dev/");
    let spelled = ["ttyUSB", "ttyACM", "ttyAMA", "ttySC", "ttyS"].into_iter().find_map(|known| {
        let number = name.get(known.len()..).filter(|number| number.parse::<u32>().is_ok())?;
        name[..known.len()].eq_ignore_ascii_case(known).then(|| format!("/dev/{known}{number}"))
    });
    if text.starts_with('/') {
        spelled
            .filter(|spelled| spelled != text)
            .map(|spelled| format!("no port is called {text:?}; did you mean {spelled:?}?"))
    } else {
        let meant = spelled.unwrap_or_else(|| format!("/dev/{name}"));
        let folder = "is looked for in the folder in which modgate starts";
        (!text.starts_with('.')).then(|| format!("{text:?} {folder}; did you mean {meant:?}?"))
    }
}

/// For a variable without `__`. `name` is what follows `MODGATE_`, in lower case.
pub fn of_variable(name: &str) -> Option<String> {
    let words: Vec<&str> = name.split('_').collect();
    let path = match words[..] {
        // Kubernetes sets these for each service whose name begins with modgate.
        _ if words.contains(&"port") || words.contains(&"service") => return None,
        ["config"] => return Some("it is ignored; name the file with --config".into()),
        ["log", ref key @ ..] => vec!["log".into(), known_key(Section::Log, key)?],
        ["http", ref key @ ..] => vec!["http".into(), known_key(Section::Http, key)?],
        ["bus", ref rest @ ..] => named_path("bus", Section::Bus, rest),
        ["listener", ref rest @ ..] => named_path("listener", Section::Listener, rest),
        ["listen"] => named_path("listener", Section::Listener, &["bind"]),
        _ if Section::Bus.has(name) => named_path("bus", Section::Bus, &words),
        _ if Section::Listener.has(name) => named_path("listener", Section::Listener, &words),
        _ => return None,
    };
    let meant = path.join("__").to_ascii_uppercase();
    Some(format!("it is ignored, since the parts of a key are joined by two underscores; write MODGATE_{meant}"))
}

fn known_key(section: Section, words: &[&str]) -> Option<String> {
    Some(words.join("_")).filter(|key| section.has(key))
}

/// The name is as short as leaves a known key. What cannot be told is left as `NAME` or `KEY`.
fn named_path(table: &str, section: Section, words: &[&str]) -> Vec<String> {
    let key = |words: &[&str]| match *words {
        ["slave", number, ref key @ ..] => Some(format!("slave__{number}__{}", known_key(Section::Slave, key)?)),
        ["rule", number, ref key @ ..] => Some(format!("rule__{number}__{}", known_key(Section::Rule, key)?)),
        ["tls", ref key @ ..] => Some(format!("tls__{}", known_key(Section::Tls, key)?)),
        _ => known_key(section, words),
    };
    let split = (0..words.len()).find_map(|at| Some((words[..at].join("_"), key(&words[at..])?)));
    let (name, key) = split.unwrap_or((String::new(), "key".into()));
    vec![table.into(), if name.is_empty() { "name".into() } else { name }, key]
}
