//! One worker's packets, for all circuits.

use std::io;
use std::sync::Arc;

use pages::Pages;

use super::flows::{FlowId, Records};
use super::heap::NONE;
use super::leases::Leases;
use super::packets::Packets;
use super::scheduler::Scheduler;
use super::{CIRCUITS, CircuitId, FlowPolicy, Tree};
use crate::burst::LANES;
use crate::diffserv::CLASSES;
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

/// A packet that waits. One without a handle is a *stand-in* for a packet that was only
/// [observed](TreeShaper::observe), and has gone on.
pub(super) type Waiting<H> = Held<Option<H>>;

impl<H> Waiting<H> {
    /// `None` for a stand-in.
    #[inline(always)]
    pub(super) fn real(self) -> Option<Held<H>> {
        let Self { packet, onward, is_marked_here, circuit } = self;
        let (handle, packet) = packet.split();
        Some(Held { packet: packet.with_handle(handle?), onward, is_marked_here, circuit })
    }
}

/// One worker's part of a circuit's backlog.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub(super) struct Part {
    pub(super) circuit: CircuitId,
    /// The root of each class's heap.
    pub(super) heaps: [u32; CLASSES],
    pub(super) packets: u32,
    pub(super) bytes: u32,
    /// Those of its packets that were the first of their flows.
    pub(super) new_flow_packets: u16,
    /// A part of the hash of the host whose new flow last found them too many.
    pub(super) crowding_host: u16,
}

/// The parts in use, by their circuits. A part's number is also its entry in the [`Scheduler`].
pub(super) struct Parts {
    pub(super) all: Pages<Part>,
    free: Vec<u32>,
    /// For each [`CircuitId`], its part or [`NONE`].
    pub(super) of_circuit: Pages<u32>,
}

impl Parts {
    fn new(tree: &Tree, own: usize, most: usize) -> io::Result<Self> {
        let (mut all, mut free) = (Pages::with_capacity(most + 1)?, Vec::with_capacity(most));
        (0..=own).for_each(|_| _ = all.push(Part::default()));
        free.extend((1..=own as u32).rev());
        Ok(Self { all, free, of_circuit: Pages::huge(2 * tree.ports * CIRCUITS)? })
    }

    /// Gives a circuit an empty part, unless all are in use.
    #[inline]
    pub(super) fn open(&mut self, circuit: CircuitId) -> Option<u32> {
        let id = self.free.pop().or_else(|| Some(self.all.push(Part::default())? as u32))?;
        (self.all[id as usize].circuit, self.of_circuit[circuit.index()]) = (circuit, id);
        Some(id)
    }

    /// Frees a part that is empty.
    #[inline]
    pub(super) fn close(&mut self, id: u32) {
        self.of_circuit[self.all[id as usize].circuit.index()] = NONE;
        self.free.push(id);
    }
}

/// Shapes one worker's packets by a [`Tree`]. Its owner passes in a time that never goes back.
///
/// A circuit with room costs it nothing. One with a backlog has a part here, which waits for its
/// own maximum in a timing wheel, and for a congested site in that site's heaps.
pub struct TreeShaper<H> {
    pub(super) tree: Arc<Tree>,
    pub(super) policy: FlowPolicy,
    pub(super) leases: Leases,
    pub(super) packets: Packets<H>,
    pub(super) records: Records,
    pub(super) parts: Parts,
    pub(super) scheduler: Scheduler,
    /// The parts whose packets are to leave at once.
    pub(super) flushing: Vec<u32>,
    /// Takes a burst's handles while they are sorted.
    pub(super) handles: Vec<H>,
    /// The flows of a burst's lanes that could not simply pass.
    pub(super) flows: [FlowId; LANES],
}

impl<H> TreeShaper<H> {
    /// Adds buffers for so many waiting `packets` to those that the tree's workers share, and takes
    /// the memory for them. It takes more only if it comes to hold more than that share.
    ///
    /// Call it once for each worker, on a core of that worker's NUMA node.
    pub fn new(tree: Arc<Tree>, packets: usize) -> io::Result<Self> {
        let (worker, most) = (tree.shapers_made.add(1, true) as usize, packets * tree.workers);
        Ok(Self {
            policy: FlowPolicy::default(),
            leases: Leases::new(&tree)?,
            packets: Packets::new(&tree, packets, most)?,
            records: Records::new(packets),
            parts: Parts::new(&tree, packets, most)?,
            scheduler: Scheduler::new(&tree, worker % tree.workers, packets, most)?,
            flushing: Vec::with_capacity(most),
            handles: Vec::with_capacity(LANES),
            flows: [FlowId::default(); _],
            tree,
        })
    }

    /// Holds flows to this `policy` from now on.
    pub fn set_policy(&mut self, policy: FlowPolicy) {
        self.policy = policy;
    }

    /// About how many nanoseconds each byte of a circuit takes while it has a backlog.
    #[inline(always)]
    pub(super) fn price_now(&self, id: CircuitId, now: u64) -> f32 {
        let site = self.tree.site_of(id);
        if self.leases.is_congested(site) {
            self.tree.circuit_at(id, site).price_now(now)
        } else {
            self.tree.circuit(id).prices.at_max.get()
        }
    }

    /// The packets that wait, or their [stand-ins](Self::observe).
    #[inline]
    pub fn backlog(&self) -> usize {
        self.packets.len()
    }

    /// When [`dequeue`](Self::dequeue) next has work, which may have passed.
    #[inline]
    pub fn next_departure(&self) -> Option<Nanos> {
        if self.is_flushing() {
            Some(Nanos::ZERO)
        } else {
            self.scheduler.next(&self.tree).map(Nanos)
        }
    }

    /// Lets all that the `chosen` circuits hold leave at once, unshaped. That keeps a flow in order
    /// when its later packets will go another way.
    pub fn flush(&mut self, chosen: impl Fn(u32) -> bool) {
        self.flushing.sort_unstable();
        let earlier = self.flushing.len();
        for (id, part) in (0..).zip(self.parts.all.iter()).take_while(|_| self.packets.len() > 0) {
            if part.packets > 0
                && chosen(part.circuit.slot())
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
