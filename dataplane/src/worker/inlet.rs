//! A receive queue, and the software stand-in for RSS.

use std::sync::Arc;

use super::exchange::{Exchange, Label};
use crate::Error;
use crate::dpdk::{BURST, Mbuf, Pool, RxQueue};
use crate::interface::{Interface, Receiver};
use crate::wire::flow::FlowHasher;

/// Where an inlet's frames come from.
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

pub(crate) struct Inlet {
    pub(super) port: usize,
    queue: Source,
    /// Set when this is the device's only queue and there are other workers to share it with.
    spreader: Option<Spreader>,
}

struct Spreader {
    hasher: FlowHasher,
    by_worker: Vec<Vec<Mbuf>>,
}

impl Inlet {
    pub(crate) fn new(port: usize, queue: Source) -> Self {
        Self { port, queue, spreader: None }
    }

    /// Shares the queue's flows among `workers`.
    pub(crate) fn spread(self, hasher: FlowHasher, workers: usize) -> Self {
        let by_worker = (0..workers).map(|_| Vec::with_capacity(BURST)).collect();
        Self { spreader: Some(Spreader { hasher, by_worker }), ..self }
    }

    /// Puts this worker's frames into the empty `burst`, and sends the others theirs. Returns how many came.
    #[inline]
    pub(super) fn receive(
        &mut self,
        burst: &mut Vec<Mbuf>,
        exchange: &mut Exchange<Mbuf>,
    ) -> usize {
        self.queue.receive(burst);
        let received = burst.len();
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
    fn spread(&mut self, port: usize, burst: &mut Vec<Mbuf>, exchange: &mut Exchange<Mbuf>) {
        let workers = self.by_worker.len() as u64;
        burst.iter().for_each(Mbuf::prefetch);
        for mbuf in burst.drain(..) {
            let worker = (u64::from(self.hasher.frame(mbuf.bytes()).0) * workers) >> 32;
            self.by_worker[worker as usize].push(mbuf);
        }
        std::mem::swap(burst, &mut self.by_worker[exchange.own()]);
        for (worker, frames) in
            self.by_worker.iter_mut().enumerate().filter(|(_, frames)| !frames.is_empty())
        {
            exchange.send(worker, Label { from_port: port, to_port: port }, frames);
        }
    }
}
