//! The gateway's [`Io`] in virtual time. The machine goes on receiving while the process is paused.

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use modgate::config::Endpoint;
use modgate::engine::{Look, Transmit};
use modgate::gateway::{
    ConnectionId, Datagram, Io, LinkId, ListenerId, Report, StreamInput, StreamOutput, Task, UdpPeer,
};
use modgate::observe::Reporter;
use modgate::protocol::LineSettings;

use super::links::{Link, Place};
use super::plant::{Plant, Transport};
use crate::plan::{MS, Nanos};

const OPENING_TIME: Nanos = 2 * MS;

/// What the gateway did, in order. A `connection` is the oracle's number for a connection or a source of datagrams.
#[derive(Debug)]
pub enum Effect {
    /// The far end has it at `ends`.
    Sent {
        place: Place,
        bytes: Vec<u8>,
        ends: Nanos,
    },
    Replied {
        connection: usize,
        bytes: Vec<u8>,
    },
    Closed {
        connection: usize,
    },
    /// It closed a port, which discarded the rest of a frame.
    CutOff(Place),
    /// It tried to open what it has open.
    OpenedTwice(Place),
}

/// The machine's end of a TCP connection.
#[derive(Default)]
pub struct Stream {
    /// `None` until the gateway has accepted it.
    pub id: Option<ConnectionId>,
    pub input: VecDeque<u8>,
    /// When the newest segment came.
    pub arrived: Nanos,
    pub has_ended: bool,
    pub is_reset: bool,
}

pub struct Received {
    pub connection: usize,
    pub bytes: Vec<u8>,
    pub arrived: Nanos,
}

pub struct Machine {
    pub now: Nanos,
    epoch: Instant,
    /// The runtime has not yet looked for events since a pause.
    pub is_blind: bool,
    pub wakeups: Vec<Task>,
    pub effects: VecDeque<Effect>,
    pub reporter: Option<Reporter>,
    pub links: BTreeMap<Place, Link>,
    /// Where each link leads, from the start of its opening.
    places: BTreeMap<LinkId, Place>,
    /// When the opening or sending that is under way ends.
    operations: BTreeMap<LinkId, Nanos>,
    pub streams: BTreeMap<usize, Stream>,
    pub accepted: BTreeMap<ConnectionId, usize>,
    /// The entrance of each listener that has not ended.
    pub listeners: BTreeMap<ListenerId, usize>,
    /// By entrance.
    pub datagrams: BTreeMap<usize, VecDeque<Received>>,
}

impl Machine {
    pub fn new(plant: &Plant) -> Self {
        let devices = plant.devices.iter().enumerate().map(|(index, device)| (Place::Device(index), device.line));
        let entrances = plant.entrances.iter().enumerate().filter(|(_, entrance)| entrance.is_serial());
        let entrances = entrances.map(|(index, entrance)| (Place::Entrance(index), entrance.line));
        Self {
            now: 0,
            epoch: Instant::now(),
            is_blind: false,
            wakeups: Vec::new(),
            effects: VecDeque::new(),
            reporter: None,
            links: devices.chain(entrances).map(|(place, line)| (place, Link::new(line))).collect(),
            places: BTreeMap::new(),
            operations: BTreeMap::new(),
            streams: BTreeMap::new(),
            accepted: BTreeMap::new(),
            listeners: BTreeMap::new(),
            datagrams: BTreeMap::new(),
        }
    }

    pub fn nanos(&self, instant: Instant) -> Nanos {
        (instant - self.epoch).as_nanos() as Nanos
    }

    pub fn link(&mut self, place: Place) -> &mut Link {
        self.links.get_mut(&place).unwrap()
    }

    pub fn next_wake(&self) -> Option<Nanos> {
        self.links.values().filter_map(Link::next_arrival).chain(self.operations.values().copied()).min()
    }

    /// Takes in what has come by now, and ends the operations that are due.
    pub fn advance(&mut self) {
        let now = self.now;
        let arrivals = self.links.iter_mut().filter_map(|(place, link)| Some((*place, link.take_arrived(now)?)));
        for (place, bytes) in arrivals.collect::<Vec<_>>() {
            self.receive(place, bytes);
        }
        self.wakeups.extend(self.operations.iter().filter(|(_, ends)| **ends <= now).map(|(id, _)| Task::Link(*id)));
        self.operations.retain(|_, ends| *ends > now);
    }

    /// What comes to a link that is not open is lost.
    pub fn receive(&mut self, place: Place, bytes: Vec<u8>) {
        let link = self.link(place);
        if let Some(holder) = link.holder.filter(|_| !link.is_broken) {
            link.input.push_back(bytes);
            self.wakeups.push(Task::Link(holder));
        }
    }

    /// The adapter is unplugged, or the device closes its connection and refuses new ones.
    pub fn break_link(&mut self, place: Place, until: Nanos) {
        let link = self.link(place);
        (link.is_broken, link.returns_at) = (true, until);
        if let Some(holder) = link.holder {
            self.wakeups.push(Task::Link(holder));
        }
    }

    /// A segment comes, which does this to the connection.
    pub fn receive_segment(&mut self, connection: usize, change: impl FnOnce(&mut Stream)) {
        if let Some(stream) = self.streams.get_mut(&connection) {
            change(stream);
            stream.arrived = self.now;
            self.wakeups.extend(stream.id.map(Task::Connection));
        }
    }

    pub fn receive_from(&mut self, entrance: usize, connection: usize, bytes: Vec<u8>) {
        if let Some((newest, _)) = self.listeners.iter().rfind(|(_, own)| **own == entrance) {
            self.wakeups.push(Task::UdpListener(*newest));
            self.datagrams.entry(entrance).or_default().push_back(Received { connection, bytes, arrived: self.now });
        }
    }

    /// The process has ended, and the kernel closes all that it had.
    pub fn exit(&mut self) {
        for id in self.places.keys().copied().collect::<Vec<_>>() {
            self.close_link(id);
        }
        let streams = std::mem::take(&mut self.streams);
        self.effects.extend(streams.into_keys().map(|connection| Effect::Closed { connection }));
        self.accepted.clear();
        self.listeners.clear();
        self.datagrams.clear();
        self.wakeups.clear();
    }

    fn instant(&self, time: Nanos) -> Instant {
        self.epoch + Duration::from_nanos(time)
    }

    fn sees(&self, look: Look) -> bool {
        look == Look::Now || !self.is_blind
    }

    fn stream(&mut self, id: ConnectionId) -> &mut Stream {
        self.streams.get_mut(&self.accepted[&id]).unwrap()
    }
}

/// The client's address, whose port tells the connection.
pub fn address_of(connection: usize) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], u16::try_from(connection).unwrap()))
}

impl Io for Machine {
    fn now(&self) -> Instant {
        self.instant(self.now)
    }

    fn report(&mut self, now: Instant, report: Report<'_>) {
        self.reporter.as_mut().unwrap().record(now, report);
    }

    fn resolve(&mut self, device: &Path) -> Option<PathBuf> {
        let place = Place::of_path(device);
        (self.links[&place].returns_at <= self.now).then(|| place.path(false).into())
    }

    fn open_link(&mut self, id: LinkId, endpoint: &Endpoint, _: LineSettings) {
        let place = match endpoint {
            Endpoint::Serial(port) => Place::of_path(&port.device),
            Endpoint::Tcp { port, .. } | Endpoint::Udp { port, .. } => Place::of_number(*port),
        };
        assert!(self.places.insert(id, place).is_none(), "{id:?} is opened before it was closed");
        self.operations.insert(id, self.now + OPENING_TIME);
    }

    fn poll_open(&mut self, id: LinkId) -> Option<Result<String, String>> {
        if self.operations.contains_key(&id) {
            return None;
        }
        let (now, place) = (self.now, self.places[&id]);
        let link = self.link(place);
        if link.holder.is_none() && link.returns_at <= now {
            (link.holder, link.is_broken) = (Some(id), false);
            link.openings += 1;
            (link.opened_at, link.closes_at) = (now, None);
            return Some(Ok(format!("{place:?}")));
        }
        if link.holder.is_some() {
            self.effects.push_back(Effect::OpenedTwice(place));
        }
        self.places.remove(&id);
        Some(Err("it is missing or busy".into()))
    }

    fn read_link(&mut self, id: LinkId, buffer: &mut [u8], look: Look) -> Result<Option<usize>, String> {
        if !self.sees(look) || self.operations.contains_key(&id) {
            return Ok(None);
        }
        let link = self.link(self.places[&id]);
        match link.read(buffer, link.line.transport == Transport::Udp) {
            None if link.is_broken => Err("it broke".into()),
            count => Ok(count),
        }
    }

    fn write_link(&mut self, id: LinkId, Transmit { raw: frame, .. }: Transmit) {
        let (now, place) = (self.now, self.places[&id]);
        let link = self.links.get_mut(&place).unwrap();
        if link.is_broken {
            return;
        }
        let ends = link.transmit(now, &frame);
        if link.blocks() {
            self.operations.insert(id, link.sent_at);
        }
        self.effects.push_back(Effect::Sent { place, bytes: frame.to_vec(), ends });
    }

    fn poll_written(&mut self, id: LinkId) -> Option<Result<(), String>> {
        let is_broken = self.links[&self.places[&id]].is_broken;
        (!self.operations.contains_key(&id)).then(|| if is_broken { Err("it broke".into()) } else { Ok(()) })
    }

    fn has_unsent(&mut self, id: LinkId) -> bool {
        let link = &self.links[&self.places[&id]];
        link.line.transport == Transport::Port && link.sent_at > self.now
    }

    fn close_link(&mut self, id: LinkId) {
        self.operations.remove(&id);
        let Some(place) = self.places.remove(&id).filter(|place| self.links[place].holder == Some(id)) else { return };
        let link = self.links.get_mut(&place).unwrap();
        link.holder = None;
        link.input.clear();
        if link.line.transport == Transport::Port && link.sent_at > self.now && !link.blocks() && !link.is_broken {
            self.effects.push_back(Effect::CutOff(place));
        }
    }

    fn read_connection(&mut self, id: ConnectionId, buffer: &mut [u8], look: Look) -> StreamInput {
        if !self.sees(look) || self.stream(id).input.is_empty() {
            return self.watch_connection(id, false, look);
        }
        let stream = self.stream(id);
        stream.input.make_contiguous();
        let (count, arrived) = (stream.input.read(buffer).unwrap(), stream.arrived);
        StreamInput::Bytes { count, arrived: Some(self.instant(arrived)) }
    }

    fn watch_connection(&mut self, id: ConnectionId, has_ended: bool, look: Look) -> StreamInput {
        match (self.sees(look), self.stream(id)) {
            (true, stream) if stream.is_reset => StreamInput::Broken,
            (true, stream) if stream.has_ended && !has_ended => StreamInput::End,
            _ => StreamInput::Nothing,
        }
    }

    fn write_connection(&mut self, id: ConnectionId, bytes: &[u8]) -> StreamOutput {
        if self.stream(id).is_reset {
            return StreamOutput::Broken;
        }
        self.effects.push_back(Effect::Replied { connection: self.accepted[&id], bytes: bytes.to_vec() });
        StreamOutput::Flushed
    }

    fn close_connection(&mut self, id: ConnectionId, _: bool) {
        let connection = self.accepted.remove(&id).unwrap();
        self.streams.remove(&connection);
        self.effects.push_back(Effect::Closed { connection });
    }

    fn receive_datagram(&mut self, id: ListenerId, buffer: &mut [u8], look: Look) -> Result<Option<Datagram>, String> {
        let sees = self.sees(look);
        let queue = self.datagrams.get_mut(&self.listeners[&id]).filter(|_| sees);
        let Some(Received { connection, bytes, arrived }) = queue.and_then(VecDeque::pop_front) else {
            return Ok(None);
        };
        buffer[..bytes.len()].copy_from_slice(&bytes);
        let peer = UdpPeer { remote: address_of(connection), local: None };
        Ok(Some(Datagram { size: bytes.len(), peer, arrived: Some(self.instant(arrived)) }))
    }

    fn send_datagram(&mut self, _: ListenerId, peer: UdpPeer, datagram: &[u8]) {
        self.effects.push_back(Effect::Replied { connection: peer.remote.port().into(), bytes: datagram.to_vec() });
    }

    fn close_listener(&mut self, id: ListenerId) {
        self.listeners.remove(&id);
        self.datagrams.retain(|entrance, _| self.listeners.values().any(|own| own == entrance));
    }
}
