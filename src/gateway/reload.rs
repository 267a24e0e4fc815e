//! What a reload keeps: a pure function of the two configurations, and of where their device paths lead.
//!
//! State belongs to the device, not to a name. A bus continues the one on its port or address, and so does a UDP or
//! serial listener.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::config::{Bus, Endpoint, ListenOn, Listener};
use crate::protocol::Framing;

/// A bus or a listener, with the port that it has open, or else the one that its path leads to.
pub(super) struct Resolved<'a, T> {
    pub config: &'a T,
    pub device: Option<PathBuf>,
    /// Its path now leads to another port than the one that it has open.
    pub is_repointed: bool,
}

impl<'a, T> Resolved<'a, T> {
    fn unless_repointed(&self) -> Option<&'a T> {
        (!self.is_repointed).then_some(self.config)
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Place<'a> {
    Path(&'a Path),
    Host(String, u16),
    Udp(SocketAddr, &'static str),
    /// Its connections stay if its address changes, unless another listener takes that address.
    Tcp {
        is_tls: bool,
        framing: &'static str,
    },
}

/// For each new bus, the index of the old one that it continues.
pub(super) fn continued_buses<'a>(old: &[Resolved<'a, Bus>], new: &[Resolved<'a, Bus>]) -> Vec<Option<usize>> {
    // Address 0 means something else in the other kind of framing, so nothing carries over to that.
    let place = |bus: &'a Bus| {
        let place = match &bus.endpoint {
            Endpoint::Serial(port) => Place::Path(&port.device),
            Endpoint::Tcp { host, port, .. } | Endpoint::Udp { host, port } => Place::Host(host.to_lowercase(), *port),
        };
        (place, bus.settings.framing == Framing::Mbap)
    };
    let mut pairs = Pairs::new(old, new);
    pairs.join_by(|bus| Some((place(bus.unless_repointed()?), &bus.config.name)));
    pairs.join_by(|bus| bus.unless_repointed().map(place));
    pairs.join_by(|bus| bus.device.clone());
    pairs.continued
}

/// For each new listener, the index of the old one whose clients it keeps.
pub(super) fn continued_listeners<'a>(
    old: &[Resolved<'a, Listener>],
    new: &[Resolved<'a, Listener>],
) -> Vec<Option<usize>> {
    let place = |listener: &'a Listener| match &listener.endpoint {
        ListenOn::Tcp { tls, .. } => Place::Tcp { is_tls: tls.is_some(), framing: listener.framing.keyword() },
        ListenOn::Udp { bind } => Place::Udp(*bind, listener.framing.keyword()),
        ListenOn::Serial { port, .. } => Place::Path(&port.device),
    };
    let survives_renaming = |place: &Place<'_>| match place {
        Place::Udp(bind, _) => bind.port() != 0,
        place => matches!(place, Place::Path(_)),
    };
    // If two listeners swap names, a connection to one must not get the routes and rights of the other.
    let tcp_address = |listener: &Listener| match listener.endpoint {
        ListenOn::Tcp { bind, .. } if bind.port() != 0 => Some(bind),
        _ => None,
    };
    let heirs: HashMap<_, _> =
        new.iter().filter_map(|new| Some((tcp_address(new.config)?, &new.config.name))).collect();
    let is_displaced = |listener: &Listener| {
        tcp_address(listener).and_then(|bind| heirs.get(&bind)).is_some_and(|heir| **heir != listener.name)
    };
    let mut pairs = Pairs::new(old, new);
    pairs.join_by(|listener| {
        let config = listener.unless_repointed().filter(|config| !is_displaced(config))?;
        Some((place(config), &config.name))
    });
    pairs.join_by(|listener| listener.unless_repointed().map(place).filter(survives_renaming));
    pairs.join_by(|listener| listener.device.clone());
    pairs.continued
}

/// A listener keeps the socket of an old one with the same key, which is then not bound again.
#[derive(PartialEq, Eq, Hash)]
pub struct SocketKey {
    address: SocketAddr,
    is_udp: bool,
    /// Only with port 0, since several listeners may ask for any free port.
    name: Option<Arc<str>>,
}

impl SocketKey {
    /// `None` on a serial port.
    pub fn of(listener: &Listener) -> Option<Self> {
        let (address, is_udp) = match listener.endpoint {
            ListenOn::Tcp { bind, .. } => (bind, false),
            ListenOn::Udp { bind } => (bind, true),
            ListenOn::Serial { .. } => return None,
        };
        Some(Self { address, is_udp, name: (address.port() == 0).then(|| listener.name.clone()) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Pairs new things with old ones, each at most once, in linear time.
struct Pairs<'a, T> {
    old: &'a [T],
    new: &'a [T],
    continued: Vec<Option<usize>>,
    is_taken: Vec<bool>,
}

impl<'a, T> Pairs<'a, T> {
    fn new(old: &'a [T], new: &'a [T]) -> Self {
        Self { old, new, continued: vec![None; new.len()], is_taken: vec![false; old.len()] }
    }

    /// Joins those that are still single and have equal keys.
    fn join_by<K: Hash + Eq>(&mut self, key: impl Fn(&'a T) -> Option<K>) {
        let mut single = HashMap::<K, VecDeque<usize>>::new();
        for (index, old) in self.old.iter().enumerate().filter(|(index, _)| !self.is_taken[*index]) {
            if let Some(key) = key(old) {
                single.entry(key).or_default().push_back(index);
            }
        }
        for (new, continued) in self.new.iter().zip(&mut self.continued).filter(|(_, continued)| continued.is_none()) {
            *continued = key(new).and_then(|key| single.get_mut(&key)?.pop_front());
            if let Some(index) = *continued {
                self.is_taken[index] = true;
            }
        }
    }
}
