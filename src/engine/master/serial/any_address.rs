//! Whose a frame is, on a line where a slave with `any-address` answers from an address that was not asked.

use std::time::Instant;

use super::SerialMaster;
use crate::engine::master::missing::{MissingReply, Settled};
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, Frame, pdu};

/// The address that this slave's replies come from. `None` if it may be any.
pub(super) fn sender(settings: &BusSettings, address: Address) -> Option<Address> {
    (!settings.slave(address).quirks.any_address).then_some(address)
}

/// The frame as if it had come from this address.
pub(super) fn readdressed(frame: &Frame, address: Address) -> Frame {
    Frame { address: address.0, ..frame.clone() }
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

    /// For a frame that fits the open attempt to `asked`: the slave in doubt whose earlier request it may answer.
    /// Of two, it is the one that was asked first, since they may be one device, which answers in order.
    pub(super) fn doubted_owner(&self, asked: Address, own: &MissingReply, frame: &Frame) -> Option<Address> {
        let first_asked = |owner: Address| {
            let is_as_good = |earlier: &MissingReply| owner == asked && earlier.also_answers(own);
            let earlier = self.missing.doubts(owner).filter(|earlier| earlier.fits(frame) && !is_as_good(earlier));
            Some((earlier.map(|earlier| earlier.asked).min()?, owner))
        };
        [asked, Address(frame.address)].into_iter().filter_map(first_asked).min().map(|(_, owner)| owner)
    }

    /// Takes `frame` for a missing reply from its own address, or else for one of an `any-address` slave. Also returns
    /// the address that had been asked.
    pub(super) fn settle(&mut self, now: Instant, frame: &Frame) -> Option<(Address, Settled)> {
        let address = Address(frame.address);
        let aliases = self.missing.aliases(&self.settings, address);
        let others: Vec<Address> = aliases.filter(|alias| sender(&self.settings, *alias).is_none()).collect();
        let mut owners = [address].into_iter().chain(others);
        owners.find_map(|owner| Some((owner, self.missing.settle(now, &readdressed(frame, owner))?)))
    }
}
