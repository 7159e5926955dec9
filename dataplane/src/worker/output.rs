//! Takes classified bursts to their queues: this worker's own, or their owner's.

use aqm::Nanos;
use typed_index_collections::TiVec;

use super::TxStage;
use super::exchange::{Batch, Exchange, Path};
use crate::dpdk::{BURST, Mbuf};
use crate::forward::MAX_FRAGMENTS;
use crate::ids::{PortId, WorkerId};
use crate::status::IngressCounters;

/// How a worker reaches one port.
pub(crate) struct Destination {
    /// Set if the worker has a TX queue there.
    pub(crate) stage: Option<TxStage>,
    /// The worker to hand packets to. `None` if they go to `stage`.
    pub(crate) owner: Option<WorkerId>,
}

impl Destination {
    /// The stage, unless the port's packets go to another worker.
    #[inline]
    pub(super) fn stage_in_use(&mut self) -> Option<&mut TxStage> {
        self.stage.as_mut().filter(|_| self.owner.is_none())
    }
}

pub(crate) struct Output {
    pub(crate) ports: TiVec<PortId, Destination>,
    pub(super) exchange: Exchange<Mbuf>,
    /// Set while what other workers hand over must wait for earlier packets of theirs.
    pub(crate) is_inbox_paused: bool,
    /// By the port that the packets came from.
    pub(super) counters: TiVec<PortId, IngressCounters>,
    /// Takes what other workers hand over.
    collected: Batch<Mbuf>,
}

impl Output {
    pub(crate) fn new(exchange: Exchange<Mbuf>) -> Self {
        let (ports, counters) = (TiVec::new(), TiVec::new());
        Self { ports, exchange, is_inbox_paused: false, counters, collected: Batch::default() }
    }

    pub(crate) fn add_port(&mut self, destination: Destination) {
        self.ports.push(destination);
        self.counters.push(IngressCounters::default());
    }

    /// Whether any burst could be passed on now. If not, frames wait in the device, and none is lost here.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.exchange.can_send(self.ports.len() + 1 + MAX_FRAGMENTS / BURST)
    }

    /// Empties `burst` into its queue.
    #[inline]
    pub(super) fn deliver(&mut self, path: Path, burst: &mut Batch<Mbuf>, now: Nanos) {
        let port = &mut self.ports[path.to];
        if let Some(owner) = port.owner {
            self.exchange.send(owner, path, burst);
        } else if let Some(stage) = &mut port.stage {
            self.counters[path.from].packets += burst.handles.len() as u64;
            stage.offer(burst, now);
        }
    }

    /// Takes in a burst from each other worker, if they have sent any. Returns how many packets that was.
    #[inline]
    pub(super) fn collect(&mut self, now: Nanos) -> usize {
        let mut moved = 0;
        for _ in 1..self.exchange.workers() {
            if self.is_inbox_paused {
                break;
            }
            let Some(path) = self.exchange.receive(&mut self.collected) else { break };
            self.collected.handles.iter().for_each(Mbuf::prefetch_head);
            moved += self.collected.handles.len();
            self.counters[path.from].packets += self.collected.handles.len() as u64;
            if let Some(stage) = &mut self.ports[path.to].stage {
                stage.offer(&mut self.collected, now);
            }
        }
        moved
    }

    /// Every stage that it has, in use or not.
    #[inline]
    pub(super) fn stages(&mut self) -> impl Iterator<Item = &mut TxStage> {
        self.ports.iter_mut().filter_map(|port| port.stage.as_mut())
    }
}
