//! What goes next on one bus. The scheduler sees PDUs and times, but no framing and no bytes of the wire.
//!
//! # Contract
//!
//! - A request is refused, answered from the cache or queued. It leaves the queue to be refused or answered from
//!   the cache, or to become a member of a transaction. It goes back if its block fails or its retry yields to a
//!   higher priority. Each way ends in one [`Event::Finished`].
//! - Each [`Next::Send`] is handed to the master, and its end comes back through [`Scheduler::handle_attempt_end`].
//! - [`Scheduler::end_spent_transactions`] and [`Scheduler::expire`] run before [`Scheduler::next_attempt`], at the
//!   same time, so that nothing is sent after its deadline.

mod attempts;
mod cache;
mod choice;
mod completion;
mod echo_probe;
mod fairness;
mod health;
mod in_flight;
mod kind;
mod merging;
mod overheard;
mod priority;
mod queue;
mod read_ahead;
mod refresh;
mod transaction;

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;

use self::cache::Cache;
pub(super) use self::choice::Next;
use self::echo_probe::EchoProbe;
use self::health::{Admission, Health};
use self::in_flight::Reservations;
use self::kind::Kind;
use self::merging::Merger;
pub use self::queue::CROWDED_QUEUE;
use self::queue::{Entry, History, Position, Queue};
use self::refresh::Refreshes;
use self::transaction::Transaction;
use super::event::{Event, Finished, Source};
use super::master::{LinkState, Wire};
use super::request::{ClientId, Outcome, Request, RequestId, WireRequestId};
use super::settings::BusSettings;
use crate::protocol::Address;

/// What a bus lends its scheduler for one call.
pub(super) struct Context<'a> {
    pub now: Instant,
    pub settings: &'a BusSettings,
    pub wire: &'a mut dyn Wire,
    pub events: &'a mut VecDeque<Event>,
}

impl Context<'_> {
    /// When the first byte of a frame that is sent now would be on the wire.
    fn first_byte(&self) -> Instant {
        self.now + self.settings.send_delay
    }

    fn refuse(&mut self, request: Request, outcome: Outcome) {
        self.events.push_back(Event::Finished(Finished::unsent(self.now, request, outcome)));
    }

    fn answer_from_cache(&mut self, request: Request, reply: Bytes) {
        let unsent = Finished::unsent(self.now, request, Outcome::Ok);
        self.events.push_back(Event::Finished(Finished { reply: Some(reply), source: Source::Cache, ..unsent }));
    }
}

#[derive(Debug)]
pub(super) struct Scheduler {
    queue: Queue,
    health: Health,
    cache: Cache,
    merger: Merger,
    refreshes: Refreshes,
    /// When a client's request last came, and when one last was queued or had the wire.
    last_request: Instant,
    last_client_work: Instant,
    /// Those that have begun, oldest first. There are no more than the master has room for.
    transactions: Vec<Transaction>,
    reservations: Reservations,
    /// No transaction begins until those that are open have ended.
    is_draining: bool,
    echo_probe: Option<EchoProbe>,
    /// The write that the last echo probe was sent for. It goes next, if it is still queued.
    probed_write: Option<Position>,
    last_wire_id: u64,
    link: LinkState,
    is_stopping: bool,
    /// Since when other bytes on the line have kept a request from going out.
    jammed_since: Option<Instant>,
}

impl Scheduler {
    pub fn new(now: Instant) -> Self {
        Self {
            queue: Queue::default(),
            health: Health::new(now),
            cache: Cache::default(),
            merger: Merger::default(),
            refreshes: Refreshes::default(),
            last_request: now,
            last_client_work: now,
            transactions: Vec::new(),
            reservations: Reservations::default(),
            is_draining: false,
            echo_probe: None,
            probed_write: None,
            last_wire_id: 0,
            link: LinkState::Opening,
            is_stopping: false,
            jammed_since: None,
        }
    }

    /// The context has the new settings.
    pub fn reconfigure(&mut self, context: &mut Context<'_>) {
        debug_assert!(!self.is_mid_transaction(), "settings change only between transactions");
        for address in self.health.reset_offline(|address| context.settings.slave(address).offline_after == 0) {
            context.events.push_back(Event::Health { address, online: true });
        }
        self.health.retry_with_longer_timeouts(context.settings);
        self.cache.clear();
        self.reservations = Reservations::default();
        self.reconfigure_read_ahead(context);
        // The new settings may allow no retry.
        let yielded = self.queue.positions_where(|entry| matches!(entry.history, History::Yielded(_)));
        self.refuse_at(context, Outcome::NoResponse, yielded);
    }

    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    /// Returns whether the request was queued.
    pub fn handle_request(&mut self, context: &mut Context<'_>, request: Request) -> bool {
        let kind = Kind::of(&request, context.wire.is_broadcast(request.address));
        let estimate = context.wire.estimate(request.address, &request.pdu);
        let entry = Entry { request, kind, estimate, history: History::Unsent };
        self.note_asked(context, &entry);
        if self.is_stopping || context.first_byte() >= entry.request.send_by() {
            context.refuse(entry.request, Outcome::Busy);
        } else if self.link == LinkState::Down {
            context.refuse(entry.request, Outcome::NoPath);
        } else if let Some(reply) = self.cached(context, &entry).filter(|_| self.may_overtake(&entry.request)) {
            self.answer_from_cache(context, entry, reply);
        } else if self.admission(context, &entry) == Admission::Refused {
            self.health.note_refusal(context.now, entry.asked());
            context.refuse(entry.request, Outcome::Offline);
        } else if !self.queue.has_room_for(entry.request.client.id) {
            context.refuse(entry.request, Outcome::Busy);
        } else {
            context.wire.note_waiting_request(entry.request.address, &entry.request.pdu);
            self.queue.push(entry);
            self.last_client_work = context.now;
            return true;
        }
        false
    }

    pub fn handle_withdrawal(&mut self, context: &mut Context<'_>, client: ClientId, id: RequestId) {
        self.cancel(context, client, |request| request.client.id == client && request.id == id);
    }

    pub fn handle_departure(&mut self, context: &mut Context<'_>, client: ClientId) {
        self.cancel(context, client, |request| request.client.id == client);
        self.queue.leave(client);
    }

    /// Gives 0A to the queued requests for which `applies` holds, and no further attempt to those that have begun.
    pub fn refuse_where(&mut self, context: &mut Context<'_>, applies: impl Fn(&Request) -> bool) {
        self.refuse_at(context, Outcome::NoPath, self.queue.positions_where(|entry| applies(&entry.request)));
        self.withdraw(context, applies);
    }

    pub fn handle_pause(&mut self) {
        for transaction in &mut self.transactions {
            transaction.note_pause();
        }
    }

    pub fn set_link(&mut self, state: LinkState) {
        self.link = state;
        self.jammed_since = None;
    }

    /// Called once the attempts that the link cut off have ended.
    pub fn handle_link_lost(&mut self, context: &mut Context<'_>) {
        debug_assert!(!self.transactions.iter().any(Transaction::is_on_wire), "an attempt outlived its link");
        if self.link == LinkState::Down {
            self.cache.clear();
            self.refuse_at(context, Outcome::NoPath, self.queue.positions_where(|_| true));
        }
    }

    pub fn handle_stop(&mut self, context: &mut Context<'_>) {
        self.is_stopping = true;
        self.refuse_at(context, Outcome::Busy, self.queue.positions_where(|_| true));
        self.end_spent_transactions(context);
    }

    /// Another master may have written to this slave, or by broadcast to all.
    pub fn handle_foreign_write(&mut self, settings: &BusSettings, address: Address) {
        self.forget_values(settings, Some(address).filter(|address| *address != Address::BROADCAST));
    }

    /// Refuses the queued requests that can no longer be sent in time, and ends the sent ones whose `answer_within`
    /// has passed.
    pub fn expire(&mut self, context: &mut Context<'_>) {
        while let Some(position) = self.queue.first_expired(context.first_byte()) {
            self.refuse_at(context, Outcome::Busy, [position]);
        }
        for transaction in &mut self.transactions {
            while let Some(finished) = transaction.finish_overdue_member(context.now) {
                context.events.push_back(Event::Finished(finished));
            }
        }
        self.skip_needless_refreshes(context);
    }

    /// When [`Scheduler::expire`] next has something to do, or it is too late for a retry that waits.
    pub fn next_expiry(&self, settings: &BusSettings) -> Option<Instant> {
        let retries = self.transactions.iter().filter_map(Transaction::retry_by);
        let queued = retries.chain(self.queue.first_deadline()).map(|deadline| deadline - settings.send_delay);
        self.transactions.iter().filter_map(Transaction::first_answer_by).chain(queued).min()
    }

    pub fn is_link_up(&self) -> bool {
        self.link == LinkState::Up
    }

    /// Whether the link is up, and a request or a retry waits for it.
    pub fn wants_to_send(&self) -> bool {
        self.link == LinkState::Up && (self.queue.len() > 0 || self.transactions.iter().any(|open| !open.is_on_wire()))
    }

    /// The number of queued requests and of transactions.
    pub fn open_work(&self) -> usize {
        self.queue.len() + self.transactions.len()
    }

    pub fn queue_depth(&self) -> usize {
        self.queue.len()
    }

    pub fn is_mid_transaction(&self) -> bool {
        !self.transactions.is_empty() || self.echo_probe.is_some()
    }

    pub fn offline_slaves(&self) -> impl Iterator<Item = Address> {
        self.health.offline_slaves()
    }

    fn new_wire_id(&mut self) -> WireRequestId {
        self.last_wire_id += 1;
        WireRequestId(self.last_wire_id)
    }

    fn admission(&self, context: &Context<'_>, entry: &Entry) -> Admission {
        self.health.admit(context.now, entry.asked(), context.settings.slave(entry.request.address))
    }

    /// This slave, or with `None` every one, may have been written to.
    fn forget_values(&mut self, settings: &BusSettings, written: Option<Address>) {
        match written {
            Some(address) => self.cache.clear_slave(settings, address),
            None => self.cache.clear(),
        }
        self.merger.note_write(|other| written.is_none_or(|address| settings.may_be_same_slave(address, other)));
    }

    /// Whether no write to its slave waits, and nothing that its own client asked that slave before.
    fn may_overtake(&self, request: &Request) -> bool {
        let (client, address) = (request.client.id, request.address);
        let is_earlier = |open: &Transaction| open.address() == address && open.clients().any(|other| other == client);
        !self.queue.has_write_to(address)
            && !self.queue.of(client).any(|(_, entry)| entry.reaches(address))
            && !self.transactions.iter().any(is_earlier)
    }

    /// A broadcast is never cancelled, since its client does not wait for it.
    fn cancel(&mut self, context: &mut Context<'_>, client: ClientId, is_meant: impl Fn(&Request) -> bool) {
        let meant =
            self.queue.of(client).filter(|(_, entry)| entry.kind != Kind::Broadcast && is_meant(&entry.request));
        let positions: Vec<Position> = meant.map(|(position, _)| position).collect();
        self.refuse_at(context, Outcome::Cancelled, positions);
        self.withdraw(context, is_meant);
    }

    fn withdraw(&mut self, context: &mut Context<'_>, is_meant: impl Fn(&Request) -> bool) {
        for transaction in &mut self.transactions {
            transaction.withdraw(&is_meant);
        }
        self.end_spent_transactions(context);
    }

    fn refuse_at(
        &mut self,
        context: &mut Context<'_>,
        outcome: Outcome,
        positions: impl IntoIterator<Item = Position>,
    ) {
        for position in positions {
            let Some(entry) = self.queue.remove(position) else { continue };
            let History::Yielded(attempts) = entry.history else {
                context.refuse(entry.request, outcome);
                continue;
            };
            // It has been sent, which 06 and 0A would deny.
            self.record_health(context, entry.asked(), Admission::Usual, attempts.liveness);
            let finished = attempts.finished(context.now, entry.request, Outcome::NoResponse, None);
            context.events.push_back(Event::Finished(finished));
        }
        if !self.wants_to_send() {
            self.jammed_since = None;
        }
    }
}
