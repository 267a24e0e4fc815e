//! One wire request with all its attempts, and the clients' requests that its reply serves.

mod member;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::member::{Member, MemberState};
use super::attempts::Attempts;
use super::health::{Admission, Asked, Liveness};
use super::kind::{Kind, ReadKey};
use super::merging::Block;
use super::queue::{Entry, History, Position};
use crate::engine::event::{Finished, Source};
use crate::engine::request::{Client, ClientId, Outcome, Purpose, Request, WireRequest, WireRequestId};
use crate::engine::settings::SlaveSettings;
use crate::protocol::{Address, ReadRange, pdu};

/// It is on the wire from [`Transaction::start_attempt`] to [`Transaction::end_attempt`], and finishes only while it
/// is not. Its members all ask the same, and a refresh has none.
#[derive(Debug)]
pub(super) struct Transaction {
    /// What is sent. Its client is the one whose turn it was.
    wire: WireRequest,
    /// Of what is sent.
    kind: Kind,
    block: Option<Block>,
    members: Vec<Member>,
    admission: Admission,
    /// When the request whose turn it was arrived.
    arrived: Instant,
    is_on_wire: bool,
    attempts: Attempts,
    /// The wire time that it should take, and has taken so far.
    estimate: Duration,
    took: Duration,
    /// When its newest attempt ended, or its reply arrived.
    last_ended: Instant,
    /// The process was paused while it was open, so the age of its reply is unknown.
    spans_pause: bool,
}

impl Transaction {
    /// Sends the request of `entry` as it is.
    pub fn new(
        now: Instant,
        id: WireRequestId,
        (position, entry): (Position, Entry),
        admission: Admission,
        slave: &SlaveSettings,
    ) -> Self {
        let Entry { request, kind, estimate, history } = &entry;
        let may_repeat = match kind {
            Kind::Read(_) => admission == Admission::Usual,
            Kind::Write => slave.retry_writes && !pdu::has_no_reply(&request.pdu),
            Kind::Broadcast => false,
        };
        let retries = if may_repeat && !slave.is_volatile(&request.pdu) { slave.retries } else { 0 };
        let attempts = match history {
            History::Unsent | History::AfterBlock => Attempts::new(now, id, retries),
            History::Yielded(attempts) => Attempts { id, ..*attempts },
        };
        Self {
            wire: WireRequest::new(id, request.client.clone(), request.address, request.pdu.clone(), Purpose::Request),
            kind: *kind,
            block: None,
            admission,
            arrived: request.arrived,
            is_on_wire: false,
            attempts,
            estimate: *estimate,
            took: Duration::ZERO,
            last_ended: now,
            spans_pause: false,
            members: vec![Member::new(position, entry, Source::Wire)],
        }
    }

    /// Sends a read that `client` keeps asking for, once.
    pub fn refresh(now: Instant, id: WireRequestId, client: Arc<Client>, key: ReadKey, estimate: Duration) -> Self {
        Self {
            wire: WireRequest::new(id, client, key.address, key.range.request(), Purpose::Refresh),
            kind: Kind::Read(Some(key)),
            block: None,
            members: Vec::new(),
            admission: Admission::Usual,
            arrived: now,
            is_on_wire: false,
            attempts: Attempts::new(now, id, 0),
            estimate,
            took: Duration::ZERO,
            last_ended: now,
            spans_pause: false,
        }
    }

    /// Sends this block in place of its read, once.
    pub fn widen(&mut self, block: Block) {
        debug_assert!(self.attempts.made == 0 && ReadRange::of(&self.wire.pdu) == Some(block.own));
        self.wire.pdu = block.range.request();
        if self.wire.purpose == Purpose::Request {
            self.wire.purpose = Purpose::Block;
        }
        self.kind = Kind::Read(Some(ReadKey { address: self.wire.address, range: block.range }));
        self.attempts.most = 1;
        self.estimate += block.extra_cost;
        self.block = Some(block);
    }

    /// Lets it serve an identical read too. Once it has been sent, its reply could be older than that read.
    pub fn share_with(&mut self, position: Position, entry: Entry) {
        debug_assert!(self.took.is_zero() && !self.is_on_wire, "only an unsent read is shared");
        debug_assert!(self.kind.read_key().is_some() && self.members.iter().all(|it| it.entry.kind == entry.kind));
        self.members.push(Member::new(position, entry, Source::Shared));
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

    pub fn purpose(&self) -> Purpose {
        self.wire.purpose
    }

    pub fn block(&self) -> Option<&Block> {
        self.block.as_ref()
    }

    /// Whether it is a block or a refresh whose reply will answer this read.
    pub fn is_reading_ahead(&self, key: ReadKey) -> bool {
        match self.block {
            Some(block) => self.wire.address == key.address && block.range.covers(key.range),
            None => self.wire.purpose == Purpose::Refresh && self.kind.read_key() == Some(key),
        }
    }

    /// For a block, the read that was due.
    pub fn asked(&self) -> Asked {
        let (client, address) = (self.wire.client.id, self.wire.address);
        let kind = self.block.map_or(self.kind, |block| Kind::Read(Some(ReadKey { address, range: block.own })));
        Asked { client, address, kind }
    }

    /// The highest of the members that wait.
    pub fn priority(&self) -> u8 {
        let waiting = self.members.iter().filter(|member| member.state == MemberState::Waiting);
        waiting.map(|member| member.request().priority).max().unwrap_or(0)
    }

    pub fn attempts(&self) -> Attempts {
        self.attempts
    }

    pub fn began(&self) -> Instant {
        self.attempts.began
    }

    pub fn had_ambiguous_reply(&self) -> bool {
        self.attempts.had_ambiguous_reply
    }

    /// The time that it took beyond its estimate, if it had only one attempt.
    pub fn thinking(&self) -> Option<Duration> {
        (self.attempts.made == 1 && !self.spans_pause).then(|| self.took.saturating_sub(self.estimate))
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

    pub fn last_ended(&self) -> Instant {
        self.last_ended
    }

    pub fn liveness(&self) -> Liveness {
        self.attempts.liveness
    }

    pub fn is_on_wire(&self) -> bool {
        self.is_on_wire
    }

    /// The client of each member.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = ClientId> + Clone {
        self.members.iter().map(|member| member.request().client.id)
    }

    pub fn withdraw(&mut self, is_meant: impl Fn(&Request) -> bool) {
        for member in &mut self.members {
            if member.state == MemberState::Waiting && is_meant(member.request()) {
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
        let wants_it = |member: &Member| member.state == MemberState::Waiting && start < member.request().send_by();
        self.attempts.made < self.attempts.most && self.members.iter().any(wants_it)
    }

    /// When no member wants the retry any more, if it waits for one.
    pub fn retry_by(&self) -> Option<Instant> {
        let waiting = self.members.iter().filter(|member| !self.is_on_wire && member.state == MemberState::Waiting);
        waiting.map(|member| member.request().send_by()).max()
    }

    pub fn start_attempt(&mut self, now: Instant) -> WireRequest {
        debug_assert!(
            !self.is_on_wire && (self.may_retry(now) || self.members.is_empty()),
            "an attempt that is not allowed: {self:?}"
        );
        self.is_on_wire = true;
        self.attempts.made += 1;
        let send_by = self.members.iter().map(|member| member.request().send_by()).max();
        WireRequest { is_retry: self.attempts.made > 1, is_block: self.block.is_some(), send_by, ..self.wire.clone() }
    }

    pub fn end_attempt(&mut self, at: Instant, took: Duration, is_unclear: bool) {
        debug_assert!(self.is_on_wire, "an attempt ended twice");
        self.is_on_wire = false;
        self.took += took;
        self.last_ended = at;
        if is_unclear {
            self.attempts.liveness = Liveness::Unclear;
        }
    }

    pub fn note_ambiguous_reply(&mut self, slave: &SlaveSettings) {
        let may_ask_again = self.wire.purpose == Purpose::Request && slave.is_shared_read(&self.wire.pdu);
        self.attempts.note_ambiguous_reply(may_ask_again);
    }

    pub fn first_answer_by(&self) -> Option<Instant> {
        self.members.iter().filter_map(Member::answer_by).min()
    }

    /// Gives 0B to one member whose `answer_within` has passed, if there is any.
    pub fn finish_overdue_member(&mut self, now: Instant) -> Option<Finished> {
        let member = self.members.iter_mut().find(|member| member.answer_by().is_some_and(|due| due <= now))?;
        member.state = MemberState::Finished;
        Some(member.finished(now, &self.attempts, Outcome::NoResponse, None))
    }

    /// What answers its members, out of a reply with values.
    pub fn answer_in(&self, reply: &Bytes) -> Option<Bytes> {
        self.block.map_or_else(|| Some(reply.clone()), |block| block.range.cut(reply, block.own))
    }

    /// Gives each member that is still open this reply, or else the gateway's exception.
    pub fn finish(&self, now: Instant, outcome: Outcome, reply: Option<Bytes>) -> impl Iterator<Item = Finished> {
        debug_assert!(!self.is_on_wire, "finished while its reply may come");
        let open = self.members.iter().filter(|member| member.state != MemberState::Finished);
        open.map(move |member| member.finished(now, &self.attempts, outcome, reply.clone()))
    }

    /// Returns the members that still wait, as they were queued. A withdrawn one gets 0B through `finish`.
    pub fn disband(self, now: Instant, mut finish: impl FnMut(Finished)) -> Vec<(Position, Entry)> {
        debug_assert!(!self.is_on_wire, "disbanded while its reply may come");
        let mut waiting = Vec::new();
        for member in self.members {
            match member.state {
                MemberState::Waiting => waiting.push((member.position, member.entry)),
                MemberState::Withdrawn => finish(member.finished(now, &self.attempts, Outcome::NoResponse, None)),
                MemberState::Finished => {}
            }
        }
        waiting
    }
}
