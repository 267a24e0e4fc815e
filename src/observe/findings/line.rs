//! Findings about a line as a whole.

use super::{Evidence, Finding};
use crate::engine::Echo;
use crate::observe::text::Count;
use crate::protocol::Framing;

/// Two reads with their retries.
pub const ATTEMPTS_TO_JUDGE: u32 = 4;

/// Nobody answers, or only garbage comes back.
pub fn no_answers(bus: &Evidence) -> Option<Finding> {
    let (unanswered, settings) = (bus.view.recent.unanswered, &bus.view.state.settings);
    let one_answers = bus.slaves.iter().any(|slave| slave.recent.missed_in_a_row == 0);
    if unanswered.of < ATTEMPTS_TO_JUDGE || bus.slaves.is_empty() || one_answers {
        return None;
    }
    let asked = match &bus.slaves[..] {
        [only] => format!("slave {}", only.address),
        slaves => Count(slaves.len() as u64, "slave").to_string(),
    };
    let (attempts, line, framing) = (unanswered.of, settings.defaults.line, settings.framing.keyword());
    let is_serial = settings.framing != Framing::Mbap;
    Some(if unanswered.share() >= 0.5 {
        let advice = if is_serial {
            format!(
                "The baud rate or the parity is probably wrong: the bus is set to {line} {framing}. Compare that \
                 with the devices, or let `modgate scan` find it. Swapped A and B wires can look the same."
            )
        } else {
            "The far end may not speak Modbus TCP: for a serial device server, set framing = \"rtu\".".into()
        };
        let evidence = format!(
            "None of the last {attempts} attempts, to {asked}, had a valid reply, and {} brought back other bytes.",
            unanswered.hits
        );
        bus.finding("only_garbage", "only garbage comes back", evidence, advice)
    } else {
        let advice = if is_serial {
            format!(
                "Check the slaves' power and the wiring, and try swapping A and B. Then compare the addresses and \
                 the line settings ({line} {framing}) with the devices, or let `modgate scan` find them."
            )
        } else {
            "Check the unit ids that the device answers to. For a serial device server, set framing = \"rtu\".".into()
        };
        let evidence = format!("None of the last {attempts} attempts, to {asked}, had a reply.");
        bus.finding("nobody_answers", "nobody answers", evidence, advice)
    })
}

pub fn never_silent(bus: &Evidence) -> Option<Finding> {
    let (line, _) = bus.view.recent.line.as_ref()?.latest(bus.now);
    // A few stray bytes are no reason for a 0A: then the link was down.
    (line.no_path >= 2 && line.noise_bytes >= 32 * line.no_path.min(8) && bus.view.state.link.is_ok()).then(|| {
        let evidence = format!("{} bytes of noise kept {} requests from being sent.", line.noise_bytes, line.no_path);
        let advice = "Look for a device that keeps sending, missing bias resistors, or a port that is no Modbus line.";
        bus.finding("never_silent", "the line never falls silent", evidence, advice.into())
    })
}

pub fn echo(bus: &Evidence) -> Option<Finding> {
    let (name, echoes) = (&bus.view.state.name, bus.line.echoes);
    if bus.view.state.settings.echo == Echo::Yes {
        let answered: u32 = bus.slaves.iter().map(|slave| slave.tally.answered).sum();
        return (echoes == 0 && answered >= ATTEMPTS_TO_JUDGE).then(|| {
            let evidence = format!("{answered} replies came with no copy of the request before them.");
            let advice =
                format!("Set echo = false in [bus.{name}], or a write's acknowledgement will be skipped as an echo.");
            bus.finding("no_echo", "echo is set, but the adapter does not echo", evidence, advice)
        });
    }
    (echoes >= 2).then(|| {
        let evidence = format!("{echoes} frames came back exactly as they were sent.");
        let advice = format!(
            "Set echo = true in [bus.{name}], so that the copy of a write is never taken for its acknowledgement."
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
