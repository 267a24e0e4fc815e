//! Where a listener's requests go.

use std::collections::BTreeMap;

use super::access::{Access, changes_nothing};
use crate::engine::request::{Client, Outcome};
use crate::protocol::pdu::{self, EXCEPTION_FLAG};
use crate::protocol::{Address, Unit};

/// One listener's routing table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    pub aliases: BTreeMap<Unit, Unit>,
    /// By unit. Unit 0 is here only if it is an ordinary address, on an MBAP bus.
    pub targets: BTreeMap<Unit, Target>,
    pub broadcast: Broadcast,
    /// The buses that a broadcast goes to. Empty if the listener may not broadcast.
    pub broadcast_buses: Vec<usize>,
    pub access: Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// Its index in the configuration's list.
    pub bus: usize,
    pub address: Address,
    pub lenient: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Broadcast {
    #[default]
    Silent,
    Reply,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    To(Target),
    Broadcast(&'a [usize]),
    /// With the target that it would have had.
    Refused(Outcome, Option<Target>),
}

impl Routes {
    /// The unit that a client means by this id.
    pub fn unit(&self, id: Unit) -> Unit {
        self.aliases.get(&id).copied().unwrap_or(id)
    }

    /// Whether a request to this unit would be a broadcast, were it allowed.
    pub fn is_broadcast(&self, unit: Unit) -> bool {
        unit == Unit::BROADCAST && !self.targets.contains_key(&unit)
    }

    /// Whether this request would be a broadcast, were it allowed. A query never is: nobody could answer it.
    pub fn would_broadcast(&self, unit: Unit, request: &[u8]) -> bool {
        self.is_broadcast(unit) && !pdu::is_read(request) && !changes_nothing(request)
    }

    pub fn route(&self, client: &Client, unit: Unit, request: &[u8]) -> Route<'_> {
        let target = self.targets.get(&unit).copied();
        let broadcasts =
            self.would_broadcast(unit, request) && self.broadcast != Broadcast::Off && !self.broadcast_buses.is_empty();
        let is_function = request.first().is_some_and(|code| (1..EXCEPTION_FLAG).contains(code));
        if target.is_none() && !broadcasts {
            Route::Refused(Outcome::NoPath, None)
        } else if !is_function || !(pdu::is_consistent(request) || target.is_some_and(|target| target.lenient)) {
            Route::Refused(Outcome::Invalid, target)
        } else if !self.access.allows(client, unit, request) {
            Route::Refused(Outcome::Denied, target)
        } else {
            target.map_or(Route::Broadcast(&self.broadcast_buses), Route::To)
        }
    }
}
