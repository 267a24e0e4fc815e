//! A UDP listener. Each source counts as a connection, in a table of at most `max_connections`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::Level;

use super::alarm::sleep_until;
use super::desk::{Desk, Mail};
use super::hall::Seat;
use crate::engine::CloseReason;
use crate::engine::eviction::{self, Activity};
use crate::link::{UdpListener, UdpPeer};
use crate::observe::{TaskGuard, log};
use crate::protocol::{Decoded, Frame, FrameDecoder, Framing, Requests};

/// A source never says that it has gone, so it is forgotten after this unless `idle_timeout` is set.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The table is searched for idle sources no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

struct Udp {
    socket: Arc<UdpListener>,
    seat: Seat,
    ids: HashMap<UdpPeer, u64>,
    /// By the id of their client.
    sources: HashMap<u64, Source>,
    next_sweep: Option<Instant>,
    closing: Option<CloseReason>,
}

struct Source {
    peer: UdpPeer,
    desk: Desk,
    activity: Activity,
}

pub async fn serve(socket: Arc<UdpListener>, seat: Seat, guard: TaskGuard) {
    let mut udp = Udp { socket, seat, ids: HashMap::new(), sources: HashMap::new(), next_sweep: None, closing: None };
    let mut buffer = [0; 1500];
    while udp.closing.is_none() || !udp.sources.is_empty() {
        tokio::select! {
            biased;
            Some(mail) = udp.seat.mail.recv() => udp.handle_mail(mail),
            () = sleep_until(udp.next_sweep) => udp.sweep(),
            received = udp.socket.receive(&mut buffer), if udp.closing.is_none() => match received {
                Ok((count, peer)) => udp.handle_datagram(&buffer[..count], peer),
                Err(error) => {
                    let name = &udp.seat.setup.config.name;
                    log::repeated(Level::WARN, name, format_args!("listener {name}: cannot receive: {error}"));
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            },
        }
    }
    guard.finish();
}

impl Udp {
    fn handle_mail(&mut self, mail: Mail) {
        match mail {
            Mail::Finished(finished) => {
                let setup = &self.seat.setup;
                if let Some(source) = self.sources.get_mut(&finished.request.client.id.0) {
                    source.desk.handle_finished(
                        setup,
                        *finished,
                        reply(&self.socket, setup.config.framing, source.peer),
                    );
                    source.note_use(Instant::now());
                }
                if self.closing.is_none() {
                    return;
                }
            }
            Mail::Reload(setup) => self.seat.setup = setup,
            Mail::Close(reason) => self.closing = Some(reason),
        }
        self.sweep();
    }

    fn handle_datagram(&mut self, datagram: &[u8], peer: UdpPeer) {
        let (now, setup, host) = (Instant::now(), self.seat.setup.clone(), peer.address().ip());
        if !setup.admits(host) {
            return;
        }
        let mut decoder = FrameDecoder::new(setup.config.framing);
        decoder.push(datagram);
        while let Some(item) = decoder.next(&Requests, true) {
            let Decoded::Frame { frame, .. } = item else {
                setup.complain(host, item.raw());
                continue;
            };
            let source = self.id_of(now, peer).and_then(|id| self.sources.get_mut(&id));
            let Some(source) = source else { return setup.refuse_as_full(host) };
            if source.desk.session().has_room() {
                source.desk.handle_frame(&setup, now, frame, reply(&self.socket, setup.config.framing, peer));
                source.note_use(now);
            } else {
                let name = &setup.config.name;
                let message = format_args!("listener {name}: dropped a request of {host}, which has too many open");
                log::repeated(Level::WARN, (name, host), message);
            }
        }
    }

    fn id_of(&mut self, now: Instant, peer: UdpPeer) -> Option<u64> {
        if let Some(id) = self.ids.get(&peer) {
            return Some(*id);
        }
        if self.sources.len() >= self.seat.setup.config.max_connections {
            let activities: Vec<Activity> = self.sources.values().map(|source| source.activity).collect();
            let loser = eviction::choose_to_close(now, &activities, peer.address().ip())?;
            // A source is not closed as a connection is, so one with open requests would lose their replies.
            self.remove((!loser.has_open_requests).then_some(loser.id)?, CloseReason::Evicted);
        }
        let desk = Desk::open(&self.seat.setup, self.seat.mailbox.clone(), Some(peer.address()), None);
        let id = desk.session().client().id.0;
        self.ids.insert(peer, id);
        self.sources.insert(id, Source { peer, desk, activity: Activity::new(now, id, peer.address().ip()) });
        self.next_sweep.get_or_insert(now + self.seat.setup.config.idle_timeout.unwrap_or(IDLE_TIMEOUT));
        Some(id)
    }

    fn sweep(&mut self) {
        let (now, config) = (Instant::now(), &self.seat.setup.config);
        let idle_timeout = config.idle_timeout.unwrap_or(IDLE_TIMEOUT);
        let reason = |source: &Source| match self.closing {
            _ if !config.allow.contains(source.peer.address().ip()) => Some(CloseReason::Reload),
            _ if source.desk.session().has_open_requests() => None,
            None => (now >= source.activity.last_used() + idle_timeout).then_some(CloseReason::Idle),
            closing => closing,
        };
        let gone: Vec<_> = self.sources.iter().filter_map(|(id, source)| Some((*id, reason(source)?))).collect();
        gone.into_iter().for_each(|(id, reason)| self.remove(id, reason));
        let oldest = self.sources.values().map(|source| source.activity.last_used()).min();
        self.next_sweep = oldest.map(|oldest| (oldest + idle_timeout).max(now + SWEEP_INTERVAL));
    }

    fn remove(&mut self, id: u64, reason: CloseReason) {
        if let Some(source) = self.sources.remove(&id) {
            self.ids.remove(&source.peer);
            source.desk.close(&self.seat.setup, reason);
        }
    }
}

impl Source {
    fn note_use(&mut self, now: Instant) {
        self.activity.note_use(now, self.desk.session().has_open_requests());
    }
}

fn reply(socket: &UdpListener, framing: Framing, peer: UdpPeer) -> impl FnMut(Frame) {
    move |frame| socket.send(&framing.encode(frame.transaction, frame.address, &frame.pdu), &peer)
}
