//! The gateway's [`Io`] in virtual time: ports and sockets are queues, which a test fills and empties.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use modgate::config::Endpoint;
use modgate::engine::{Event, LinkState, Look};
use modgate::gateway::{
    BusReport, ConnectionId, Datagram, Io, LinkId, LinkReport, ListenerId, ListenerReport, Report, StreamInput,
    StreamOutput, UdpPeer,
};
use modgate::observe::Reporter;
use modgate::protocol::LineSettings;

/// What the gateway did, in order.
#[derive(Debug)]
pub enum Effect {
    Sent { link: LinkId, raw: Bytes, line: LineSettings },
    Link(LinkState),
    Replied { to: Socket, bytes: Vec<u8> },
    Closed(ConnectionId),
    Event(Event),
}

/// The gateway's end of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Socket {
    Tcp(ConnectionId),
    Udp(ListenerId, UdpPeer),
}

pub struct Machine {
    pub now: Instant,
    pub links: BTreeMap<LinkId, VirtualLink>,
    pub connections: BTreeMap<ConnectionId, VirtualConnection>,
    pub datagrams: BTreeMap<ListenerId, VecDeque<(UdpPeer, Vec<u8>)>>,
    pub effects: VecDeque<Effect>,
    pub reporter: Reporter,
}

#[derive(Default)]
pub struct VirtualLink {
    /// Each is one read.
    pub input: VecDeque<Vec<u8>>,
    pub is_broken: bool,
    /// Opening hangs while this is set.
    pub hangs: bool,
    /// Opening fails while this is set.
    pub is_missing: bool,
    /// When the gateway began to open it, each time.
    pub openings: Vec<Instant>,
}

#[derive(Default)]
pub struct VirtualConnection {
    pub input: VecDeque<u8>,
    pub has_ended: bool,
    pub is_reset: bool,
}

impl Machine {
    pub fn new(now: Instant, reporter: Reporter) -> Self {
        let (links, connections, datagrams, effects) = Default::default();
        Self { now, links, connections, datagrams, effects, reporter }
    }

    pub fn link(&mut self, link: LinkId) -> &mut VirtualLink {
        self.links.entry(link).or_default()
    }
}

impl Io for Machine {
    fn now(&self) -> Instant {
        self.now
    }

    fn report(&mut self, now: Instant, report: Report<'_>) {
        self.effects.extend(match report {
            Report::Bus(_, BusReport::Event(event)) => Some(Effect::Event(event.clone())),
            Report::Bus(_, BusReport::Link(LinkReport::Up(_))) => Some(Effect::Link(LinkState::Up)),
            Report::Bus(_, BusReport::Link(LinkReport::Down(_))) => Some(Effect::Link(LinkState::Down)),
            Report::Bus(_, BusReport::Link(LinkReport::Reopening(_))) => Some(Effect::Link(LinkState::Opening)),
            Report::Listener(_, _, ListenerReport::Refused { finished, .. }) => {
                Some(Effect::Event(Event::Finished(finished.clone())))
            }
            _ => None,
        });
        self.reporter.record(now, report);
    }

    fn open_link(&mut self, link: LinkId, _: &Endpoint, _: LineSettings) {
        let now = self.now;
        self.link(link).openings.push(now);
    }

    fn poll_open(&mut self, link: LinkId) -> Option<Result<String, String>> {
        let link = self.link(link);
        link.input.clear();
        link.is_broken = false;
        (!link.hangs).then(|| if link.is_missing { Err("it is missing".into()) } else { Ok("a link".into()) })
    }

    fn read_link(&mut self, link: LinkId, buffer: &mut [u8], _: Look) -> Result<Option<usize>, String> {
        let link = self.link(link);
        let Some(mut bytes) = link.input.pop_front() else {
            return if link.is_broken { Err("it broke".into()) } else { Ok(None) };
        };
        if bytes.len() > buffer.len() {
            link.input.push_front(bytes.split_off(buffer.len()));
        }
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(Some(bytes.len()))
    }

    fn write_link(&mut self, link: LinkId, raw: Bytes, line: LineSettings) {
        self.effects.push_back(Effect::Sent { link, raw, line });
    }

    fn poll_written(&mut self, _: LinkId) -> Option<Result<(), String>> {
        Some(Ok(()))
    }

    fn has_unsent(&mut self, _: LinkId) -> bool {
        false
    }

    fn close_link(&mut self, _: LinkId) {}

    fn read_connection(&mut self, id: ConnectionId, buffer: &mut [u8], _: Look) -> StreamInput {
        let connection = self.connections.get_mut(&id).unwrap();
        if connection.is_reset || connection.input.is_empty() {
            return self.watch_connection(id, false);
        }
        StreamInput::Bytes(std::io::Read::read(&mut connection.input, buffer).unwrap())
    }

    fn watch_connection(&mut self, id: ConnectionId, has_ended: bool) -> StreamInput {
        match &self.connections[&id] {
            connection if connection.is_reset => StreamInput::Broken,
            connection if connection.has_ended && !has_ended => StreamInput::End,
            _ => StreamInput::Nothing,
        }
    }

    fn write_connection(&mut self, id: ConnectionId, bytes: &[u8]) -> StreamOutput {
        if self.connections[&id].is_reset {
            return StreamOutput::Broken;
        }
        self.effects.push_back(Effect::Replied { to: Socket::Tcp(id), bytes: bytes.to_vec() });
        StreamOutput::Flushed
    }

    fn close_connection(&mut self, id: ConnectionId, _: bool) {
        self.connections.remove(&id).unwrap();
        self.effects.push_back(Effect::Closed(id));
    }

    fn receive_datagram(&mut self, listener: ListenerId, buffer: &mut [u8]) -> Result<Option<Datagram>, String> {
        let Some((peer, bytes)) = self.datagrams.entry(listener).or_default().pop_front() else { return Ok(None) };
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(Some(Datagram { size: bytes.len(), peer }))
    }

    fn send_datagram(&mut self, listener: ListenerId, peer: UdpPeer, datagram: &[u8]) {
        self.effects.push_back(Effect::Replied { to: Socket::Udp(listener, peer), bytes: datagram.to_vec() });
    }

    fn close_listener(&mut self, listener: ListenerId) {
        self.datagrams.remove(&listener);
    }
}
