//! What the log says of the requests that a listener refuses.

use std::fmt;

use tracing::Level;

use crate::config::Listener;
use crate::engine::{Broadcast, Finished, Outcome};
use crate::observe::log::{listener_span, repeated_in};
use crate::observe::state::NetworkDevice;
use crate::protocol::{Unit, pdu};

/// Logs a listener's warning once for each key, and sums up its repeats.
macro_rules! listener_fault {
    ($listener:expr, $key:expr, $($message:tt)*) => {
        repeated_in(|| listener_span($listener), Level::WARN, ($listener, $key), format_args!($($message)*))
    };
}

/// For a request that never reached a bus.
pub fn refusal(listener: &Listener, device: Option<&NetworkDevice>, finished: &Finished) {
    let (name, request, summary) = (&listener.name, &finished.request, RequestSummary(finished));
    let host = request.client.address.map(|address| address.ip());
    let key = (host, request.unit);
    match finished.outcome {
        Outcome::NoPath => {
            let advice = NoRoute { listener, device, unit: request.unit, is_read: pdu::is_read(&request.pdu) };
            listener_fault!(name, (key, advice.is_read), "{summary} got exception 0A. {advice}");
        }
        Outcome::Denied => listener_fault!(
            name,
            key,
            "{summary} got exception 01, because {} does not allow it",
            if listener.routes.access.read_only { "read_only or a rule" } else { "the listener's set of rules" }
        ),
        Outcome::Invalid => listener_fault!(
            name,
            key,
            "{summary} is malformed and was not sent; check the client's protocol and framing, or \
             set lenient = true for a slave that expects such requests"
        ),
        outcome => listener_fault!(name, key, "{summary} was not sent ({})", outcome.label()),
    }
}

pub(super) struct RequestSummary<'a>(pub &'a Finished);

impl fmt::Display for RequestSummary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = &self.0.request;
        let function = request.pdu.first().unwrap_or(&0);
        write!(f, "the request of {} for unit {}, function {function},", request.client, request.unit)
    }
}

/// Why a unit has no route, and what to set.
pub struct NoRoute<'a> {
    pub listener: &'a Listener,
    pub device: Option<&'a NetworkDevice>,
    pub unit: Unit,
    pub is_read: bool,
}

impl fmt::Display for NoRoute<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, unit) = (&self.listener.name, self.unit);
        if let Some(NetworkDevice { bus, units, is_alone }) = self.device.filter(|_| unit == Unit::BROADCAST) {
            write!(
                f,
                "If the network device answers as unit 0, set units = \"{units}\" in [bus.{bus}], and add 0 to the \
                 units of [listener.{name}] if it names any."
            )?;
            if *is_alone {
                return write!(f, " If not, give the client the device's unit id.");
            }
            f.write_str(" If a serial slave is meant: ")?;
        }
        let why = match unit.0 {
            255 => "Unit 255 means \"the device itself\" to many clients, and a gateway has many devices.",
            0 if self.is_read => "Unit 0 is the broadcast address, which no slave answers.",
            0 if self.listener.routes.broadcast == Broadcast::Off => {
                return write!(
                    f,
                    "Unit 0 is a broadcast, which every slave would obey. Give the client its slave's unit id. Only if \
                     it means them all, set broadcast = \"silent\" in [listener.{name}]."
                );
            }
            0 => {
                return write!(
                    f,
                    "Unit 0 is a broadcast: to send it, [listener.{name}] needs 0 among its units and an RTU or \
                     ASCII bus."
                );
            }
            _ => {
                return write!(
                    f,
                    "No bus has unit {unit}: correct the client, or add {unit} to the units of its bus and, if it \
                     names any, of [listener.{name}]. `modgate check` prints the routes."
                );
            }
        };
        write!(
            f,
            "{why} Give the client the slave's address as its unit id, or set aliases = {{ {unit} = 1 }} in \
             [listener.{name}], with that address in place of 1."
        )
    }
}
