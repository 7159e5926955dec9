//! A first-in, first-out ring of fixed size.

use std::mem;
use std::ops::Range;

use fastrand::Rng;

use crate::{Packet, Volume};

/// Packets in order of arrival. Unlike a `VecDeque`, it takes part of a burst in one tight loop.
#[derive(Debug)]
pub(crate) struct Fifo<H> {
    /// `None` outside the `len` slots from `head`. A `None` among them is a tombstone.
    slots: Box<[Option<Packet<H>>]>,
    head: usize,
    len: usize,
    tombstones: usize,
}

impl<H> Fifo<H> {
    /// Touches all its memory now, so that no packet waits for a page fault.
    pub(crate) fn new(slots: usize) -> Self {
        Self { slots: (0..slots).map(|_| None).collect(), head: 0, len: 0, tombstones: 0 }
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
        self.extend(std::iter::once(packet));
    }

    /// There must be room for `packets`.
    #[inline(always)]
    pub(crate) fn extend(&mut self, mut packets: impl ExactSizeIterator<Item = Packet<H>>) {
        let count = packets.len();
        assert!(self.len + count <= self.slots.len(), "the limit keeps the ring from filling");
        let tail = self.index(self.len);
        let (wrapped, straight) = self.slots.split_at_mut(tail);
        let before_wrap = count.min(straight.len());
        for part in [&mut straight[..before_wrap], &mut wrapped[..count - before_wrap]] {
            for slot in part {
                // The slot is empty. Forgetting it saves the read that a drop would need.
                mem::forget(mem::replace(slot, packets.next()));
            }
        }
        self.len += count;
    }

    /// The packets in `places` behind the head.
    #[inline]
    pub(crate) fn peek(&self, places: Range<usize>) -> impl Iterator<Item = &Packet<H>> {
        let (first, end) = (places.start.min(self.len), places.end.min(self.len));
        let (wrapped, straight) = self.slots.split_at(self.index(first));
        let before_wrap = (end - first).min(straight.len());
        straight[..before_wrap].iter().chain(&wrapped[..end - first - before_wrap]).flatten()
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Packet<H>> {
        let packet = self.slots[self.head].take()?;
        self.len -= 1;
        // An empty ring starts again at its first slot, so that a short queue stays in cache.
        self.head = if self.len == 0 { 0 } else { self.index(1) };
        Some(packet)
    }

    /// Pops up to `most.packets`, each starting within `most.bytes`, and returns their volume.
    #[inline(never)]
    pub(crate) fn pop_many<S>(
        &mut self,
        most: Volume,
        mut state: S,
        mut take: impl FnMut(S, Packet<H>) -> S,
    ) -> (Volume, S) {
        let wanted = self.len.min(most.packets as usize);
        let (wrapped, straight) = self.slots.split_at_mut(self.head);
        let before_wrap = wanted.min(straight.len());
        let mut taken = Volume::default();
        for part in [&mut straight[..before_wrap], &mut wrapped[..wanted - before_wrap]] {
            for slot in part {
                if taken.bytes > most.bytes {
                    break;
                }
                let Some(packet) = slot.take() else { unreachable!("there is no tombstone") };
                taken += Volume::of(&packet);
                state = take(state, packet);
            }
        }
        self.len -= taken.packets as usize;
        self.head = if self.len == 0 { 0 } else { self.index(taken.packets as usize) };
        (taken, state)
    }
}

/// Reaching into the ring. A packet that is removed leaves a tombstone, and [`pop`](Self::pop) does
/// not look for those, so that other disciplines pay nothing for them. Whoever removes must
/// [`trim`](Self::trim) after each `pop`, and [`compact`](Self::compact) before handing the ring on.
/// Tombstones never outnumber the most packets held, so twice the limit is room enough.
impl<H> Fifo<H> {
    #[inline]
    pub(crate) fn has_tombstones(&self) -> bool {
        self.tombstones > 0
    }

    /// The flow of the packet `place` slots behind the head, which is less than the capacity.
    #[inline]
    pub(crate) fn flow_at(&self, place: usize) -> Option<u32> {
        self.slots[self.index(place)].as_ref().map(|packet| packet.flow)
    }

    /// The place and the flow of a packet, each being as likely as any other.
    #[inline]
    pub(crate) fn sample(&self, rng: &mut Rng) -> Option<(usize, u32)> {
        if self.len == 0 {
            return None;
        }
        loop {
            // The bias of one multiplication is below a part in 10^12.
            let place = ((u128::from(rng.u64(..)) * self.len as u128) >> 64) as usize;
            if let Some(flow) = self.flow_at(place) {
                return Some((place, flow));
            }
        }
    }

    /// Takes out the packet `place` slots behind the head. Other packets may change their places.
    #[inline]
    pub(crate) fn remove(&mut self, place: usize) -> Option<Packet<H>> {
        let packet = self.slots[self.index(place)].take()?;
        self.tombstones += 1;
        self.trim();
        Some(packet)
    }

    /// Leaves a packet at the head, and in at least half of the slots in use.
    #[inline]
    pub(crate) fn trim(&mut self) {
        while self.tombstones > 0 && self.slots[self.head].is_none() {
            self.head = self.index(1);
            self.len -= 1;
            self.tombstones -= 1;
        }
        if 2 * self.tombstones > self.len {
            self.compact();
        }
    }

    /// Closes every gap. After `trim`, that is at most two moves for each removal.
    #[cold]
    pub(crate) fn compact(&mut self) {
        let mut kept = 0;
        for place in 0..self.len {
            let slot = self.slots[self.index(place)].take();
            let next = kept + usize::from(slot.is_some());
            mem::forget(mem::replace(&mut self.slots[self.index(kept)], slot));
            kept = next;
        }
        (self.len, self.tombstones) = (kept, 0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::Ecn;

    fn packet(flow: u32) -> Packet<()> {
        Packet::new((), flow, 100, Ecn::NotCapable)
    }

    #[test]
    fn with_removals_it_keeps_the_order_and_fits_in_twice_the_limit() {
        const LIMIT: usize = 50;
        let (mut fifo, mut model) = (Fifo::new(2 * LIMIT), VecDeque::new());
        let mut rng = Rng::with_seed(1);
        for serial in 0..200_000 {
            // In turns, the head moves often and hardly at all.
            let pops = [1, 30][serial as usize / 5000 % 2];
            match rng.u32(..100) {
                roll if roll < pops => {
                    assert_eq!(fifo.pop().map(|packet| packet.flow), model.pop_front());
                    fifo.trim();
                }
                ..60 if model.len() < LIMIT && rng.u32(..4) > 0 || model.is_empty() => {
                    fifo.push(packet(serial));
                    model.push_back(serial);
                }
                70.. => {
                    let (place, flow) = fifo.sample(&mut rng).unwrap_or_default();
                    assert_eq!(fifo.remove(place).is_some(), model.contains(&flow));
                    model.retain(|&other| other != flow);
                }
                _ => {}
            }
            assert_eq!(fifo.front().map(|packet| packet.flow), model.front().copied());
        }
    }

    #[test]
    fn a_packet_behind_tombstones_is_sampled_no_more_than_the_rest() {
        let mut fifo = Fifo::new(20);
        (0..10).for_each(|flow| fifo.push(packet(flow)));
        (1..5).for_each(|place| assert!(fifo.remove(place).is_some()));
        let (mut rng, mut seen) = (Rng::with_seed(1), [0; 10]);
        (0..60_000).for_each(|_| seen[fifo.sample(&mut rng).unwrap().1 as usize] += 1);
        assert_eq!(seen[1..5], [0; 4]);
        assert!([0, 5, 6, 7, 8, 9].iter().all(|&flow| (9600..10_400).contains(&seen[flow])));
    }
}
