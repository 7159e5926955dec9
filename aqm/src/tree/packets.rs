//! A worker's waiting packets: one slab, with a heap in it for each class of each circuit.
//!
//! A packet hangs under the one before it in its flow, so a heap holds only each flow's first.

use std::io;

use pages::Pages;

use super::Tree;
use super::atomics::SharedU64;
use super::heap::{self, Link, NONE, Node};
use super::shaper::Waiting;

/// A free slot is loaded this many pushes before it is used.
const PREFETCH_AHEAD: usize = 4;
/// Workers take buffers from the pool, and give them back, this many at a time.
const MAX_CHUNK: usize = 256;

/// The buffers that all workers' circuits may hold together.
#[derive(Default)]
pub(super) struct Pool {
    total: SharedU64,
    taken: SharedU64,
}

#[repr(C, align(64))]
pub(super) struct Slot<H> {
    pub(super) held: Option<Waiting<H>>,
    /// Its key is the packet's start tag.
    pub(super) link: Link,
    /// The next packet of its flow.
    pub(super) next: u32,
    /// How much later that packet's tag is. Reading its slot, which is cold, would stall.
    next_step: u32,
    pub(super) note: Note,
}

/// What the circuit knows of a packet.
#[derive(Clone, Copy, Default)]
pub(super) struct Note {
    /// Its flow's record, or [`NO_RECORD`](super::flows::NO_RECORD).
    pub(super) record: u32,
    /// What its port charges.
    pub(super) port_bytes: u16,
    pub(super) is_of_new_flow: bool,
    pub(super) signal: Signal,
}

/// How a packet tells its sender of congestion.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Signal {
    #[default]
    Drop,
    Mark,
    /// By a mark, and after a far shorter wait.
    L4s,
}

impl<H> Node for Slot<H> {
    #[inline(always)]
    fn link(&mut self) -> &mut Link {
        &mut self.link
    }
}

impl<H> Slot<H> {
    fn empty() -> Self {
        Self { held: None, link: Link::default(), next: NONE, next_step: 0, note: Note::default() }
    }
}

pub(super) struct Packets<H> {
    slots: Pages<Slot<H>>,
    /// A stack. A list through the slots would wait for each cold one to learn the next.
    free: Vec<u32>,
    len: usize,
    /// The buffers that it has taken from the pool, and the most that it can.
    granted: usize,
    most: usize,
    chunk: usize,
}

impl<H> Packets<H> {
    /// Adds `own` buffers to the pool, and takes the memory for as many slots. It can grow to `most`.
    pub(super) fn new(tree: &Tree, own: usize, most: usize) -> io::Result<Self> {
        let (mut slots, mut free) = (Pages::with_capacity(most + 1)?, Vec::with_capacity(most));
        (0..=own).for_each(|_| _ = slots.push(Slot::empty()));
        free.extend((1..=own as u32).rev());
        tree.pool.total.add(own as u64, true);
        Ok(Self { slots, free, len: 0, granted: 0, most, chunk: (own / 16).clamp(1, MAX_CHUNK) })
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The pool's buffers that this worker could still use, and all of them.
    #[inline(always)]
    pub(super) fn free_and_total(&self, tree: &Tree) -> (usize, usize) {
        let (total, taken) = (tree.pool.total.get() as usize, tree.pool.taken.get() as usize);
        (total.saturating_sub(taken) + self.granted - self.len, total)
    }

    /// Makes sure of a buffer for one more packet, if there is any.
    #[inline(always)]
    pub(super) fn reserve(&mut self, tree: &Tree) -> bool {
        self.len < self.granted || self.take_chunk(tree)
    }

    #[cold]
    fn take_chunk(&mut self, tree: &Tree) -> bool {
        let more = loop {
            let taken = tree.pool.taken.get();
            let left = tree.pool.total.get().saturating_sub(taken) as usize;
            let more = left.min(self.chunk).min(self.most - self.granted);
            if more == 0 || tree.pool.taken.replace(taken, taken + more as u64, true) {
                break more;
            }
        };
        self.granted += more;
        while self.slots.len() <= self.granted {
            self.free.extend(self.slots.push(Slot::empty()).map(|index| index as u32));
        }
        more > 0
    }

    /// Gives the pool back what this worker no longer needs.
    #[inline]
    pub(super) fn release_spare(&mut self, tree: &Tree) {
        if self.granted >= self.len + 2 * self.chunk {
            let spare = self.granted - self.len - self.chunk;
            tree.pool.taken.add((spare as u64).wrapping_neg(), true);
            self.granted -= spare;
        }
    }

    #[inline(always)]
    pub(super) fn slot(&self, index: u32) -> &Slot<H> {
        &self.slots[index as usize]
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, index: u32) {
        pages::prefetch_far(self.slots.as_ptr().wrapping_add(index as usize));
    }

    /// Adds a packet to the heap at `root`, after the `previous` one of its flow if that still
    /// waits. A buffer must be [reserved](Self::reserve). Returns its slot.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        (root, previous): (&mut u32, u32),
        tag: u64,
        held: Waiting<H>,
        note: Note,
    ) -> u32 {
        let index = self.free.pop().expect("a buffer was reserved");
        self.free.iter().nth_back(PREFETCH_AHEAD).inspect(|&&later| self.prefetch(later));
        let slot = &mut self.slots[index as usize];
        (slot.held, slot.note, slot.next, slot.link.key) = (Some(held), note, NONE, tag);
        if previous == NONE {
            heap::push(&mut self.slots, root, index, tag);
        } else {
            let previous = &mut self.slots[previous as usize];
            let step = tag.saturating_sub(previous.link.key).try_into().unwrap_or(u32::MAX);
            (previous.next, previous.next_step) = (index, step);
        }
        self.len += 1;
        index
    }

    /// Takes the first packet of the heap at `root`, and gives its tag too.
    #[inline(always)]
    pub(super) fn pop(&mut self, root: &mut u32) -> Option<(Waiting<H>, Note, u64)> {
        let slot = &mut self.slots[*root as usize];
        let (first, next) = ((slot.held.take()?, slot.note, slot.link.key), slot.next);
        let next_tag = slot.link.key + u64::from(slot.next_step);
        self.free.push(*root);
        self.len -= 1;
        heap::pop(&mut self.slots, root);
        if next != NONE {
            heap::push(&mut self.slots, root, next, next_tag);
        }
        Some(first)
    }
}
