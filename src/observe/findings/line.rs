//! Findings about a line as a whole.

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence};
use crate::engine::Echo;
use crate::observe::state::Ratio;
use crate::observe::text::Count;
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
        Some(settings) => format!(
            "The baud rate or the parity is probably wrong: the bus is set to {settings}. Compare that with the \
             devices, or let `modgate scan` find it. Swapped A and B wires can look the same."
        ),
        None => "The far end may not speak Modbus TCP: for a serial device server, set framing = \"rtu\".".into(),
    };
    bus.finding("only_garbage", "only garbage comes back", evidence, advice)
}

fn nobody_answers(bus: &Evidence) -> Finding {
    let attempts = bus.state.unanswered.of;
    let evidence = format!("None of the last {attempts} attempts, to {}, had a reply.", slaves_asked(bus));
    let advice = match serial_settings(bus) {
        Some(settings) => format!(
            "Check the slaves' power and the wiring, and try swapping A and B. Then compare the addresses and the \
             line settings ({settings}) with the devices, or let `modgate scan` find them."
        ),
        None => {
            let advice = if bus.line.foreign_replies > 0 {
                "Replies come under another transaction id or unit id. The device may need the quirk \
                 \"any-transaction-id\" or \"any-address\"; `modgate monitor` shows its replies."
            } else {
                "Check the unit ids that the device answers to. For a serial device server, set framing = \"rtu\". \
                 Some inverters need connect_delay."
            };
            advice.into()
        }
    };
    bus.finding("nobody_answers", "nobody answers", evidence, advice)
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
    (line.no_path >= 2 && noise_explains_them && bus.state.link.is_ok()).then(|| {
        let evidence = format!("{} bytes of noise kept {} requests from being sent.", line.noise_bytes, line.no_path);
        let advice = "Look for a device that keeps sending, missing bias resistors, or a port that is no Modbus line.";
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
