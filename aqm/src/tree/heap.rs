//! A worker's waiting packets: one slab, with a pairing heap in it for each circuit.
//!
//! A heap costs its circuit one word, and gives exact start-time order with no queue per flow.

use pages::Pages;

use super::Held;

pub(super) const NONE: u32 = u32::MAX;
/// A free node is loaded this many pushes before it is used.
const AHEAD: usize = 4;

#[repr(C, align(64))]
pub(super) struct Node<H> {
    pub(super) held: Option<Held<H>>,
    pub(super) note: Note,
    child: u32,
    sibling: u32,
}

/// What the circuit knows of a packet.
#[derive(Clone, Copy, Default)]
pub(super) struct Note {
    /// Its start, in the circuit's virtual time.
    pub(super) tag: u64,
    /// Its flow's record, or [`NONE`].
    pub(super) record: u32,
    pub(super) is_newcomer: bool,
    pub(super) takes_mark: bool,
    pub(super) is_l4s: bool,
}

pub(super) struct Heaps<H> {
    nodes: Pages<Node<H>>,
    /// A stack. A list through the nodes would wait for each cold one to learn the next.
    free: Vec<u32>,
}

impl<H> Heaps<H> {
    pub(super) fn new(capacity: usize) -> Self {
        let node = |_| Node { held: None, note: Note::default(), child: NONE, sibling: NONE };
        Self { nodes: Pages::filled(capacity, node), free: (0..capacity as u32).rev().collect() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.nodes.len()
    }

    /// The first of the heap at `root`.
    #[inline]
    pub(super) fn peek(&self, root: u32) -> Option<&Node<H>> {
        self.nodes.get(root as usize)
    }

    #[inline]
    pub(super) fn prefetch(&self, root: u32) {
        self.peek(root).inspect(|&node| pages::prefetch_far(node));
    }

    /// Starts to load what [`pop`](Self::pop) reads beside the first.
    #[inline]
    pub(super) fn prefetch_second(&self, root: u32) {
        self.peek(root).inspect(|node| self.prefetch(node.child));
    }

    /// There must be room.
    #[inline]
    pub(super) fn push(&mut self, root: &mut u32, held: Held<H>, note: Note) {
        let index = self.free.pop().expect("there is room");
        self.free.iter().nth_back(AHEAD).inspect(|&&later| self.prefetch(later));
        let node = &mut self.nodes[index as usize];
        (node.held, node.note, node.child) = (Some(held), note, NONE);
        *root = self.meld(*root, index);
    }

    #[inline]
    pub(super) fn pop(&mut self, root: &mut u32) -> Option<(Held<H>, Note)> {
        let node = self.nodes.get_mut(*root as usize)?;
        let (first, mut rest) = ((node.held.take()?, node.note), node.child);
        self.free.push(*root);

        // Children meld in pairs, and the pairs then meld from the last.
        let mut pairs = NONE;
        while rest != NONE {
            let (one, other) = (rest, self.nodes[rest as usize].sibling);
            rest = self.peek(other).map_or(NONE, |node| node.sibling);
            let pair = self.meld(other, one);
            (self.nodes[pair as usize].sibling, pairs) = (pairs, pair);
        }
        *root = NONE;
        while pairs != NONE {
            let next = self.nodes[pairs as usize].sibling;
            (*root, pairs) = (self.meld(*root, pairs), next);
        }
        Some(first)
    }

    /// `older` may be empty, and wins a tie.
    #[inline]
    fn meld(&mut self, older: u32, newer: u32) -> u32 {
        let Some(old) = self.peek(older) else { return newer };
        let is_first = old.note.tag <= self.nodes[newer as usize].note.tag;
        let (above, below) = if is_first { (older, newer) } else { (newer, older) };
        self.nodes[below as usize].sibling =
            std::mem::replace(&mut self.nodes[above as usize].child, below);
        above
    }
}
