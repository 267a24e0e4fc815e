//! What the log says of events: every frame at debug level, and each fault, throttled, with what to do about it.

mod refusals;

use tracing::{Level, debug};

use self::refusals::RequestSummary;
pub use self::refusals::{NoRoute, refusal};
use super::log::{bus_span, repeated_in};
use super::state::BusState;
use super::text::{Millis, SlaveName};
use super::traffic::describe;
use crate::engine::{AttemptEnd, AttemptEnded, BusSettings, Event, Finished, Heard, Merging, Outcome, Purpose, Sent};
use crate::protocol::{Address, Framing, Hex};

/// Logs a bus's warning once for each key, and sums up its repeats.
macro_rules! bus_fault {
    ($bus:expr, $key:expr, $($message:tt)*) => {
        repeated_in(|| bus_span($bus), Level::WARN, ($bus, $key), format_args!($($message)*))
    };
}

// `debug!` evaluates its `parent` only at that level, so at the default one no request makes a span.
pub fn event(state: &BusState, event: &Event) {
    let (bus, settings) = (&*state.name, &*state.settings);
    let logger = EventLogger { bus, settings };
    match event {
        Event::Sent(sent) if settings.listen_only => debug!(parent: &bus_span(bus), "overheard {}", Hex(&sent.raw)),
        Event::Sent(sent) => debug!(parent: &bus_span(bus), "sent {} {}", Hex(&sent.raw), reason(sent)),
        Event::AttemptEnded(attempt) => logger.attempt_ended(attempt),
        Event::Heard { what, raw, .. } if state.refuses_block(*what) => {
            debug!(parent: &bus_span(bus), "received {} (which is of no use as the reply to a block)", Hex(raw));
        }
        Event::Heard { what, raw, .. } => logger.heard(*what, raw),
        Event::Health { address, online } => logger.health(*address, *online),
        Event::EchoLearned(echoes) => {
            debug!(parent: &bus_span(bus), "the adapter {} what it sends", if *echoes { "hears" } else { "does not hear" });
        }
        Event::Finished(finished) => logger.finished(finished),
        Event::Merging { address, what } => logger.merging(*address, *what),
        Event::Busy { .. } => {}
    }
}

fn reason(Sent { client, purpose, is_retry, .. }: &Sent) -> String {
    match purpose {
        Purpose::Refresh => "as a refresh".into(),
        _ if *is_retry => format!("for {client} again"),
        Purpose::Request => format!("for {client}"),
        Purpose::EchoProbe => format!("for {client} as an echo probe"),
        Purpose::Block => format!("for {client} as a block"),
    }
}

pub fn uart_errors(bus: &str, damaged: u64, overrun: u64) {
    if damaged > 0 {
        bus_fault!(bus, (), "the UART saw parity or framing errors; check baud and format, termination and bias");
    }
    if overrun > 0 {
        bus_fault!(bus, (), "the UART lost bytes in an overrun; lower baud, or use a port with a larger FIFO");
    }
}

/// The word for what was heard, as the traffic feed has it too.
pub fn kind(heard: Heard) -> &'static str {
    match heard {
        Heard::Reply { .. } => "reply",
        Heard::Late { .. } => "late",
        Heard::Ambiguous { .. } => "ambiguous",
        Heard::Echo => "echo",
        Heard::Mismatch { .. } | Heard::WrongLength { .. } => "mismatch",
        Heard::ForeignRequest { .. } => "foreign_request",
        Heard::ForeignReply { .. } => "foreign_reply",
        Heard::Damaged { .. } => "damaged",
        Heard::Noise => "noise",
    }
}

struct EventLogger<'a> {
    bus: &'a str,
    settings: &'a BusSettings,
}

impl EventLogger<'_> {
    fn slave(&self, address: Address) -> SlaveName<'_> {
        SlaveName(address, self.settings.slave(address).name.as_deref())
    }

    fn attempt_ended(&self, attempt: &AttemptEnded) {
        let (bus, address) = (self.bus, attempt.address);
        match attempt.end {
            // Many slaves ignore what they do not support. If this one is absent, the client's request will show it.
            AttemptEnd::Timeout if attempt.is_block || attempt.purpose == Purpose::EchoProbe => {}
            AttemptEnd::Timeout => bus_fault!(
                bus,
                address,
                "{} did not answer within {}; check its {}, or raise timeout",
                self.slave(address),
                Millis(self.settings.slave(address).timeout),
                match self.settings.framing {
                    Framing::Mbap => "power and its unit id",
                    Framing::Rtu | Framing::Ascii => "power, wiring, address and line settings",
                }
            ),
            AttemptEnd::Damaged => bus_fault!(
                bus,
                address,
                "a reply of {} had a wrong checksum; check its wiring, and the line's termination and bias",
                self.slave(address)
            ),
            AttemptEnd::Answered { .. } | AttemptEnd::Void => {}
        }
    }

    fn heard(&self, what: Heard, raw: &[u8]) {
        let (bus, hex) = (self.bus, Hex(raw));
        debug!(parent: &bus_span(bus), "received {hex} ({})", kind(what));
        let is_mbap = self.settings.framing == Framing::Mbap;
        match what {
            Heard::Late { address, .. } if self.settings.listen_only => bus_fault!(
                bus,
                address,
                "a reply of {} came after its timeout of {}, or after the line's master had moved on; set timeout \
                 to that master's own",
                self.slave(address),
                Millis(self.settings.slave(address).timeout)
            ),
            // Its request came before the port was opened, or was damaged, which is logged by itself.
            Heard::ForeignReply { .. } if self.settings.listen_only => {}
            Heard::Late { address, .. } => bus_fault!(
                bus,
                address,
                "dropped a reply of {} that came too late; raise its timeout, which is {}",
                self.slave(address),
                Millis(self.settings.slave(address).timeout)
            ),
            Heard::Ambiguous { address } => bus_fault!(
                bus,
                address,
                "dropped a reply of {} that may belong to an earlier request which it left unanswered; if this \
                 recurs, check its wiring, or raise its timeout if it is slow",
                self.slave(address)
            ),
            Heard::Mismatch { address } => bus_fault!(
                bus,
                address,
                "dropped a reply of {} that does not fit its request; if the device is known to bend \
                 the standard, set lenient = true for it",
                self.slave(address)
            ),
            Heard::WrongLength { address } => bus_fault!(
                bus,
                address,
                "dropped a reply of {} whose header disagrees with its content about its length; if the \
                 header is at fault, add \"wrong-length\" to its quirks",
                self.slave(address)
            ),
            Heard::ForeignReply { address } if is_mbap => bus_fault!(
                bus,
                address,
                "dropped a reply of {} whose transaction id or unit id fits no request; if every reply is \
                 dropped, the device needs the quirk \"any-transaction-id\" or \"any-address\"",
                self.slave(address)
            ),
            Heard::Noise if is_mbap => bus_fault!(
                bus,
                (),
                "skipped bytes that are in no frame; a heartbeat or a leaked CRC does no harm, but if requests \
                 fail, check framing, and see the bytes with `modgate monitor`"
            ),
            Heard::ForeignRequest { address } => bus_fault!(
                bus,
                (),
                "heard a request to slave {address} that modgate did not send; a line can have only one \
                 master, so disconnect the other or give it a serial listener"
            ),
            Heard::ForeignReply { address } => bus_fault!(
                bus,
                address,
                "dropped a reply of {} that nobody waited for; look for two slaves with one address or \
                 a second master, or raise late_window",
                self.slave(address)
            ),
            // A driver that lets go of an unbiased line leaves a 00 or an FF, which does no harm.
            Heard::Noise if !matches!(raw, [0x00 | 0xFF]) => bus_fault!(
                bus,
                (),
                "skipped bytes that are in no frame; check baud and format, termination and bias, and \
                 see them with `modgate monitor`"
            ),
            Heard::Noise | Heard::Reply { .. } | Heard::Echo | Heard::Damaged { .. } => {}
        }
    }

    fn merging(&self, address: Address, what: Merging) {
        let Merging::Failed { block, exception, .. } = what else { return };
        let (bus, slave, block) = (self.bus, self.slave(address), describe::range(block));
        let failure = match exception {
            Some(code) => format!("refused the merged read of {block} with exception {code:02X}"),
            None => format!("gave no usable reply to the merged read of {block}"),
        };
        let message = format_args!("{slave} {failure}; no client sees that, and its halves are tried next");
        repeated_in(|| bus_span(bus), Level::INFO, (bus, address), message);
    }

    fn health(&self, address: Address, online: bool) {
        let (bus, slave) = (self.bus, self.slave(address));
        if online {
            repeated_in(|| bus_span(bus), Level::INFO, (bus, address), format_args!("{slave} is online again"));
        } else if self.settings.listen_only {
            bus_fault!(bus, address, "{slave} is offline; it does not answer the line's master");
        } else {
            bus_fault!(
                bus,
                address,
                "{slave} is offline; its reads get exception 0B at once, and one is let through now and \
                 then to see whether it is back"
            );
        }
    }

    fn finished(&self, finished: &Finished) {
        let (bus, client) = (self.bus, &finished.request.client);
        debug!(parent: &bus_span(bus), "{} ended as {} after {:?}",
            RequestSummary(finished),
            finished.outcome.label(),
            finished.duration
        );
        match finished.outcome {
            Outcome::Busy => bus_fault!(
                bus,
                (),
                "a request of {client} {}was not sent, because the queue was full, its deadline or answer_within \
                 passed or the bus was stopping; poll less often, or raise baud or deadline",
                // The master of a serial line gets nothing after its deadline.
                if client.address.is_some() { "got exception 06 and " } else { "" }
            ),
            Outcome::NoPath if self.settings.listen_only => bus_fault!(
                bus,
                (),
                "a request of {client} got exception 0A, because the bus is listen_only and no reply that it \
                 has kept holds those values; set cache longer than the master's cycle, and ask for what \
                 `modgate monitor` shows it to read"
            ),
            Outcome::Denied => {
                bus_fault!(bus, (), "a request of {client} got exception 01, because a listen_only bus sends nothing")
            }
            Outcome::NoPath => bus_fault!(
                bus,
                (),
                "a request of {client} got exception 0A and was not sent, because the link is down or \
                 the line never fell silent; `modgate status` tells which"
            ),
            _ => {}
        }
    }
}
