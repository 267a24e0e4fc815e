//! Which requests may be in flight together, where `max_in_flight` leaves room for several.
//!
//! A device may run them in any order. So a write is never beside another request to its slave.

use std::collections::BTreeMap;

use super::kind::Kind;
use super::queue::{Entry, Position, Queue};
use super::transaction::Transaction;
use crate::protocol::Address;

/// For each slave, the write whose turn has come while reads were in flight. Further reads would starve it.
#[derive(Debug, Default)]
pub(super) struct Reservations(BTreeMap<Address, Position>);

impl Reservations {
    /// Forgets the writes that have left the queue.
    pub fn forget_departed(&mut self, queue: &Queue) {
        self.0.retain(|_, position| queue.get(*position).is_some());
    }

    /// For a request whose turn it is: whether it has to wait for the `open` transactions, or for a write that does.
    /// An offline slave gets one probe at a time.
    pub fn must_wait(
        &mut self,
        open: &[Transaction],
        position: Position,
        entry: &Entry,
        is_probe: impl FnOnce() -> bool,
    ) -> bool {
        let address = entry.request.address;
        if self.0.get(&address).is_some_and(|write| *write != position) {
            return true;
        }
        // The transactions of one slave are all reads, or one write.
        let Some(beside) = open.iter().find(|transaction| transaction.address() == address) else { return false };
        match (beside.kind(), entry.kind) {
            (Kind::Read(_), Kind::Read(_)) => is_probe(),
            (Kind::Read(_), Kind::Write | Kind::Broadcast) => {
                self.0.insert(address, position);
                true
            }
            (Kind::Write | Kind::Broadcast, _) => true,
        }
    }
}
