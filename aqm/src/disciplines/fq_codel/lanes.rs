//! Many packet queues in one slab of linked slots.

use std::mem;

use crate::Packet;

/// The end of a chain.
const NONE: u32 = u32::MAX;

struct Slot<H> {
    packet: Option<Packet<H>>,
    /// The next in its lane, or the next free slot.
    next: u32,
}

#[derive(Clone, Copy)]
struct Chain {
    head: u32,
    tail: u32,
    packets: u32,
}

pub(super) struct Lanes<H> {
    slots: Box<[Slot<H>]>,
    /// The slot freed last, which is the likeliest to be in cache.
    free: u32,
    chains: Box<[Chain]>,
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
            slots: (1..=slots as u32).map(|next| Slot { packet: None, next }).collect(),
            free: 0,
            chains: vec![Chain { head: NONE, tail: NONE, packets: 0 }; lanes].into(),
            bytes: vec![0; lanes].into(),
            ceilings: vec![0; lanes.div_ceil(1 << group_bits)].into(),
            group_bits,
        }
    }

    #[inline]
    pub(super) fn packets(&self, lane: usize) -> u32 {
        self.chains[lane].packets
    }

    /// There must be a free slot.
    #[inline]
    pub(super) fn push(&mut self, lane: usize, packet: Packet<H>) {
        self.bytes[lane] += packet.wire_bytes();
        let ceiling = &mut self.ceilings[lane >> self.group_bits];
        *ceiling = self.bytes[lane].max(*ceiling);

        let index = self.free;
        let slot = &mut self.slots[index as usize];
        self.free = mem::replace(&mut slot.next, NONE);
        slot.packet = Some(packet);
        let chain = &mut self.chains[lane];
        match chain.packets {
            0 => chain.head = index,
            _ => self.slots[chain.tail as usize].next = index,
        }
        chain.tail = index;
        chain.packets += 1;
    }

    #[inline]
    pub(super) fn pop(&mut self, lane: usize) -> Option<Packet<H>> {
        let chain = &mut self.chains[lane];
        let index = chain.head;
        let slot = self.slots.get_mut(index as usize)?;
        let packet = slot.packet.take()?;
        chain.head = mem::replace(&mut slot.next, self.free);
        chain.packets -= 1;
        self.free = index;
        self.bytes[lane] -= packet.wire_bytes();
        Some(packet)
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
