//! A worker's end of the punt path.

use std::sync::Arc;

use aqm::Nanos;
use typed_index_collections::TiVec;

use super::class::{Class, Classifier};
use super::limit::Limiter;
use super::outline::Outline;
use super::ring::{Receiver, Sender};
use super::unresolved::Unresolved;
use crate::DropReason;
use crate::dpdk::{Mbuf, Pool};
use crate::forward::{Forwarder, Rejected};
use crate::ids::{InterfaceId, PortId};

/// An untagged frame that Linux has sent.
pub(crate) struct FromLinux {
    pub(crate) mbuf: Mbuf,
    pub(crate) interface: InterfaceId,
    /// Whether neighbours or routes depend on it.
    pub(crate) urgent: bool,
}

pub(crate) struct Punt {
    classifier: Arc<Classifier>,
    /// For each class, frames with their interface.
    to_linux: Vec<Sender<InterfaceId>>,
    /// Frames with their interface, and whether they are urgent.
    from_linux: Receiver<(InterfaceId, bool)>,
    /// For each class.
    limiters: TiVec<PortId, [Limiter; Class::ALL.len()]>,
    unresolved: Unresolved,
    pool: Arc<Pool>,
}

impl Punt {
    pub(super) fn new(
        classifier: Arc<Classifier>,
        to_linux: Vec<Sender<InterfaceId>>,
        from_linux: Receiver<(InterfaceId, bool)>,
        ports: usize,
        pool: Arc<Pool>,
    ) -> Self {
        let limiters = (0..ports).map(|_| Class::ALL.map(|it| Limiter::new(it.limits()))).collect();
        Self {
            classifier,
            to_linux,
            from_linux,
            limiters,
            unresolved: Unresolved::new(ports),
            pool,
        }
    }

    /// Copies a frame from `port` to Linux, if Linux has a use for it and its class has room.
    /// Returns the reason to count it under, or `None` if it lives on there.
    pub(crate) fn offer(
        &mut self,
        port: PortId,
        frame: &Rejected,
        forwarder: &Forwarder,
        now: Nanos,
    ) -> Option<DropReason> {
        let (bytes, classifier) = (frame.mbuf.bytes(), &self.classifier);
        let outline = Outline::of(bytes);
        let Some((class, sender)) = classifier.inbound(&outline, frame.reason) else {
            return Some(frame.reason);
        };
        let limiter = &mut self.limiters[port][class as usize];
        let admitted = if class == Class::Unresolved {
            let gateways = forwarder.gateways_of(bytes).map(u32::to_le_bytes);
            let next_hop = classifier.hash(gateways.as_ref().map_or(outline.destination, |it| it));
            self.unresolved.admits(limiter, port, sender, next_hop, now)
        } else {
            limiter.admits(sender, now)
        };
        let passed = admitted && self.to_linux[class as usize].push(bytes, frame.interface);
        match (class, passed) {
            (Class::Error, _) | (Class::Unresolved, false) => Some(frame.reason),
            (_, false) => Some(DropReason::LinuxLimit),
            (_, true) => None,
        }
    }

    /// The next frame that Linux has sent. It waits in the ring while the pool is empty.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<FromLinux> {
        if self.from_linux.is_empty() { None } else { self.copy_in() }
    }

    #[cold]
    fn copy_in(&mut self) -> Option<FromLinux> {
        self.from_linux.pop(|parts, (interface, urgent)| {
            Some(FromLinux { mbuf: self.pool.gather(&parts)?, interface, urgent })
        })
    }
}
