//! A serial listener that is not reached by its master.

use std::time::Instant;

use super::about_listener;
use crate::config::{ListenOn, Listener};
use crate::engine::Ranges;
use crate::observe::findings::Finding;
use crate::observe::findings::clients::FAILURES_TO_JUDGE;
use crate::observe::state::{ListenerState, MasterLine, WINDOW_SPAN};

/// One burst in so many must be damaged.
const RAREST_DAMAGE: u64 = 10;

pub fn of_listener(state: &ListenerState, listener: &Listener, now: Instant) -> Option<Finding> {
    let ListenOn::Serial { port, .. } = &listener.endpoint else { return None };
    if let Some(reason) = &state.port_failure {
        let advice = format!(
            "Check that {} is plugged in and free, or correct device in [listener.{}]; `modgate ports` lists the \
             ports. It is tried again twice a second.",
            port.device.display(),
            listener.name
        );
        return Some(about_listener(
            listener,
            "listener_down",
            "its port is not open",
            format!("The cause: {reason}."),
            advice,
        ));
    }
    other_units(&state.line, listener, now).or_else(|| damaged(&state.line, listener, now))
}

/// The master may have other slaves. It is a fault if some of them do not answer, or if our turn never comes.
fn other_units(line: &MasterLine, listener: &Listener, now: Instant) -> Option<Finding> {
    let others = line.others.as_ref().filter(|others| now < others.last + WINDOW_SPAN)?;
    let (count, unanswered) = (others.count, others.count - others.replies);
    let has_waited = others.last >= others.first + WINDOW_SPAN;
    let is_lasting = match line.last_own_request {
        None => unanswered >= FAILURES_TO_JUDGE || (has_waited && count >= FAILURES_TO_JUDGE),
        Some(last) => unanswered >= FAILURES_TO_JUDGE && others.last >= last + WINDOW_SPAN,
    };
    if !is_lasting {
        return None;
    }
    let (name, routes) = (&listener.name, &listener.routes);
    let own: Ranges = routes.targets.keys().chain(routes.aliases.keys()).map(|unit| unit.0).collect();
    let mut evidence = format!("None of the last {count} requests was for its units ({own}).");
    let mut advice = "Have the master ask one of those".to_string();
    if let Some((asked, meant)) = others.silent_units.first().zip(routes.targets.keys().next()) {
        let silent: Ranges = others.silent_units.iter().copied().collect();
        evidence += &format!(" Nobody answered those for unit {silent}.");
        advice += &format!(
            ", or add {asked} to units in [listener.{name}]. If the slave has another address, set aliases = \
             {{ {asked} = {meant} }} there, with its unit in place of {meant}"
        );
    }
    Some(about_listener(listener, "other_units", "the master asks only for other units", evidence, advice + "."))
}

fn damaged(line: &MasterLine, listener: &Listener, now: Instant) -> Option<Finding> {
    let (noisy, frames) = (line.noisy_bursts.recent(now), line.frames.recent(now));
    (noisy >= FAILURES_TO_JUDGE && frames > 0 && RAREST_DAMAGE * noisy >= noisy + frames).then(|| {
        let evidence = format!("{noisy} of {} bursts of bytes were no intact frame.", noisy + frames);
        let advice = "Check the termination, the bias and the ground of the master's line, and that each device on it \
                      has the same line settings.";
        about_listener(listener, "listener_garbage", "frames on the master's line are damaged", evidence, advice.into())
    })
}
