//! The comparisons in AVX-512 and AVX2. A value of either type proves that the CPU has that set.

use std::arch::x86_64::*;

use super::portable::Portable;
use super::{Compare, Job, Keys};

/// Defines the proof of an instruction set, and the only ways from it into code that needs the set.
macro_rules! instruction_set {
    ($name:ident, [$($feature:tt),*], $contains:ident, $screen:ident) => {
        #[derive(Clone, Copy, Debug)]
        pub(in super::super) struct $name(());

        impl $name {
            pub(super) fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&*).then_some(Self(()))
            }

            #[inline]
            pub(super) fn run<J: Job>(self, job: J) -> J::Output {
                $(#[target_feature(enable = $feature)])*
                fn enabled<J: Job>(proof: $name, job: J) -> J::Output {
                    job.run(proof)
                }
                // SAFETY: `self` exists only if `detect` found the features.
                unsafe { enabled(self, job) }
            }
        }

        impl Compare for $name {
            #[inline(always)]
            fn contains(self, slots: &[u32], tag: u32) -> bool {
                // SAFETY: `self` exists only if `detect` found the features.
                unsafe { $contains(slots, tag) }
            }

            #[inline(always)]
            fn screen(self, slots: &[u32], keys: &Keys) -> u32 {
                // SAFETY: `self` exists only if `detect` found the features.
                unsafe { $screen(slots, keys) }
            }
        }
    };
}

instruction_set!(Avx512, ["avx512f", "avx512bw", "popcnt"], contains_avx512, screen_avx512);
instruction_set!(Avx2, ["avx2", "popcnt"], contains_avx2, screen_avx2);

#[inline]
#[target_feature(enable = "avx512f")]
fn contains_avx512(slots: &[u32], tag: u32) -> bool {
    let tag = _mm512_set1_epi32(tag as i32);
    let (vectors, rest) = slots.as_chunks::<16>();
    let lanes = (1 << rest.len()) - 1;
    // SAFETY: the mask covers `rest` alone, and masked lanes are not read.
    let rest = unsafe { _mm512_maskz_loadu_epi32(lanes, rest.as_ptr().cast()) };
    let mut found = _mm512_mask_cmpeq_epi32_mask(lanes, rest, tag);
    for vector in vectors {
        // SAFETY: `vector` is 64 bytes, and the load needs no alignment.
        let vector = unsafe { _mm512_loadu_si512(vector.as_ptr().cast()) };
        found |= _mm512_cmpeq_epi32_mask(vector, tag);
    }
    found != 0
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn screen_avx512(slots: &[u32], keys: &Keys) -> u32 {
    // SAFETY: `keys` is 64 bytes, and the load needs no alignment.
    let keys = unsafe { _mm512_loadu_si512(keys.as_ptr().cast()) };
    let narrow = |unmatched: u32, slot: u32| {
        _mm512_mask_cmpneq_epi16_mask(unmatched, keys, _mm512_set1_epi32(slot as i32))
    };
    // A masked comparison folds in the result so far for free. Chains of four hide its latency.
    let (groups, rest) = slots.as_chunks::<4>();
    let mut unmatched = u32::MAX;
    for &[a, b, c, d] in groups {
        unmatched &= narrow(narrow(narrow(narrow(u32::MAX, a), b), c), d);
    }
    for &slot in rest {
        unmatched = narrow(unmatched, slot);
    }
    !unmatched
}

#[inline]
#[target_feature(enable = "avx2")]
fn contains_avx2(slots: &[u32], tag: u32) -> bool {
    let Some(last) = slots.last_chunk::<8>() else {
        return Portable.contains(slots, tag);
    };
    let tag = _mm256_set1_epi32(tag as i32);
    let equal = |vector: &[u32; 8]| {
        // SAFETY: `vector` is 32 bytes, and the load needs no alignment.
        _mm256_cmpeq_epi32(unsafe { _mm256_loadu_si256(vector.as_ptr().cast()) }, tag)
    };
    // The last vector may overlap the one before it, which does no harm.
    let mut found = equal(last);
    for vector in slots.as_chunks::<8>().0 {
        found = _mm256_or_si256(found, equal(vector));
    }
    _mm256_movemask_epi8(found) != 0
}

#[inline]
#[target_feature(enable = "avx2")]
fn screen_avx2(slots: &[u32], keys: &Keys) -> u32 {
    // SAFETY: `keys` is two vectors of 32 bytes, and the loads need no alignment.
    let (first, second) = unsafe {
        (_mm256_loadu_si256(keys.as_ptr().cast()), _mm256_loadu_si256(keys[16..].as_ptr().cast()))
    };
    let (mut in_first, mut in_second) = (_mm256_setzero_si256(), _mm256_setzero_si256());
    for &slot in slots {
        let slot = _mm256_set1_epi32(slot as i32);
        in_first = _mm256_or_si256(in_first, _mm256_cmpeq_epi16(first, slot));
        in_second = _mm256_or_si256(in_second, _mm256_cmpeq_epi16(second, slot));
    }
    // Packing interleaves the two by 128-bit lane, and the permutation undoes that.
    let packed = _mm256_packs_epi16(in_first, in_second);
    _mm256_movemask_epi8(_mm256_permute4x64_epi64::<0b11_01_10_00>(packed)) as u32
}
