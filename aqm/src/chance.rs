//! Probabilities in fixed point, for disciplines that draw once for each arrival.

/// Certainty.
const CERTAIN: u64 = 1 << 48;

/// A probability, to compare with [`draw`].
pub(crate) fn odds(probability: f64) -> u64 {
    (probability * CERTAIN as f64) as u64
}

/// Below `odds(p)` with probability p.
#[inline(always)]
pub(crate) fn draw(rng: &mut fastrand::Rng) -> u64 {
    rng.u64(..) % CERTAIN
}
