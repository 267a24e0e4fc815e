//! Findings about a line as a whole.

use std::time::Duration;

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence};
use crate::config::Endpoint;
use crate::engine::Echo;
use crate::observe::state::Ratio;
use crate::observe::text::{Count, Millis};
use crate::protocol::Framing;

/// Nobody answers, or only garbage comes back.
pub fn no_answers(bus: &Evidence) -> Option<Finding> {
    let unanswered = bus.state.unanswered;
    let one_answers = bus.slaves.iter().any(|slave| slave.missed_in_a_row == 0);
    if unanswered.of < ATTEMPTS_TO_JUDGE || bus.slaves.is_empty() || one_answers {
        return None;
    }
    Some(if unanswered.share() >= 0.5 { only_garbage(bus) } else { nobody_answers(bus) })
}

fn only_garbage(bus: &Evidence) -> Finding {
    let Ratio { hits: with_garbage, of: attempts } = bus.state.unanswered;
    let evidence = format!(
        "None of the last {attempts} attempts, to {}, had a valid reply, and {with_garbage} brought back other bytes.",
        slaves_asked(bus)
    );
    let advice = match serial_settings(bus) {
        Some(settings) if !bus.is_network() => format!(
            "The baud rate or the parity is probably wrong: the bus is set to {settings}. Compare that with the \
             devices, or {}. Swapped A and B wires can look the same.",
            scan_advice(bus)
        ),
        Some(_) => format!(
            "The baud rate or the parity that is set in the device server is probably not the slaves'.{}",
            other_framing(bus)
        ),
        None => format!("What the far end sends is not Modbus TCP: check the port in connect.{}", other_framing(bus)),
    };
    bus.finding("only_garbage", "only garbage comes back", evidence, advice)
}

fn nobody_answers(bus: &Evidence) -> Finding {
    let attempts = bus.state.unanswered.of;
    let evidence = format!("None of the last {attempts} attempts, to {}, had a reply.", slaves_asked(bus));
    let check = match serial_settings(bus) {
        Some(_) if bus.state.settings.listen_only => {
            "The master's requests are heard, so the line settings are right. If the master gets its replies, wire \
             the port to the pair on which the slaves send too. If not, check their power and their addresses."
                .into()
        }
        Some(settings) if !bus.is_network() => format!(
            "Check the slaves' power and the wiring, and try swapping A and B. Then compare the addresses and the \
             line settings ({settings}) with the devices, or {}.",
            scan_advice(bus)
        ),
        Some(_) => {
            "Check the slaves' power and addresses, and the device server's own line settings and wiring.".into()
        }
        None if bus.state.link_record.has_worked => {
            "It has answered before: check that the device is running, and any slave behind it.".into()
        }
        None => "Check the unit id that the device answers to, which is often 1, 255 or 0.".into(),
    };
    let advice = format!("{check}{}{}", other_framing(bus), try_connect_delay(bus));
    bus.finding("nobody_answers", "nobody answers", evidence, advice)
}

/// A further sentence of advice, for a network bus that has never had a reply.
pub fn other_framing(bus: &Evidence) -> String {
    let (far_end, framing) = match bus.state.settings.framing {
        _ if !bus.is_network() || bus.state.link_record.has_worked || bus.state.settings.listen_only => {
            return String::new();
        }
        Framing::Mbap => ("is a serial device server that passes bytes as they are", Framing::Rtu),
        Framing::Rtu | Framing::Ascii => ("speaks Modbus TCP", Framing::Mbap),
    };
    format!(" If the far end {far_end}, {}.", set_framing(bus, framing))
}

pub fn set_framing(bus: &Evidence, framing: Framing) -> String {
    format!("set framing = \"{}\" in {}", framing.keyword(), bus.section())
}

/// A further sentence of advice, for a TCP connection on which no request has been answered.
pub fn try_connect_delay(bus: &Evidence) -> String {
    let record = &bus.state.link_record;
    if !record.is_tcp() || !record.is_unanswered() || bus.state.settings.listen_only {
        return String::new();
    }
    let delay = Millis((2 * bus.state.settings.connect_delay).clamp(Duration::from_secs(2), Duration::from_secs(60)));
    format!(
        " If it needs time after connecting, as some inverters do, set connect_delay = \"{delay}\" in {}.",
        bus.section()
    )
}

/// `slave 7`, or `3 slaves`.
fn slaves_asked(bus: &Evidence) -> String {
    match &bus.slaves[..] {
        [only] => format!("slave {}", only.address),
        slaves => Count(slaves.len() as u64, "slave").to_string(),
    }
}

/// Such as `19200 8E1 rtu`. A Modbus TCP bus has none.
fn serial_settings(bus: &Evidence) -> Option<String> {
    let settings = &bus.state.settings;
    (settings.framing != Framing::Mbap).then(|| format!("{} {}", settings.defaults.line, settings.framing.keyword()))
}

pub fn never_silent(bus: &Evidence) -> Option<Finding> {
    let line = bus.state.line.latest(bus.now).counts;
    // Requests also get 0A while the link is down, so there must be enough noise to explain them.
    let noise_explains_them = line.noise_bytes >= 32 * line.no_path.min(8);
    let has_been_down = bus.state.link_record.was_down_within(bus.state.line.latest(bus.now).span, bus.now);
    (line.no_path >= 2 && noise_explains_them && bus.state.link.is_ok() && !has_been_down).then(|| {
        let evidence = format!("{} bytes of noise kept {} requests from being sent.", line.noise_bytes, line.no_path);
        let advice = if bus.is_network() {
            "Look for a device that keeps sending on the line behind it, and check the port in connect."
        } else {
            "Look for a device that keeps sending, missing bias resistors, or a port that is no Modbus line."
        };
        bus.finding("never_silent", "the line never falls silent", evidence, advice.into())
    })
}

/// The adapter does not do what `echo` says.
pub fn echo(bus: &Evidence) -> Option<Finding> {
    if bus.state.settings.echo == Echo::Yes { no_echo(bus) } else { adapter_echoes(bus) }
}

fn no_echo(bus: &Evidence) -> Option<Finding> {
    let answered: u64 = bus.slaves.iter().map(|slave| slave.counts.answered).sum();
    (bus.line.echoes == 0 && answered >= ATTEMPTS_TO_JUDGE).then(|| {
        let evidence = format!("{answered} replies came with no copy of the request before them.");
        let advice = format!(
            "Set echo = false in [bus.{}], or a write's acknowledgement will be skipped as an echo.",
            bus.state.name
        );
        bus.finding("no_echo", "echo is set, but the adapter does not echo", evidence, advice)
    })
}

fn adapter_echoes(bus: &Evidence) -> Option<Finding> {
    (bus.line.echoes >= 2).then(|| {
        let evidence = format!("{} frames came back exactly as they were sent.", bus.line.echoes);
        let advice = format!(
            "Set echo = true in [bus.{}], so that the copy of a write is never taken for its acknowledgement.",
            bus.state.name
        );
        bus.finding("adapter_echoes", "the adapter echoes", evidence, advice)
    })
}

pub fn other_master(bus: &Evidence) -> Option<Finding> {
    (bus.line.foreign_requests >= 2).then(|| {
        let evidence = format!("{} requests were heard that modgate did not send.", bus.line.foreign_requests);
        let advice = "A line can have only one master. Disconnect the other, or move it to a port of its own with a \
                      serial listener, so that modgate carries its requests too.";
        bus.finding("other_master", "another master is on the line", evidence, advice.into())
    })
}

/// A scan needs the port for itself.
fn scan_advice(bus: &Evidence) -> String {
    let port = match bus.state.link_record.endpoint.as_deref() {
        Some(Endpoint::Serial(port)) => port.device.display().to_string(),
        _ => "PORT".into(),
    };
    format!("stop the gateway and let `modgate scan --device {port}` find the settings")
}
