//! A token bucket that counts bytes.

/// Tokens are fixed-point, so that a slow refill is not rounded away.
const BYTE: i64 = 1 << 16;

/// It may go into debt by one packet, so that a packet of any size can pass.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bucket {
    /// Counted down from full, so that a new bucket is full whatever its depth.
    spent: i64,
}

impl Bucket {
    #[inline]
    pub(super) fn refill(&mut self, bytes: f64) {
        self.spent = (self.spent - (bytes * BYTE as f64) as i64).max(0);
    }

    /// Takes `bytes`, unless `depth` bytes are already spent.
    #[inline]
    pub(super) fn take(&mut self, bytes: u16, depth: i64) -> bool {
        let allowed = self.spent < depth * BYTE;
        self.spent += i64::from(allowed) * i64::from(bytes) * BYTE;
        allowed
    }
}
