//! Devices that bend the standard in a way that `quirks` allows for.

use super::plant::BUS;
use super::{Expected, Fault};
use crate::support::frame::Framing;

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "a device has a quirk: any-transaction-id",
        suits: |plant| !plant.is_serial(),
        cause: |plant, random| {
            let id = random.choice([|_| 0, |_| 1, |_| 0xFFFF, u16::swap_bytes, |id: u16| id.wrapping_add(1)]).unwrap();
            let slave = plant.change_one(random, move |it, _| {
                it.send(it.framing.encode(id(it.transaction), it.address, &it.values()))
            });
            let expected = quirk(slave, "any-transaction-id");
            if random.u8(..4) > 0 {
                return expected;
            }
            plant.settings.set(BUS, "max_in_flight", 4);
            expected.mended_by("max_in_flight")
        },
    },
    Fault {
        name: "a device has a quirk: any-address",
        suits: |_| true,
        cause: |plant, random| {
            let from = random.choice([200, 247, if plant.is_serial() { 201 } else { 0 }, 255]).unwrap();
            let slave =
                plant.change_one(random, move |it, _| it.send(it.framing.encode(it.transaction, from, &it.values())));
            quirk(slave, "any-address").says(format!("address {from}"))
        },
    },
    Fault {
        name: "a device has a quirk: wrong-length",
        suits: |plant| !plant.is_serial(),
        cause: |plant, random| {
            let length =
                random.choice([|_| 0, |length| length - 1, |length| length + 2, |length: u8| length + 6]).unwrap();
            let slave = plant.change_one(random, move |it, _| it.answer_bent(|frame| frame[5] = length(frame[5])));
            Expected { kind: "wrong_length", ..quirk(slave, "wrong-length") }
        },
    },
    Fault {
        name: "a device has a quirk: swapped-crc or ascii-bracket",
        suits: |plant| plant.is_serial(),
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, _| it.answer_bent(|frame| it.framing.bend(frame)));
            quirk(slave, plant.framing.quirk())
        },
    },
    Fault {
        name: "every device has two quirks",
        suits: |plant| plant.is_serial(),
        cause: |plant, _| {
            plant.change_all(|it, _| {
                let mut frame = it.framing.encode(0, 200, &it.values());
                it.framing.bend(&mut frame);
                it.send(frame)
            });
            let slaves = plant.slaves.keys().copied().collect();
            Expected { slaves, ..quirk(0, "any-address").says(plant.framing.quirk()) }
        },
    },
    Fault {
        name: "a device lacks the quirk that is set",
        suits: |plant| plant.framing == Framing::Rtu,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            plant.settings.set(&format!("{BUS}.slave.{slave}"), "quirks", "['swapped-crc']");
            quirk(slave, "swapped-crc")
        },
    },
];

fn quirk(slave: u8, name: &str) -> Expected {
    Expected::of_slave("needs_quirk", slave).says(name).never(&["baud", "wiring", "timeout"]).mended_by("quirks")
}
