//! The one order in which a [`Bus`] is stepped: in the daemon, the tools, the tests and the fuzzer.

use std::time::Instant;

use super::bus::{Bus, LinkState, Transmit};
use super::event::Event;

/// The size of the buffer that [`BusIo::receive`] is given.
pub const READ_SIZE: usize = 1024;
/// The most reads in one step, so that a line that babbles holds up nothing else.
const MOST_READS: usize = 4;
/// The most before a timer ends, if they bring no more bytes than those could. A device server may cut a reply into
/// many datagrams, which all wait after a pause.
const MOST_SHORT_READS: usize = 256;

/// How hard a read looks for bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Look {
    /// Only if the runtime has seen some arrive. This costs no system call.
    IfSignalled,
    /// The kernel is asked, because a decision depends on there being none.
    Now,
}

/// What one read of a link gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    Nothing,
    Bytes(usize),
    Datagram(usize),
    /// With the state that the link has now.
    Broken(LinkState),
}

/// What became of a frame that was handed to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sending {
    Done,
    /// The link is still at it. The owner steps the bus no further until it has called [`Bus::handle_sent`] or
    /// [`Bus::handle_link`].
    Pending,
    /// With the state that the link has now.
    Broken(LinkState),
}

/// The surroundings of one bus. No method waits.
pub trait BusIo {
    fn now(&self) -> Instant;

    fn receive(&mut self, buffer: &mut [u8], look: Look) -> Received;

    fn send(&mut self, transmit: Transmit) -> Sending;

    fn publish(&mut self, now: Instant, event: Event);

    /// The moment for what must not cut into an attempt, such as new settings or reopening the link.
    fn before_sending(&mut self, _now: Instant, _bus: &mut Bus) {}
}

/// Hears what has arrived, ends what is overdue, and then sends what is due.
///
/// The owner calls it after any `handle_*` call, when bytes have come, and at [`Bus::next_wake`]. It returns whether
/// more bytes may be waiting, and then is to be called again.
#[must_use]
pub fn step(bus: &mut Bus, io: &mut impl BusIo) -> bool {
    let (now, has_more) = hear(bus, io);
    bus.handle_time(now);
    publish(bus, io, now);
    io.before_sending(now, bus);
    if let Some(transmit) = bus.start_attempt(now) {
        match io.send(transmit) {
            Sending::Done => bus.handle_sent(io.now()),
            Sending::Pending => {}
            Sending::Broken(state) => bus.handle_link(io.now(), state),
        }
    }
    publish(bus, io, now);
    has_more
}

/// Returns a time by which everything has been heard, unless there are more bytes than one step reads. The clock is
/// read before the link, so a late wake-up never turns a reply into a timeout.
fn hear(bus: &mut Bus, io: &mut impl BusIo) -> (Instant, bool) {
    let mut buffer = [0; READ_SIZE];
    let mut bytes = 0;
    for reads in 0..MOST_SHORT_READS {
        let now = io.now();
        let is_due = bus.next_wake().is_some_and(|wake| wake <= now);
        if reads >= MOST_READS && (!is_due || bytes >= MOST_READS * READ_SIZE) {
            break;
        }
        let received = io.receive(&mut buffer, if is_due { Look::Now } else { Look::IfSignalled });
        if let Received::Bytes(count) | Received::Datagram(count) = received {
            bytes += count;
        }
        match received {
            Received::Nothing => return (now, false),
            Received::Bytes(count) => bus.handle_bytes(io.now(), &buffer[..count]),
            Received::Datagram(count) => bus.handle_datagram(io.now(), &buffer[..count]),
            Received::Broken(state) => bus.handle_link(io.now(), state),
        }
        // The owner must know of a reply before the next read finds the connection closed.
        publish(bus, io, io.now());
    }
    (io.now(), true)
}

fn publish(bus: &mut Bus, io: &mut impl BusIo, now: Instant) {
    while let Some(event) = bus.poll_event() {
        io.publish(now, event);
    }
}
