//! Gives the engine's driver a link that a command holds by itself. Unlike the daemon, it opens nothing again.

use std::io;
use std::time::Instant;

use crate::engine::{self, Bus, BusIo, Event, LinkState, Look, Received, Sending, Transmit};
use crate::link::{Link, Timer};

struct Surroundings<'a> {
    link: &'a mut Link,
    /// What ended the wait, if the timer did not.
    received: Option<io::Result<&'a [u8]>>,
    to_send: Option<Transmit>,
    error: Option<io::Error>,
    events: &'a mut Vec<Event>,
}

/// Waits for bytes, for the bus's next wake-up or until `until`, and steps the bus. After an error, the bus takes its
/// link to be down.
pub async fn step(
    bus: &mut Bus,
    link: &mut Link,
    timer: &mut Timer,
    until: Option<Instant>,
    events: &mut Vec<Event>,
) -> io::Result<()> {
    let mut buffer = [0; engine::READ_SIZE];
    let wake = bus.next_wake().into_iter().chain(until).min().unwrap_or_else(Instant::now);
    let received = tokio::select! {
        biased;
        count = link.receive(&mut buffer) => Some(count),
        () = timer.sleep_until(wake) => None,
    };
    let received = received.map(|count| count.map(|count| &buffer[..count]));
    let mut surroundings = Surroundings { link, received, to_send: None, error: None, events };
    // Any further bytes end the next wait at once.
    let _ = engine::step(bus, &mut surroundings);
    if let Some(transmit) = surroundings.to_send.take() {
        surroundings.error = surroundings.link.send_by(&transmit.raw, transmit.line, transmit.send_by).await.err();
        if surroundings.error.is_none() {
            bus.handle_sent(Instant::now());
        } else {
            bus.handle_link(Instant::now(), LinkState::Down);
            surroundings.events.extend(std::iter::from_fn(|| bus.poll_event()));
        }
    }
    surroundings.error.map_or(Ok(()), Err)
}

impl BusIo for Surroundings<'_> {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn receive(&mut self, buffer: &mut [u8], look: Look) -> Received {
        let count = match self.received.take() {
            Some(received) => received.and_then(|mut bytes| io::Read::read(&mut bytes, buffer).map(Some)),
            None if look == Look::Now && self.error.is_none() => self.link.try_receive(buffer),
            None => Ok(None),
        };
        match count {
            Ok(count) => count.map_or(Received::Nothing, Received::Bytes),
            Err(error) => {
                self.error = Some(error);
                Received::Broken(LinkState::Down)
            }
        }
    }

    fn send(&mut self, transmit: Transmit) -> Sending {
        self.to_send = Some(transmit);
        Sending::Pending
    }

    fn publish(&mut self, _: Instant, event: Event) {
        self.events.push(event);
    }
}
