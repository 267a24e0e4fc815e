//! The small plant that `demo` and `simulate` offer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Faults, Slave};

pub const HEALTHY: u8 = 1;
pub const SLOW: u8 = 2;
pub const DAMAGING: u8 = 3;
pub const DEAD: u8 = 4;
/// A second healthy slave.
pub const TANK: u8 = 5;

/// Each table of each slave has the addresses below this.
pub const SIZE: u16 = 1000;
/// A holding register that all but [`HEALTHY`] have, so that a broadcast to it leaves a visitor's values alone.
pub const CLOCK: u16 = 5000;

pub fn slaves() -> BTreeMap<u8, Slave> {
    let (none, ms) = (Faults::default, Duration::from_millis);
    [
        (HEALTHY, "boiler", none()),
        (SLOW, "meter", Faults { delay: ms(60), late_every: 5, late_by: ms(90), ..none() }),
        (DAMAGING, "pump", Faults { damage_every: 4, noise_every: 7, ..none() }),
        (DEAD, "chiller", Faults { dead: true, ..none() }),
        (TANK, "tank", none()),
    ]
    .into_iter()
    .map(|(address, name, faults)| {
        let mut slave = Slave { swing: 60, faults, ..Slave::filled(address, name, SIZE) };
        if address != HEALTHY {
            slave.holding_registers.insert(CLOCK, 0);
        }
        (address, slave)
    })
    .collect()
}
