//! What follows from the end of an attempt: a retry, or the answers with their effect on fairness, health and cache.

use std::time::Instant;

use bytes::Bytes;

use super::health::{Admission, Asked, Liveness};
use super::kind::Kind;
use super::queue::{Entry, History};
use super::transaction::Transaction;
use super::{Context, Scheduler};
use crate::engine::event::{AttemptEnd, Event};
use crate::engine::master::{Ended, LinkState};
use crate::engine::request::{Outcome, Purpose};
use crate::protocol::{Address, pdu};

impl Scheduler {
    pub fn handle_attempt_end(&mut self, context: &mut Context<'_>, ended: Ended) {
        if self.end_echo_probe(context, &ended) {
            return;
        }
        let index = self.transactions.iter().position(|open| open.id() == ended.id);
        debug_assert!(index.is_some(), "no transaction has {:?}", ended.id);
        let Some(index) = index else { return };
        let transaction = &mut self.transactions[index];
        let duration = ended.overhead + (context.now - ended.began);
        transaction.end_attempt(ended.at, duration, ended.is_unclear);
        if ended.is_ambiguous {
            transaction.note_ambiguous_reply(context.settings.slave(transaction.address()));
        }
        // An attempt takes one of the places that `max_in_flight` gives, so the load is 1 when all are taken.
        let duration = duration / context.settings.max_in_flight as u32;
        context.events.push_back(Event::Busy { client: Some(transaction.client().clone()), duration });
        if let AttemptEnd::Answered { reply, .. } = ended.end {
            self.finish(context, index, Some(reply));
        } else if transaction.kind() != Kind::Broadcast {
            let address = transaction.address();
            self.note_waiting_requests(context, address);
        }
    }

    /// A reply may be missing now, and the requests that are already queued may have to wait for it.
    pub(super) fn note_waiting_requests(&self, context: &mut Context<'_>, address: Address) {
        let settings = context.settings;
        for entry in self.queue.entries().filter(|entry| settings.may_be_same_slave(entry.request.address, address)) {
            context.wire.note_waiting_request(entry.request.address, &entry.request.pdu);
        }
    }

    /// Ends the unanswered transactions that have no further attempt to make.
    pub fn end_spent_transactions(&mut self, context: &mut Context<'_>) {
        while let Some(index) = self.transactions.iter().position(|open| self.is_spent(context, open)) {
            self.finish(context, index, None);
        }
    }

    fn is_spent(&self, context: &Context<'_>, transaction: &Transaction) -> bool {
        if transaction.is_on_wire() {
            return false;
        }
        let waits_for_link = self.link == LinkState::Opening && matches!(transaction.kind(), Kind::Read(_));
        !transaction.may_retry(context.first_byte())
            || (self.link != LinkState::Up && !waits_for_link)
            || self.is_stopping
            || context.wire.missing().is_contested(context.now, transaction.address(), transaction.pdu())
    }

    pub(super) fn finish(&mut self, context: &mut Context<'_>, index: usize, reply: Option<Bytes>) {
        let transaction = self.transactions.remove(index);
        let (address, kind) = (transaction.address(), transaction.kind());
        let outcome = match &reply {
            Some(reply) if pdu::exception_code(reply).is_some() => Outcome::Exception,
            Some(_) => Outcome::Ok,
            None if kind == Kind::Broadcast && self.link == LinkState::Up => Outcome::Broadcast,
            None => Outcome::NoResponse,
        };
        let answer = reply.as_ref().and_then(|reply| transaction.answer_in(reply));
        if transaction.block().is_some() && answer.is_none() {
            self.account_for(context, &transaction, false);
            return self.fail_block(context, transaction, reply.as_deref().and_then(pdu::exception_code));
        }
        let (admission, liveness) =
            (transaction.admission(), reply.as_deref().map_or(transaction.liveness(), liveness_of));
        self.account_for(context, &transaction, admission != Admission::Usual && liveness != Liveness::Alive);
        self.record_health(context, transaction.asked(), admission, liveness);
        self.note_read(context, &transaction, reply.as_deref());
        if let (Some(reply), Outcome::Ok) = (&reply, outcome)
            && !transaction.spans_pause()
        {
            self.store(context, kind, reply, transaction.last_ended());
        }
        context.events.extend(transaction.finish(context.now, outcome, answer).map(Event::Finished));
        if liveness != Liveness::Alive && kind != Kind::Broadcast {
            let refused = self.queue.positions_where(|entry| {
                entry.request.address == address && self.admission(context, entry) == Admission::Refused
            });
            self.refuse_at(context, Outcome::Offline, refused);
        }
    }

    /// Counts the wire time of a transaction that is no longer open.
    pub(super) fn account_for(&mut self, context: &Context<'_>, transaction: &Transaction, is_failed_probe: bool) {
        self.queue.charge(transaction.clients(), transaction.took(), transaction.estimate());
        self.health.transaction_ended(context.now, transaction.took(), is_failed_probe);
        if transaction.purpose() != Purpose::Refresh {
            self.last_client_work = context.now;
        }
    }

    /// Returns the requests that wait for a transaction to their places in the queue.
    pub(super) fn put_back(&mut self, context: &mut Context<'_>, transaction: Transaction, mut history: History) {
        let address = transaction.address();
        let waiting = transaction.disband(context.now, |finished| context.events.push_back(Event::Finished(finished)));
        for (position, entry) in waiting {
            // A request that joined after its own retry had yielded has been sent, whatever became of the block.
            let keeps_history = matches!((entry.history, history), (History::Yielded(_), History::AfterBlock));
            self.queue
                .insert(position, Entry { history: if keeps_history { entry.history } else { history }, ..entry });
            if self.is_stopping {
                self.refuse_at(context, Outcome::Busy, [position]);
            } else if self.link == LinkState::Down {
                self.refuse_at(context, Outcome::NoPath, [position]);
            }
            // The same attempts count against the slave only once.
            if let History::Yielded(attempts) = &mut history {
                attempts.liveness = Liveness::Unclear;
            }
        }
        self.note_waiting_requests(context, address);
    }

    pub(super) fn record_health(
        &mut self,
        context: &mut Context<'_>,
        asked: Asked,
        admission: Admission,
        liveness: Liveness,
    ) {
        if asked.kind == Kind::Broadcast {
            return;
        }
        let slave = context.settings.slave(asked.address);
        if let Some(online) = self.health.record(context.now, asked, admission, liveness, slave) {
            context.events.push_back(Event::Health { address: asked.address, online });
        }
    }

    /// A reply is not kept while a write that had no reply may still change what it says.
    fn store(&mut self, context: &Context<'_>, kind: Kind, reply: &Bytes, arrived: Instant) {
        let Some(key) = kind.read_key() else { return };
        let slave = context.settings.slave(key.address);
        let missing = context.wire.missing();
        let has_open_write = |address| missing.has_open_write(context.now, address);
        if !slave.cache.is_zero()
            && !slave.is_volatile(&key.range.request())
            && !has_open_write(key.address)
            && !missing.aliases(context.settings, key.address).any(has_open_write)
        {
            self.cache.set_extra_room(self.refreshes.len());
            self.cache.insert(context.now, key, reply.clone(), arrived + slave.cache);
        }
    }
}

fn liveness_of(reply: &[u8]) -> Liveness {
    if pdu::is_gateway_exception(reply) { Liveness::Silent } else { Liveness::Alive }
}
