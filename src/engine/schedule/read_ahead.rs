//! The place of blocks and refreshes in the schedule: the reads that no client asked for as they are sent.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::health::Admission;
use super::kind::ReadKey;
use super::merging::Block;
use super::queue::{Entry, History};
use super::transaction::Transaction;
use super::{Context, Next, Scheduler};
use crate::engine::event::{Event, Merging};
use crate::engine::master::LinkState;
use crate::engine::request::{Purpose, Request};
use crate::engine::settings::{BusSettings, SlaveSettings};
use crate::protocol::pdu;

/// A client that waits for each reply needs a moment to ask again. No refresh starts in that moment.
const QUIET_BEFORE_REFRESH: Duration = Duration::from_millis(20);

impl Scheduler {
    /// The context has the new settings.
    pub(super) fn reconfigure_read_ahead(&mut self, context: &Context<'_>) {
        let settings = context.settings;
        self.merger.reconfigure(settings);
        self.refreshes.retain(|request| {
            let slave = settings.slave(request.address);
            !slave.refresh.is_zero() && !slave.is_volatile(&request.pdu)
        });
        self.refreshes.hasten(|address| context.now + settings.slave(address).refresh);
    }

    /// Stops refreshing the reads whose last request is not `is_allowed` any more.
    pub fn retain_refreshes(&mut self, is_allowed: impl Fn(&Request) -> bool) {
        self.refreshes.retain(is_allowed);
    }

    pub(super) fn note_asked(&mut self, context: &Context<'_>, entry: &Entry) {
        self.last_request = context.now;
        let slave = context.settings.slave(entry.request.address);
        let Some(key) = entry.kind.read_key().filter(|key| may_read_ahead(*key, slave)) else { return };
        if slave.merge_reads {
            self.merger.note_asked(context.now, key, slave);
        }
        if !slave.refresh.is_zero() {
            self.refreshes.note_asked(context.now, key, &entry.request);
        }
    }

    /// With `merge_reads`, any reply that covers a read answers it.
    pub(super) fn cached(&self, context: &Context<'_>, entry: &Entry) -> Option<Bytes> {
        let key = entry.kind.read_key()?;
        if context.settings.slave(key.address).merge_reads && !self.merger.is_refused(key) {
            self.cache.get_within(context.now, key)
        } else {
            self.cache.get(context.now, key)
        }
    }

    pub(super) fn answer_from_cache(&mut self, context: &mut Context<'_>, entry: Entry, reply: Bytes) {
        if let Some(key) = entry.kind.read_key()
            && let Some(saved) = self.merger.take_saving(context.wire, key)
            && self.cache.get(context.now, key).is_none()
        {
            context.events.push_back(Event::Merging { address: key.address, what: Merging::Cut { saved } });
        }
        context.answer_from_cache(entry.request, reply);
    }

    /// The block to send in place of this request, if any.
    pub(super) fn block_for(&self, context: &Context<'_>, entry: &Entry, admission: Admission) -> Option<Block> {
        let (now, slave) = (context.now, context.settings.slave(entry.request.address));
        let may_merge = slave.merge_reads && admission == Admission::Usual && matches!(entry.history, History::Unsent);
        let key = entry.kind.read_key().filter(|_| may_merge)?;
        let is_cached = |other| self.cache.expiry_within(other).is_some_and(|expiry| expiry > now + slave.cache / 2);
        self.merger.plan(now, context.wire, key, slave, is_cached).filter(|block| can_go(context, key, block))
    }

    /// When a refresh may start, if the link is up by then.
    ///
    /// Requests that the cache answers hold it up too, but only until half its time is gone: a client that never
    /// pauses must not let the values expire.
    pub fn refresh_at(&self, settings: &BusSettings) -> Option<Instant> {
        let (due, key) = self.refreshes.first_due()?;
        let has_other_work = self.queue.len() > 0
            || self.echo_probe.is_some()
            || self.transactions.iter().any(|open| open.purpose() != Purpose::Refresh || self.is_draining);
        if has_other_work || self.is_stopping || self.link == LinkState::Down {
            return None;
        }
        let slave = settings.slave(key.address);
        let is_urgent_at = due + slave.cache.saturating_sub(slave.refresh) / 2;
        let after_any = (self.last_request + QUIET_BEFORE_REFRESH).min(is_urgent_at);
        Some(due.max(after_any).max(self.last_client_work + QUIET_BEFORE_REFRESH))
    }

    /// Leaves a refresh that is due at the head of the schedule only if it is wanted and can go.
    pub(super) fn skip_needless_refreshes(&mut self, context: &Context<'_>) {
        while let Some((_, key)) = self.refreshes.first_due().filter(|(due, _)| *due <= context.now) {
            if self.refreshes.suspend_if_lapsed(key, context.now) {
                continue;
            } else if self.health.is_offline(key.address) {
                self.refreshes.stop(key);
            } else if self.transactions.iter().any(|open| open.is_reading_ahead(key)) {
                self.refreshes.postpone(key, context.now + context.settings.slave(key.address).refresh);
            } else if let Some(until) = context.wire.blocked_until(context.now, key.address, &key.range.request()) {
                self.refreshes.postpone(key, until);
            } else {
                break;
            }
        }
    }

    /// Starts the refresh that is due, if any is. No client's request waits.
    pub(super) fn begin_refresh(&mut self, context: &Context<'_>) -> Next {
        let now = context.now;
        let is_due = self.refresh_at(context.settings).is_some_and(|at| at <= now);
        let Some((_, key)) = self.refreshes.first_due().filter(|_| is_due) else { return Next::Nothing };
        let Some(client) = self.refreshes.request(key).map(|request| request.client.clone()) else {
            return Next::Nothing;
        };
        let ready = context.wire.ready_for(key.address);
        if now < ready {
            return Next::NotBefore(ready);
        }
        let slave = context.settings.slave(key.address);
        let is_due_soon = |other| self.refreshes.is_due_by(now, other, now + slave.refresh * 3 / 4);
        let block = self.merger.plan_refresh(now, context.wire, key, slave, is_due_soon);
        let estimate = context.wire.estimate(key.address, &key.range.request());
        let mut transaction = Transaction::refresh(now, self.new_wire_id(), client, key, estimate);
        if let Some(block) = block.filter(|block| can_go(context, key, block)) {
            transaction.widen(block);
        }
        self.refreshes.postpone(key, now + slave.refresh);
        Next::Send(self.start(now, transaction))
    }

    /// Learns from a read that has ended with this reply, other than a block that failed.
    pub(super) fn note_read(&mut self, context: &mut Context<'_>, transaction: &Transaction, reply: Option<&[u8]>) {
        let (address, slave) = (transaction.address(), context.settings.slave(transaction.address()));
        let Some(sent) = transaction.kind().read_key().filter(|key| may_read_ahead(*key, slave)) else { return };
        let own = transaction.block().map_or(sent, |block| ReadKey { range: block.own, ..sent });
        if let Some(block) = transaction.block() {
            self.merger.note_block_answered(address, block);
            let what = Merging::Answered { block: block.range, reads: block.reads, cost: block.extra_cost };
            context.events.push_back(Event::Merging { address, what });
        } else if slave.merge_reads {
            self.merger.note_outcome(own, reply, transaction.thinking());
        }
        match reply.map(pdu::exception_code) {
            Some(None) => {
                self.merger.note_fetched(own, context.now + slave.cache);
                self.refreshes.note_fetched(sent, slave.merge_reads, transaction.began() + slave.refresh);
            }
            Some(Some(_)) => self.refreshes.stop(own),
            None if transaction.purpose() == Purpose::Refresh => self.refreshes.note_unanswered(own),
            None => {}
        }
    }

    /// The slave has not answered this block with values. Its clients' own read goes back into the queue, and the
    /// slave's health stays as it is.
    pub(super) fn fail_block(&mut self, context: &mut Context<'_>, transaction: Transaction, exception: Option<u8>) {
        let Some(&block) = transaction.block() else { return };
        let address = transaction.address();
        if !transaction.had_ambiguous_reply() {
            self.merger.note_block_failed(context.now, address, &block);
        }
        if transaction.purpose() == Purpose::Refresh && !transaction.had_ambiguous_reply() {
            self.refreshes.postpone(ReadKey { address, range: block.own }, context.now);
        }
        let what = Merging::Failed { block: block.range, exception, cost: transaction.took() };
        context.events.push_back(Event::Merging { address, what });
        self.put_back(context, transaction, History::AfterBlock);
    }
}

fn may_read_ahead(key: ReadKey, slave: &SlaveSettings) -> bool {
    (slave.merge_reads || !slave.refresh.is_zero())
        && key.range.is_valid()
        && !slave.volatile.meets(key.range.start.into(), key.range.end())
}

/// The read itself may be repeated while its reply is missing, and a block may not.
fn can_go(context: &Context<'_>, key: ReadKey, block: &Block) -> bool {
    context.wire.blocked_until(context.now, key.address, &block.range.request()).is_none()
}
