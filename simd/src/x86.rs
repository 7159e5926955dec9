//! The kernels in AVX2 and AVX-512.

use std::arch::x86_64::*;
use std::mem::transmute;

use crate::{Job, Keys, Set, Square, Width, portable};

/// Defines the test for an instruction set, and the way into code that may use all of it.
macro_rules! instruction_set {
    ($set:ident, $has:ident, $run:ident, [$($feature:tt),*]) => {
        pub(crate) fn $has() -> bool {
            $(is_x86_feature_detected!($feature))&&*
        }

        $(#[target_feature(enable = $feature)])*
        pub(crate) fn $run<J: Job>(job: J) -> J::Output {
            job.run(Width(Set::$set))
        }
    };
}

instruction_set!(Avx2, has_avx2, run_avx2, ["avx2", "bmi1", "bmi2", "popcnt"]);
instruction_set!(
    Avx512,
    has_avx512,
    run_avx512,
    ["avx2", "bmi1", "bmi2", "popcnt", "avx512f", "avx512bw", "avx512vl", "avx512dq"]
);

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn transpose(rows: &Square) -> Square {
    // SAFETY: a vector is eight words, and any bits are a value of either.
    let [a, b, c, d, e, f, g, h] = unsafe { transmute::<Square, [__m256i; 8]>(*rows) };
    let words = |x, y| (_mm256_unpacklo_epi32(x, y), _mm256_unpackhi_epi32(x, y));
    let pairs = |x, y| (_mm256_unpacklo_epi64(x, y), _mm256_unpackhi_epi64(x, y));
    let halves =
        |x, y| (_mm256_permute2x128_si256::<0x20>(x, y), _mm256_permute2x128_si256::<0x31>(x, y));
    let (ab, cd, ef, gh) = (words(a, b), words(c, d), words(e, f), words(g, h));
    let (top, bottom) =
        ((pairs(ab.0, cd.0), pairs(ab.1, cd.1)), (pairs(ef.0, gh.0), pairs(ef.1, gh.1)));
    let ((c0, c4), (c1, c5)) = (halves(top.0.0, bottom.0.0), halves(top.0.1, bottom.0.1));
    let ((c2, c6), (c3, c7)) = (halves(top.1.0, bottom.1.0), halves(top.1.1, bottom.1.1));
    // SAFETY: as above.
    unsafe { transmute::<[__m256i; 8], Square>([c0, c1, c2, c3, c4, c5, c6, c7]) }
}

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn mask(flags: &[bool; 64]) -> u64 {
    // SAFETY: two vectors are 64 bytes, and any bits are a value of them.
    let [low, high] = unsafe { transmute::<[bool; 64], [__m256i; 2]>(*flags) };
    let half = |flags| u64::from(_mm256_movemask_epi8(_mm256_slli_epi16::<7>(flags)) as u32);
    half(low) | half(high) << 32
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(crate) fn contains_avx512(words: &[u32], wanted: u32) -> bool {
    let wanted = _mm512_set1_epi32(wanted as i32);
    let (vectors, rest) = words.as_chunks::<16>();
    let lanes = (1 << rest.len()) - 1;
    // SAFETY: the mask covers `rest` alone, and masked lanes are not read.
    let rest = unsafe { _mm512_maskz_loadu_epi32(lanes, rest.as_ptr().cast()) };
    let mut found = _mm512_mask_cmpeq_epi32_mask(lanes, rest, wanted);
    for vector in vectors {
        // SAFETY: `vector` is 64 bytes, and the load needs no alignment.
        let vector = unsafe { _mm512_loadu_si512(vector.as_ptr().cast()) };
        found |= _mm512_cmpeq_epi32_mask(vector, wanted);
    }
    found != 0
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(crate) fn screen_avx512(words: &[u32], keys: &Keys) -> u32 {
    // SAFETY: `keys` is 64 bytes, and the load needs no alignment.
    let keys = unsafe { _mm512_loadu_si512(keys.as_ptr().cast()) };
    let narrow = |unmatched: u32, word: u32| {
        _mm512_mask_cmpneq_epi16_mask(unmatched, keys, _mm512_set1_epi32(word as i32))
    };
    // A masked comparison folds in the result so far for free. Chains of four hide its latency.
    let (groups, rest) = words.as_chunks::<4>();
    let mut unmatched = u32::MAX;
    for &[a, b, c, d] in groups {
        unmatched &= narrow(narrow(narrow(narrow(u32::MAX, a), b), c), d);
    }
    for &word in rest {
        unmatched = narrow(unmatched, word);
    }
    !unmatched
}

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn contains_avx2(words: &[u32], wanted: u32) -> bool {
    let Some(last) = words.last_chunk::<8>() else {
        return portable::contains(words, wanted);
    };
    let wanted = _mm256_set1_epi32(wanted as i32);
    let equal = |vector: &[u32; 8]| {
        // SAFETY: `vector` is 32 bytes, and the load needs no alignment.
        _mm256_cmpeq_epi32(unsafe { _mm256_loadu_si256(vector.as_ptr().cast()) }, wanted)
    };
    // The last vector may overlap the one before it, which does no harm.
    let mut found = equal(last);
    for vector in words.as_chunks::<8>().0 {
        found = _mm256_or_si256(found, equal(vector));
    }
    _mm256_movemask_epi8(found) != 0
}

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn screen_avx2(words: &[u32], keys: &Keys) -> u32 {
    // SAFETY: `keys` is two vectors of 32 bytes, and the loads need no alignment.
    let (first, second) = unsafe {
        (_mm256_loadu_si256(keys.as_ptr().cast()), _mm256_loadu_si256(keys[16..].as_ptr().cast()))
    };
    let (mut in_first, mut in_second) = (_mm256_setzero_si256(), _mm256_setzero_si256());
    for &word in words {
        let word = _mm256_set1_epi32(word as i32);
        in_first = _mm256_or_si256(in_first, _mm256_cmpeq_epi16(first, word));
        in_second = _mm256_or_si256(in_second, _mm256_cmpeq_epi16(second, word));
    }
    // Packing interleaves the two by 128-bit lane, and the permutation undoes that.
    let packed = _mm256_packs_epi16(in_first, in_second);
    _mm256_movemask_epi8(_mm256_permute4x64_epi64::<0b11_01_10_00>(packed)) as u32
}
