//! A UDP listener. Each source counts as a connection, in a table of at most `max_connections`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::agenda::Turn;
use super::context::Context;
use super::held_reply::HeldReply;
use super::io::UdpPeer;
use super::report::{ListenerReport, Unreadable};
use super::session::SessionDriver;
use crate::engine::eviction::{self, Activity};
use crate::engine::{ClientId, CloseReason, Finished, Look};
use crate::protocol::{Decoded, Frame, FrameDecoder, Framing, OtherProtocol, Requests};

/// A source never says that it has gone, so it is forgotten after this unless `idle_timeout` is set.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The table is searched for idle sources no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// How long the socket is left alone after an error.
const AFTER_ERROR: Duration = Duration::from_millis(50);
const LONGEST_DATAGRAM: usize = 1500;
/// A datagram with this many bytes that are no request is of another protocol, and the rest of it is dropped.
const MOST_NOISE: usize = 128;

#[derive(Debug, Default)]
pub(super) struct UdpSources {
    ids: HashMap<UdpPeer, ClientId>,
    sources: BTreeMap<ClientId, Source>,
    next_sweep: Option<Instant>,
    /// The sources whose reply waits for the last look.
    holding: BTreeSet<ClientId>,
    /// What the socket holds may have come at any time since then.
    paused_since: Option<Instant>,
}

#[derive(Debug)]
struct Source {
    peer: UdpPeer,
    session: SessionDriver,
    activity: Activity,
    /// Unused with transaction ids.
    held: HeldReply,
}

impl UdpSources {
    /// With a reason for closing, it takes no further request and ends once every open request has been answered.
    pub fn turn(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) -> Turn {
        let now = cx.now();
        if closing.is_some() {
            if self.look_while_closing(cx) {
                return Turn::Again;
            }
            self.sweep(cx, closing, false);
            return if self.sources.is_empty() { Turn::Ended } else { Turn::Sleep(None) };
        }
        let is_sweep_due = self.next_sweep.is_some_and(|at| at <= now);
        let must_look = is_sweep_due || self.paused_since.is_some() || !self.holding.is_empty();
        let mut buffer = [0; LONGEST_DATAGRAM];
        match cx.io.receive_datagram(cx.setup.id, &mut buffer, if must_look { Look::Now } else { Look::IfSignalled }) {
            Ok(Some(datagram)) => {
                let arrived = datagram.arrived.or(self.paused_since).unwrap_or(now);
                self.handle_datagram(cx, arrived, &buffer[..datagram.size], datagram.peer);
                // Datagrams are read in the order in which they came, so all that came before this one has been.
                self.release_replies(cx, arrived - Duration::from_nanos(1));
                Turn::Again
            }
            Ok(None) => {
                self.paused_since = None;
                self.release_replies(cx, now);
                if is_sweep_due {
                    self.sweep(cx, None, true);
                }
                Turn::Sleep(self.next_sweep)
            }
            Err(error) => {
                cx.tell(ListenerReport::CannotReceive(&error));
                Turn::Sleep(Some(now + AFTER_ERROR))
            }
        }
    }

    pub fn sessions(&mut self) -> impl Iterator<Item = &mut SessionDriver> {
        self.sources.values_mut().map(|source| &mut source.session)
    }

    /// Returns whether any source has open requests.
    pub fn handle_pause(&mut self, start: Instant) -> bool {
        self.paused_since.get_or_insert(start);
        self.sources.values().any(Source::is_waiting)
    }

    /// Returns whether a reply waits for the last look, which is taken in the next turn.
    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) -> bool {
        let id = finished.request.client.id;
        if let Some(source) = self.sources.get_mut(&id) {
            let mut replies = Vec::new();
            source.session.handle_finished(cx, finished, |reply| replies.push(reply));
            self.holding.extend(source.reply(cx, replies).then_some(id));
        }
        !self.holding.is_empty()
    }

    /// Forgets the sources that are no longer allowed and, if all that has come has been read, those that are idle.
    pub fn sweep(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>, is_emptied: bool) {
        let (now, config) = (cx.now(), &cx.setup.config);
        let idle_timeout = config.idle_timeout.unwrap_or(IDLE_TIMEOUT);
        let reason = |source: &Source| {
            if !config.allow.contains(source.activity.host) {
                return Some(CloseReason::Reload);
            }
            let is_idle = is_emptied && now >= source.activity.last_used() + idle_timeout;
            closing.or(is_idle.then_some(CloseReason::Idle)).filter(|_| !source.is_waiting())
        };
        let gone: Vec<_> = self.sources.iter().filter_map(|(id, source)| Some((*id, reason(source)?))).collect();
        for (id, reason) in gone {
            self.remove(cx, id, reason);
        }
        let oldest = self.sources.values().map(|source| source.activity.last_used()).min();
        self.next_sweep = oldest.map(|oldest| (oldest + idle_timeout).max(now + SWEEP_INTERVAL));
    }

    /// The last look, for the replies that are held. The socket is read for nothing else, since a new listener may
    /// share it. Returns whether a datagram came.
    fn look_while_closing(&mut self, cx: &mut Context<'_>) -> bool {
        if self.holding.is_empty() {
            return false;
        }
        let (now, mut buffer) = (cx.now(), [0; LONGEST_DATAGRAM]);
        let Ok(Some(datagram)) = cx.io.receive_datagram(cx.setup.id, &mut buffer, Look::Now) else {
            self.release_replies(cx, now);
            return false;
        };
        if let Some(source) = self.ids.get(&datagram.peer).and_then(|id| self.sources.get_mut(id)) {
            source.withdraw_unless_repeated(cx, &buffer[..datagram.size]);
        }
        self.release_replies(cx, datagram.arrived.unwrap_or(now) - Duration::from_nanos(1));
        true
    }

    fn handle_datagram(&mut self, cx: &mut Context<'_>, arrived: Instant, datagram: &[u8], peer: UdpPeer) {
        let (host, framing) = (peer.address().ip(), cx.setup.config.framing);
        if !cx.admits(host) {
            return;
        }
        let mut decoder = FrameDecoder::new(framing);
        decoder.push(datagram);
        let other = OtherProtocol::of(datagram, framing);
        if let Some(other) = other {
            cx.tell(ListenerReport::Unreadable(Some(host), Unreadable::Other(other)));
        }
        let (mut noise, mut has_request) = (0, false);
        while noise < MOST_NOISE
            && let Some(item) = decoder.next(&Requests, true)
        {
            let Decoded::Frame { frame, .. } = item else {
                cx.tell(ListenerReport::NotARequest(host, item.raw()));
                noise += item.raw().len();
                continue;
            };
            has_request = true;
            if other.is_some() {
                cx.tell_misread(&frame);
            }
            let Some(source) = self.source(cx, peer) else { return cx.tell(ListenerReport::Full(host)) };
            if framing != Framing::Mbap && source.held.answers(cx.now(), &frame) {
                let id = source.session.id();
                self.holding.insert(id);
                cx.tell(ListenerReport::Repeated);
            } else if source.session.has_room() {
                let mut replies = Vec::new();
                source.session.handle_frame(cx, arrived, frame, |reply| replies.push(reply));
                let holding = source.reply(cx, replies).then(|| source.session.id());
                self.holding.extend(holding);
            } else {
                cx.tell(ListenerReport::Overrun(host));
            }
        }
        if !has_request && let Some(source) = self.ids.get(&peer).and_then(|id| self.sources.get_mut(id)) {
            source.note_noise(framing, datagram);
        }
        if !has_request && other.is_none() && noise > 1 {
            cx.tell(ListenerReport::Unreadable(Some(host), Unreadable::Garbage(datagram)));
        }
    }

    /// Every datagram that had come by `read_until` has been read.
    fn release_replies(&mut self, cx: &mut Context<'_>, read_until: Instant) {
        self.holding.retain(|id| {
            let Some(source) = self.sources.get_mut(id) else { return false };
            if source.held.waiting_since().is_some_and(|since| since > read_until) {
                return true;
            }
            if let Some(reply) = source.held.release() {
                source.send(cx, &reply);
            }
            false
        });
    }

    /// `None` if it is new, and no other can give way.
    fn source(&mut self, cx: &mut Context<'_>, peer: UdpPeer) -> Option<&mut Source> {
        if let Some(id) = self.ids.get(&peer) {
            return self.sources.get_mut(id);
        }
        let (now, config, host) = (cx.now(), &cx.setup.config, peer.address().ip());
        if self.sources.len() >= config.max_connections {
            let activities: Vec<Activity> = self.sources.values().map(|source| source.activity).collect();
            // A source is not drained as a connection is, so one with open requests would lose their replies.
            let loser = eviction::choose_to_close(now, &activities, host).filter(|loser| !loser.has_open_requests)?;
            self.remove(cx, loser.id, CloseReason::Evicted);
        }
        let session = SessionDriver::open(cx, Some(peer.address()), None);
        let id = session.id();
        self.ids.insert(peer, id);
        self.next_sweep.get_or_insert(now + config.idle_timeout.unwrap_or(IDLE_TIMEOUT));
        Some(self.sources.entry(id).or_insert(Source {
            peer,
            session,
            activity: Activity::new(now, id, host),
            held: HeldReply::default(),
        }))
    }

    fn remove(&mut self, cx: &mut Context<'_>, id: ClientId, reason: CloseReason) {
        if let Some(mut source) = self.sources.remove(&id) {
            self.ids.remove(&source.peer);
            self.holding.remove(&id);
            source.session.close(cx, reason);
        }
    }
}

impl Source {
    fn is_waiting(&self) -> bool {
        self.session.has_open_requests() || self.held.waiting_since().is_some()
    }

    fn withdraw_unless_repeated(&mut self, cx: &mut Context<'_>, datagram: &[u8]) {
        let (mut decoder, mut has_request) = (FrameDecoder::new(cx.setup.config.framing), false);
        decoder.push(datagram);
        while let Some(item) = decoder.next(&Requests, true) {
            let Decoded::Frame { frame, .. } = item else { continue };
            has_request = true;
            if !self.held.answers(cx.now(), &frame) && !self.session.is_open(&frame) {
                self.session.withdraw(cx);
            }
        }
        if !has_request {
            self.note_noise(cx.setup.config.framing, datagram);
        }
    }

    /// For a datagram that holds no request. It may have been a damaged one, or part of one.
    fn note_noise(&mut self, framing: Framing, datagram: &[u8]) {
        if !datagram.is_empty() {
            self.held.note_noise(framing, datagram);
        }
    }

    /// Follows each call of the session. Returns whether a reply is held for the last look.
    fn reply(&mut self, cx: &mut Context<'_>, replies: Vec<Frame>) -> bool {
        for reply in replies {
            if cx.setup.config.framing == Framing::Mbap {
                self.send(cx, &reply);
            } else {
                self.held.hold(cx.now(), reply);
            }
        }
        self.activity.note_use(cx.now(), self.is_waiting());
        self.held.waiting_since().is_some()
    }

    fn send(&mut self, cx: &mut Context<'_>, reply: &Frame) {
        let datagram = cx.setup.config.framing.encode(reply.transaction, reply.address, &reply.pdu);
        cx.io.send_datagram(cx.setup.id, self.peer, &datagram);
        self.activity.has_open_requests = self.session.has_open_requests();
    }
}
