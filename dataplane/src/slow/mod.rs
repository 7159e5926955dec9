//! The way between the workers and Linux: bounded rings, with a limit on what may enter them.

mod class;
mod limit;
mod taps;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use aqm::Nanos;
use crossbeam::queue::ArrayQueue;

use self::class::{Class, Sorter};
use self::limit::Limiter;
pub(crate) use self::taps::Taps;
use crate::DropReason;
use crate::dpdk::Mbuf;
use crate::forward::Rejected;
use crate::wire::flow::FlowHasher;

const RING: usize = 1024;

/// An untagged frame that Linux has sent.
pub(crate) struct FromLinux {
    pub(crate) mbuf: Mbuf,
    pub(crate) interface: usize,
    /// Whether neighbours or routes depend on it.
    pub(crate) urgent: bool,
}

/// What the workers share with the thread that serves the twins.
pub(crate) struct Rings {
    sorter: Sorter,
    /// For each class, frames with their interface.
    to_linux: [ArrayQueue<(Mbuf, usize)>; Class::ALL.len()],
    /// For each worker, frames for the ports that it owns.
    from_linux: Vec<ArrayQueue<FromLinux>>,
}

impl Rings {
    pub(crate) fn new(workers: usize, hasher: FlowHasher) -> Arc<Self> {
        Arc::new(Self {
            sorter: Sorter::new(hasher),
            to_linux: Class::ALL.map(|_| ArrayQueue::new(RING)),
            from_linux: (0..workers).map(|_| ArrayQueue::new(RING)).collect(),
        })
    }

    /// The most buffers that they hold.
    pub(crate) fn buffers(workers: usize) -> usize {
        (Class::ALL.len() + workers) * RING + 1
    }
}

/// One worker's end.
pub(crate) struct Gate {
    rings: Arc<Rings>,
    worker: usize,
    /// For each port and class.
    limiters: Vec<[Limiter; Class::ALL.len()]>,
}

impl Gate {
    pub(crate) fn new(rings: Arc<Rings>, worker: usize, ports: usize) -> Self {
        Self { rings, worker, limiters: (0..ports).map(|_| Class::ALL.map(Limiter::new)).collect() }
    }

    /// Passes a frame from `port` to Linux if that has a use for it, and else to `trash`.
    /// Returns the reason to count it under, unless it lives on.
    pub(crate) fn offer(
        &mut self,
        port: usize,
        Rejected { mbuf, reason, interface }: Rejected,
        now: Nanos,
        trash: &mut Vec<Mbuf>,
    ) -> Option<DropReason> {
        let (sorter, frame) = (&self.rings.sorter, mbuf.bytes());
        let (class, sender) = match reason {
            DropReason::Local => sorter.inbound(frame),
            DropReason::NoNeighbor => (Class::Unresolved, sorter.sender(frame)),
            DropReason::TtlExpired | DropReason::NoRoute | DropReason::TooBig => {
                (Class::Error, sorter.sender(frame))
            }
            _ => {
                trash.push(mbuf);
                return Some(reason);
            }
        };
        let refused = if self.limiters[port][class as usize].admits(sender, now) {
            self.rings.to_linux[class as usize]
                .push((mbuf, interface.index()))
                .err()
                .map(|(mbuf, _)| mbuf)
        } else {
            Some(mbuf)
        };
        let counted = match class {
            Class::Error => Some(reason),
            _ if refused.is_none() => None,
            Class::Unresolved => Some(reason),
            _ => Some(DropReason::LinuxLimit),
        };
        trash.extend(refused);
        counted
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<FromLinux> {
        let ring = &self.rings.from_linux[self.worker];
        // `is_empty` is two plain loads, where an empty `pop` costs a fence.
        if ring.is_empty() { None } else { ring.pop() }
    }
}
