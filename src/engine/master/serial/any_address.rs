//! Whose a frame is, on a line where a slave with `any-address` answers from an address that was not asked.

use std::time::Instant;

use super::SerialMaster;
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, pdu};

/// The address that this slave's replies come from. `None` if it may be any.
pub(super) fn sender(settings: &BusSettings, address: Address) -> Option<Address> {
    (!settings.slave(address).quirks.any_address).then_some(address)
}

impl SerialMaster {
    /// Until when this request waits for missing replies: its slave's, and those of any that may be the same device.
    pub(super) fn waits_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant> {
        if address == Address::BROADCAST {
            return None;
        }
        let of_aliases = self.missing.aliases_block_until(now, &self.settings, address, pdu::function(request));
        self.missing.blocked_until(now, address, request).max(of_aliases)
    }

    /// Called before each attempt, since the reply that an `any-address` slave owes may come from this address.
    pub(super) fn inherit_doubts(&mut self, now: Instant, address: Address) {
        let last_asked = self.last_asked.insert(address, now);
        if address != Address::BROADCAST && !self.settings.slave(address).late_window.is_zero() {
            self.missing.inherit_doubts(now, &self.settings, address, last_asked);
        }
    }
}
