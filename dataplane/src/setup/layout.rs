//! Which workers poll a port, and which hold its queue.

use aqm::{Amount, DisciplineName, Egress, EgressConfig, Invalid, Medium, Nanos, Rate};

use super::{ASSUMED_SPEED, secret_seed};
use crate::dpdk::Mbuf;
use crate::ids::{PortId, WorkerId};
use crate::{Plan, Role};

pub(crate) type Stage = Egress<Mbuf>;

/// What is fixed of a port's queue for the router's life.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    /// Sends Linux's frames, and every other packet too while the port is not split.
    pub(crate) owner: WorkerId,
    /// The workers that have a TX queue: all, or the owner alone.
    pub(crate) senders: usize,
    /// The packets that there are buffers for.
    pub(crate) buffers: usize,
}

/// The worker that polls one of a port's RX queues.
pub(super) fn poller(plan: &Plan, port: PortId, queue: usize) -> WorkerId {
    WorkerId::new((port.index() + queue) % plan.workers.len())
}

/// A stage for a worker that has a TX queue, while it hands its packets to the owner.
pub(crate) fn unused_stage() -> Result<Stage, Invalid> {
    let mut config = EgressConfig::default();
    (config.discipline, config.limit) = (Some(DisciplineName::DropTail), Some(Amount::Packets(1)));
    Egress::new(&config, Medium::Ethernet(ASSUMED_SPEED), 0, Nanos::ZERO)
}

impl Layout {
    pub(super) fn new(plan: &Plan, port: PortId, tx_queues: usize, buffers: usize) -> Self {
        // Most of a port's packets come from its peer or, on a router of two ports, from the
        // other. If that port's poller owns this one, they never change cores.
        let (ports, workers) = (plan.ports.len(), plan.workers.len());
        let is_routed = |&other: &usize| matches!(plan.ports[other].role, Role::Routed { .. });
        let source = match plan.ports[port.index()].role {
            Role::Bridge { peer } => Some(peer),
            Role::Routed { .. } => {
                (1..ports).map(|next| (port.index() + next) % ports).find(is_routed)
            }
        };
        let owner = poller(plan, source.map_or(port, PortId::new), 0);
        Self { owner, senders: if tx_queues >= workers { workers } else { 1 }, buffers }
    }

    pub(crate) fn needs_one_owner(&self, config: &EgressConfig) -> Option<&'static str> {
        let few_queues =
            (self.senders == 1).then_some("its device has fewer TX queues than workers");
        few_queues.or(config.needs_one_owner())
    }

    /// A stage for each worker if the port can be split, and else one.
    pub(crate) fn stages(
        &self,
        config: &EgressConfig,
        speed: Rate,
        now: Nanos,
    ) -> Result<Vec<Stage>, Invalid> {
        if self.needs_one_owner(config).is_some() {
            return Ok(vec![self.whole(config, speed, now)?]);
        }
        Egress::split(
            config,
            Medium::Ethernet(speed),
            self.buffers,
            self.senders,
            secret_seed(),
            now,
        )
    }

    /// A stage for a single owner.
    pub(crate) fn whole(
        &self,
        config: &EgressConfig,
        speed: Rate,
        now: Nanos,
    ) -> Result<Stage, Invalid> {
        Egress::with_buffers(config, Medium::Ethernet(speed), self.buffers, secret_seed(), now)
    }
}
