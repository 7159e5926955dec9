//! Hands whole bursts from one worker to another.
//!
//! A worker owns a fixed stock of empty batches. It swaps a burst for one and pushes the burst on
//! the receiver's ring. The receiver swaps it for an empty one too, which it sends back. So nothing
//! is copied or allocated, a ring has room for every batch that exists, and a worker with no batch
//! left just waits.

use std::mem;
use std::sync::Arc;

use aqm::Burst;
use crossbeam::queue::ArrayQueue;
use typed_index_collections::TiVec;

use crate::dpdk::BURST;
use crate::ids::{PortId, WorkerId};

/// More than there can be ports or workers, which one burst may need a batch each for.
pub(super) const STOCK: usize = 192;

/// A burst that changes hands as one pointer.
pub(crate) type Batch<H> = Box<Burst<H>>;

/// The ports that a burst came from and, once it is classified, goes to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Path {
    pub(crate) from: PortId,
    pub(crate) to: PortId,
}

impl Path {
    /// Stands for the source of packets that a circuit has held, which are counted as received.
    pub(crate) const CIRCUITS: PortId = PortId::new(u16::MAX as usize);
    /// The same for a routing frame that is to go ahead of its port's queue.
    pub(crate) const EXEMPT: PortId = PortId::new(u16::MAX as usize - 1);
}

struct Rings<H> {
    inbox: ArrayQueue<(WorkerId, Path, Batch<H>)>,
    returned: ArrayQueue<Batch<H>>,
}

/// One worker's end.
pub(crate) struct Exchange<H> {
    own: WorkerId,
    rings: Arc<TiVec<WorkerId, Rings<H>>>,
    spare: Vec<Batch<H>>,
}

impl<H> Exchange<H> {
    /// An end for each of `workers`.
    pub(crate) fn between(workers: usize) -> Vec<Self> {
        let ring =
            |_| Rings { inbox: ArrayQueue::new(STOCK * workers), returned: ArrayQueue::new(STOCK) };
        let rings: Arc<TiVec<_, _>> = Arc::new((0..workers).map(ring).collect());
        let stock = || (0..STOCK).map(|_| Batch::default()).collect();
        rings.keys().map(|own| Self { own, rings: rings.clone(), spare: stock() }).collect()
    }

    /// The most packets that can be on their way among `workers`.
    pub(crate) fn max_in_transit(workers: usize) -> usize {
        if workers > 1 { workers * STOCK * BURST } else { 0 }
    }

    #[inline]
    pub(super) fn own(&self) -> WorkerId {
        self.own
    }

    #[inline]
    pub(super) fn workers(&self) -> usize {
        self.rings.len()
    }

    #[inline]
    pub(crate) fn can_send(&self, bursts: usize) -> bool {
        self.spare.len() >= bursts
            || self.spare.len() + self.rings[self.own].returned.len() >= bursts
    }

    /// Whether all that this worker sent has been taken in.
    pub(super) fn all_returned(&self) -> bool {
        self.can_send(STOCK)
    }

    /// Sends `burst`, leaving it empty. The caller has checked that it [can](Self::can_send).
    pub(crate) fn send(&mut self, worker: WorkerId, path: Path, burst: &mut Batch<H>) {
        // A returned batch comes first, since it is the likeliest to be in cache.
        let empty = loop {
            // `len` counts a batch from the moment its return begins, so this can miss for an instant.
            if let Some(empty) = self.rings[self.own].returned.pop().or_else(|| self.spare.pop()) {
                break empty;
            }
            std::hint::spin_loop();
        };
        let pushed = self.rings[worker].inbox.push((self.own, path, mem::replace(burst, empty)));
        debug_assert!(pushed.is_ok(), "an inbox holds every batch");
    }

    /// Puts the next burst in the place of the empty `burst`.
    #[inline]
    pub(crate) fn receive(&mut self, burst: &mut Batch<H>) -> Option<Path> {
        let inbox = &self.rings[self.own].inbox;
        // `is_empty` is two plain loads, where an empty `pop` costs a fence.
        let (sender, path, full) = if inbox.is_empty() { None } else { inbox.pop() }?;
        let pushed = self.rings[sender].returned.push(mem::replace(burst, full));
        debug_assert!(pushed.is_ok(), "a worker has room for all its batches");
        Some(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_receiver_holds_the_sender_back_and_gets_everything_in_order() {
        const BURSTS: usize = 20_000;
        let mut ends = Exchange::<usize>::between(2);
        let (mut receiver, mut sender) = (ends.pop().unwrap(), ends.pop().unwrap());
        let send = |sender: &mut Exchange<usize>, serial| {
            let (mut burst, port) = (Batch::default(), PortId::new(0));
            burst.handles.push(serial);
            sender.send(WorkerId::new(1), Path { from: port, to: port }, &mut burst);
        };
        (0..STOCK).for_each(|serial| send(&mut sender, serial));
        assert!(!sender.can_send(1));

        std::thread::scope(|scope| {
            scope.spawn(|| {
                for serial in STOCK..BURSTS {
                    while !sender.can_send(1) {
                        std::thread::yield_now();
                    }
                    send(&mut sender, serial);
                }
            });
            for serial in 0..BURSTS {
                let mut burst = Batch::default();
                while receiver.receive(&mut burst).is_none() {
                    std::thread::yield_now();
                }
                assert_eq!(burst.handles, [serial]);
            }
        });
        assert!(sender.all_returned());
    }
}
