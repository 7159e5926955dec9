//! Compiles plain code once for each vector width, and runs the widest that this CPU has.

/// Work for [`Width::run`]. Its `run`, and all that it calls, must be `#[inline(always)]`.
pub(crate) trait Job {
    type Output;

    fn run(self, width: Width) -> Self::Output;
}

/// Eight rows of eight words.
pub(crate) type Square = [[u32; 8]; 8];

/// An instruction set that this CPU has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Width(Set);

#[derive(Clone, Copy, Debug)]
enum Set {
    Baseline,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Width {
    /// From the narrowest.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let wider = {
            use std::arch::is_x86_feature_detected as has;
            let avx2 = has!("avx2") && has!("bmi2");
            // VBMI2 marks the CPUs that run 512-bit code without lowering their clock.
            let avx512 = avx2 && has!("avx512vl") && has!("avx512dq") && has!("avx512vbmi2");
            [avx2.then_some(Set::Avx2), avx512.then_some(Set::Avx512)]
        };
        #[cfg(not(target_arch = "x86_64"))]
        let wider = [None];
        std::iter::once(Set::Baseline).chain(wider.into_iter().flatten()).map(Self)
    }

    pub(crate) fn widest() -> Self {
        Self::all().last().unwrap_or(Self(Set::Baseline))
    }

    /// Rows become columns. This is the one step that the compiler does not vectorise by itself.
    #[inline(always)]
    pub(crate) fn transpose(self, rows: &Square) -> Square {
        match self.0 {
            Set::Baseline => std::array::from_fn(|column| rows.map(|row| row[column])),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: both sets include AVX2.
            Set::Avx2 | Set::Avx512 => unsafe { transpose_avx2(rows) },
        }
    }

    #[inline]
    pub(crate) fn run<J: Job>(self, job: J) -> J::Output {
        match self.0 {
            Set::Baseline => baseline(job),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: only `all` makes this value, once it has detected these features.
            Set::Avx2 => unsafe { avx2(job) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: as above.
            Set::Avx512 => unsafe { avx512(job) },
        }
    }
}

#[inline(never)]
fn baseline<J: Job>(job: J) -> J::Output {
    job.run(Width(Set::Baseline))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi2")]
fn avx2<J: Job>(job: J) -> J::Output {
    job.run(Width(Set::Avx2))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi2,avx512vl,avx512dq,avx512vbmi2")]
fn avx512<J: Job>(job: J) -> J::Output {
    job.run(Width(Set::Avx512))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[inline]
fn transpose_avx2(rows: &Square) -> Square {
    use std::arch::x86_64::*;
    use std::mem::transmute;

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
