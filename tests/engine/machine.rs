//! The gateway's [`Io`] in virtual time: ports and sockets are queues, which a test fills and empties.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use modgate::config::Endpoint;
use modgate::engine::{Event, LinkState, Look, Transmit};
use modgate::gateway::{
    BusReport, ConnectionId, Datagram, Io, LinkId, LinkReport, ListenerId, ListenerReport, Report, StreamInput,
    StreamOutput, UdpPeer,
};
use modgate::observe::Reporter;
use modgate::protocol::{LineSettings, Parity};

/// What the gateway did, in order.
#[derive(Debug)]
pub enum Effect {
    Sent { device: String, frame: Transmit },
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
    /// The time that each report takes, and that all have taken. Nothing else takes any.
    pub cost: Duration,
    pub time_spent: Duration,
    /// By [`device`].
    pub links: BTreeMap<String, VirtualLink>,
    pub connections: BTreeMap<ConnectionId, VirtualConnection>,
    pub datagrams: BTreeMap<ListenerId, VecDeque<(UdpPeer, Instant, Vec<u8>)>>,
    pub effects: VecDeque<Effect>,
    pub reporter: Reporter,
}

#[derive(Default)]
pub struct VirtualLink {
    /// Who has it open, or is opening it.
    pub owner: Option<LinkId>,
    pub last_owner: Option<LinkId>,
    /// It has been moved to another name, and its last owner goes on opening it there.
    pub is_set_aside: bool,
    /// The far end has not acknowledged all that was written.
    pub has_unsent: bool,
    /// Each is one read.
    pub input: VecDeque<Vec<u8>>,
    pub is_broken: bool,
    /// Opening hangs while this is set.
    pub hangs: bool,
    /// Opening fails while this is set.
    pub is_missing: bool,
    /// When the gateway began to open it, each time.
    pub openings: Vec<Instant>,
    /// As a Raspberry Pi's mini UART has none.
    pub lacks_parity: bool,
    pub has_refused_line: bool,
    pub board_delay: Option<Duration>,
}

#[derive(Default)]
pub struct VirtualConnection {
    pub input: VecDeque<u8>,
    /// When the newest segment came.
    pub arrived: Option<Instant>,
    pub has_ended: bool,
    pub is_reset: bool,
}

impl Machine {
    pub fn new(now: Instant, reporter: Reporter) -> Self {
        let (links, connections, datagrams, effects) = Default::default();
        Self { now, cost: Duration::ZERO, time_spent: Duration::ZERO, links, connections, datagrams, effects, reporter }
    }

    fn link(&mut self, id: LinkId) -> &mut VirtualLink {
        self.links.values_mut().find(|link| link.owner == Some(id)).unwrap()
    }
}

/// /dev/by-id/NAME is a symbolic link to /dev/NAME.
fn follow_links(path: &Path) -> String {
    path.to_str().unwrap().replace("/by-id", "")
}

pub fn device(endpoint: &Endpoint) -> String {
    match endpoint {
        Endpoint::Serial(port) => follow_links(&port.device),
        Endpoint::Tcp { host, port, .. } | Endpoint::Udp { host, port } => format!("{host}:{port}"),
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
            Report::Bus(_, BusReport::Link(LinkReport::Reopening(_) | LinkReport::Closed(_))) => {
                Some(Effect::Link(LinkState::Opening))
            }
            Report::Listener(_, _, ListenerReport::Refused { finished, .. }) => {
                Some(Effect::Event(Event::Finished(finished.clone())))
            }
            _ => None,
        });
        self.reporter.record(now, report);
        self.now += self.cost;
        self.time_spent += self.cost;
    }

    fn resolve(&mut self, device: &Path) -> Option<PathBuf> {
        Some(follow_links(device).into())
    }

    fn open_link(&mut self, id: LinkId, endpoint: &Endpoint, _: LineSettings) {
        let aside = self.links.iter().find(|(_, link)| link.is_set_aside && link.last_owner == Some(id));
        let name = aside.map_or_else(|| device(endpoint), |(name, _)| name.clone());
        let link = self.links.entry(name).or_default();
        link.last_owner = Some(id);
        assert!(link.owner.replace(id).is_none_or(|owner| owner == id), "{endpoint:?} is opened twice");
        link.openings.push(self.now);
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

    fn write_link(&mut self, link: LinkId, frame: Transmit) {
        let port = self.link(link);
        port.has_refused_line = port.lacks_parity && frame.line.format.parity != Parity::None;
        if port.has_refused_line {
            return;
        }
        let (device, _) = self.links.iter().find(|(_, other)| other.owner == Some(link)).unwrap();
        self.effects.push_back(Effect::Sent { device: device.clone(), frame });
    }

    fn poll_written(&mut self, link: LinkId) -> Option<Result<(), String>> {
        Some(if self.has_refused_line(link) { Err("it has no parity".into()) } else { Ok(()) })
    }

    fn has_refused_line(&mut self, link: LinkId) -> bool {
        self.link(link).has_refused_line
    }

    fn board_delay(&mut self, link: LinkId) -> Option<Duration> {
        self.link(link).board_delay
    }

    fn has_unsent(&mut self, id: LinkId) -> bool {
        self.links.values().any(|link| link.owner == Some(id) && link.has_unsent)
    }

    fn close_link(&mut self, id: LinkId) {
        for link in self.links.values_mut() {
            link.owner.take_if(|owner| *owner == id);
        }
    }

    fn read_connection(&mut self, id: ConnectionId, buffer: &mut [u8], look: Look) -> StreamInput {
        let connection = self.connections.get_mut(&id).unwrap();
        if connection.is_reset || connection.input.is_empty() {
            return self.watch_connection(id, false, look);
        }
        let count = std::io::Read::read(&mut &*connection.input.make_contiguous(), buffer).unwrap();
        connection.input.drain(..count);
        StreamInput::Bytes { count, arrived: connection.arrived }
    }

    fn watch_connection(&mut self, id: ConnectionId, has_ended: bool, _: Look) -> StreamInput {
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

    fn receive_datagram(
        &mut self,
        listener: ListenerId,
        buffer: &mut [u8],
        _: Look,
    ) -> Result<Option<Datagram>, String> {
        let Some((peer, arrived, bytes)) = self.datagrams.entry(listener).or_default().pop_front() else {
            return Ok(None);
        };
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(Some(Datagram { size: bytes.len(), peer, arrived: Some(arrived) }))
    }

    fn send_datagram(&mut self, listener: ListenerId, peer: UdpPeer, datagram: &[u8]) {
        self.effects.push_back(Effect::Replied { to: Socket::Udp(listener, peer), bytes: datagram.to_vec() });
    }

    fn close_listener(&mut self, listener: ListenerId) {
        self.datagrams.remove(&listener);
    }
}
