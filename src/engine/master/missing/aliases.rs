//! Missing replies on a bus with an `any-address` slave. It may be any other slave, so each is an *alias* of the other.

use std::time::Instant;

use super::{MissingReplies, MissingReply};
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, Function};

impl MissingReplies {
    /// The other addresses that may lead to this slave, of those from which a reply is remembered as missing.
    /// One may come more than once.
    pub fn aliases(&self, settings: &BusSettings, address: Address) -> impl Iterator<Item = Address> {
        let addresses = self.ours.keys().copied().chain(self.theirs.keys().map(|(address, _)| *address));
        addresses.filter(move |other| *other != address && settings.may_be_same_slave(*other, address))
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
