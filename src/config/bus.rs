//! `[bus.NAME]` and its slaves.

use std::collections::BTreeMap;
use std::time::Duration;

use super::endpoint::{self, Transport};
use super::keys::Section;
use super::listening;
use super::parse::{self, HOUR, MILLISECOND, MINUTE, boolean, duration, duration_or_off, number, word_or};
use super::routing::{self, BusUnits};
use super::table::Table;
use super::{Bus, Endpoint, read_ahead};
use crate::engine::{BusSettings, CharTimeout, Quirks, SlaveSettings};
use crate::protocol::{Address, Framing, MOST_REGISTERS};

/// The bus, unless its endpoint has a mistake, and what listeners need to know of it.
pub fn read<'a>(name: &'a str, table: &Table<'a>) -> (Option<Bus>, BusUnits<'a>) {
    let is_serial = endpoint::is_serial(table, "connect", "device = \"/dev/ttyUSB0\" or connect = \"10.0.0.5:502\"")
        || !table.has("connect");
    let framing = endpoint::framing(table, is_serial);
    let endpoint = if is_serial { endpoint::port(table, framing).map(Endpoint::Serial) } else { remote(table) };
    if framing == Framing::Mbap && table.is_valid(&["framing"]) {
        let why = "a Modbus TCP device has no serial line (for a device server, set framing = \"rtu\")";
        table.forbid(&["baud", "format", "echo", "turnaround"], why);
    }

    let mut settings = BusSettings::new(framing, endpoint::line(table, framing, None));
    settings.echo = endpoint::echo(table);
    settings.turnaround = table.get("turnaround", duration(Duration::ZERO..=MINUTE)).unwrap_or(settings.turnaround);
    if is_serial || matches!(endpoint, Some(Endpoint::Udp { .. })) {
        table.forbid(&["connect_delay"], "only a bus that connects over TCP has connections");
    }
    settings.connect_delay = table.get("connect_delay", duration(Duration::ZERO..=MINUTE)).unwrap_or_default();
    let can_be_strict = is_serial && framing == Framing::Rtu;
    settings.defaults = SlaveSettings {
        quirks: quirks(table, table, framing).unwrap_or_default(),
        ..slave_settings(table, &settings.defaults, false, can_be_strict)
    };
    read_ahead::check(table, table, &settings.defaults);

    let slaves = slave_tables(table, framing);
    for (address, slave) in &slaves {
        if !is_serial {
            slave.forbid(&["baud", "format"], "modgate cannot change the line's settings through connect");
        }
        let own = SlaveSettings {
            name: slave.get("name", parse::label),
            line: endpoint::line(slave, framing, Some(settings.defaults.line)),
            quirks: quirks(slave, table, framing).unwrap_or(settings.defaults.quirks),
            ..slave_settings(slave, &settings.defaults, table.has("late_window"), can_be_strict)
        };
        read_ahead::check(slave, table, &own);
        settings.slaves.insert(Address(*address), own);
    }
    settings.max_in_flight = max_in_flight(table, &settings);
    settings.listen_only = listening::read(table, &slaves, endpoint.as_ref(), &settings);
    let bus_units = routing::bus_units(name, table, &slaves, &settings);
    (endpoint.map(|endpoint| Bus { name: name.into(), settings: endpoint.complete(settings), endpoint }), bus_units)
}

fn max_in_flight(table: &Table, settings: &BusSettings) -> usize {
    let most = table.get("max_in_flight", number(1..=256)).unwrap_or(1);
    if most > 1 && settings.framing != Framing::Mbap {
        if table.is_valid(&["framing"]) {
            let why = "RTU and ASCII take one request at a time; remove it, or connect to a Modbus TCP device";
            table.reject("max_in_flight", why);
        }
    } else if most > 1 && settings.has_any_quirk() {
        let why = "above 1, each reply needs its request's transaction id and unit id; set it to 1, or remove the \
                   quirks \"any-transaction-id\" and \"any-address\" from this bus and its slaves";
        table.reject("max_in_flight", why);
    }
    most
}

fn remote(table: &Table) -> Option<Endpoint> {
    let transport = endpoint::transport(table, Section::Bus);
    let (host, port) = table.get("connect", parse::host_and_port)?;
    Some(match transport {
        Transport::Tcp(tls) => Endpoint::Tcp { host, port, tls },
        Transport::Udp => Endpoint::Udp { host, port },
    })
}

fn slave_tables<'a>(bus: &Table<'a>, framing: Framing) -> BTreeMap<u8, Table<'a>> {
    let header = format!("[{}.slave.ADDRESS], with single brackets", bus.path);
    let mut slaves = BTreeMap::new();
    let Some(parent) = bus.table("slave", &header) else { return slaves };
    for key in parent.keys() {
        match parse::unit(key) {
            Err(_) => parent.reject(key, format!("this is not an address up to 255; write [{}.7]", parent.path)),
            Ok(address) if Address(address) == Address::BROADCAST && framing != Framing::Mbap => {
                parent.reject(key, "0 is the broadcast address, which no slave has; addresses start at 1");
            }
            Ok(address) if slaves.contains_key(&address) => {
                parent.reject(key, format!("slave {address} is given twice; keep one"));
            }
            Ok(address) => {
                slaves.extend(parent.table(key, &header).map(|it| (address, it.with_keys_of(Section::Slave))))
            }
        }
    }
    slaves
}

/// The keys that a bus sets for all its slaves, and a slave for itself.
fn slave_settings(table: &Table, base: &SlaveSettings, base_has_window: bool, can_be_strict: bool) -> SlaveSettings {
    let timeout = table.get("timeout", duration(MILLISECOND..=5 * MINUTE)).unwrap_or(base.timeout);
    let late_window = if base_has_window { base.late_window } else { timeout };
    let gap = |text: &str| duration(MILLISECOND / 10..=MINUTE)(text).map(CharTimeout::Fixed);
    let char_timeout = table.get("char_timeout", word_or("strict", CharTimeout::Strict, gap));
    if char_timeout == Some(CharTimeout::Strict) && !can_be_strict {
        table.reject("char_timeout", "\"strict\" is RTU's t1.5 on a serial port; give a duration such as \"1s\"");
    }
    SlaveSettings {
        name: None,
        line: base.line,
        timeout,
        char_timeout: char_timeout.unwrap_or(base.char_timeout),
        retries: table.get("retries", number(0..=20)).unwrap_or(base.retries),
        retry_writes: table.get("retry_writes", boolean).unwrap_or(base.retry_writes),
        late_window: table.get("late_window", duration(Duration::ZERO..=10 * MINUTE)).unwrap_or(late_window),
        pause: table.get("pause", duration(Duration::ZERO..=MINUTE)).unwrap_or(base.pause),
        offline_after: table.get("offline_after", number(0..=1000)).unwrap_or(base.offline_after),
        probe_interval: table.get("probe_interval", duration(MILLISECOND..=HOUR)).unwrap_or(base.probe_interval),
        share_reads: table.get("share_reads", boolean).unwrap_or(base.share_reads),
        cache: table.get("cache", duration_or_off(HOUR)).unwrap_or(base.cache),
        merge_reads: table.get("merge_reads", boolean).unwrap_or(base.merge_reads),
        merge_gap: table.get("merge_gap", number(0..=MOST_REGISTERS)).unwrap_or(base.merge_gap),
        merge_limit: table.get("merge_limit", number(1..=MOST_REGISTERS)).unwrap_or(base.merge_limit),
        refresh: table.get("refresh", duration_or_off(HOUR)).unwrap_or(base.refresh),
        volatile: read_ahead::volatile(table).unwrap_or_else(|| base.volatile.clone()),
        lenient: table.get("lenient", boolean).unwrap_or(base.lenient),
        quirks: base.quirks,
    }
}

/// The quirks that `table` lists. It is `bus` itself, or one of its slaves.
fn quirks(table: &Table, bus: &Table, framing: Framing) -> Option<Quirks> {
    let listed = table.list("quirks", word_or("none", None, |text| parse::quirk(text).map(Some)))?;
    if listed.contains(&None) && listed.len() > 1 {
        table.reject("quirks", "\"none\" contradicts the others; keep either it or them");
    }
    for quirk in listed.iter().flatten() {
        if let Some(needed) = quirk.framing().filter(|needed| *needed != framing)
            && bus.is_valid(&["framing"])
        {
            let (quirk, needed, framing) = (quirk.keyword(), needed.keyword(), framing.keyword());
            table.reject(
                "quirks",
                format!("{quirk:?} is for framing = {needed:?}, and this bus has {framing:?}; remove it from the list"),
            );
        }
    }
    Some(listed.into_iter().flatten().collect())
}
