//! Compiles plain code once for each vector width, and picks one at run time.
//!
//! A [`Job`] is ordinary safe code, whose loops the compiler vectorises. The few steps that it does
//! not vectorise by itself are methods of [`Width`], with a kernel for each instruction set.

#![allow(unsafe_code)]

mod portable;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

/// Work for [`Width::run`]. Its `run`, and all that it calls, must be `#[inline(always)]`.
pub trait Job {
    /// What it returns.
    type Output;

    /// `width` is a constant here, so its methods cost no dispatch.
    fn run(self, width: Width) -> Self::Output;
}

/// Eight rows of eight words.
pub type Square = [[u32; 8]; 8];

/// Half of each of 32 words: the low half in even places, and the high half in odd ones.
///
/// A word repeated across a vector has its halves in that same order, so one instruction screens
/// twice as many as whole words would allow.
pub type Keys = [u16; 32];

/// An instruction set that this CPU has. A value is the proof of that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Width(Set);

#[derive(Clone, Copy, Debug, Default)]
enum Set {
    #[default]
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

/// Calls the kernel for `$width`'s instruction set.
macro_rules! dispatch {
    ($width:expr, $portable:path, $avx2:ident, $avx512:ident, ($($argument:expr),*)) => {
        match $width.0 {
            Set::Portable => $portable($($argument),*),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: only `all` makes this value, once it has detected the features.
            Set::Avx2 => unsafe { x86::$avx2($($argument),*) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above. The set includes AVX2.
            Set::Avx512 => unsafe { x86::$avx512($($argument),*) },
        }
    };
}

impl Width {
    /// From the narrowest.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let wider =
            [x86::has_avx2().then_some(Set::Avx2), x86::has_avx512().then_some(Set::Avx512)];
        #[cfg(not(target_arch = "x86_64"))]
        let wider = [None];
        std::iter::once(Set::Portable).chain(wider.into_iter().flatten()).map(Self)
    }

    /// The widest that does not lower the CPU's clock.
    pub fn best() -> Self {
        let keeps_clock = |width: &Self| match width.0 {
            // VBMI2 marks the CPUs that run 512-bit code at full speed.
            #[cfg(target_arch = "x86_64")]
            Set::Avx512 => is_x86_feature_detected!("avx512vbmi2"),
            _ => true,
        };
        Self::all().rfind(keeps_clock).unwrap_or_default()
    }

    /// `portable`, `avx2` or `avx512`.
    pub fn name(self) -> &'static str {
        match self.0 {
            Set::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Set::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Set::Avx512 => "avx512",
        }
    }

    /// Runs the copy of `job` that is compiled for this width.
    #[inline]
    pub fn run<J: Job>(self, job: J) -> J::Output {
        dispatch!(self, portable::run, run_avx2, run_avx512, (job))
    }

    /// Rows become columns.
    #[inline(always)]
    pub fn transpose(self, rows: &Square) -> Square {
        dispatch!(self, portable::transpose, transpose, transpose, (rows))
    }

    /// A bit for each of `flags` that is true.
    #[inline(always)]
    pub fn mask(self, flags: &[bool; 64]) -> u64 {
        dispatch!(self, portable::mask, mask, mask, (flags))
    }

    /// Whether any of `words` is `wanted`.
    #[inline(always)]
    pub fn contains(self, words: &[u32], wanted: u32) -> bool {
        dispatch!(self, portable::contains, contains_avx2, contains_avx512, (words, wanted))
    }

    /// A bit for each key that is the same half of one of `words`. Only those can be among them.
    #[inline(always)]
    pub fn screen(self, words: &[u32], keys: &Keys) -> u32 {
        dispatch!(self, portable::screen, screen_avx2, screen_avx512, (words, keys))
    }
}

/// The keys that stand for `words` in [`Width::screen`].
#[inline(always)]
pub fn keys(words: &[u32; 32]) -> Keys {
    let mut keys = [0; _];
    for (index, key) in keys.iter_mut().enumerate() {
        *key = (words[index] >> (index % 2 * 16)) as u16;
    }
    keys
}

/// The places of the bits that are set in `mask`, lowest first.
#[inline(always)]
pub fn lanes(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize % 64);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

/// A mask of the first `count` lanes, of 64 at most.
#[inline(always)]
pub fn first_lanes(count: usize) -> u64 {
    !u64::MAX.unbounded_shl(count as u32)
}
