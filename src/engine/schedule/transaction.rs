//! One wire request with all its attempts, and the clients' requests that its reply serves.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::health::{Admission, Asked, Liveness};
use super::kind::Kind;
use super::queue::Entry;
use crate::engine::event::{Finished, Source};
use crate::engine::request::{Client, ClientId, Outcome, Purpose, Request, WireRequest, WireRequestId};
use crate::engine::settings::SlaveSettings;
use crate::protocol::{Address, pdu};

/// It is on the wire from [`Transaction::start_attempt`] to [`Transaction::end_attempt`], and finishes only while it
/// is not.
#[derive(Debug)]
pub(super) struct Transaction {
    /// What is sent. Its client is the one whose turn it was.
    wire: WireRequest,
    kind: Kind,
    members: Vec<Member>,
    admission: Admission,
    /// When the request whose turn it was arrived.
    arrived: Instant,
    began: Instant,
    is_on_wire: bool,
    attempts: u16,
    most_attempts: u16,
    had_ambiguous_reply: bool,
    /// The wire time that it should take, and has taken so far.
    estimate: Duration,
    took: Duration,
    /// What its attempts show, should none be answered.
    liveness: Liveness,
    /// The process was paused while it was open, so the age of its reply is unknown.
    spans_pause: bool,
}

/// A client's request that the transaction serves.
#[derive(Debug)]
struct Member {
    request: Request,
    part: Part,
    source: Source,
    state: MemberState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum MemberState {
    Waiting,
    /// No further attempt is made for it.
    Withdrawn,
    /// It has had its exception, while the attempt runs on.
    Finished,
}

impl Member {
    fn new(request: Request, source: Source) -> Self {
        Self { request, part: Part::Whole, source, state: MemberState::Waiting }
    }

    fn answer_by(&self) -> Option<Instant> {
        self.request.answer_by.filter(|_| self.state != MemberState::Finished)
    }
}

/// The part of the reply that answers a member.
#[derive(Clone, Copy, Debug)]
enum Part {
    /// The member asked exactly what is sent.
    Whole,
}

impl Part {
    fn cut_from(self, reply: &Bytes) -> Bytes {
        match self {
            Self::Whole => reply.clone(),
        }
    }
}

impl Transaction {
    /// Sends the request of `entry` as it is.
    pub fn new(now: Instant, id: WireRequestId, entry: Entry, admission: Admission, slave: &SlaveSettings) -> Self {
        let Entry { request, kind, estimate } = entry;
        let may_repeat = match kind {
            Kind::Read(_) => admission == Admission::Usual,
            Kind::Write => slave.retry_writes && !pdu::has_no_reply(&request.pdu),
            Kind::Broadcast => false,
        };
        let (client, pdu) = (request.client.clone(), request.pdu.clone());
        Self {
            wire: WireRequest {
                id,
                client,
                address: request.address,
                pdu,
                is_retry: false,
                send_by: None,
                purpose: Purpose::Request,
            },
            kind,
            admission,
            arrived: request.arrived,
            began: now,
            is_on_wire: false,
            attempts: 0,
            most_attempts: if may_repeat { 1 + u16::from(slave.retries) } else { 1 },
            had_ambiguous_reply: false,
            estimate,
            took: Duration::ZERO,
            liveness: Liveness::Silent,
            spans_pause: false,
            members: vec![Member::new(request, Source::Wire)],
        }
    }

    /// Lets it serve an identical read too. Once it has been sent, its reply could be older than that read.
    pub fn share_with(&mut self, request: Request) {
        debug_assert!(self.attempts == 0 && self.kind.read_key().is_some(), "only an unsent read is shared");
        debug_assert!(request.address == self.wire.address && request.pdu == self.wire.pdu);
        self.members.push(Member::new(request, Source::Shared));
    }

    pub fn id(&self) -> WireRequestId {
        self.wire.id
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.wire.client
    }

    pub fn address(&self) -> Address {
        self.wire.address
    }

    pub fn pdu(&self) -> &[u8] {
        &self.wire.pdu
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn asked(&self) -> Asked {
        Asked { client: self.wire.client.id, address: self.wire.address, kind: self.kind }
    }

    pub fn admission(&self) -> Admission {
        self.admission
    }

    pub fn arrived(&self) -> Instant {
        self.arrived
    }

    pub fn estimate(&self) -> Duration {
        self.estimate
    }

    pub fn took(&self) -> Duration {
        self.took
    }

    pub fn liveness(&self) -> Liveness {
        self.liveness
    }

    pub fn is_on_wire(&self) -> bool {
        self.is_on_wire
    }

    /// The client of each member.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = ClientId> + Clone {
        self.members.iter().map(|member| member.request.client.id)
    }

    pub fn withdraw(&mut self, is_meant: impl Fn(&Request) -> bool) {
        for member in &mut self.members {
            if member.state == MemberState::Waiting && is_meant(&member.request) {
                member.state = MemberState::Withdrawn;
            }
        }
    }

    pub fn note_pause(&mut self) {
        self.spans_pause = true;
    }

    pub fn spans_pause(&self) -> bool {
        self.spans_pause
    }

    /// Whether it has an attempt left, and a member that still wants the answer to one that starts at this time.
    pub fn may_retry(&self, start: Instant) -> bool {
        let wants_it = |member: &Member| member.state == MemberState::Waiting && start < member.request.send_by();
        self.attempts < self.most_attempts && self.members.iter().any(wants_it)
    }

    /// When no member wants the retry any more, if it waits for one.
    pub fn retry_by(&self) -> Option<Instant> {
        let waiting = self.members.iter().filter(|member| !self.is_on_wire && member.state == MemberState::Waiting);
        waiting.map(|member| member.request.send_by()).max()
    }

    pub fn start_attempt(&mut self, now: Instant) -> WireRequest {
        debug_assert!(!self.is_on_wire && self.may_retry(now), "an attempt that is not allowed: {self:?}");
        self.is_on_wire = true;
        self.attempts += 1;
        let send_by = self.members.iter().map(|member| member.request.send_by()).max();
        WireRequest { is_retry: self.attempts > 1, send_by, ..self.wire.clone() }
    }

    pub fn end_attempt(&mut self, took: Duration, is_unclear: bool) {
        debug_assert!(self.is_on_wire, "an attempt ended twice");
        self.is_on_wire = false;
        self.took += took;
        if is_unclear {
            self.liveness = Liveness::Unclear;
        }
    }

    /// The slave may well have run it. So only a read that changes nothing is asked once more, whatever `retries` is.
    pub fn note_ambiguous_reply(&mut self, slave: &SlaveSettings) {
        if !matches!(self.kind, Kind::Read(_)) || !slave.share_reads {
            self.most_attempts = self.attempts;
        } else if !self.had_ambiguous_reply {
            self.most_attempts += 1;
        }
        self.had_ambiguous_reply = true;
    }

    pub fn first_answer_by(&self) -> Option<Instant> {
        self.members.iter().filter_map(Member::answer_by).min()
    }

    /// Gives 0B to one member whose `answer_within` has passed, if there is any.
    pub fn finish_overdue_member(&mut self, now: Instant) -> Option<Finished> {
        let index = self.members.iter().position(|member| member.answer_by().is_some_and(|due| due <= now))?;
        self.members[index].state = MemberState::Finished;
        Some(self.finished(&self.members[index], now, Outcome::NoResponse, None))
    }

    /// Gives each member that is still open its part of the reply, or else the gateway's exception.
    pub fn finish(&self, now: Instant, outcome: Outcome, reply: Option<Bytes>) -> impl Iterator<Item = Finished> {
        debug_assert!(!self.is_on_wire, "finished while its reply may come");
        let open = self.members.iter().filter(|member| member.state != MemberState::Finished);
        open.map(move |member| self.finished(member, now, outcome, reply.as_ref()))
    }

    fn finished(&self, member: &Member, now: Instant, outcome: Outcome, reply: Option<&Bytes>) -> Finished {
        let Member { request, part, source, .. } = member;
        Finished {
            request: request.clone(),
            outcome,
            reply: reply.map(|reply| part.cut_from(reply)).or_else(|| outcome.exception(&request.pdu)),
            source: *source,
            served_by: Some(self.wire.id),
            queue_wait: Some(self.began.saturating_duration_since(request.arrived)),
            duration: now.saturating_duration_since(request.arrived),
        }
    }
}
