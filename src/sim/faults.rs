//! The ways in which a simulated slave can misbehave.

use std::time::Duration;

/// With `drop_every = 5`, the fault hits every fifth request that the slave hears, and so for each `_every`.
/// 0 is never. Nothing is random, so that a run can be repeated.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Faults {
    /// It hears nothing.
    pub dead: bool,
    /// It misses a request that follows less silence than this.
    pub pause: Duration,
    /// Each reply begins this much later than it could.
    pub delay: Duration,
    /// The reply begins another `late_by` later.
    pub late_every: u32,
    pub late_by: Duration,
    /// The request is run, but its reply is lost.
    pub drop_every: u32,
    /// The reply has a wrong CRC or LRC.
    pub damage_every: u32,
    /// Stray bytes come before the reply.
    pub noise_every: u32,
    /// Its RTU replies have their CRC high byte first.
    pub swapped_crc: bool,
    /// Its ASCII replies begin with `>`.
    pub ascii_bracket: bool,
    /// Its replies bear this address, and not the one that was asked.
    pub answers_from: Option<u8>,
}
