//! A token bucket that counts bytes.

/// It may go into debt by one packet, so that a packet of any size can pass.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bucket {
    /// Counted down from full, so that a new bucket is full whatever its depth.
    spent: f64,
}

impl Bucket {
    #[inline]
    pub(super) fn refill(&mut self, bytes: f64) {
        self.spent = (self.spent - bytes).max(0.0);
    }

    /// Takes `bytes`, unless `depth` is already spent.
    #[inline]
    pub(super) fn take(&mut self, bytes: u16, depth: f64) -> bool {
        let allowed = self.spent < depth;
        if allowed {
            self.spent += f64::from(bytes);
        }
        allowed
    }
}
