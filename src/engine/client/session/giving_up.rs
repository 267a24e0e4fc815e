//! The signs that a client has stopped waiting for a reply. They make findings, and change nothing that is sent.

use std::time::Instant;

use super::{Action, Open, Policy, Session};
use crate::engine::client::patience::{GiveUp, GiveUpSign, SHORTEST_TIMEOUT};
use crate::protocol::Frame;

impl Session {
    /// Reports the oldest request that the client was waiting for at this time, if there is one.
    pub fn note_give_up(&mut self, at: Instant, sign: GiveUpSign, policy: Policy<'_>) {
        if let Some(index) = self.requests.iter().position(Open::is_awaited) {
            self.note_give_up_of(index, at, sign, policy);
        }
    }

    pub(super) fn note_give_up_of(&mut self, index: usize, at: Instant, sign: GiveUpSign, policy: Policy<'_>) {
        let request = self.request(&self.requests[index], policy);
        let after = at.saturating_duration_since(request.arrived);
        self.actions.push_back(Action::GaveUp(GiveUp { request, sign, after }));
    }

    /// With `pipelining`, a further request may or may not mean that the client has given up on the last. It is taken
    /// so for a client that has never sent two close together, if it asks the same again or the last one then fails.
    pub(super) fn note_overtaking(&mut self, arrived: Instant, frame: &Frame, policy: Policy<'_>) {
        let Some(index) = self.requests.iter().rposition(Open::is_awaited) else { return };
        let last = &mut self.requests[index];
        let waited = arrived.saturating_duration_since(last.arrived);
        self.has_pipelined |= waited < SHORTEST_TIMEOUT;
        if self.has_pipelined {
            return;
        }
        if (last.frame.address, &last.frame.pdu) == (frame.address, &frame.pdu) {
            self.note_give_up_of(index, arrived, GiveUpSign::Repeat, policy);
        } else {
            last.overtaken_after = Some(waited);
        }
    }
}
