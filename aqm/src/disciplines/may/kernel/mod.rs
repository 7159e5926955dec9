//! The two comparisons that MAY spends its time in, for each instruction set.

mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

use portable::Portable;

/// The packets that are screened at once.
pub(super) const BLOCK: usize = 32;

/// Half of each tag of a block: the low half in even places, and the high half in odd ones.
///
/// A slot repeated across a vector has its halves in that same order, so one instruction screens
/// twice as many packets as whole tags would allow.
pub(super) type Keys = [u16; BLOCK];

#[inline(always)]
pub(super) fn keys(tags: &[u32; BLOCK]) -> Keys {
    let mut keys = [0; BLOCK];
    for (index, key) in keys.iter_mut().enumerate() {
        *key = (tags[index] >> (index % 2 * 16)) as u16;
    }
    keys
}

/// One instruction set's comparisons.
pub(super) trait Compare: Copy {
    /// Whether any of `slots` is `tag`.
    fn contains(self, slots: &[u32], tag: u32) -> bool;

    /// A bit for each key that is the same half of some slot. Only those packets can match.
    fn screen(self, slots: &[u32], keys: &Keys) -> u32;
}

/// Work to be compiled once for each instruction set. Its `run` must be `#[inline(always)]`.
pub(super) trait Job {
    type Output;

    fn run(self, compare: impl Compare) -> Self::Output;
}

/// The `simd` key.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Simd {
    Auto,
    Avx512,
    Avx2,
    Portable,
}

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[default]
    Portable,
}

impl Kernel {
    /// `None` if the CPU lacks what `simd` asks for.
    pub(super) fn choose(simd: Simd) -> Option<Self> {
        match simd {
            Simd::Auto => {
                [Simd::Avx512, Simd::Avx2, Simd::Portable].into_iter().find_map(Self::choose)
            }
            #[cfg(target_arch = "x86_64")]
            Simd::Avx512 => x86::Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            Simd::Avx2 => x86::Avx2::detect().map(Self::Avx2),
            #[cfg(not(target_arch = "x86_64"))]
            Simd::Avx512 | Simd::Avx2 => None,
            Simd::Portable => Some(Self::Portable),
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            Self::Portable => "portable",
        }
    }

    #[inline]
    pub(super) fn run<J: Job>(self, job: J) -> J::Output {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(avx512) => avx512.run(job),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.run(job),
            Self::Portable => job.run(Portable),
        }
    }
}
