//! Many packet queues in one slab of linked slots.

use std::mem;

use crate::Packet;

/// The end of a chain.
const NONE: u32 = u32::MAX;

struct Slot<H> {
    packet: Option<Packet<H>>,
    /// The next in its chain, or the next free slot. The last free one points past the slab.
    next: u32,
}

#[derive(Clone, Copy)]
struct Chain {
    head: u32,
    tail: u32,
    packets: u32,
}

pub(crate) struct Chains<H> {
    slots: Box<[Slot<H>]>,
    /// The slot freed last, which is the likeliest to be in cache.
    free: u32,
    chains: Box<[Chain]>,
}

impl<H> Chains<H> {
    pub(crate) fn new(chains: usize, slots: usize) -> Self {
        Self {
            slots: (1..=slots as u32).map(|next| Slot { packet: None, next }).collect(),
            free: 0,
            chains: vec![Chain { head: NONE, tail: NONE, packets: 0 }; chains].into(),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(crate) fn packets(&self, chain: usize) -> u32 {
        self.chains[chain].packets
    }

    /// There must be a free slot.
    #[inline]
    pub(crate) fn push(&mut self, chain: usize, packet: Packet<H>) {
        let index = self.free;
        let slot = &mut self.slots[index as usize];
        self.free = mem::replace(&mut slot.next, NONE);
        slot.packet = Some(packet);
        let chain = &mut self.chains[chain];
        match chain.packets {
            0 => chain.head = index,
            _ => self.slots[chain.tail as usize].next = index,
        }
        chain.tail = index;
        chain.packets += 1;
    }

    #[inline]
    pub(crate) fn pop(&mut self, chain: usize) -> Option<Packet<H>> {
        let chain = &mut self.chains[chain];
        let index = chain.head;
        let slot = self.slots.get_mut(index as usize)?;
        let packet = slot.packet.take()?;
        chain.head = mem::replace(&mut slot.next, self.free);
        chain.packets -= 1;
        self.free = index;
        Some(packet)
    }

    /// Makes this unused slab hold what `previous` does, in as many chains. It ends up the larger.
    pub(crate) fn take_over(&mut self, previous: &mut Self) {
        mem::swap(self, previous);
        if let Some(same) = previous.slots.get_mut(..self.slots.len()) {
            same.swap_with_slice(&mut self.slots);
            mem::swap(&mut self.slots, &mut previous.slots);
        }
    }
}
