//! One worker's packets, for all circuits.

use std::io;
use std::sync::Arc;

use pages::Pages;

use super::Tree;
use super::flows::Records;
use super::heap::{Heaps, NONE};
use super::leases::Leases;
use super::part::Part;
use super::wheel::Wheel;
use crate::burst::LANES;
use crate::{Nanos, Packet};

/// A packet that a circuit has held, or refused.
#[derive(Debug)]
#[non_exhaustive]
pub struct Held<H> {
    /// The packet.
    pub packet: Packet<H>,
    /// What its burst was offered with.
    pub onward: u16,
    /// Whether its circuit gave it a congestion mark. Whoever sends it sets CE in its header.
    pub is_marked_here: bool,
    /// Its circuit's slot.
    pub circuit: u32,
}

/// Shapes one worker's packets by a [`Tree`]. Its owner passes in a time that never goes back.
///
/// A circuit with room costs it nothing. One with a backlog has a part here, which waits in a
/// timing wheel until the circuit and its sites let its next packet go.
pub struct TreeShaper<H> {
    pub(super) tree: Arc<Tree>,
    pub(super) leases: Leases,
    pub(super) heaps: Heaps<H>,
    pub(super) records: Records,
    pub(super) wheel: Wheel,
    pub(super) parts: Pages<Part>,
    pub(super) free_part: u32,
    pub(super) parts_in_use: usize,
    /// For each direction of each circuit, its part plus one.
    pub(super) part_of: Pages<u32>,
    /// No tag is later. A new part starts here, so that no old record counts in it.
    pub(super) latest_tag: u64,
    /// The parts whose packets are to leave at once.
    pub(super) flushing: Vec<u32>,
    /// Takes a burst's handles while they are sorted.
    pub(super) handles: Vec<H>,
}

impl<H> TreeShaper<H> {
    /// Takes all the memory for so many waiting `packets`.
    pub fn new(tree: Arc<Tree>, packets: usize) -> io::Result<Self> {
        let part = |index| {
            let mut part = Part::default();
            (part.circuit, part.heap) = (index as u32 + 1, NONE);
            part
        };
        Ok(Self {
            leases: Leases::new(&tree)?,
            heaps: Heaps::new(packets),
            records: Records::new(packets),
            wheel: Wheel::new(packets),
            parts: Pages::filled(packets, part),
            free_part: 0,
            parts_in_use: 0,
            part_of: Pages::huge(2 * Tree::CIRCUITS as usize)?,
            latest_tag: 1,
            flushing: Vec::with_capacity(packets),
            handles: Vec::with_capacity(LANES),
            tree,
        })
    }

    /// The packets that wait.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.heaps.len()
    }

    /// When [`dequeue`](Self::dequeue) next has work, which may have passed.
    #[inline]
    pub fn next_departure(&self) -> Option<Nanos> {
        if self.is_flushing() { Some(Nanos::ZERO) } else { self.wheel.next().map(Nanos) }
    }

    /// Lets all that the `chosen` circuits hold leave at once, unshaped. That keeps a flow in order
    /// when its later packets will go another way.
    pub fn flush(&mut self, chosen: impl Fn(u32) -> bool) {
        self.flushing.sort_unstable();
        let earlier = self.flushing.len();
        for (id, part) in (0..).zip(self.parts.iter()).take_while(|_| self.heaps.len() > 0) {
            if part.packets > 0
                && chosen(part.circuit % Tree::CIRCUITS)
                && self.flushing[..earlier].binary_search(&id).is_err()
            {
                self.flushing.push(id);
            }
        }
    }

    /// Whether some of what was [flushed](Self::flush) is yet to be dequeued.
    #[inline]
    pub fn is_flushing(&self) -> bool {
        !self.flushing.is_empty()
    }
}
