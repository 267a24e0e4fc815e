//! What outlasts the two minutes of the status: the latest changes, and each bus's load and errors over a day.

mod changes;
mod day;
mod links;

use std::collections::BTreeSet;
use std::time::Instant;

pub use self::changes::{Change, ChangeId, Changes, Turn};
pub use self::day::{Day, STEP, STEPS};
pub use self::links::LinkHistory;
use super::findings::Subject;
use super::state::BusState;
use super::text::SlaveName;
use crate::engine::Event;
use crate::protocol::Address;

/// The part of the history that belongs to one device, and goes with it to another name.
#[derive(Clone, Default)]
pub struct BusHistory {
    pub day: Day,
    /// The slaves whose last change was to go offline.
    offline: BTreeSet<Address>,
}

impl BusHistory {
    pub fn record(&mut self, now: Instant, event: &Event, bus: &BusState, changes: &Changes) {
        self.day.record(now, event);
        let Event::Health { address, online } = *event else { return };
        let (turn, words) = match online {
            true if self.offline.remove(&address) => (Turn::Online, "answers again"),
            // The addresses of a scan would push all else out of the history.
            false if is_present(bus, address, now) && self.offline.insert(address) => (Turn::Offline, "is offline"),
            _ => return,
        };
        let subject = Subject { bus: Some(bus.name.to_string()), slave: Some(address.0), ..Subject::default() };
        let slave = SlaveName(address, bus.settings.slave(address).name.as_deref());
        changes.add(Change::new(now, turn, subject, &format!("bus {}: {slave} {words}", bus.name)));
    }

    /// A new engine takes every slave to be online.
    pub fn restart(&mut self) {
        self.offline.clear();
    }
}

/// Whether the configuration or an answer says that there is such a slave.
fn is_present(bus: &BusState, address: Address, now: Instant) -> bool {
    bus.settings.slaves.contains_key(&address)
        || bus.known_slaves(now).any(|(known, slave)| known == address && slave.last_answer.is_some())
}
