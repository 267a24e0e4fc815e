//! What a reload keeps: a pure function of the two configurations.

use std::net::SocketAddr;

use crate::config::{Bus, Endpoint, ListenOn, Listener};
use crate::protocol::Framing;

/// For each new bus, the index of the old one that it continues.
///
/// A bus continues the one on its port, whatever its name, since missing replies and health belong to the line.
pub(super) fn continued_buses(old: &[&Bus], new: &[Bus]) -> Vec<Option<usize>> {
    let tests: [fn(&Bus, &Bus) -> bool; 3] = [
        |old, new| old.name == new.name && is_same_device(&old.endpoint, &new.endpoint),
        |old, new| is_same_device(&old.endpoint, &new.endpoint),
        |old, new| old.name == new.name,
    ];
    let is_mbap = |bus: &Bus| bus.settings.framing == Framing::Mbap;
    let mut continued = vec![None; new.len()];
    let mut is_taken = vec![false; old.len()];
    for test in tests {
        for (bus, continued) in new.iter().zip(&mut continued).filter(|(_, continued)| continued.is_none()) {
            let fits = |index: &usize| test(old[*index], bus) && is_mbap(old[*index]) == is_mbap(bus);
            *continued = (0..old.len()).filter(|index| !is_taken[*index]).find(fits);
            if let Some(index) = *continued {
                is_taken[index] = true;
            }
        }
    }
    continued
}

/// Whether the clients of `old` are those of `new` too.
pub(super) fn keeps_clients(old: &Listener, new: &Listener) -> bool {
    let is_alike = match (&old.endpoint, &new.endpoint) {
        (ListenOn::Tcp { tls: old, .. }, ListenOn::Tcp { tls: new, .. }) => old.is_some() == new.is_some(),
        (old, new) => old == new,
    };
    is_alike && old.name == new.name && old.framing == new.framing
}

/// Whether `new` listens on the socket of `old`, which is then not bound again.
pub fn keeps_socket(old: &Listener, new: &Listener) -> bool {
    let is_udp = |listener: &Listener| matches!(listener.endpoint, ListenOn::Udp { .. });
    let Some(address) = bind_address(new) else { return false };
    // Several listeners may ask for any free port.
    bind_address(old) == Some(address) && is_udp(old) == is_udp(new) && (address.port() != 0 || old.name == new.name)
}

/// `None` on a serial port.
pub fn bind_address(listener: &Listener) -> Option<SocketAddr> {
    match listener.endpoint {
        ListenOn::Tcp { bind, .. } | ListenOn::Udp { bind } => Some(bind),
        ListenOn::Serial { .. } => None,
    }
}

fn is_same_device(old: &Endpoint, new: &Endpoint) -> bool {
    match (old, new) {
        (Endpoint::Serial(old), Endpoint::Serial(new)) => old.device == new.device,
        _ => old == new,
    }
}
