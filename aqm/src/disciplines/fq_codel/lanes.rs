//! A queue for each flow, and a quick way to the fattest.

use std::mem;

use crate::Packet;
use crate::chains::Chains;

pub(super) struct Lanes<H> {
    chains: Chains<H>,
    bytes: Box<[u64]>,
    /// For each group of lanes, at least the bytes of its fattest. Only a search lowers it.
    ceilings: Box<[u64]>,
    /// A group is 2 to this power lanes: about the square root of their number.
    group_bits: u32,
}

/// The place and value of the first greatest.
fn greatest(values: &[u64]) -> (usize, u64) {
    let most = values.iter().copied().max().unwrap_or(0);
    (values.iter().position(|&value| value == most).unwrap_or(0), most)
}

impl<H> Lanes<H> {
    pub(super) fn new(lanes: usize, slots: usize) -> Self {
        let group_bits = lanes.ilog2().div_ceil(2);
        Self {
            chains: Chains::new(lanes, slots),
            bytes: vec![0; lanes].into(),
            ceilings: vec![0; lanes.div_ceil(1 << group_bits)].into(),
            group_bits,
        }
    }

    #[inline]
    pub(super) fn packets(&self, lane: usize) -> u32 {
        self.chains.packets(lane)
    }

    /// There must be a free slot.
    #[inline]
    pub(super) fn push(&mut self, lane: usize, packet: Packet<H>) {
        self.bytes[lane] += packet.wire_bytes();
        let ceiling = &mut self.ceilings[lane >> self.group_bits];
        *ceiling = self.bytes[lane].max(*ceiling);
        self.chains.push(lane, packet);
    }

    #[inline]
    pub(super) fn pop(&mut self, lane: usize) -> Option<Packet<H>> {
        let packet = self.chains.pop(lane)?;
        self.bytes[lane] -= packet.wire_bytes();
        Some(packet)
    }

    /// Takes the packets of `previous`, which has as many lanes, if this is unused.
    pub(super) fn take_over(&mut self, previous: &mut Self) {
        self.chains.take_over(&mut previous.chains);
        mem::swap(&mut self.bytes, &mut previous.bytes);
        mem::swap(&mut self.ceilings, &mut previous.ceilings);
    }

    /// The lane with the most bytes. It reads one group, and another for each stale ceiling.
    pub(super) fn fattest(&mut self) -> usize {
        loop {
            let (group, ceiling) = greatest(&self.ceilings);
            let first = group << self.group_bits;
            let end = self.bytes.len().min(first + (1 << self.group_bits));
            let (place, bytes) = greatest(&self.bytes[first..end]);
            if bytes == ceiling {
                return first + place;
            }
            self.ceilings[group] = bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Ecn;

    #[test]
    fn the_fattest_lane_is_the_one_that_a_full_scan_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [1, 2, 37, 1024] {
            let mut lanes = Lanes::new(count, 5000);
            for _ in 0..5000 {
                lanes.push(rng.usize(..count), Packet::new((), 0, rng.u16(1..), Ecn::Capable));
                lanes.pop(rng.usize(..count));
                let fattest = lanes.fattest();
                assert_eq!(Some(&lanes.bytes[fattest]), lanes.bytes.iter().max());
                if rng.bool() {
                    lanes.pop(fattest);
                }
            }
        }
    }
}
