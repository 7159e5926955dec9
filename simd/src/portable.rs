//! The kernels in plain code. They never exit early, so that the compiler can vectorise them.

use crate::{Job, Keys, Set, Square, Width};

#[inline(never)]
pub(crate) fn run<J: Job>(job: J) -> J::Output {
    job.run(Width(Set::Portable))
}

#[inline(always)]
pub(crate) fn transpose(rows: &Square) -> Square {
    std::array::from_fn(|column| rows.map(|row| row[column]))
}

#[inline(always)]
pub(crate) fn mask(flags: &[bool; 64]) -> u64 {
    // The product has the low bit of each of eight bytes in its top byte.
    let gather = |eight: &[bool; 8]| {
        u64::from_le_bytes(eight.map(u8::from)).wrapping_mul(0x0102_0408_1020_4080) >> 56
    };
    flags.as_chunks().0.iter().rev().fold(0, |mask, eight| mask << 8 | gather(eight))
}

#[inline]
pub(crate) fn contains(words: &[u32], wanted: u32) -> bool {
    words.iter().fold(false, |found, &word| found | (word == wanted))
}

pub(crate) fn screen(words: &[u32], keys: &Keys) -> u32 {
    let mut found = [0u16; 32];
    for &word in words {
        let halves = [word as u16, (word >> 16) as u16];
        for index in 0..keys.len() {
            found[index] |= u16::from(keys[index] == halves[index % 2]).wrapping_neg();
        }
    }
    found.iter().rev().fold(0, |bits, &lane| bits << 1 | u32::from(lane & 1))
}
