//! The reply to a read, cut from that to a longer one.

use modgate::protocol::{Function, ReadRange};

fn range(function: u8, start: u16, quantity: u16) -> ReadRange {
    ReadRange { function: Function(function), start, quantity }
}

/// The replies are the standard's examples (Application 6.1 and 6.3).
#[test]
fn bits_are_shifted_and_padded_with_zeros_and_registers_copied() {
    let (coils, reply) = (range(1, 19, 19), [1, 3, 0xCD, 0x6B, 0x05]);
    assert_eq!(coils.cut(&reply, range(1, 22, 10)).unwrap(), [1, 2, 0x79, 0x01][..]);
    assert_eq!(coils.cut(&reply, range(1, 37, 1)).unwrap(), [1, 1, 1][..]);
    let (registers, reply) = (range(3, 107, 3), [3, 6, 2, 0x2B, 0, 0, 0, 0x64]);
    assert_eq!(registers.cut(&reply, range(3, 108, 2)).unwrap(), [3, 4, 0, 0, 0, 0x64][..]);
}

#[test]
fn nothing_is_cut_for_a_read_outside_it_or_from_a_reply_of_another_size() {
    let (block, reply) = (range(3, 10, 2), [3, 4, 0, 1, 0, 2]);
    for part in [range(3, 9, 2), range(3, 11, 2), range(4, 10, 1), range(3, 10, 0)] {
        assert_eq!(block.cut(&reply, part), None, "{part:?}");
    }
    for reply in [&reply[..4], &[0x83, 2], &[3, 8, 0, 0, 0, 1, 0, 0, 0, 2], &[]] {
        assert_eq!(block.cut(reply, range(3, 10, 1)), None, "{reply:?}");
    }
}
