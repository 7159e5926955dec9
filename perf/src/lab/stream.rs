//! Which bytes of a TCP connection have arrived, so that each counts once, when it first does.

use std::collections::BTreeMap;

pub(super) struct Stream {
    /// Every byte before this has arrived. Its low 32 bits are TCP's sequence number.
    complete: u64,
    /// The starts and ends of what has arrived beyond a gap. They do not overlap.
    ahead: BTreeMap<u64, u64>,
}

impl Stream {
    pub fn new(first: u32) -> Self {
        // Starting a lap in leaves room below for an old duplicate.
        Self { complete: 1 << 32 | u64::from(first), ahead: BTreeMap::new() }
    }

    /// Takes a segment, and returns how many of its bytes are new.
    pub fn add(&mut self, sequence: u32, len: u16) -> u64 {
        let offset = sequence.wrapping_sub(self.complete as u32).cast_signed();
        let start = self.complete.wrapping_add_signed(offset.into());
        let (mut start, mut end) = (start.max(self.complete), start + u64::from(len));
        if end <= start {
            return 0;
        }
        let mut known = 0;
        while let Some((&from, &to)) = self.ahead.range(..=end).next_back()
            && to >= start
        {
            self.ahead.remove(&from);
            known += to - from;
            (start, end) = (start.min(from), end.max(to));
        }
        if start == self.complete {
            self.complete = end;
        } else {
            self.ahead.insert(start, end);
        }
        end - start - known
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_counts_once_in_any_order_and_across_the_wrap() {
        let first = u32::MAX - 250;
        let (mut stream, mut seen) = (Stream::new(first), [false; 600]);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (start, len) = (random.usize(..580), random.usize(..20));
            let new = seen[start..start + len].iter().filter(|&&seen| !seen).count();
            seen[start..start + len].fill(true);
            assert_eq!(stream.add(first.wrapping_add(start as u32), len as u16), new as u64);
        }
    }
}
