//! A UDP listener. Each source counts as a connection, in a table of at most `max_connections`.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::agenda::Turn;
use super::context::Context;
use super::io::UdpPeer;
use super::report::ListenerReport;
use super::session::SessionDriver;
use crate::engine::eviction::{self, Activity};
use crate::engine::{ClientId, CloseReason, Finished};
use crate::protocol::{Decoded, Frame, FrameDecoder, Requests};

/// A source never says that it has gone, so it is forgotten after this unless `idle_timeout` is set.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The table is searched for idle sources no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// How long the socket is left alone after an error.
const AFTER_ERROR: Duration = Duration::from_millis(50);
const LONGEST_DATAGRAM: usize = 1500;

#[derive(Debug, Default)]
pub(super) struct UdpSources {
    ids: HashMap<UdpPeer, ClientId>,
    sources: BTreeMap<ClientId, Source>,
    next_sweep: Option<Instant>,
}

#[derive(Debug)]
struct Source {
    peer: UdpPeer,
    session: SessionDriver,
    activity: Activity,
}

impl UdpSources {
    /// With a reason for closing, it reads no further and ends once every open request has been answered.
    pub fn turn(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) -> Turn {
        if closing.is_some() || self.next_sweep.is_some_and(|at| at <= cx.now()) {
            self.sweep(cx, closing);
        }
        if closing.is_some() {
            return if self.sources.is_empty() { Turn::Ended } else { Turn::Sleep(None) };
        }
        let mut buffer = [0; LONGEST_DATAGRAM];
        match cx.io.receive_datagram(cx.setup.id, &mut buffer) {
            Ok(Some(datagram)) => {
                self.handle_datagram(cx, &buffer[..datagram.size], datagram.peer);
                Turn::Again
            }
            Ok(None) => Turn::Sleep(self.next_sweep),
            Err(error) => {
                cx.tell(ListenerReport::CannotReceive(&error));
                Turn::Sleep(Some(cx.now() + AFTER_ERROR))
            }
        }
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        if let Some(source) = self.sources.get_mut(&finished.request.client.id) {
            let mut replies = Vec::new();
            source.session.handle_finished(cx, finished, |reply| replies.push(reply));
            source.send(cx, &replies);
        }
    }

    /// Forgets the sources that are idle, or no longer allowed.
    pub fn sweep(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) {
        let (now, config) = (cx.now(), &cx.setup.config);
        let idle_timeout = config.idle_timeout.unwrap_or(IDLE_TIMEOUT);
        let reason = |source: &Source| {
            if !config.allow.contains(source.activity.host) {
                return Some(CloseReason::Reload);
            }
            let is_idle = now >= source.activity.last_used() + idle_timeout;
            closing.or(is_idle.then_some(CloseReason::Idle)).filter(|_| !source.session.has_open_requests())
        };
        let gone: Vec<_> = self.sources.iter().filter_map(|(id, source)| Some((*id, reason(source)?))).collect();
        for (id, reason) in gone {
            self.remove(cx, id, reason);
        }
        let oldest = self.sources.values().map(|source| source.activity.last_used()).min();
        self.next_sweep = oldest.map(|oldest| (oldest + idle_timeout).max(now + SWEEP_INTERVAL));
    }

    fn handle_datagram(&mut self, cx: &mut Context<'_>, datagram: &[u8], peer: UdpPeer) {
        let (now, host) = (cx.now(), peer.address().ip());
        if !cx.admits(host) {
            return;
        }
        let mut decoder = FrameDecoder::new(cx.setup.config.framing);
        decoder.push(datagram);
        while let Some(item) = decoder.next(&Requests, true) {
            let Decoded::Frame { frame, .. } = item else {
                cx.tell(ListenerReport::NotARequest(host, item.raw()));
                continue;
            };
            let Some(source) = self.source(cx, peer) else { return cx.tell(ListenerReport::Full(host)) };
            if source.session.has_room() {
                let mut replies = Vec::new();
                source.session.handle_frame(cx, now, frame, |reply| replies.push(reply));
                source.send(cx, &replies);
            } else {
                cx.tell(ListenerReport::Overrun(host));
            }
        }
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
        Some(self.sources.entry(id).or_insert(Source { peer, session, activity: Activity::new(now, id, host) }))
    }

    fn remove(&mut self, cx: &mut Context<'_>, id: ClientId, reason: CloseReason) {
        if let Some(mut source) = self.sources.remove(&id) {
            self.ids.remove(&source.peer);
            source.session.close(cx, reason);
        }
    }
}

impl Source {
    /// Follows each call of the session.
    fn send(&mut self, cx: &mut Context<'_>, replies: &[Frame]) {
        for reply in replies {
            let datagram = cx.setup.config.framing.encode(reply.transaction, reply.address, &reply.pdu);
            cx.io.send_datagram(cx.setup.id, self.peer, &datagram);
        }
        self.activity.note_use(cx.now(), self.session.has_open_requests());
    }
}
