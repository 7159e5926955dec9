//! A table from a flow's share to its chance of a drop, which spares each packet a power.

use fastrand::Rng;

use crate::burst::mask;

/// 64 steps for each doubling: a share is rounded by under 1%, far less than it is uncertain.
const STEP_BITS: u32 = 6;
const SHIFT: u32 = f64::MANTISSA_DIGITS - 1 - STEP_BITS;
/// The table covers shares from 2^-24 to 2^8.
const FIRST: i64 = ((1.0f64 / (1 << 24) as f64).to_bits() >> SHIFT) as i64;
const LEN: usize = 32 << STEP_BITS;
const UNKNOWN: u32 = u32::MAX;

/// Chances out of 2^31. Each is worked out when first needed, since few are.
pub(crate) struct Chances(Box<[u32; LEN]>);

impl Chances {
    /// Where the table ends. Any more counts as this.
    pub(crate) const MAX_SHARE: f64 = 256.0;

    pub(crate) fn new() -> Self {
        Self(Box::new([UNKNOWN; LEN]))
    }

    /// Call when the curve changes.
    pub(crate) fn forget(&mut self) {
        self.0.fill(UNKNOWN);
    }

    /// A bit for each of `amounts`, set with the probability that `curve` gives for its share.
    #[inline]
    pub(crate) fn draw(
        &mut self,
        amounts: &[f64],
        share_per_amount: f64,
        rng: &mut Rng,
        curve: impl Fn(f64) -> f64,
    ) -> u64 {
        let mut own = rng.clone();
        let hits = mask(amounts, |amount| {
            // A float's leading bits are its logarithm, near enough.
            let step = ((amount * share_per_amount).to_bits() >> SHIFT) as i64 - FIRST;
            let step = step.clamp(0, LEN as i64 - 1) as usize;
            if self.0[step] == UNKNOWN {
                self.fill(step, &curve);
            }
            own.u32(..) >> 1 < self.0[step]
        });
        *rng = own;
        hits
    }

    #[cold]
    fn fill(&mut self, step: usize, curve: impl Fn(f64) -> f64) {
        let middle = f64::from_bits((FIRST as u64 + step as u64) << SHIFT | 1 << (SHIFT - 1));
        self.0[step] = (curve(middle).min(1.0) * f64::from(1u32 << 31)).round() as u32;
    }
}
