//! `modgate check`: validates a configuration and prints where each unit goes. It opens no port and no socket.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::Failure;
use super::output::print;
use crate::config::text::Printable;
use crate::config::{Bus, Endpoint, ListenOn, Listener, Sources, Tls};
use crate::engine::access::{Access, Rule};
use crate::engine::{Broadcast, BusSettings, Quirks, Ranges, Routes, SlaveSettings, Target, WorstWait};
use crate::link;
use crate::observe::text::Millis;
use crate::protocol::Framing;
use crate::protocol::Unit;
use crate::protocol::function::code::{READ_EXCEPTION_STATUS, REPORT_SERVER_ID};

pub fn run(sources: &Sources) -> Result<(), Failure> {
    let config = sources.load().map_err(Failure::usage)?;
    for warning in &config.warnings {
        eprintln!("modgate: warning: {warning}");
    }
    let mut lines = vec!["The configuration is valid.".to_owned(), String::new()];
    let reached: BTreeSet<_> = config.listeners.iter().flat_map(|listener| reached_buses(&listener.routes)).collect();
    for (index, bus) in config.buses.iter().enumerate() {
        lines.push(describe_bus(bus, reached.contains(&index)));
        lines.extend(describe_listening(&bus.settings));
        lines.extend(describe_wait(&bus.settings));
        lines.extend(describe_quirks(&bus.settings));
        lines.extend(describe_read_ahead(&bus.settings));
    }
    for listener in &config.listeners {
        lines.push(String::new());
        lines.extend(describe_listener(listener, &config.buses));
    }
    lines.push(String::new());
    lines.push(config.http.bind.map_or("http: off".into(), |bind| format!("http: {bind}")));
    print(&lines.iter().map(|line| format!("{}\n", Printable(line))).collect::<String>())
}

fn reached_buses(routes: &Routes) -> BTreeSet<usize> {
    let mut buses = BTreeSet::from_iter(routes.broadcast_buses.iter().copied());
    buses.extend(routes.targets.values().map(|target| target.bus));
    buses
}

fn describe_bus(Bus { name, endpoint, settings }: &Bus, is_reached: bool) -> String {
    let remote = |transport, host: &str, port: &u16| format!("{transport} {}", link::host_and_port(host, *port));
    let endpoint = match endpoint {
        Endpoint::Serial(port) => port.device.display().to_string(),
        Endpoint::Tcp { host, port, tls } => remote(stream(tls.as_ref()), host, port),
        Endpoint::Udp { host, port } => remote("udp", host, port),
    };
    let defaults = &settings.defaults;
    let line = if settings.framing == Framing::Mbap { String::new() } else { format!(" at {}", defaults.line) };
    let delay = settings.connect_delay;
    let connect_delay = if delay.is_zero() { String::new() } else { format!(", connect_delay {}", Millis(delay)) };
    let sending = match settings.listen_only {
        true => "listen_only".to_owned(),
        false => format!("retries {}{connect_delay}", defaults.retries),
    };
    format!(
        "bus {name}: {endpoint}{line}, framing {}, timeout {}, {sending}{}",
        settings.framing.keyword(),
        Millis(defaults.timeout),
        if is_reached { "" } else { "; no listener reaches it" },
    )
}

/// What clients get from a bus that only listens, for the bus and for each slave that differs.
fn describe_listening(settings: &BusSettings) -> Vec<String> {
    if !settings.listen_only {
        return Vec::new();
    }
    let reads = |slave: &SlaveSettings| match slave.cache {
        cache if cache.is_zero() => "every read gets 0A, since cache is off".to_owned(),
        _ if !slave.share_reads => "every read gets 0A, since share_reads is false".to_owned(),
        cache => {
            format!("a read within a reply overheard in the last {} is answered, any other gets 0A", Millis(cache))
        }
    };
    let usual = reads(&settings.defaults);
    let unusual = settings.slaves.iter().filter(|(_, slave)| reads(slave) != usual);
    let of_slaves = unusual.map(|(address, slave)| format!("  address {address}: {}", reads(slave)));
    ["  nothing is ever sent, and a write gets exception 01".to_owned(), format!("  {usual}")]
        .into_iter()
        .chain(of_slaves)
        .collect()
}

/// How long an unanswered attempt takes on a serial line, from the shortest reply to the longest.
fn describe_wait(BusSettings { framing, defaults, .. }: &BusSettings) -> Option<String> {
    let wait = |request: &[u8]| Millis(defaults.timeout + defaults.reply_time(*framing, request));
    let (shortest, longest) = (wait(&[READ_EXCEPTION_STATUS]), wait(&[REPORT_SERVER_ID]));
    let window = Millis(defaults.late_window);
    (*framing != Framing::Mbap).then(|| {
        format!("  an attempt waits {shortest} to {longest}, by its reply's length; then late_window {window}")
    })
}

/// The bus's quirks, and those of each slave that has others.
fn describe_quirks(settings: &BusSettings) -> Vec<String> {
    let usual = settings.defaults.quirks;
    let of_bus = (usual != Quirks::default()).then(|| format!("  quirks: {usual}"));
    let unusual = settings.slaves.iter().filter(|(_, slave)| slave.quirks != usual);
    let of_slaves = unusual.map(|(address, slave)| format!("  quirks of address {address}: {}", slave.quirks));
    of_bus.into_iter().chain(of_slaves).collect()
}

/// What the bus reads unasked and what it never does, and the same for each slave that differs.
fn describe_read_ahead(settings: &BusSettings) -> Vec<String> {
    let describe = |slave: &SlaveSettings| {
        let keys = [
            slave.merge_reads.then(|| format!("merge_reads (gap {}, limit {})", slave.merge_gap, slave.merge_limit)),
            (!slave.refresh.is_zero()).then(|| format!("refresh {}", Millis(slave.refresh))),
            (slave.merge_reads || !slave.refresh.is_zero()).then(|| format!("cache {}", Millis(slave.cache))),
            (!slave.volatile.is_empty()).then(|| format!("volatile {}", slave.volatile)),
        ];
        listed(keys.into_iter().flatten())
    };
    let usual = describe(&settings.defaults);
    let of_slaves = settings.slaves.iter().map(|(address, slave)| (address, describe(slave)));
    let of_slaves = of_slaves.filter(|(_, own)| *own != usual).map(|(address, own)| {
        format!("  reads of address {address}: {}", if own.is_empty() { "as they are asked" } else { &own })
    });
    (!usual.is_empty()).then(|| format!("  reads: {usual}")).into_iter().chain(of_slaves).collect()
}

/// The longest wait of a listener's requests on each bus that it sends to.
fn priority_rows(listener: &Listener, buses: &[Bus]) -> Vec<(String, String)> {
    let priority = listener.priority;
    let reached = reached_buses(&listener.routes).into_iter().map(|index| &buses[index]);
    let mut rows = Vec::new();
    for Bus { name, settings, .. } in reached.filter(|bus| priority > 0 && !bus.settings.listen_only) {
        let worst = WorstWait::on(settings);
        let parts = [
            (worst.attempt, "the attempt on the wire"),
            (worst.missing_reply, "its slave's missing reply"),
            (worst.own_first_try, "an echo probe or a block that fails"),
        ];
        let total = Millis(worst.total());
        rows.push((
            format!("priority {priority}"),
            format!("on bus {name}, a request waits at most {total} to be sent:"),
        ));
        let parts = parts.into_iter().filter(|(time, _)| !time.is_zero());
        rows.extend(parts.map(|(time, what)| (String::new(), format!("  {} for {what}", Millis(time)))));
        let each = Millis(worst.each_earlier);
        let earlier = format!("each earlier write to its slave, and each request of priority {priority} or more");
        rows.push((String::new(), format!("and {each} more for {earlier}")));
    }
    if !rows.is_empty() {
        let limit = listener.answer_within.map_or(listener.deadline, |within| within.min(listener.deadline));
        // After `deadline`, the master of a serial line has moved on.
        let is_silent = matches!(listener.endpoint, ListenOn::Serial { .. }) && limit == listener.deadline;
        let answer = if is_silent { "no reply" } else { "exception 06" };
        rows.push((String::new(), format!("one that is not sent within {} gets {answer}", Millis(limit))));
    }
    rows
}

fn describe_listener(listener: &Listener, buses: &[Bus]) -> Vec<String> {
    let endpoint = match &listener.endpoint {
        ListenOn::Tcp { bind, tls } => format!("{} {bind}", stream(tls.as_ref())),
        ListenOn::Udp { bind } => format!("udp {bind}"),
        ListenOn::Serial { port, line, .. } => port.describe(*line),
    };
    let mut lines = vec![format!("listener {}: {endpoint}, framing {}", listener.name, listener.framing.keyword())];
    let mut rows = route_rows(listener, buses);
    let unrouted = unrouted(&listener.routes);
    let is_serial = matches!(listener.endpoint, ListenOn::Serial { .. });
    if !unrouted.is_empty() {
        rows.push((format!("unit {unrouted}"), if is_serial { "no reply" } else { "no route (exception 0A)" }.into()));
    }
    if !is_serial {
        rows.push(("allow".into(), listed(&listener.allow.0)));
    }
    if let Some(within) = listener.answer_within {
        rows.push(("answer_within".into(), format!("{within:?}, then exception 06 if unsent, or else 0B")));
    }
    rows.extend(priority_rows(listener, buses));
    rows.extend(access_rows(&listener.routes.access));
    let width = rows.iter().map(|(head, _)| head.len()).filter(|width| *width <= 24).max().unwrap_or(0);
    lines.extend(rows.iter().map(|(head, rest)| format!("  {head:width$}  {rest}")));
    lines
}

fn stream(tls: Option<&Tls>) -> &'static str {
    if tls.is_some() { "tls" } else { "tcp" }
}

/// One row for each run of units whose addresses follow each other on one bus. A named slave has its own.
fn route_rows(listener: &Listener, buses: &[Bus]) -> Vec<(String, String)> {
    let routes = &listener.routes;
    let name = |target: &Target| buses[target.bus].settings.slave(target.address).name.as_deref();
    let mut rows = Vec::new();
    if broadcasts(routes) {
        let names = listed(routes.broadcast_buses.iter().map(|bus| &buses[*bus].name));
        let reply = if routes.broadcast == Broadcast::Reply { "acknowledged" } else { "not acknowledged" };
        let only_listens = routes.broadcast_buses.iter().all(|bus| buses[*bus].settings.listen_only);
        let destination = match only_listens {
            true => format!("no broadcast, because of listen_only on {names}"),
            false => format!("broadcast to {names}, {reply}"),
        };
        rows.push((format!("unit {}", Unit::BROADCAST), destination));
        if listener.broadcast_is_default && !routes.access.read_only && !only_listens {
            let risk = "broadcast is not set, so a client that is given no unit id can write to every slave;";
            let fix = "set broadcast = \"off\", or \"silent\" if that is wanted";
            rows.extend([risk, fix].map(|line| (String::new(), line.to_owned())));
        }
    }
    let targets: Vec<_> = routes.targets.iter().filter(|(unit, _)| !routes.aliases.contains_key(unit)).collect();
    let continues = |(unit, a): &(&Unit, &Target), (next, b): &(&Unit, &Target)| {
        let follows = unit.0.checked_add(1) == Some(next.0) && a.address.0.checked_add(1) == Some(b.address.0);
        follows && a.bus == b.bus && name(a).is_none() && name(b).is_none()
    };
    let destination = |first: &Target, addresses: Ranges| {
        let name = name(first).map(|name| format!(" ({name})")).unwrap_or_default();
        format!("bus {}, address {addresses}{name}", buses[first.bus].name)
    };
    for run in targets.chunk_by(continues) {
        let units: Ranges = run.iter().map(|(unit, _)| unit.0).collect();
        rows.push((
            format!("unit {units}"),
            destination(run[0].1, run.iter().map(|(_, target)| target.address.0).collect()),
        ));
    }
    for (id, unit) in &routes.aliases {
        let target = routes.targets.get(unit).map(|target| destination(target, Ranges::from_iter([target.address.0])));
        rows.push((format!("unit {id}"), format!("alias of unit {unit}: {}", target.unwrap_or("broadcast".into()))));
    }
    rows
}

fn broadcasts(routes: &Routes) -> bool {
    !routes.broadcast_buses.is_empty() && !routes.aliases.contains_key(&Unit::BROADCAST)
}

fn unrouted(routes: &Routes) -> Ranges {
    let is_routed = |id: &Unit| {
        routes.targets.contains_key(id)
            || routes.aliases.contains_key(id)
            || (*id == Unit::BROADCAST && broadcasts(routes))
    };
    (0..=u8::MAX).filter(|id| !is_routed(&Unit(*id))).collect()
}

fn access_rows(access: &Access) -> Vec<(String, String)> {
    let rules = access.rules.iter().zip(1..).map(|(rule, number): (_, u32)| (format!("rule {number}"), permits(rule)));
    let mut rows: Vec<_> = rules.collect();
    if !rows.is_empty() {
        rows.push(("otherwise".into(), "refused (exception 01)".into()));
    }
    if access.read_only {
        rows.push(("read_only".into(), "every write is refused (exception 01)".into()));
    }
    rows
}

fn permits(Rule { clients, roles, units, functions, addresses }: &Rule) -> String {
    let codes = format!("function {}", functions.codes);
    let kinds = [(functions.read, "read"), (functions.write, "write"), (!functions.codes.is_empty(), &codes)];
    let conditions = [
        Some(listed(kinds.iter().filter(|(is_allowed, _)| *is_allowed).map(|(_, kind)| kind))),
        addresses.as_ref().map(|addresses| format!("addresses {addresses}")),
        units.as_ref().map(|units| format!("units {units}")),
        clients.as_ref().map(|clients| format!("clients {}", listed(clients))),
        roles.as_ref().map(|roles| format!("roles {}", listed(roles))),
    ];
    conditions.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
