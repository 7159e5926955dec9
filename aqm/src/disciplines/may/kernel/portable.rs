//! The comparisons in plain code. They never exit early, so that the compiler can vectorise them.

use super::{BLOCK, Compare, Keys};

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Compare for Portable {
    #[inline]
    fn contains(self, slots: &[u32], tag: u32) -> bool {
        slots.iter().fold(false, |found, &slot| found | (slot == tag))
    }

    fn screen(self, slots: &[u32], keys: &Keys) -> u32 {
        let mut found = [0u16; BLOCK];
        for &slot in slots {
            let halves = [slot as u16, (slot >> 16) as u16];
            for index in 0..BLOCK {
                found[index] |= u16::from(keys[index] == halves[index % 2]).wrapping_neg();
            }
        }
        found.iter().rev().fold(0, |bits, &lane| bits << 1 | u32::from(lane & 1))
    }
}
