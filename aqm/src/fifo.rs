//! A first-in, first-out ring of fixed size.

use std::mem;

use crate::{Packet, Volume};

/// Packets in order of arrival. Unlike a `VecDeque`, it takes part of a burst in one tight loop.
#[derive(Debug)]
pub(crate) struct Fifo<H> {
    /// `None` outside the `len` slots from `head`.
    slots: Box<[Option<Packet<H>>]>,
    head: usize,
    len: usize,
}

impl<H> Fifo<H> {
    /// Touches all its memory now, so that no packet waits for a page fault.
    pub(crate) fn new(slots: usize) -> Self {
        Self { slots: (0..slots).map(|_| None).collect(), head: 0, len: 0 }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn front(&self) -> Option<&Packet<H>> {
        self.slots[self.head].as_ref()
    }

    /// Moves all of `earlier` ahead of what is here. There must be room for it.
    pub(crate) fn prepend(&mut self, earlier: &mut Self) {
        let count = earlier.len;
        assert!(self.len + count <= self.slots.len(), "the limit keeps the ring from filling");
        self.head = self.index(self.slots.len() - count);
        self.len += count;
        for offset in 0..count {
            self.slots[self.index(offset)] = earlier.pop();
        }
    }

    /// The slot `offset` places behind the head.
    #[inline]
    fn index(&self, offset: usize) -> usize {
        let index = self.head + offset;
        if index < self.slots.len() { index } else { index - self.slots.len() }
    }

    #[inline]
    pub(crate) fn push(&mut self, packet: Packet<H>) {
        self.extend(&mut std::iter::once(packet), 1);
    }

    /// Appends the next `count` of `packets`, and returns their volume. There must be room for them.
    #[inline(always)]
    pub(crate) fn extend(
        &mut self,
        packets: &mut impl Iterator<Item = Packet<H>>,
        count: usize,
    ) -> Volume {
        assert!(self.len + count <= self.slots.len(), "the limit keeps the ring from filling");
        let tail = self.index(self.len);
        let (wrapped, straight) = self.slots.split_at_mut(tail);
        let before_wrap = count.min(straight.len());
        let mut bytes = 0;
        for part in [&mut straight[..before_wrap], &mut wrapped[..count - before_wrap]] {
            for slot in part {
                let Some(packet) = packets.next() else { unreachable!("the caller counted") };
                bytes += packet.wire_bytes();
                // The slot is empty. Forgetting it saves the read that a drop would need.
                mem::forget(slot.replace(packet));
            }
        }
        self.len += count;
        Volume { packets: count as u64, bytes }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Packet<H>> {
        let packet = self.slots[self.head].take()?;
        self.len -= 1;
        // An empty ring starts again at its first slot, so that a short queue stays in cache.
        self.head = if self.len == 0 { 0 } else { self.index(1) };
        Some(packet)
    }
}
