//! `[listener.NAME]`.

use std::time::Duration;

use super::endpoint::{self, Transport};
use super::keys::Section;
use super::parse::{self, HOUR, MILLISECOND, boolean, duration, duration_or_off, number};
use super::routing::{self, Buses};
use super::table::Table;
use super::{ListenOn, Listener, Networks, rules};
use crate::engine::Routes;
use crate::protocol::Framing;

/// `None` if its endpoint has a mistake.
pub fn read(name: &str, table: &Table, buses: &Buses) -> Option<Listener> {
    let is_serial = endpoint::is_serial(table, "bind", "bind = \"0.0.0.0:502\"");
    let framing = endpoint::framing(table, is_serial);
    let endpoint = if is_serial { serial(table, framing) } else { socket(table) };
    let routes = Routes { access: rules::access(table), ..routing::routes(table, buses, is_serial) };

    let has_transaction_ids = framing == Framing::Mbap;
    let pipelining = table.get("pipelining", boolean).unwrap_or(has_transaction_ids);
    if pipelining && !has_transaction_ids {
        let why = "without the transaction ids of framing = \"tcp\", a client cannot tell replies apart";
        table.forbid(&["pipelining"], why);
    }
    let allow = table.list("allow", parse::network).map_or_else(Networks::private, Networks);
    let default_deadline = Duration::from_secs(if is_serial { 1 } else { 5 });
    let deadline = table.get("deadline", duration(MILLISECOND..=HOUR)).unwrap_or(default_deadline);
    let answer_within = table.get("answer_within", duration_or_off(HOUR)).filter(|within| !within.is_zero());
    let max_connections = table.get("max_connections", number(1..=65_535)).unwrap_or(256);
    let idle_timeout = table.get("idle_timeout", duration_or_off(7 * 24 * HOUR)).filter(|idle| !idle.is_zero());
    let weight = table.get("weight", number(1..=1000)).unwrap_or(1);
    let priority = table.get("priority", number(0..=9)).unwrap_or(0);
    let audit = table.get("audit", boolean).unwrap_or(false);
    Some(Listener {
        name: name.into(),
        endpoint: endpoint?,
        framing,
        routes: routes.into(),
        allow,
        deadline,
        answer_within,
        max_connections,
        idle_timeout,
        pipelining,
        weight,
        priority,
        broadcast_is_default: !table.has("broadcast"),
        audit,
    })
}

fn serial(table: &Table, framing: Framing) -> Option<ListenOn> {
    table.forbid(&["allow", "max_connections", "idle_timeout"], "a serial port has no connections");
    let (line, echo) = (endpoint::line(table, framing, None), endpoint::echo(table));
    Some(ListenOn::Serial { port: endpoint::port(table, framing)?, line, echo })
}

fn socket(table: &Table) -> Option<ListenOn> {
    table.forbid(&["baud", "format", "echo"], "this is for a serial port, and a bus's belongs in [bus.NAME]");
    let transport = endpoint::transport(table, Section::Listener);
    let bind = table.get("bind", parse::bind)?;
    Some(match transport {
        Transport::Tcp(tls) => ListenOn::Tcp { bind, tls },
        Transport::Udp => ListenOn::Udp { bind },
    })
}
