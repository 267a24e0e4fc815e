//! Choosing the next attempt, and giving up on a line that never falls silent.

use std::time::{Duration, Instant};

use super::health::Admission;
use super::kind::Kind;
use super::priority::Waiting;
use super::queue::{Candidate, Position};
use super::transaction::Transaction;
use super::{Context, Scheduler};
use crate::engine::event::Event;
use crate::engine::request::{Outcome, WireRequest};

#[derive(Debug)]
pub(in crate::engine) enum Next {
    Send(WireRequest),
    /// Nothing can go before then, unless the requests or the line change.
    NotBefore(Instant),
    Nothing,
}

impl Scheduler {
    /// A retry goes first, unless a higher priority waits. The choice among new requests is made only now that the
    /// master is ready, so that the reads which came during the silence can share a transaction.
    pub fn next_attempt(&mut self, context: &mut Context<'_>) -> Next {
        self.make_retries_yield(context);
        let Some(transaction) = self.transactions.iter_mut().find(|open| !open.is_on_wire()) else {
            return self.choose(context);
        };
        let ready = context.wire.ready_for(transaction.address());
        if context.now < ready {
            return Next::NotBefore(ready);
        }
        self.jammed_since = None;
        Next::Send(transaction.start_attempt(context.now))
    }

    /// Somebody else's bytes took the line. A request waits for silence for `timeout` at most, besides its `pause`.
    pub fn handle_line_taken(&mut self, context: &mut Context<'_>, duration: Duration) {
        self.end_spent_transactions(context);
        context.events.push_back(Event::Busy { client: None, duration });
        if !self.wants_to_send() {
            self.jammed_since = None;
            return;
        }
        let (now, settings) = (context.now, context.settings);
        let since = *self.jammed_since.get_or_insert(now);
        let has_waited = |address, arrived: Instant| {
            let slave = settings.slave(address);
            now >= since.max(arrived) + slave.timeout + slave.pause
        };
        let is_jammed = |open: &Transaction| !open.is_on_wire() && has_waited(open.address(), open.arrived());
        while let Some(index) = self.transactions.iter().position(is_jammed) {
            self.finish(context, index, None);
        }
        let jammed = self.queue.positions_where(|entry| has_waited(entry.request.address, entry.request.arrived));
        self.refuse_at(context, Outcome::NoPath, jammed);
    }

    fn choose(&mut self, context: &mut Context<'_>) -> Next {
        self.is_draining &= self.is_mid_transaction();
        loop {
            let position = match self.first_unblocked(context) {
                Ok(position) => position,
                Err(unblocked_at) => {
                    self.jammed_since = None;
                    return unblocked_at.map_or_else(|| self.begin_refresh(context), Next::NotBefore);
                }
            };
            // Even if a refresh has answered it meanwhile, its client has waited, and needs its moment to ask again.
            self.last_client_work = context.now;
            let Some(entry) = self.queue.get(position) else { return Next::Nothing };
            let admission = self.admission(context, entry);
            let ready = context.wire.ready_for(entry.request.address);
            if let Some(reply) = self.cached(context, entry) {
                if let Some(entry) = self.queue.remove(position) {
                    self.answer_from_cache(context, entry, reply);
                }
            } else if admission == Admission::Refused {
                self.refuse_at(context, Outcome::Offline, [position]);
            } else if context.now < ready {
                return Next::NotBefore(ready);
            } else if let Some(pdu) = context.wire.echo_probe(context.now, entry.request.address, &entry.request.pdu) {
                return self.begin_echo_probe(context, position, pdu).map_or(Next::Nothing, Next::Send);
            } else if let Some(request) = self.begin(context, position, admission) {
                return Next::Send(request);
            }
        }
    }

    /// The most deserving request that waits for no missing reply and no open transaction. Failing that, when the
    /// first such wait ends at the latest.
    fn first_unblocked(&mut self, context: &Context<'_>) -> Result<Position, Option<Instant>> {
        self.reservations.forget_departed(&self.queue);
        let mut earliest: Option<Instant> = None;
        let mut waiting = Waiting::default();
        let probed = self.probed_write.and_then(|position| self.queue.unless_outranked(position));
        for Candidate { position, entry, priority } in probed.into_iter().chain(self.queue.candidates()) {
            let (address, open) = (entry.request.address, &self.transactions);
            let slave = context.settings.slave(address);
            let is_probe = || matches!(self.health.admit(context.now, entry.asked(), slave), Admission::Probe(_));
            let is_being_fetched = |key| open.iter().any(|transaction| transaction.is_reading_ahead(key));
            let mut waits_for_open = || {
                self.is_draining
                    || entry.kind.read_key().is_some_and(is_being_fetched)
                    || self.reservations.must_wait(open, position, entry, is_probe)
            };
            let missing_until = || context.wire.blocked_until(context.now, address, &entry.request.pdu);
            let blocked_until = waiting
                .holds_until(context, priority, entry, open.len())
                .or_else(|| waits_for_open().then(|| entry.request.send_by()))
                .or_else(|| missing_until().inspect(|until| waiting.add(priority, address, *until)));
            let Some(until) = blocked_until else { return Ok(position) };
            earliest = Some(earliest.map_or(until, |earliest| earliest.min(until)));
        }
        Err(earliest)
    }

    /// Makes a transaction of the request at `position` and of the reads that can share it, and starts it.
    fn begin(&mut self, context: &Context<'_>, position: Position, admission: Admission) -> Option<WireRequest> {
        let sharers = self.queue.sharers(position);
        let entry = self.queue.take_turn(position)?;
        let slave = context.settings.slave(entry.request.address);
        match entry.kind {
            Kind::Read(_) => {}
            Kind::Write => self.forget_values(context.settings, Some(entry.request.address)),
            Kind::Broadcast => self.forget_values(context.settings, None),
        }
        let (block, is_shared) = (self.block_for(context, &entry, admission), slave.is_shared_read(&entry.request.pdu));
        let mut transaction = Transaction::new(context.now, self.new_wire_id(), (position, entry), admission, slave);
        for position in sharers.into_iter().filter(|_| is_shared) {
            if let Some(sharer) = self.queue.remove(position) {
                transaction.share_with(position, sharer);
            }
        }
        if let Some(block) = block {
            transaction.widen(block);
        }
        Some(self.start(context.now, transaction))
    }

    pub(super) fn start(&mut self, now: Instant, mut transaction: Transaction) -> WireRequest {
        let request = transaction.start_attempt(now);
        self.transactions.push(transaction);
        self.health.transaction_began(now);
        self.jammed_since = None;
        request
    }
}
