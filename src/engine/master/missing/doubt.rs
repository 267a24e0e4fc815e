//! What every master does with the replies of a slave in doubt. One that may be an earlier request's is held, until a
//! further one shows that it was, or the slave has been quiet for `timeout`.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{MissingReplies, MissingReply, Settled, readdressed};
use crate::protocol::{Address, Frame, pdu};

/// A reply that fits both the open request and an earlier, unanswered one.
#[derive(Debug)]
pub(in crate::engine::master) struct HeldReply {
    pub frame: Frame,
    pub raw: Bytes,
    /// How late it was, if it proves to be the earlier request's.
    pub after: Duration,
    pub arrived: Instant,
}

impl MissingReplies {
    /// For a frame that fits the open attempt to `asked`, whose `own` reply it may be. If it may as well be that of an
    /// earlier request, it is counted as that one, and is to be held. Also returns the address that had been asked.
    pub(in crate::engine::master) fn settle_if_ambiguous(
        &mut self,
        heard: Instant,
        asked: Address,
        own: &MissingReply,
        frame: &Frame,
    ) -> Option<(Address, Settled)> {
        let owner = self.doubted_owner(asked, own, frame)?;
        if let Some(backlog) = self.backlogs.get_mut(&owner) {
            backlog.note_held(heard, own);
        }
        Some((owner, self.count_as_missing(heard, &readdressed(frame, owner))?))
    }

    /// For a frame that fits the open attempt to `asked`: the slave in doubt whose earlier request it may answer.
    /// Of two, it is the one that was asked first, since they may be one device, which answers in order.
    fn doubted_owner(&self, asked: Address, own: &MissingReply, frame: &Frame) -> Option<Address> {
        let first_asked = |owner: Address| {
            let is_as_good = |earlier: &MissingReply| owner == asked && earlier.also_answers(own);
            let earlier = self.doubts(owner).filter(|earlier| earlier.fits(frame) && !is_as_good(earlier));
            Some((earlier.map(|earlier| earlier.asked).min()?, owner))
        };
        [asked, Address(frame.address)].into_iter().filter_map(first_asked).min().map(|(_, owner)| owner)
    }

    /// Accounts for an attempt that has had no reply that was certainly its own, and puts its slave in doubt.
    pub(in crate::engine::master) fn add_in_doubt(
        &mut self,
        now: Instant,
        address: Address,
        reply: MissingReply,
        late_window: Duration,
        had_held_reply: bool,
    ) {
        // A slave that has spoken begins no new doubt, which would hold the next reply in turn.
        let was_ambiguous = had_held_reply && self.doubts(address).next().is_none();
        let is_in_doubt = !was_ambiguous && !late_window.is_zero() && !pdu::has_no_reply(&reply.request);
        // Nor does it prolong one, or the doubt about a device that closes after each reply would never end.
        let quiet_at = self.doubt_ends_at(address).filter(|_| had_held_reply);
        if !late_window.is_zero() && !pdu::has_no_reply(&reply.request) {
            self.backlogs.entry(address).or_default().note_unanswered(&reply, late_window);
        }
        self.add(now, address, MissingReply { is_in_doubt, was_ambiguous, ..reply });
        if let Some(quiet_at) = quiet_at {
            self.note_spoken(address, quiet_at);
            // Its other replies would prolong it too, so it is not asked until then.
            self.rests.extend(is_in_doubt.then_some((address, quiet_at)));
        }
    }
}
