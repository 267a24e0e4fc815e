//! What every master does with the replies of a slave in doubt. One that may be an earlier request's is held, until a
//! further one shows that it was, or the slave has been quiet for `timeout`.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{MissingReplies, MissingReply, Settled};
use crate::protocol::{Address, Frame, pdu};

/// A reply that fits both the open request and an earlier, unanswered one.
#[derive(Debug)]
pub(in crate::engine::master) struct HeldReply {
    pub frame: Frame,
    pub raw: Bytes,
    /// How late it was, if it proves to be the earlier request's.
    pub after: Duration,
}

impl MissingReplies {
    /// For a frame that fits the open attempt, whose `own` reply it may be. If it may as well be that of an earlier
    /// request, it is counted as that one, and is to be held.
    pub(in crate::engine::master) fn settle_if_ambiguous(
        &mut self,
        heard: Instant,
        own: &MissingReply,
        frame: &Frame,
    ) -> Option<Settled> {
        let is_ambiguous =
            self.doubts(Address(frame.address)).any(|earlier| earlier.fits(frame) && !earlier.also_answers(own));
        if is_ambiguous { self.settle_ours(heard, frame) } else { None }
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
        self.add(now, address, MissingReply { is_in_doubt, was_ambiguous, ..reply });
    }
}
