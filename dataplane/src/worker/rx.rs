//! An RX queue, and the software stand-in for RSS.

use std::sync::Arc;

use typed_index_collections::TiVec;

use super::exchange::{Batch, Exchange, Path};
use crate::Error;
use crate::dpdk::{BURST, Mbuf, Pool, RxQueue};
use crate::ids::{PortId, WorkerId};
use crate::interface::{Interface, Receiver};
use crate::wire::flow::FlowHasher;

/// Where a worker's frames come from.
pub(crate) enum Source {
    Device(RxQueue),
    /// A driver that reads a kernel interface, and so may pass on unfinished frames.
    Unfinished(RxQueue, Arc<Interface>),
    Socket(Box<Receiver>),
}

impl Source {
    /// The sources of a port that has these `queues` and `interface`, and receives into `pool`.
    pub(crate) fn all(
        queues: Vec<RxQueue>,
        interface: Option<&Arc<Interface>>,
        pool: &Arc<Pool>,
    ) -> Result<Vec<Self>, Error> {
        let queues = queues.into_iter();
        Ok(match interface {
            None => queues.map(Self::Device).collect(),
            Some(interface) if interface.bypasses_driver => {
                vec![Self::Socket(Box::new(interface.receiver(pool)?))]
            }
            Some(interface) => {
                queues.map(|queue| Self::Unfinished(queue, interface.clone())).collect()
            }
        })
    }

    #[inline]
    fn receive(&mut self, burst: &mut Vec<Mbuf>) {
        match self {
            Self::Device(queue) => queue.receive(burst),
            Self::Unfinished(queue, interface) => {
                queue.receive(burst);
                interface.finish(burst);
            }
            Self::Socket(receiver) => receiver.receive(burst),
        }
    }
}

pub(crate) struct RxStage {
    pub(crate) port: PortId,
    queue: Source,
    /// Set if its flows are shared with the other workers.
    pub(crate) spreader: Option<Spreader>,
}

/// Deals frames out by a hash of their flow. Each frame that it hands over costs more than
/// forwarding it would, so it pays only where RSS fails and the work for a packet is heavy.
pub(crate) struct Spreader {
    hasher: FlowHasher,
    by_worker: TiVec<WorkerId, Batch<Mbuf>>,
}

impl RxStage {
    pub(crate) fn new(port: PortId, queue: Source) -> Self {
        Self { port, queue, spreader: None }
    }

    /// Puts this worker's frames into the empty `burst`, and sends the others theirs. Returns how many came.
    #[inline]
    pub(super) fn receive(
        &mut self,
        burst: &mut Batch<Mbuf>,
        exchange: &mut Exchange<Mbuf>,
    ) -> usize {
        if self.spreader.is_some() && !exchange.can_send(exchange.workers()) {
            return 0;
        }
        self.queue.receive(&mut burst.handles);
        let received = burst.handles.len();
        if let Some(spreader) = &mut self.spreader
            && received > 0
        {
            spreader.spread(self.port, burst, exchange);
        }
        received
    }

    /// Frees what a loopback device such as `net_ring` still holds, since closing it would not.
    pub(super) fn empty_device(&mut self) {
        // Bounded, because some devices never run dry.
        for _ in 0..64 {
            self.queue.receive(&mut Vec::with_capacity(BURST));
        }
    }
}

impl Spreader {
    pub(crate) fn new(hasher: FlowHasher, workers: usize) -> Self {
        Self { hasher, by_worker: (0..workers).map(|_| Batch::default()).collect() }
    }

    fn spread(&mut self, port: PortId, burst: &mut Batch<Mbuf>, exchange: &mut Exchange<Mbuf>) {
        let workers = self.by_worker.len() as u64;
        burst.handles.iter().for_each(Mbuf::prefetch);
        for mbuf in burst.handles.drain(..) {
            let worker = (u64::from(self.hasher.frame(mbuf.bytes()).0) * workers) >> 32;
            self.by_worker[WorkerId::new(worker as usize)].handles.push(mbuf);
        }
        std::mem::swap(burst, &mut self.by_worker[exchange.own()]);
        for (worker, frames) in self.by_worker.iter_mut_enumerated() {
            if !frames.handles.is_empty() {
                exchange.send(worker, Path { from: port, to: port }, frames);
            }
        }
    }
}
