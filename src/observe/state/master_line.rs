//! What a serial listener hears on its master's line.

use std::collections::BTreeSet;
use std::time::Instant;

use super::tally::{Tally, WINDOW_SPAN};
use crate::gateway::LineFrame;
use crate::protocol::Unit;

#[derive(Clone, Default)]
pub struct MasterLine {
    pub frames: Tally<u64>,
    pub noisy_bursts: Tally<u64>,
    pub last_own_request: Option<Instant>,
    /// Since the last request for one of the listener's units.
    pub others: Option<OtherRequests>,
}

#[derive(Clone)]
pub struct OtherRequests {
    pub first: Instant,
    pub last: Instant,
    pub count: u64,
    pub replies: u64,
    /// The units that did not answer their last request, so 256 at most.
    pub silent_units: BTreeSet<u8>,
    last_unit: Unit,
}

impl MasterLine {
    pub fn has_heard(&self) -> bool {
        self.frames.total() + self.noisy_bursts.total() > 0
    }

    pub fn heard(&mut self, now: Instant, frame: LineFrame) {
        self.frames.add(now, |count| *count += 1);
        match frame {
            LineFrame::OwnRequest => (self.last_own_request, self.others) = (Some(now), None),
            LineFrame::OtherRequest(Unit::BROADCAST) => {}
            LineFrame::OtherRequest(unit) => {
                self.others.take_if(|others| now >= others.last + WINDOW_SPAN);
                let others = self.others.get_or_insert_with(|| OtherRequests::new(now, unit));
                (others.last, others.last_unit, others.count) = (now, unit, others.count + 1);
                others.silent_units.insert(unit.0);
            }
            LineFrame::OtherReply => {
                if let Some(others) = &mut self.others {
                    others.replies += u64::from(others.silent_units.remove(&others.last_unit.0));
                }
            }
        }
    }
}

impl OtherRequests {
    fn new(now: Instant, last_unit: Unit) -> Self {
        Self { first: now, last: now, count: 0, replies: 0, silent_units: BTreeSet::new(), last_unit }
    }
}
