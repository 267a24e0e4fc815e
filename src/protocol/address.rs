//! The two numbers that name a slave: one on the client's side, and one on its bus.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The id that a client uses for a slave. Routes lead from it to a bus and an [`Address`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Unit(pub u8);

/// A slave's address on its bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Address(pub u8);

impl Unit {
    /// A request to it is broadcast, unless a Modbus TCP bus has it as an ordinary unit.
    pub const BROADCAST: Self = Self(0);
}

impl Address {
    /// Every slave on a serial line obeys it, and none answers (Serial 2.2).
    pub const BROADCAST: Self = Self(0);
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
