//! A timing wheel of numbers. A slot is a list of blocks, so that what is due can be prefetched.

use std::io;

use arrayvec::ArrayVec;
use pages::Pages;

/// A slot is 33 us, and the wheel 134 ms. What is due later than that comes out early.
const SLOT_SHIFT: u32 = 15;
const SLOTS: usize = 4096;
const BLOCK: usize = 14;
const NONE: u32 = u32::MAX;

/// The most that come out at once.
pub(super) const BATCH: usize = 2 * BLOCK;

#[repr(C, align(64))]
struct Block {
    items: ArrayVec<u32, BLOCK>,
    next: u32,
}

pub(super) struct Wheel {
    /// The first and the last block of each slot.
    slots: Box<[[u32; 2]; SLOTS]>,
    /// A bit for each slot that has any.
    occupied: [u64; SLOTS / 64],
    blocks: Pages<Block>,
    free: u32,
    /// No earlier slot has anything. It counts from the caller's epoch.
    cursor: u64,
    /// The first slot that has, or `u64::MAX`.
    earliest: u64,
}

impl Wheel {
    /// For `most` items at once. It takes the memory for the `usual` number now.
    pub(super) fn new(usual: usize, most: usize) -> io::Result<Self> {
        let blocks = |items: usize| items / BLOCK + SLOTS.min(items) + 2;
        let mut wheel = Self {
            slots: Box::new([[NONE; 2]; SLOTS]),
            occupied: [0; _],
            blocks: Pages::with_capacity(blocks(most))?,
            free: NONE,
            cursor: 0,
            earliest: u64::MAX,
        };
        (0..blocks(usual)).for_each(|_| wheel.grow());
        Ok(wheel)
    }

    #[cold]
    fn grow(&mut self) {
        let block = Block { items: ArrayVec::new(), next: self.free };
        self.free = self.blocks.push(block).expect("there is a block for every item") as u32;
    }

    /// When something is next due.
    #[inline]
    pub(super) fn next(&self) -> Option<u64> {
        (self.earliest != u64::MAX).then_some(self.earliest << SLOT_SHIFT)
    }

    #[inline]
    pub(super) fn insert(&mut self, item: u32, time: u64, now: u64) {
        self.cursor = self.cursor.max(self.earliest.min(now >> SLOT_SHIFT));
        let due = if time <= now { now >> SLOT_SHIFT } else { time.div_ceil(1 << SLOT_SHIFT) };
        let due = due.clamp(self.cursor, self.cursor + SLOTS as u64 - 1);
        self.earliest = self.earliest.min(due);
        let slot = due as usize % SLOTS;
        if self.free == NONE {
            self.grow();
        }
        let [first, last] = &mut self.slots[slot];
        if self.blocks.get(*last as usize).is_none_or(|block| block.items.is_full()) {
            let fresh = self.free;
            self.free = std::mem::replace(&mut self.blocks[fresh as usize].next, NONE);
            *self.blocks.get_mut(*last as usize).map_or(first, |block| &mut block.next) = fresh;
            *last = fresh;
            self.occupied[slot / 64] |= 1 << (slot % 64);
        }
        self.blocks[*last as usize].items.push(item);
    }

    /// Takes out some of what is due, oldest first.
    #[inline]
    pub(super) fn take(&mut self, now: u64) -> ArrayVec<u32, BATCH> {
        let mut due = ArrayVec::new();
        while self.earliest <= now >> SLOT_SHIFT && due.remaining_capacity() >= BLOCK {
            let slot = self.earliest as usize % SLOTS;
            let taken = self.slots[slot][0];
            let block = &mut self.blocks[taken as usize];
            due.extend(block.items.drain(..));
            self.slots[slot][0] = std::mem::replace(&mut block.next, self.free);
            self.free = taken;
            if let Some(next) = self.blocks.get(self.slots[slot][0] as usize) {
                pages::prefetch_far(next);
            } else {
                self.slots[slot][1] = NONE;
                self.occupied[slot / 64] &= !(1 << (slot % 64));
                self.earliest = self.first_from(self.earliest);
            }
        }
        due
    }

    fn first_from(&self, mut slot: u64) -> u64 {
        for _ in 0..=self.occupied.len() {
            match self.occupied[slot as usize % SLOTS / 64] >> (slot % 64) {
                0 => slot = (slot | 63) + 1,
                bits => return slot + u64::from(bits.trailing_zeros()),
            }
        }
        u64::MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_item_comes_out_within_a_slot_of_its_time() {
        const ITEMS: usize = 5000;
        let (mut wheel, mut random) =
            (Wheel::new(ITEMS / 50, ITEMS).unwrap(), fastrand::Rng::with_seed(1));
        let mut times: Vec<_> = (0..ITEMS).map(|_| random.u64(..130_000_000)).collect();
        (0..).zip(&times).for_each(|(item, &time)| wheel.insert(item, time, 0));
        for _ in 0..50_000 {
            let now = wheel.next().unwrap();
            for item in wheel.take(now) {
                let time = &mut times[item as usize];
                assert!((*time..*time + (1 << SLOT_SHIFT)).contains(&now));
                *time = now + 1 + (random.u64(..130_000_000) >> random.u32(..12));
                wheel.insert(item, *time, now);
            }
        }
        assert_eq!(
            std::iter::repeat_with(|| wheel.take(u64::MAX / 2)).take(ITEMS).flatten().count(),
            ITEMS
        );
        assert_eq!(wheel.next(), None);
    }
}
