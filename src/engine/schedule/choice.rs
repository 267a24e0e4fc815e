//! Choosing the next attempt, and giving up on a line that never falls silent.

use std::time::{Duration, Instant};

use super::health::Admission;
use super::kind::Kind;
use super::queue::Position;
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
    /// A retry goes first. The choice among new requests is made only now that the master is ready, so that the
    /// reads which came during the silence can share a transaction.
    pub fn next_attempt(&mut self, context: &mut Context<'_>) -> Next {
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
                    return unblocked_at.map_or(Next::Nothing, Next::NotBefore);
                }
            };
            let Some(entry) = self.queue.get(position) else { return Next::Nothing };
            let admission = self.admission(context, entry);
            let ready = context.wire.ready_for(entry.request.address);
            if let Some(reply) = self.cached(context.now, entry) {
                if let Some(entry) = self.queue.remove(position) {
                    context.answer_from_cache(entry.request, reply);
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
        let probed = self.probed_write.and_then(|position| Some((position, self.queue.get(position)?)));
        for (position, entry) in probed.into_iter().chain(self.queue.candidates()) {
            let slave = context.settings.slave(entry.request.address);
            let is_probe = || matches!(self.health.admit(context.now, entry.asked(), slave), Admission::Probe(_));
            let blocked_until =
                if self.is_draining || self.reservations.must_wait(&self.transactions, position, entry, is_probe) {
                    Some(entry.request.send_by())
                } else {
                    context.wire.blocked_until(context.now, entry.request.address, &entry.request.pdu)
                };
            match blocked_until {
                Some(until) => earliest = Some(earliest.map_or(until, |earliest| earliest.min(until))),
                None => return Ok(position),
            }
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
            Kind::Write => self.cache.clear_slave(context.settings, entry.request.address),
            Kind::Broadcast => self.cache.clear(),
        }
        let mut transaction = Transaction::new(context.now, self.new_wire_id(), entry, admission, slave);
        if slave.share_reads {
            for sharer in sharers.into_iter().filter_map(|position| self.queue.remove(position)) {
                transaction.share_with(sharer.request);
            }
        }
        let request = transaction.start_attempt(context.now);
        self.transactions.push(transaction);
        self.health.transaction_began(context.now);
        self.jammed_since = None;
        Some(request)
    }
}
