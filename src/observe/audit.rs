//! The audit log: one line for each write and each refusal on a listener with `audit`.

use std::ops::RangeInclusive;

use super::log::AUDIT;
use crate::config::Listener;
use crate::engine::access::{self, Touched};
use crate::engine::{Finished, Outcome};
use crate::protocol::pdu;

pub fn request(listener: &Listener, bus: Option<&str>, finished: &Finished) {
    let (request, client) = (&finished.request, &finished.request.client);
    if !listener.audit || (finished.outcome != Outcome::Denied && access::changes_nothing(&request.pdu)) {
        return;
    }
    let (name, unit, function) = (&*listener.name, request.unit.0, request.pdu.first().copied().unwrap_or(0));
    let touched = access::touched(&request.pdu);
    let exception = finished.reply.as_deref().and_then(pdu::exception_code);
    let range: Option<&RangeInclusive<u32>> = touched.written.as_ref().or(touched.read.as_ref());
    tracing::info!(
        target: AUDIT,
        // The line names its listener and bus itself, whatever span it is logged in.
        parent: None,
        audit = true,
        listener = name,
        client = client.address.map(tracing::field::display),
        role = client.role.as_deref(),
        unit,
        bus,
        slave = bus.map(|_| request.address.0),
        function,
        first = range.map(RangeInclusive::start),
        last = range.map(RangeInclusive::end),
        result = finished.outcome.label(),
        exception,
        "audit: listener {name}: {client}{} asked unit {unit}{} for function {function}{}: {}{}",
        // A role comes from the client's certificate. It is quoted, so that it cannot forge the rest of the line.
        client.role.as_ref().map(|role| format!(" with role {role:?}")).unwrap_or_default(),
        bus.map(|bus| format!(" on bus {bus}")).unwrap_or_default(),
        if touched == Touched::default() { String::new() } else { format!(" ({touched})") },
        finished.outcome.label(),
        exception.map(|code| format!(", exception {code:02X}")).unwrap_or_default(),
    );
}
