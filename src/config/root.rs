//! The top of the tree: `[log]`, `[http]`, and the listeners and buses together.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use config::Value;
use tracing::Level;

use super::conflicts::{self, Claim};
use super::error::{Error, Mistakes};
use super::keys::Section;
use super::parse::{self, keyword, word_or};
use super::routing::Buses;
use super::table::Table;
use super::{Config, Http, Log, LogFormat, Networks, bus, listener};

pub const DEFAULT_HTTP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9502);

pub fn read(tree: &Value, file: Option<&Path>, mistakes: &Mistakes) -> Result<Config, Error> {
    let root = Table::root(tree, file, mistakes).with_keys_of(Section::Root);
    let log = log(root.table("log", "[log]").map(|table| table.with_keys_of(Section::Log)).as_ref());
    let http_table = root.table("http", "[http]").map(|table| table.with_keys_of(Section::Http));
    let http = http(http_table.as_ref());

    let bus_tables = required(&root, "bus", Section::Bus, "[bus.line1] with device = \"/dev/ttyUSB0\"");
    let listener_tables =
        required(&root, "listener", Section::Listener, "[listener.plant] with bind = \"0.0.0.0:502\"");
    let (buses, bus_units): (Vec<_>, Vec<_>) = bus_tables.iter().map(|(name, table)| bus::read(name, table)).unzip();
    let bus_units = Buses::new(bus_units);
    let listeners: Vec<_> =
        listener_tables.iter().map(|(name, table)| listener::read(name, table, &bus_units)).collect();

    let mut claims = Vec::new();
    if let Some((table, bind)) = http_table.as_ref().zip(http.bind).filter(|_| !http.bind_is_default) {
        claims.push(Claim::of_socket(table, false, bind));
    }
    for ((_, table), listener) in listener_tables.iter().zip(&listeners) {
        claims.extend(listener.iter().flat_map(|listener| Claim::of_listener(table, listener)));
    }
    for ((_, table), bus) in bus_tables.iter().zip(&buses) {
        claims.extend(bus.iter().flat_map(|bus| Claim::of_bus(table, bus)));
    }
    conflicts::check(&claims);

    // A listener or a bus is missing only after a mistake, so past this line the bus indexes in the routes are right.
    mistakes.check()?;
    let (listeners, buses) = (listeners.into_iter().flatten().collect(), buses.into_iter().flatten().collect());
    Ok(Config { log, http, listeners, buses, warnings: mistakes.warnings() })
}

fn required<'a>(root: &Table<'a>, key: &str, section: Section, example: &str) -> Vec<(&'a str, Table<'a>)> {
    let tables = root.named(key, section);
    if !root.has(key) || (root.is_valid(&[key]) && root.table(key, example).is_some_and(|all| all.keys().is_empty())) {
        root.reject(key, format!("there is none; add {example}"));
    }
    tables
}

fn log(table: Option<&Table>) -> Log {
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
        ("trace", Level::TRACE),
    ];
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    Log {
        level: table.and_then(|table| table.get("level", keyword(&levels))).unwrap_or(Level::INFO),
        format: table.and_then(|table| table.get("format", keyword(&formats))).unwrap_or(LogFormat::Text),
    }
}

/// `None` if `bind` is not set or has a mistake, and `Some(None)` if it is "off".
pub fn http_bind(table: Option<&Table>) -> Option<Option<SocketAddr>> {
    table?.get("bind", word_or("off", None, |text| parse::bind(text).map(Some)))
}

fn http(table: Option<&Table>) -> Http {
    let bind = http_bind(table);
    let networks = |key| table.and_then(|table| table.list(key, parse::network)).map(Networks);
    Http {
        bind: bind.unwrap_or(Some(DEFAULT_HTTP)),
        bind_is_default: bind.is_none(),
        allow: networks("allow").unwrap_or_else(Networks::private),
        traffic_allow: networks("traffic_allow").unwrap_or_else(Networks::loopback),
    }
}
