//! Hands out the places of an array that workers read.

/// A number that is given back waits until no worker can still be looking at its place.
pub(super) struct Numbers {
    unused: std::ops::Range<u32>,
    free: Vec<u32>,
    retired: Vec<u32>,
}

impl Numbers {
    pub(super) fn below(end: u32) -> Self {
        Self { unused: 0..end, free: Vec::new(), retired: Vec::new() }
    }

    pub(super) fn take(&mut self) -> Option<u32> {
        self.free.pop().or_else(|| self.unused.next())
    }

    pub(super) fn retire(&mut self, number: u32) {
        self.retired.push(number);
    }

    pub(super) fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Call it once every worker has finished the burst that it was in at the last `retire`.
    pub(super) fn reclaim(&mut self) {
        self.free.append(&mut self.retired);
    }

    #[cfg(test)]
    pub(super) fn in_use(&self) -> usize {
        self.unused.start as usize - self.free.len() - self.retired.len()
    }
}
