//! The gateway's [`Io`] on this machine: its clock, ports and sockets. It decides nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Notify;

use super::clock::{Reading, WallClock};
use super::links::Links;
use super::wakeups::Wakeups;
use crate::config::Endpoint;
use crate::engine::{AttemptEnd, Event, Heard, Look, Transmit};
use crate::gateway::{
    BusId, BusReport, ConnectionId, Datagram, Io, LinkId, ListenerId, Report, StreamInput, StreamOutput, Task, UdpPeer,
};
use crate::link::{ClientStream, OtherUsers, PortId, ReceivedDatagram, UdpListener};
use crate::observe::Reporter;
use crate::protocol::LineSettings;

pub struct Machine {
    pub links: Links,
    pub port_news: Arc<PortNews>,
    connections: BTreeMap<ConnectionId, Watched<ClientStream>>,
    udp_sockets: BTreeMap<ListenerId, Watched<Arc<UdpListener>>>,
    clock: WallClock,
    reporter: Reporter,
    wakeups: Arc<Wakeups>,
}

/// Reasons to look for other processes that have a port open.
#[derive(Default)]
pub struct PortNews {
    pub opened: Notify,
    /// A reply was missing or damaged, or another master was heard.
    pub fault: Notify,
}

/// A socket, and the waker of the task that uses it.
struct Watched<S> {
    socket: S,
    waker: Waker,
}

impl Machine {
    pub fn new(reporter: Reporter, wakeups: Arc<Wakeups>) -> Self {
        Self {
            links: Links::default(),
            port_news: Arc::default(),
            connections: BTreeMap::new(),
            udp_sockets: BTreeMap::new(),
            clock: WallClock::new(Reading::now()),
            reporter,
            wakeups,
        }
    }

    pub fn add_connection(&mut self, id: ConnectionId, socket: ClientStream) {
        self.connections.insert(id, Watched { socket, waker: self.wakeups.waker(Task::Connection(id)) });
    }

    pub fn add_udp_socket(&mut self, id: ListenerId, socket: Arc<UdpListener>) {
        self.udp_sockets.insert(id, Watched { socket, waker: self.wakeups.waker(Task::UdpListener(id)) });
    }

    /// It is dropped if the link no longer has that port open.
    pub fn report_other_users(&mut self, link: LinkId, port: PortId, users: OtherUsers) {
        if self.links.port(link) == Some(port) {
            self.reporter.other_users(Instant::now(), link, users);
        }
    }

    fn connection(&mut self, id: ConnectionId) -> Option<(&mut ClientStream, Context<'_>)> {
        let Watched { socket, waker } = self.connections.get_mut(&id)?;
        Some((socket, Context::from_waker(waker)))
    }

    fn arrival(&mut self, received: Option<SystemTime>) -> Option<Instant> {
        self.clock.arrival(Reading::now(), received?)
    }

    fn count_uart_errors(&mut self, now: Instant, bus: BusId, heard: &Heard) {
        let is_urgent = matches!(heard, Heard::Noise | Heard::Damaged { .. });
        if let Some(errors) = self.links.uart_errors(now, LinkId::Bus(bus), is_urgent)
            && let Some(observer) = self.reporter.bus(bus)
        {
            observer.uart_errors(errors.parity, errors.framing, errors.overrun);
        }
    }
}

fn may_come_of_sharing(event: &Event) -> bool {
    match event {
        Event::AttemptEnded(attempt) => matches!(attempt.end, AttemptEnd::Timeout | AttemptEnd::Damaged),
        Event::Heard { what, .. } => matches!(what, Heard::ForeignRequest { .. } | Heard::ForeignReply { .. }),
        _ => false,
    }
}

impl Io for Machine {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn report(&mut self, now: Instant, report: Report<'_>) {
        if let Report::Bus(bus, BusReport::Event(Event::Heard { what, .. })) = report {
            self.count_uart_errors(now, bus, what);
        }
        if let Report::Bus(bus, BusReport::Event(event)) = report
            && may_come_of_sharing(event)
            && self.links.port(LinkId::Bus(bus)).is_some()
        {
            self.port_news.fault.notify_one();
        }
        self.reporter.record(now, report);
    }

    fn resolve(&mut self, device: &Path) -> Option<PathBuf> {
        device.canonicalize().ok()
    }

    fn open_link(&mut self, link: LinkId, endpoint: &Endpoint, line: LineSettings) {
        self.links.open(link, endpoint.clone(), line, self.wakeups.waker(Task::Link(link)));
    }

    fn poll_open(&mut self, link: LinkId) -> Option<Result<String, String>> {
        let opened = self.links.poll_open(link)?;
        if self.links.port(link).is_some() {
            self.port_news.opened.notify_one();
        }
        Some(opened)
    }

    fn opening_warning(&mut self, link: LinkId) -> Option<String> {
        self.links.facts(link)?.warning.clone()
    }

    fn board_delay(&mut self, link: LinkId) -> Option<Duration> {
        self.links.facts(link)?.board_delay
    }

    fn has_refused_line(&mut self, link: LinkId) -> bool {
        self.links.has_refused_line(link)
    }

    fn read_link(&mut self, link: LinkId, buffer: &mut [u8], look: Look) -> Result<Option<usize>, String> {
        self.links.read(link, buffer, look).map_err(|error| error.to_string())
    }

    fn write_link(&mut self, link: LinkId, frame: Transmit) {
        self.links.write(link, frame);
    }

    fn poll_written(&mut self, link: LinkId) -> Option<Result<(), String>> {
        Some(self.links.poll_written(link)?.map_err(|error| error.to_string()))
    }

    fn has_unsent(&mut self, link: LinkId) -> bool {
        self.links.has_unsent(link)
    }

    fn close_link(&mut self, link: LinkId) {
        self.links.close(link);
    }

    fn read_connection(&mut self, connection: ConnectionId, buffer: &mut [u8], look: Look) -> StreamInput {
        let Some((stream, mut context)) = self.connection(connection) else { return StreamInput::Broken };
        match stream.poll_read(&mut context, buffer, look == Look::Now) {
            Poll::Pending => StreamInput::Nothing,
            Poll::Ready(Ok(0)) => StreamInput::End,
            Poll::Ready(Ok(count)) => {
                let received = stream.received();
                StreamInput::Bytes { count, arrived: self.arrival(received) }
            }
            Poll::Ready(Err(_)) => StreamInput::Broken,
        }
    }

    fn watch_connection(&mut self, connection: ConnectionId, has_ended: bool, look: Look) -> StreamInput {
        let Some((stream, mut context)) = self.connection(connection) else { return StreamInput::Broken };
        let news = if has_ended {
            stream.poll_reset(&mut context).map(|()| StreamInput::Broken)
        } else {
            stream.poll_end(&mut context).map(|ended| ended.map_or(StreamInput::Broken, |()| StreamInput::End))
        };
        match news {
            Poll::Ready(input) => input,
            Poll::Pending if look == Look::IfSignalled => StreamInput::Nothing,
            Poll::Pending => match stream.has_ended() {
                Ok(true) if !has_ended => StreamInput::End,
                Ok(_) => StreamInput::Nothing,
                Err(_) => StreamInput::Broken,
            },
        }
    }

    fn write_connection(&mut self, connection: ConnectionId, bytes: &[u8]) -> StreamOutput {
        let Some((stream, mut context)) = self.connection(connection) else { return StreamOutput::Broken };
        match stream.poll_write(&mut context, bytes) {
            Poll::Pending => StreamOutput::Blocked,
            Poll::Ready(Ok(())) => StreamOutput::Flushed,
            Poll::Ready(Err(_)) => StreamOutput::Broken,
        }
    }

    fn close_connection(&mut self, connection: ConnectionId, gracefully: bool) {
        if let Some(watched) = self.connections.remove(&connection).filter(|_| gracefully) {
            watched.socket.close_gracefully();
        }
    }

    fn receive_datagram(
        &mut self,
        listener: ListenerId,
        buffer: &mut [u8],
        look: Look,
    ) -> Result<Option<Datagram>, String> {
        let Some(Watched { socket, waker }) = self.udp_sockets.get(&listener) else { return Ok(None) };
        let datagram = match socket.poll_receive(&mut Context::from_waker(waker), buffer) {
            Poll::Pending if look == Look::Now => socket.try_receive(buffer),
            Poll::Pending => Ok(None),
            Poll::Ready(datagram) => datagram.map(Some),
        };
        let datagram = datagram.map_err(|error| error.to_string())?;
        Ok(datagram.map(|ReceivedDatagram { size, peer, received }| Datagram {
            size,
            peer,
            arrived: self.arrival(received),
        }))
    }

    fn send_datagram(&mut self, listener: ListenerId, peer: UdpPeer, datagram: &[u8]) {
        if let Some(watched) = self.udp_sockets.get(&listener) {
            watched.socket.send(datagram, &peer);
        }
    }

    fn close_listener(&mut self, listener: ListenerId) {
        self.udp_sockets.remove(&listener);
    }
}
