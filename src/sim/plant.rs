//! The slaves of one line: which of them answers a request, and with what fault.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::faults::Faults;
use super::master::request_for;
use super::slave::Slave;
use crate::protocol::{Address, pdu};
use crate::protocol::{Frame, Framing};

/// What an unbiased line might pick up as a driver switches on.
const NOISE: [u8; 3] = [0x00, 0xFF, 0x00];

/// Clones share the same slaves.
#[derive(Clone)]
pub struct Plant {
    slaves: Arc<Mutex<BTreeMap<u8, SlaveState>>>,
    began: Instant,
}

struct SlaveState {
    slave: Slave,
    requests_heard: u64,
}

pub(super) struct TimedReply {
    pub raw: Vec<u8>,
    /// How long the reply waits after the t3.5 that the standard asks for.
    pub delay: Duration,
}

impl Plant {
    pub fn new(slaves: impl IntoIterator<Item = (u8, Slave)>) -> Self {
        let slaves =
            slaves.into_iter().map(|(address, slave)| (address, SlaveState { slave, requests_heard: 0 })).collect();
        Self { slaves: Arc::new(Mutex::new(slaves)), began: Instant::now() }
    }

    /// Looks at a slave or changes it, also while a line runs. `None` if there is none at this address.
    pub fn with<T>(&self, address: u8, action: impl FnOnce(&mut Slave) -> T) -> Option<T> {
        self.slaves().get_mut(&address).map(|state| action(&mut state.slave))
    }

    /// What a master asks in one sweep.
    pub(super) fn polls(&self) -> Vec<Frame> {
        self.slaves().iter().map(|(address, state)| request_for(*address, &state.slave)).collect()
    }

    pub(super) fn receive(
        &self,
        framing: Framing,
        request: &Frame,
        silence: Duration,
        now: Instant,
    ) -> Option<TimedReply> {
        let uptime = now.saturating_duration_since(self.began);
        let hears = |state: &SlaveState| !state.slave.faults.dead && silence >= state.slave.faults.pause;
        let mut slaves = self.slaves();
        if request.address == Address::BROADCAST.0 && !slaves.contains_key(&Address::BROADCAST.0) {
            for (address, state) in slaves.iter_mut().filter(|(_, state)| hears(state)) {
                state.slave.run(*address, &request.pdu, uptime);
            }
            return None;
        }
        let state = slaves.get_mut(&request.address).filter(|state| hears(state))?;
        state.requests_heard += 1;
        let reply = state.slave.run(request.address, &request.pdu, uptime);
        let faults = &state.slave.faults;
        let is_due = |every: u32| state.requests_heard.is_multiple_of(every.into());
        if is_due(faults.drop_every) || pdu::has_no_reply(&request.pdu) {
            return None;
        }
        let mut raw = if is_due(faults.noise_every) && framing != Framing::Mbap { NOISE.to_vec() } else { Vec::new() };
        let start = raw.len();
        let transaction = faults.constant_id.unwrap_or(request.transaction).wrapping_add_signed(faults.id_offset);
        let address = faults.answers_from.unwrap_or(request.address);
        framing.encode_into(transaction, address, &reply, &mut raw);
        bend(framing, faults, &mut raw[start..]);
        if faults.leaked_crc && framing == Framing::Mbap {
            raw.extend(&Framing::Rtu.encode(0, address, &reply)[1 + reply.len()..]);
        }
        if is_due(faults.damage_every) {
            damage(framing, &mut raw);
        }
        let late = if is_due(faults.late_every) { faults.late_by } else { Duration::ZERO };
        Some(TimedReply { raw, delay: faults.delay + late })
    }

    fn slaves(&self) -> MutexGuard<'_, BTreeMap<u8, SlaveState>> {
        self.slaves.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Gives a frame the quirks of its slave.
fn bend(framing: Framing, faults: &Faults, frame: &mut [u8]) {
    match (framing, frame) {
        (Framing::Rtu, [.., low, high]) if faults.swapped_crc => std::mem::swap(low, high),
        (Framing::Ascii, [start, ..]) if faults.ascii_bracket => *start = b'>',
        (Framing::Mbap, [_, _, _, _, high, low, _, function, ..]) => {
            let is_exception = *function & pdu::EXCEPTION_FLAG != 0;
            let offset = if is_exception { faults.exception_length_offset } else { faults.length_offset };
            [*high, *low] = u16::from_be_bytes([*high, *low]).saturating_add_signed(offset).to_be_bytes();
        }
        _ => {}
    }
}

/// Spoils the checksum and nothing else. MBAP has none.
fn damage(framing: Framing, raw: &mut [u8]) {
    match (framing, raw) {
        (Framing::Rtu, [.., crc]) => *crc ^= 0x10,
        (Framing::Ascii, [.., digit, _, _]) => *digit = if *digit == b'0' { b'1' } else { b'0' },
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Awaited, Decoded, FrameDecoder, ReplyTo};

    const READ: &[u8] = &[3, 0, 0, 0, 1];
    const WRITE: &[u8] = &[6, 0, 0, 0, 9];
    const MS: Duration = Duration::from_millis(1);

    fn plant(faults: Faults) -> Plant {
        Plant::new([(1, Slave { faults, ..Slave::filled(1, "a", 1) }), (2, Slave::filled(2, "b", 1))])
    }

    fn ask(plant: &Plant, framing: Framing, address: u8, pdu: &'static [u8]) -> Option<TimedReply> {
        plant.receive(framing, &Frame { transaction: 0, address, pdu: pdu.into() }, 5 * MS, Instant::now())
    }

    fn register(plant: &Plant, address: u8) -> u16 {
        plant.with(address, |slave| slave.holding_registers[&0]).unwrap()
    }

    #[test]
    fn a_broadcast_is_run_by_the_living_and_answered_by_none() {
        let plant = plant(Faults { dead: true, ..Faults::default() });
        assert!(ask(&plant, Framing::Rtu, 0, WRITE).is_none());
        assert_eq!([register(&plant, 1), register(&plant, 2)], [100, 9]);
    }

    #[test]
    fn quirks_change_the_frame_and_not_the_values() {
        let plant =
            plant(Faults { swapped_crc: true, ascii_bracket: true, answers_from: Some(2), ..Faults::default() });
        assert_eq!(ask(&plant, Framing::Ascii, 1, READ).unwrap().raw, b">020302006495\r\n");
        assert_eq!(ask(&plant, Framing::Rtu, 1, READ).unwrap().raw, [2, 3, 2, 0, 100, 0xAF, 0xFD]);
    }

    #[test]
    fn a_dropped_reply_leaves_the_write_done() {
        let plant = plant(Faults { drop_every: 2, ..Faults::default() });
        assert!(ask(&plant, Framing::Rtu, 1, READ).is_some());
        assert!(ask(&plant, Framing::Rtu, 1, WRITE).is_none());
        assert_eq!(register(&plant, 1), 9);
    }

    #[test]
    fn a_slave_that_needs_a_pause_misses_what_comes_sooner() {
        for (pause, is_heard) in [(5 * MS, true), (6 * MS, false)] {
            assert_eq!(ask(&plant(Faults { pause, ..Faults::default() }), Framing::Rtu, 1, READ).is_some(), is_heard);
        }
    }

    #[test]
    fn a_late_reply_adds_to_a_slow_slaves_delay() {
        let plant = plant(Faults { delay: 10 * MS, late_every: 3, late_by: 100 * MS, ..Faults::default() });
        let delays = [(); 4].map(|()| ask(&plant, Framing::Rtu, 1, READ).unwrap().delay.as_millis());
        assert_eq!(delays, [10, 10, 110, 10]);
    }

    #[test]
    fn noise_and_damage_look_like_noise_and_damage_to_a_master() {
        for framing in [Framing::Rtu, Framing::Ascii] {
            let plant = plant(Faults { noise_every: 1, damage_every: 1, ..Faults::default() });
            let mut decoder = FrameDecoder::new(framing);
            decoder.push(&ask(&plant, framing, 1, READ).unwrap().raw);
            let context = ReplyTo { address: Address(1), awaited: Awaited { request: READ, lenient: false } };
            let items: Vec<Decoded> = std::iter::from_fn(|| decoder.next(&context, true)).collect();
            assert!(
                matches!(items[..], [Decoded::Noise { .. }, Decoded::Damaged { address: Address(1), .. }]),
                "{items:?}"
            );
        }
    }
}
