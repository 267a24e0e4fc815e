//! What no single table shows: two claims on one device or address, and a bus that leads back to a listener.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::table::Table;
use super::{Bus, Endpoint, ListenOn, Listener, Port, Switch};

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
const WILDCARDS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

/// Something that one table uses, and the key that names it.
pub struct Claim<'a> {
    table: &'a Table<'a>,
    key: &'static str,
    resource: Resource,
}

#[derive(PartialEq, Eq, Hash)]
enum Resource {
    Device(PathBuf),
    Gpio(PathBuf, u32),
    Bound { udp: bool, address: SocketAddr },
    Remote { udp: bool, host: String, port: u16 },
}

/// The claims so far, by their index, so that a new one is compared only with the few that it could conflict with.
#[derive(Default)]
struct Earlier<'a> {
    first: HashMap<&'a Resource, usize>,
    /// The first claim on each address, by whether it is UDP and by port.
    bound: HashMap<(bool, u16), HashMap<IpAddr, usize>>,
}

impl<'a> Claim<'a> {
    pub fn of_listener(table: &'a Table<'a>, listener: &Listener) -> Vec<Self> {
        match &listener.endpoint {
            ListenOn::Tcp { bind, .. } => vec![Self::of_socket(table, false, *bind)],
            ListenOn::Udp { bind } => vec![Self::of_socket(table, true, *bind)],
            ListenOn::Serial { port, .. } => Self::of_port(table, port),
        }
    }

    pub fn of_bus(table: &'a Table<'a>, bus: &Bus) -> Vec<Self> {
        let (udp, host, port) = match &bus.endpoint {
            Endpoint::Serial(port) => return Self::of_port(table, port),
            Endpoint::Tcp { host, port, .. } => (false, host, *port),
            Endpoint::Udp { host, port } => (true, host, *port),
        };
        let host = match host.parse::<IpAddr>() {
            Ok(address) => address.to_canonical().to_string(),
            Err(_) => host.trim_end_matches('.').to_ascii_lowercase(),
        };
        vec![Self { table, key: "connect", resource: Resource::Remote { udp, host, port } }]
    }

    pub fn of_socket(table: &'a Table<'a>, udp: bool, address: SocketAddr) -> Self {
        Self { table, key: "bind", resource: Resource::Bound { udp, address } }
    }

    fn of_port(table: &'a Table<'a>, port: &Port) -> Vec<Self> {
        // An adapter has several names, such as one under /dev/serial/by-id.
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        let mut claims = vec![Self { table, key: "device", resource: Resource::Device(real(&port.device)) }];
        if let Switch::Gpio { chip, line } = &port.direction.switch {
            claims.push(Self { table, key: "direction", resource: Resource::Gpio(real(chip), *line) });
        }
        claims
    }
}

/// The claims of listeners must come before those of buses.
pub fn check(claims: &[Claim]) {
    let mut earlier = Earlier::default();
    for (index, claim) in claims.iter().enumerate() {
        let mut suspects = earlier.suspects(&claim.resource);
        suspects.sort_unstable();
        if let Some(message) = suspects.into_iter().find_map(|suspect| conflict(&claims[suspect], &claim.resource)) {
            claim.table.reject(claim.key, message);
        }
        earlier.add(index, &claim.resource);
    }
}

impl<'a> Earlier<'a> {
    fn add(&mut self, index: usize, resource: &'a Resource) {
        self.first.entry(resource).or_insert(index);
        if let Resource::Bound { udp, address } = resource {
            self.bound.entry((*udp, address.port())).or_default().entry(address.ip().to_canonical()).or_insert(index);
        }
    }

    fn suspects(&self, resource: &Resource) -> Vec<usize> {
        let mut suspects = Vec::from_iter(self.first.get(resource).copied());
        let (udp, port, ip) = match resource {
            Resource::Bound { udp, address } => (*udp, address.port(), Some(address.ip().to_canonical())),
            Resource::Remote { udp, host, port } => (*udp, *port, host.parse().ok()),
            Resource::Device(_) | Resource::Gpio(..) => return suspects,
        };
        let Some(bound) = self.bound.get(&(udp, port)) else { return suspects };
        if ip.is_some_and(|ip| ip.is_unspecified()) {
            suspects.extend(bound.values());
        } else {
            suspects.extend(ip.iter().chain(&WILDCARDS).chain(&LOOPBACK).filter_map(|ip| bound.get(ip)));
        }
        suspects
    }
}

fn conflict(earlier: &Claim, resource: &Resource) -> Option<String> {
    let other = &earlier.table.path;
    match (&earlier.resource, resource) {
        (Resource::Bound { udp: a, address: first }, Resource::Bound { udp: b, address: second }) => {
            let overlap = accepts(first.ip(), second.ip()) || accepts(second.ip(), first.ip());
            let note = if first.is_ipv4() == second.is_ipv4() { "" } else { " ([::] takes IPv4 clients too)" };
            (a == b && first.port() == second.port() && first.port() != 0 && overlap)
                .then(|| format!("{other} has {first} already{note}; choose another port"))
        }
        (Resource::Bound { udp: a, address }, Resource::Remote { udp: b, host, port }) => {
            (a == b && address.port() == *port && leads_to(host, address.ip()))
                .then(|| format!("this leads straight back to {other}, on {address}; name the device's own address"))
        }
        (first, second) if first != second => None,
        (_, Resource::Gpio(..)) => Some(format!("{other} switches this line too; give each port its own")),
        (_, Resource::Device(path)) => Some(format!("{other} uses {} too; give each its own port", path.display())),
        _ => Some(format!("{other} connects there too, and the two would not take turns; make them one bus")),
    }
}

/// Whether a socket bound to `bound` gets what is sent to `local`, an address of this machine.
fn accepts(bound: IpAddr, local: IpAddr) -> bool {
    let (bound, local) = (bound.to_canonical(), local.to_canonical());
    bound == local || (bound.is_unspecified() && (bound.is_ipv6() || local.is_ipv4()))
}

/// Whether connecting to `host` reaches a socket bound to `bound`, as far as can be told without a name lookup.
fn leads_to(host: &str, bound: IpAddr) -> bool {
    match host.parse::<IpAddr>() {
        // Linux takes a connection to the wildcard address for one to loopback.
        Ok(address) if address.is_unspecified() => accepts(bound, LOOPBACK[usize::from(address.is_ipv6())]),
        Ok(address) if address.is_loopback() => accepts(bound, address),
        Ok(address) => address == bound.to_canonical(),
        Err(_) => host.rsplit('.').next() == Some("localhost") && LOOPBACK.iter().any(|local| accepts(bound, *local)),
    }
}
