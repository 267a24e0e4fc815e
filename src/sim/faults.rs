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
    /// Its Modbus TCP replies bear this transaction id, and not the request's.
    pub constant_id: Option<u16>,
    /// This is added to their transaction id.
    pub id_offset: i16,
    /// This is added to the length in their header, unless they are exceptions.
    pub length_offset: i16,
    /// This is added to the length in an exception's header.
    pub exception_length_offset: i16,
    /// The CRC of the serial line behind a converter follows each.
    pub leaked_crc: bool,
}
