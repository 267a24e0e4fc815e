//! A client that gives up before the gateway does.

use std::time::Duration;

use super::case::Case;
use crate::engine::GiveUpSign;
use crate::observe::findings::Finding;
use crate::observe::findings::evidence::Evidence;
use crate::observe::text::Millis;
use crate::protocol::Framing;

/// A client that goes on sooner has not waited at all.
const SHORTEST_WAIT: Duration = Duration::from_millis(10);
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);

pub fn finding(bus: &Evidence, case: &Case) -> Finding {
    let (listener, after) = (case.listener, case.last.after);
    let (name, is_serial) = (&listener.name, case.host.ip().is_none());
    let waited = Millis(after);
    let how = match case.last.sign {
        Some(GiveUpSign::Deadline) => format!("had no reply within the deadline of {waited}, after which none is sent"),
        Some(GiveUpSign::Closed) => format!("were still open when it closed its connection, after {waited}"),
        Some(GiveUpSign::Repeat) => format!("were still open when it repeated them, after {waited}"),
        Some(GiveUpSign::NewRequest) | None => format!("were still open when it sent its next, after {waited}"),
    };
    let (slave, slowest) = (bus.state.settings.slave(case.address), slowest_response(bus, case));
    let takes = match slowest {
        Some(slowest) if case.counts.deepest_queue > 0 => {
            format!("The slave takes up to {}, and other requests wait for the line too.", Millis(slowest))
        }
        Some(slowest) => format!("The slave takes up to {}.", Millis(slowest)),
        None => {
            format!("The slave has not answered, and the gateway waits {} for each attempt.", Millis(slave.timeout))
        }
    };
    let patience = if is_serial { after.min(listener.deadline) } else { after };
    let in_time = Millis(Duration::from_millis((patience.as_millis() as u64 * 4 / 5).max(1)));
    let exception = format!("answer_within = \"{in_time}\" in [listener.{name}]");
    let longer = if is_serial {
        format!("the master's timeout, and deadline in [listener.{name}] to just below it")
    } else {
        "the client's timeout".into()
    };
    let advice = if after < SHORTEST_WAIT && case.last.sign != Some(GiveUpSign::Deadline) {
        let can_pipeline = listener.framing == Framing::Mbap && !listener.pipelining;
        let or = if can_pipeline { format!(", or set pipelining = true in [listener.{name}]") } else { String::new() };
        format!("Have the client wait for each reply before it goes on{or}.")
    } else if case.counts.deepest_queue > 0 && slowest.is_some_and(|slowest| 2 * slowest < patience) {
        format!(
            "Its requests wait for the line: mend the slaves that time out, poll less often, or set a higher priority \
             in [listener.{name}]. Or raise {longer}. With {exception}, it would at least get an exception in time."
        )
    } else if let Some(read_ahead) = read_ahead(bus, case) {
        format!("{read_ahead} Or raise {longer}. With {exception}, it would at least get an exception in time.")
    } else if slowest.is_some() {
        format!("Raise {longer}. Until then, set {exception}, so that it gets an exception in time.")
    } else {
        format!("Set {exception}, so that it gets an exception in time. Or raise {longer}.")
    };
    let evidence = format!("{} {how}. {takes}", case.rate(bus));
    case.finding(bus, "client_gives_up", "gives up before its reply", evidence, advice)
}

/// The advice to read ahead, if the slave answers and its values may be kept.
pub fn read_ahead(bus: &Evidence, case: &Case) -> Option<String> {
    let slave = bus.state.settings.slave(case.address);
    let slowest = slowest_response(bus, case)?;
    (case.last.is_read && slave.share_reads && slave.refresh.is_zero()).then(|| {
        // Refreshing one read then takes a quarter of the line at most.
        let refresh = Duration::from_secs((4 * slowest).as_secs_f64().ceil() as u64).max(SHORTEST_REFRESH);
        format!(
            "Set refresh = \"{}\" and cache = \"{}\" in [bus.{}.slave.{}], so that its reads are answered at once, \
             with values up to that old.",
            Millis(refresh),
            Millis(slave.cache.max(3 * refresh)),
            bus.state.name,
            case.address
        )
    })
}

/// `None` if the slave has not answered lately.
fn slowest_response(bus: &Evidence, case: &Case) -> Option<Duration> {
    let slave = bus.slaves.iter().find(|slave| slave.address == case.address)?;
    (slave.counts.answered > slave.counts.timeouts().hits).then_some(slave.counts.slowest_response)
}
