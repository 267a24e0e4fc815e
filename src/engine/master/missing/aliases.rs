//! Missing replies on a bus with an `any-address` slave. It may be any other slave, so each is an *alias* of the other.

use std::time::Instant;

use super::{MissingReplies, MissingReply, Settled};
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, Frame, Function};

/// The frame as if it had come from this address.
pub(in crate::engine::master) fn readdressed(frame: &Frame, address: Address) -> Frame {
    Frame { address: address.0, ..frame.clone() }
}

impl MissingReplies {
    /// The other addresses that may lead to this slave, of those from which a reply is remembered as missing.
    /// One may come more than once.
    pub fn aliases(&self, settings: &BusSettings, address: Address) -> impl Iterator<Item = Address> {
        let addresses = self.ours.keys().copied().chain(self.theirs.keys().map(|(address, _)| *address));
        addresses.filter(move |other| *other != address && settings.may_be_same_slave(*other, address))
    }

    /// The slaves whose missing reply may come from this address: its own first, then those with `any-address`.
    pub(in crate::engine::master) fn senders(
        &self,
        settings: &BusSettings,
        from: Address,
    ) -> impl Iterator<Item = Address> {
        let others = self.aliases(settings, from).filter(move |alias| settings.may_answer_from(*alias, from));
        [from].into_iter().chain(others)
    }

    /// Takes `frame` for a missing reply of one of its possible senders. Also returns the address that had been asked.
    pub(in crate::engine::master) fn settle_for_any_sender(
        &mut self,
        now: Instant,
        settings: &BusSettings,
        frame: &Frame,
    ) -> Option<(Address, Settled)> {
        let senders: Vec<Address> = self.senders(settings, Address(frame.address)).collect();
        senders.into_iter().find_map(|sender| Some((sender, self.settle(now, &readdressed(frame, sender))?)))
    }

    /// Until when a request of this function waits for the replies that its slave's aliases owe.
    pub(in crate::engine::master) fn aliases_block_until(
        &self,
        now: Instant,
        settings: &BusSettings,
        address: Address,
        function: Function,
    ) -> Option<Instant> {
        let owed = |alias| self.ours_to(alias).chain(self.theirs.get(&(alias, function)));
        let replies = self.aliases(settings, address).flat_map(owed);
        replies.filter(|reply| reply.function() == function && reply.is_awaited(now)).map(|reply| reply.until).max()
    }

    /// A request of this function is queued. Its slave's aliases must not keep it waiting with their repeats.
    pub(in crate::engine::master) fn stop_repeats_of_aliases(
        &mut self,
        settings: &BusSettings,
        address: Address,
        function: Function,
    ) {
        for alias in self.aliases(settings, address).collect::<Vec<_>>() {
            for reply in self.ours_to_mut(alias).filter(|reply| reply.function() == function) {
                reply.repeatable = false;
            }
        }
    }

    pub(in crate::engine::master) fn note_write_to_aliases(&mut self, settings: &BusSettings, address: Address) {
        for alias in self.aliases(settings, address).collect::<Vec<_>>() {
            self.note_write(Some(alias));
        }
    }

    /// Puts this slave in doubt for what `any-address` slaves have left unanswered since it was `last_asked`. The
    /// doubt is its own from then on, so that one slave's speaking does not end it for another.
    pub(in crate::engine::master) fn inherit_doubts(
        &mut self,
        now: Instant,
        settings: &BusSettings,
        address: Address,
        last_asked: Option<Instant>,
    ) {
        let sources = self.ours.keys().filter(|other| **other != address && settings.slave(**other).quirks.any_address);
        let doubts = sources.flat_map(|source| self.doubts(*source)).filter(|reply| Some(reply.asked) > last_asked);
        let copy = |reply: &MissingReply| MissingReply {
            count: reply.count,
            is_in_doubt: true,
            ..MissingReply::foreign(reply.request.clone(), reply.lenient, reply.asked, reply.until)
        };
        for reply in doubts.map(copy).collect::<Vec<_>>() {
            self.add(now, address, reply);
        }
    }
}
