//! One transaction: choosing it, its attempts, and the answer to the requests that it serves.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Bus, LinkState, Transmit};
use crate::engine::attempt::{Attempt, Damage};
use crate::engine::event::{AttemptEnd, AttemptEnded, Event, Finished, Sent, Source};
use crate::engine::health::{Admission, Liveness};
use crate::engine::missing::Origin;
use crate::engine::queue::{Entry, Kind};
use crate::engine::request::{ClientId, Outcome, Request};
use crate::protocol::Address;
use crate::protocol::pdu::{self, ExceptionCode};

#[derive(Debug)]
pub(super) struct Transaction {
    /// The request whose turn it was, then the identical reads that share it.
    members: Vec<Member>,
    kind: Kind,
    admission: Admission,
    estimate: Duration,
    began: Instant,
    attempts: u16,
    most_attempts: u16,
    took: Duration,
    liveness: Liveness,
}

#[derive(Debug)]
struct Member {
    request: Request,
    is_abandoned: bool,
}

impl Transaction {
    pub fn request(&self) -> &Request {
        &self.members[0].request
    }

    pub fn serves(&self, client: ClientId, address: Address) -> bool {
        self.request().address == address && self.members.iter().any(|member| member.request.client.id == client)
    }

    pub fn abandon(&mut self, is_meant: impl Fn(&Request) -> bool) {
        self.members.iter_mut().for_each(|member| member.is_abandoned |= is_meant(&member.request));
    }

    fn is_wanted(&self, now: Instant) -> bool {
        self.members.iter().any(|member| !member.is_abandoned && now < member.request.deadline)
    }
}

impl Bus {
    /// Starts the next transaction, or says until when there is none. The choice is made only now that the line is
    /// ready, so that the reads which came during the silence can share it.
    pub(super) fn choose(&mut self, now: Instant) {
        loop {
            let mut released: Option<Instant> = None;
            let next = self.queue.candidates().find(|(_, entry)| {
                let hold = self.hold(now, &entry.request);
                released = released.into_iter().chain(hold).min();
                hold.is_none()
            });
            let Some((position, entry)) = next else {
                (self.held_until, self.jammed_since) = (released, None);
                return;
            };
            let (admission, ready) = (self.admission(now, entry), self.master.ready_for(entry.request.address));
            if let Some(reply) = self.cached(now, entry) {
                if let Some(entry) = self.queue.remove(position) {
                    self.finish_from_cache(now, entry.request, reply);
                }
            } else if admission == Admission::Refused {
                self.refuse_at(now, Outcome::Offline, vec![position]);
            } else if now < ready {
                return self.held_until = Some(ready);
            } else {
                self.queue.fairness.pass_over_to(entry.request.client.id);
                return self.begin(now, position, admission);
            }
        }
    }

    fn hold(&self, now: Instant, request: &Request) -> Option<Instant> {
        self.master.missing.hold(now, request.address, &request.pdu).filter(|_| self.master.is_serial())
    }

    fn begin(&mut self, now: Instant, position: u64, admission: Admission) {
        let sharers = self.queue.sharers(position);
        let Some(Entry { request, kind, estimate }) = self.queue.remove(position) else { return };
        let slave = self.master.settings.slave(request.address);
        let may_repeat = match kind {
            Kind::Read(_) => admission == Admission::Usual,
            Kind::Write => slave.retry_writes && !pdu::has_no_reply(&request.pdu),
            Kind::Broadcast => false,
        };
        if !matches!(kind, Kind::Read(_)) {
            self.cache.empty((kind == Kind::Write).then_some(request.address));
        }
        let sharers =
            sharers.into_iter().filter(|_| slave.share_reads).filter_map(|position| self.queue.remove(position));
        let requests = std::iter::once(request).chain(sharers.map(|entry| entry.request));
        self.transaction = Some(Transaction {
            members: requests.map(|request| Member { request, is_abandoned: false }).collect(),
            kind,
            admission,
            estimate,
            began: now,
            attempts: 0,
            most_attempts: if may_repeat { 1 + u16::from(slave.retries) } else { 1 },
            took: Duration::ZERO,
            liveness: Liveness::Silent,
        });
        self.health.transaction_began(now);
    }

    /// The transaction's next attempt, if the line has been silent long enough for its slave.
    pub(super) fn attempt(&mut self, now: Instant) -> Option<Transmit> {
        let transaction = self.transaction.as_mut()?;
        let Request { client, address, pdu, .. } = transaction.request().clone();
        let ready = self.master.ready_for(address);
        if now < ready {
            self.held_until = Some(ready);
            return None;
        }
        let is_retry = transaction.attempts > 0;
        transaction.attempts += 1;
        (self.held_until, self.jammed_since) = (None, None);
        let &Attempt { ref raw, is_broadcast, .. } = self.master.begin(now, address, pdu.clone());
        let raw = raw.clone();
        self.master.events.push_back(Event::Sent(Sent {
            client,
            address,
            pdu,
            raw: raw.clone(),
            is_broadcast,
            is_retry,
        }));
        Some(Transmit { raw, line: self.master.line() })
    }

    /// Takes in an attempt that has ended, and ends a transaction that has no further one to make.
    pub(super) fn advance(&mut self, now: Instant) {
        self.advance_transaction(now);
        for address in self.master.maybe_written.drain(..) {
            self.cache.empty((address != Address::BROADCAST).then_some(address));
        }
    }

    fn advance_transaction(&mut self, now: Instant) {
        if let Some((attempt, end)) = self.master.poll_ended() {
            self.account(now, &attempt, &end);
            if let AttemptEnd::Answered { reply, .. } = end {
                return self.finish_transaction(now, Some(reply));
            }
        }
        let Some(transaction) = self.transaction.as_ref().filter(|_| !self.master.is_busy()) else { return };
        let Request { address, pdu, .. } = transaction.request();
        let may_retry = transaction.attempts < transaction.most_attempts
            && transaction.is_wanted(now)
            && self.link == LinkState::Up
            && !self.is_stopping
            && self.master.missing.active(now, *address, pdu::function(pdu), Origin::AnotherMaster).is_none();
        if !may_retry {
            self.finish_transaction(now, None);
        }
    }

    fn account(&mut self, now: Instant, attempt: &Attempt, end: &AttemptEnd) {
        let Some(transaction) = &mut self.transaction else { return };
        let (address, client) = (Address(attempt.frame.address), transaction.request().client.clone());
        let after = if attempt.is_broadcast { self.master.settings.turnaround } else { Duration::ZERO };
        let duration = attempt.silence.min(self.master.silence_before(address)) + (now - attempt.began) + after;
        transaction.took += duration;
        self.master.events.push_back(Event::Busy { client: Some(client.clone()), duration });
        if attempt.is_broadcast {
            return;
        }
        match end {
            AttemptEnd::Answered { .. } => {}
            AttemptEnd::Damaged if attempt.damage != Damage::Last => {}
            AttemptEnd::Damaged | AttemptEnd::Void => transaction.liveness = Liveness::Unclear,
            AttemptEnd::Timeout => self.unheard.get_or_insert((attempt.began, 0)).1 += 1,
        }
        if !matches!(end, AttemptEnd::Answered { .. }) {
            for (_, entry) in self.queue.all().filter(|(_, entry)| entry.request.address == address) {
                self.master.missing.note_waiting_request(address, &entry.request.pdu);
            }
        }
        let (request, end) = (attempt.frame.pdu.clone(), end.clone());
        let ended = AttemptEnded { client, address, request, end, silence: attempt.silence, noise: attempt.noise };
        self.master.events.push_back(Event::AttemptEnded(ended));
    }

    pub(super) fn finish_transaction(&mut self, now: Instant, reply: Option<Bytes>) {
        let Some(transaction) = self.transaction.take() else { return };
        self.held_until = None;
        let outcome = match (&reply, transaction.kind) {
            (Some(reply), _) if pdu::exception_code(reply).is_some() => Outcome::Exception,
            (Some(_), _) => Outcome::Ok,
            (None, Kind::Broadcast) if self.link == LinkState::Up => Outcome::Broadcast,
            (None, _) => Outcome::NoResponse,
        };
        let clients = transaction.members.iter().map(|member| member.request.client.id);
        self.queue.fairness.charge(clients, transaction.took, transaction.estimate);
        let liveness = reply.as_deref().map_or(transaction.liveness, liveness_of);
        self.judge_slave(now, &transaction, liveness);
        if let (Kind::Read(Some(key)), Some(reply), Outcome::Ok) = (transaction.kind, &reply, outcome) {
            let keep = self.master.settings.slave(key.address).cache;
            if !keep.is_zero() && !self.master.missing.has_open_write(now, key.address) {
                self.cache.insert(now, key, reply.clone(), now + keep);
            }
        }
        let reply = reply.or_else(|| outcome.exception(&transaction.request().pdu));
        let address = transaction.request().address;
        for (index, Member { request, .. }) in transaction.members.into_iter().enumerate() {
            self.master.events.push_back(Event::Finished(Finished {
                outcome,
                reply: reply.clone(),
                source: if index == 0 { Source::Wire } else { Source::Shared },
                queue_wait: Some(transaction.began.saturating_duration_since(request.arrived)),
                duration: now.saturating_duration_since(request.arrived),
                request,
            }));
        }
        if liveness != Liveness::Alive && transaction.kind != Kind::Broadcast {
            self.refuse_queued(now, Outcome::Offline, |bus, entry| {
                entry.request.address == address && bus.admission(now, entry) == Admission::Refused
            });
        }
    }

    fn judge_slave(&mut self, now: Instant, transaction: &Transaction, liveness: Liveness) {
        let Transaction { kind, admission, took, .. } = *transaction;
        self.health.transaction_ended(now, took, admission != Admission::Usual && liveness != Liveness::Alive);
        if kind != Kind::Broadcast {
            let request = transaction.request();
            let slave = self.master.settings.slave(request.address);
            let change = self.health.record(now, (request, kind), admission, liveness, slave);
            self.master.events.extend(change.map(|online| Event::Health { address: request.address, online }));
        }
    }
}

/// 0A and 0B come from a further gateway, not from the slave.
fn liveness_of(reply: &[u8]) -> Liveness {
    match pdu::exception_code(reply).map(ExceptionCode::new) {
        Some(ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice) => Liveness::Silent,
        _ => Liveness::Alive,
    }
}
