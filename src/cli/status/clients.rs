//! The listeners, their routes and their clients in `modgate status`.

use super::{more, setting};
use crate::cli::layout::Layout;
use crate::observe::Status;
use crate::observe::status::{ClientStatus, ListenerStatus, RouteStatus, Routing};
use crate::observe::text::Count;

const CLIENTS_SHOWN: usize = 20;

pub fn lines(status: &Status, layout: Layout) -> Vec<String> {
    let mut lines: Vec<_> = status.listeners.iter().flat_map(|it| listener(it, layout)).collect();
    let rows: Vec<_> = status.clients.iter().take(CLIENTS_SHOWN).map(client).collect();
    lines.extend(layout.table(2, &["client", "listener", "connections", "requests", "failed", "bus time"], &rows));
    lines.extend(more(status.clients.len(), CLIENTS_SHOWN, "  "));
    lines
}

fn listener(listener: &ListenerStatus, layout: Layout) -> Vec<String> {
    let ListenerStatus { name, up, endpoint, framing, connections, routing } = listener;
    let state = if *up { Count(*connections, "connection").to_string() } else { "DOWN".into() };
    let mut lines = layout.hanging("", &format!("listener {name}: {endpoint}, framing {framing}, {state}"), 4);
    if let Some(routing) = routing {
        let texts = [keys(routing)].into_iter().chain(routing.routes.iter().map(route));
        lines.extend(texts.flat_map(|text| layout.hanging("  ", &text, 4)));
    }
    lines
}

fn keys(routing: &Routing) -> String {
    let keys = [
        Some(format!("deadline {}", setting(routing.deadline_seconds))),
        routing.answer_within_seconds.map(|seconds| format!("answer_within {}", setting(seconds))),
        routing.idle_timeout_seconds.map(|seconds| format!("idle_timeout {}", setting(seconds))),
        Some(format!("broadcast {}", routing.broadcast)),
        routing.read_only.then(|| "read_only".into()),
        (routing.rules > 0).then(|| Count(routing.rules as u64, "rule").to_string()),
    ];
    Vec::from_iter(keys.into_iter().flatten()).join(", ")
}

fn route(RouteStatus { units, bus, slave }: &RouteStatus) -> String {
    let noun = if units.contains([',', '-']) { "units" } else { "unit" };
    let slave = slave.map(|address| format!(", slave {address}")).unwrap_or_default();
    format!("{noun} {} -> bus {bus}{slave}", units.replace(',', ", "))
}

fn client(client: &ClientStatus) -> Vec<String> {
    let words = [client.address.clone().unwrap_or("serial master".into()), client.listener.clone()];
    let counts = [client.connections, client.requests, client.failed].map(|count| count.to_string());
    words.into_iter().chain(counts).chain([format!("{:.1} s", client.bus_seconds)]).collect()
}
