//! With several requests in flight, the bytes that the kernel still holds at one's timeout may be a later one's.

use crate::engine::{AttemptEnd, Event, WireRequestId};

/// The open attempts that are not known to have reached the device, in the order in which they were sent.
#[derive(Debug, Default)]
pub(super) struct Unconfirmed {
    attempts: Vec<WireRequestId>,
    /// One of them has ended without a reply.
    has_overdue: bool,
}

impl Unconfirmed {
    pub fn is_empty(&self) -> bool {
        self.attempts.is_empty()
    }

    /// The kernel holds nothing.
    pub fn confirm_all(&mut self) {
        self.attempts.clear();
    }

    pub fn follow(&mut self, event: &Event) {
        match event {
            Event::Sent(sent) if !sent.is_broadcast => self.attempts.push(sent.id),
            Event::AttemptEnded(ended) => {
                let Some(index) = self.attempts.iter().position(|id| *id == ended.id) else { return };
                if matches!(ended.end, AttemptEnd::Answered { .. }) {
                    // A stream delivers in order.
                    self.attempts.drain(..=index);
                } else {
                    self.attempts.remove(index);
                    self.has_overdue = true;
                }
            }
            _ => {}
        }
    }

    /// Whether an attempt that may not have been delivered has ended since the last call.
    pub fn take_overdue(&mut self) -> bool {
        std::mem::take(&mut self.has_overdue)
    }
}
