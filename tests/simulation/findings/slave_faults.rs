//! The faults of single slaves.

use super::{Expected, Fault};

pub const FAULTS: &[Fault] = &[Fault {
    name: "a slave has 32-bit registers",
    suits: |plant| plant.is_ours(),
    cause: |plant, random| {
        let slave = plant.change_one(random, |it, _| match it.pdu[..] {
            [function @ (3 | 4), .., count] => {
                it.answer_with(&[vec![function, 4 * count], vec![7; 4 * usize::from(count)]].concat())
            }
            _ => it.answer(),
        });
        Expected::of_slave("needs_lenient", slave).mended_by("lenient")
    },
}];
