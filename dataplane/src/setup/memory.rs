//! Sizes the pools so that full queues cannot starve a receive ring.

use std::ops::RangeInclusive;
use std::sync::Arc;

use aqm::{Medium, Rate};

use super::{ASSUMED_SPEED, drivers};
use crate::buffers::RingLengths;
use crate::dpdk::{BURST, BufferShape, Eal, Mbuf, Pool, Probed};
use crate::worker::Exchange;
use crate::{Buffers, Error, Plan};

/// A limit in bytes needs fewer buffers when they are larger; this is the size that it assumes.
const ORDINARY_ROOM: usize = 2048;
/// Short of memory, queues shrink to this and no further.
const MIN_SLOTS: usize = 1024;
/// Each queue has this many ordinary buffers at least, so that a reload can raise its rate or its
/// limit. They hold 100 ms of full-size frames at 2 Gbit/s.
const HEADROOM_SLOTS: usize = 16 * 1024;
/// DPDK's own structures, and the drivers'.
const SPARE_BYTES: usize = 48 << 20;

/// The buffers that a plan needs.
pub(super) struct Demand {
    shape: BufferShape,
    /// For each port.
    pub(super) rings: Vec<RingLengths>,
    /// For each port, the buffers in its device.
    in_devices: Vec<usize>,
    /// For each port, the buffers in its full queue.
    queue_slots: Vec<usize>,
    /// Those that the file's own limits need, without headroom.
    needed_slots: Vec<usize>,
    /// Buffers in the workers' hands, caches and circuits, and on the way to and from Linux.
    in_workers: usize,
    workers: usize,
    huge_pages: bool,
}

pub(super) struct Memory {
    /// One for each NUMA node that has a device.
    pub(super) pools: Vec<Arc<Pool>>,
    pool_of_port: Vec<usize>,
    /// For each port, the packets that its queue may hold.
    pub(super) queue_slots: Vec<usize>,
    /// Set if a queue is shorter than its limit asks.
    pub(super) shortage: Option<Error>,
}

impl Memory {
    pub(super) fn pool_of(&self, port: usize) -> &Arc<Pool> {
        &self.pools[self.pool_of_port[port]]
    }
}

impl Plan {
    /// The memory for the pool that `ports` share: from too little to start on, with the shortest
    /// queues, to enough for full queues.
    pub fn megabytes_needed(&self, ports: &[usize]) -> RangeInclusive<usize> {
        self.megabytes_with(ports, &Buffers::default())
    }

    /// The same, with room for circuits, or with rings of other lengths.
    pub fn megabytes_with(&self, ports: &[usize], buffers: &Buffers) -> RangeInclusive<usize> {
        let demand = Demand::of(self, &[], buffers);
        let in_devices = ports.iter().map(|&port| demand.in_devices[port]).sum();
        let shortest: Vec<_> =
            demand.needed_slots.iter().map(|&slots| slots.min(MIN_SLOTS)).collect();
        let least = demand.buffers(in_devices, &shortest) * usize::from(demand.shape.frame_room);
        let pool =
            demand.buffers(in_devices, &demand.queue_slots) * demand.shape.bytes(demand.huge_pages);
        least >> 20..=(pool + SPARE_BYTES) >> 20
    }
}

impl Demand {
    /// `speeds` has the highest of each port's NICs, once their drivers have said.
    pub(super) fn of(plan: &Plan, speeds: &[Rate], buffers: &Buffers) -> Self {
        let workers = plan.workers.len();
        let frame_room = plan.ports.iter().map(drivers::frame_room).max().unwrap_or_default();
        let speed = |index: usize| {
            let parts = plan.ports[index].device.parts();
            let of_virtual = parts.iter().map(|part| drivers::nominal_speed(part).0);
            Rate(of_virtual.chain(speeds.get(index).map(|speed| speed.0)).sum())
        };
        let in_device = |(index, port): (usize, &crate::Port)| {
            let queues = drivers::named_rx_queues(&port.device).unwrap_or(workers);
            let parts = port.device.parts();
            // A memif has no line whose speed could overrun a ring.
            let line = if port.device.is_virtual("memif") { Rate(0) } else { speed(index) };
            let rings = buffers.rings_of(index).lengths(line, queues * parts.len());
            let kept =
                |part| Probed::buffers_held(queues, rings) + drivers::buffers_kept(part) + BURST;
            (rings, parts.iter().map(kept).sum::<usize>())
        };
        let (rings, in_devices) = plan.ports.iter().enumerate().map(in_device).unzip();
        let slots = |(index, port): (usize, &crate::Port)| {
            let slots = port.egress.link(Medium::Ethernet(speed(index).max(ASSUMED_SPEED))).slots();
            match port.egress.limit {
                Some(aqm::Amount::Packets(_)) => slots,
                _ => {
                    (slots * ORDINARY_ROOM / usize::from(frame_room)).max(slots.min(16 * MIN_SLOTS))
                }
            }
        };
        let headroom = HEADROOM_SLOTS * ORDINARY_ROOM / usize::from(frame_room);
        let needed_slots: Vec<_> = plan.ports.iter().enumerate().map(slots).collect();
        Self {
            shape: BufferShape {
                frame_room,
                packed: !plan.needs_huge_pages()
                    && plan.ports.iter().all(|port| drivers::takes_packed_buffers(&port.device)),
            },
            rings,
            in_devices,
            queue_slots: needed_slots.iter().map(|&slots| slots.max(headroom)).collect(),
            needed_slots,
            // The starting thread and the supervisor have caches too.
            // A frame can cross between workers as it is spread, and again to its owner.
            in_workers: (workers + 2) * (Pool::HELD_PER_CORE + BURST)
                + 2 * Exchange::<Mbuf>::max_in_transit(workers)
                + buffers.held,
            workers,
            huge_pages: plan.needs_huge_pages(),
        }
    }

    /// Any pool's buffers can end up in any queue, so each covers them all, and its own `devices`.
    fn buffers(&self, devices: usize, queue_slots: &[usize]) -> usize {
        let held = |&slots: &usize| aqm::Link::max_held(slots, self.workers);
        devices + self.in_workers + queue_slots.iter().map(held).sum::<usize>()
    }

    /// The memory for one pool that serves every port.
    pub(super) fn bytes(&self) -> usize {
        let buffers = self.buffers(self.in_devices.iter().sum(), &self.queue_slots);
        SPARE_BYTES + buffers * self.shape.bytes(self.huge_pages)
    }

    fn cure(&self) -> String {
        let megabytes = ((self.bytes() >> 20) + 1).next_multiple_of(256);
        if self.huge_pages {
            format!(
                "sudo dpdk-hugepages.py --pagesize 2M --reserve {megabytes}M, and more for any other user of huge pages"
            )
        } else {
            format!("leave `-m` out of the [eal] table, or raise it to {megabytes}")
        }
    }

    fn shortage(&self, what: &str, why: &str) -> Error {
        Error::new(format!("DPDK has too little memory for {what}: {why}"), self.cure())
    }

    /// Makes the pools for devices on `nodes`. Where memory is short, the longest queues shrink.
    pub(super) fn take(&self, eal: &Arc<Eal>, nodes: &[i32]) -> Result<Memory, Error> {
        let first_known = nodes.iter().copied().find(|&node| node >= 0).unwrap_or(-1);
        let nodes: Vec<_> =
            nodes.iter().map(|&node| if node < 0 { first_known } else { node }).collect();
        let mut distinct = nodes.clone();
        distinct.sort_unstable();
        distinct.dedup();

        let mut queue_slots = self.queue_slots.clone();
        let pools = loop {
            let pool = |&node: &i32| {
                let on_node =
                    nodes.iter().zip(&self.in_devices).filter(|(other, _)| **other == node);
                Pool::new(
                    eal,
                    self.buffers(on_node.map(|(_, held)| held).sum(), &queue_slots),
                    self.shape,
                    node,
                )
            };
            let longest = queue_slots.iter().copied().max().unwrap_or(0);
            match distinct.iter().map(pool).collect() {
                Ok(pools) => break pools,
                // Headroom goes first.
                Err(_) if queue_slots.iter().gt(&self.needed_slots) => {
                    queue_slots.clone_from(&self.needed_slots);
                }
                Err(why) if longest <= MIN_SLOTS => {
                    return Err(self.shortage("packet buffers", &why));
                }
                Err(_) => queue_slots
                    .iter_mut()
                    .for_each(|slots| *slots = (*slots).min((longest / 2).max(MIN_SLOTS))),
            }
        };
        let is_short =
            queue_slots.iter().zip(&self.needed_slots).any(|(taken, needed)| taken < needed);
        let shortage = is_short.then(|| {
            let longest = queue_slots.iter().max().unwrap_or(&0);
            Error::new(
                format!("memory is short, so each queue holds {longest} packets at most"),
                self.cure(),
            )
        });
        let pool_of_port =
            nodes.iter().map(|node| distinct.partition_point(|other| other < node)).collect();
        Ok(Memory { pools, pool_of_port, queue_slots, shortage })
    }
}
