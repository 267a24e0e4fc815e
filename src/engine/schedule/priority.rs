//! What a higher `priority` takes from a lower one beyond its place in the queue: the turn of a retry, and the wire
//! while it waits for a missing reply.

use std::time::Instant;

use super::kind::Kind;
use super::queue::{Entry, History};
use super::transaction::Transaction;
use super::{Context, Scheduler};
use crate::engine::worst_wait::longest_attempt;
use crate::protocol::Address;

impl Scheduler {
    /// Puts each retry that waits back into the queue, if a request of a higher priority waits there.
    pub(super) fn make_retries_yield(&mut self, context: &mut Context<'_>) {
        let Some(highest) = self.queue.highest_priority().filter(|highest| *highest > 0) else { return };
        while let Some(index) =
            self.transactions.iter().position(|open| !open.is_on_wire() && self.priority_of(open) < highest)
        {
            let transaction = self.transactions.remove(index);
            self.account_for(context, &transaction, false);
            let history = History::Yielded(transaction.attempts());
            self.put_back(context, transaction, history);
        }
    }

    /// A write has the priority of the requests that have to wait for it.
    fn priority_of(&self, transaction: &Transaction) -> u8 {
        let is_behind = |entry: &&Entry| transaction.kind() == Kind::Write && entry.reaches(transaction.address());
        self.queue.entries().filter(is_behind).map(|entry| entry.request.priority).fold(transaction.priority(), u8::max)
    }
}

/// The requests with a priority that wait for a missing reply, as the scheduler passes over them. There is one entry
/// for each slave and priority.
#[derive(Default)]
pub(super) struct Waiting(Vec<(u8, Address, Instant)>);

impl Waiting {
    pub fn add(&mut self, priority: u8, address: Address, until: Instant) {
        match self.0.iter_mut().find(|(other, slave, _)| (*other, *slave) == (priority, address)) {
            Some((_, _, earliest)) => *earliest = until.min(*earliest),
            None if priority > 0 => self.0.push((priority, address, until)),
            None => {}
        }
    }

    /// Until when a request of this priority must not start, because it could keep one of them waiting for longer:
    /// by taking the last place on the wire, or by leaving a further reply of that slave missing.
    pub fn holds_until(&self, context: &Context<'_>, priority: u8, entry: &Entry, open: usize) -> Option<Instant> {
        let (settings, address) = (context.settings, entry.request.address);
        let is_in_the_way = |slave: Address, until: Instant| {
            settings.may_be_same_slave(slave, address)
                || (open + 1 >= settings.max_in_flight && context.now + longest_attempt(settings, address) > until)
        };
        let higher = self.0.iter().filter(|(other, slave, until)| *other > priority && is_in_the_way(*slave, *until));
        higher.map(|(_, _, until)| *until).min()
    }
}
