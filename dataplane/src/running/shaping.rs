//! Changes to a running port's queue: new settings, or a new link speed.
//!
//! A change is all or nothing. Whatever can fail comes before the first worker is touched, and from
//! there on the change waits for each worker, however long that takes.

use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use aqm::{DisciplineName, EgressConfig, Invalid, Link, Medium, Nanos, Rate};

use super::Dataplane;
use crate::Error;
use crate::ids::{PortId, WorkerId};
use crate::setup::{Layout, Stage, unused_stage};
use crate::wire::flow::FlowHasher;
use crate::worker::{TxStage, Worker};

/// A device that has not taken a burst in this time is stalled, and its order no longer matters.
const DEVICE_TIMEOUT: Duration = Duration::from_millis(20);

/// What a port's queue was last built from.
#[derive(Clone)]
pub(super) struct Shaping {
    pub(super) config: EgressConfig,
    pub(super) speed: Rate,
    pub(super) is_behind_circuits: bool,
    /// Whether the subscribers whose packets leave by it are only observed.
    pub(super) is_observing: bool,
}

impl Shaping {
    /// What the port's own queue takes of `config`.
    fn queue(&self, config: &EgressConfig) -> EgressConfig {
        if self.is_observing {
            // A FIFO that charges less than the wire does, so only the device can hold it up.
            let mut plain = EgressConfig::default();
            (plain.discipline, plain.overhead) = (Some(DisciplineName::DropTail), Some(0));
            plain.rate = config.rate.max(Some(self.speed));
            plain
        } else if self.is_behind_circuits {
            config.behind_circuits()
        } else {
            config.clone()
        }
    }
}

impl Dataplane {
    /// The link that `config` would make of a port, at the speed that it now has.
    pub fn link_with(&self, port: usize, config: &EgressConfig) -> Result<Link, Invalid> {
        let medium = Medium::Ethernet(self.shaping(port.into()).speed);
        config.check(medium).map(|()| config.link(medium))
    }

    /// The link that a port's queue feeds now.
    pub fn link(&self, port: usize) -> Link {
        let shaping = self.shaping(port.into());
        shaping.config.link(Medium::Ethernet(shaping.speed))
    }

    /// The packets that a port's queue has buffers for, whatever its `limit`.
    pub fn buffers_for(&self, port: usize) -> usize {
        self.layouts[PortId::new(port)].buffers
    }

    /// Why one worker owns a port's queue with these settings, though there are several.
    pub fn needs_one_owner(&self, port: usize, config: &EgressConfig) -> Option<&'static str> {
        let queue = self.shaping(port.into()).queue(config);
        self.layouts[PortId::new(port)].needs_one_owner(&queue).filter(|_| self.mailboxes.len() > 1)
    }

    /// Gives a port's queue new settings. What it holds stays, and each flow stays in order.
    pub fn reconfigure(&self, port: usize, config: &EgressConfig) -> Result<(), Error> {
        let port = PortId::new(port);
        let (layout, shaping) = (&self.layouts[port], &mut *self.shaping(port));
        let stages = layout.stages(&shaping.queue(config), shaping.speed, Nanos::ZERO)?;
        let mut is_split = layout.needs_one_owner(&shaping.queue(&shaping.config)).is_none();
        self.finish_bursts()?;
        if config.flow_key() != shaping.config.flow_key() {
            // A flow changes its number here, and only one plain FIFO keeps it in order through that.
            let mut plain = shaping.queue(config);
            plain.discipline = Some(DisciplineName::DropTail);
            let fifo = layout.whole(&plain, shaping.speed, Nanos::ZERO)?;
            self.install(port, std::mem::take(&mut is_split), vec![fifo])?;
            self.rekey(port, FlowHasher::new(config.flow_key(), self.flow_seed))?;
        }
        self.install(port, is_split, stages)?;
        shaping.config = config.clone();
        self.relink(port, config.link(Medium::Ethernet(shaping.speed)), config.flow_key())
    }

    /// Notes that only circuits feed a port.
    pub(super) fn put_behind_circuits(&self, port: PortId) -> Result<(), Error> {
        let (layout, shaping) = (&self.layouts[port], &mut *self.shaping(port));
        let was_split = layout.needs_one_owner(&shaping.config).is_none();
        shaping.is_behind_circuits = true;
        let queue = shaping.queue(&shaping.config);
        if queue == shaping.config {
            return Ok(());
        }
        self.install(port, was_split, layout.stages(&queue, shaping.speed, Nanos::ZERO)?)
    }

    /// Sets whether a port does without its rate and its discipline.
    pub(super) fn set_port_observing(&self, port: PortId, is_observing: bool) -> Result<(), Error> {
        let (layout, shaping) = (&self.layouts[port], &mut *self.shaping(port));
        if shaping.is_observing == is_observing {
            return Ok(());
        }
        let was_split = layout.needs_one_owner(&shaping.queue(&shaping.config)).is_none();
        let new = Shaping { is_observing, ..shaping.clone() };
        let stages = layout.stages(&new.queue(&new.config), new.speed, Nanos::ZERO)?;
        *shaping = new;
        self.install(port, was_split, stages)
    }

    /// Notes a port's link speed. Returns whether that changed its rate.
    pub fn follow_speed(&self, port: usize, speed: Rate) -> Result<bool, Error> {
        let port = PortId::new(port);
        let shaping = &mut *self.shaping(port);
        let changes_rate = shaping.speed != speed && shaping.config.rate.is_none();
        if changes_rate || shaping.is_observing && shaping.speed != speed {
            let queue = Shaping { speed, ..shaping.clone() }.queue(&shaping.config);
            let stages = self.layouts[port].stages(&queue, speed, Nanos::ZERO)?;
            self.finish_bursts()?;
            self.install(port, stages.len() > 1, stages)?;
        }
        shaping.speed = speed;
        Ok(changes_rate)
    }

    /// Sets whether a port's packets stay in its queue, instead of going to its device. If that
    /// lasts as long as the queue's limit, they are dropped.
    pub fn hold(&self, port: usize, is_held: bool) -> Result<(), Error> {
        self.visit_tx_stages(port, is_held, |is_held, stage, _| stage.hold(*is_held))
    }

    /// Has each worker with a TX queue on `port` run `function` on its stage.
    pub(super) fn visit_tx_stages<T: Send + 'static>(
        &self,
        port: usize,
        state: T,
        function: fn(&mut T, &mut TxStage, Nanos),
    ) -> Result<(), Error> {
        let visit = (PortId::new(port), state, function);
        let visited = self.visit_all(visit, |(port, state, function), worker| {
            let now = worker.now();
            if let Some(stage) = worker.tx_stage(*port) {
                function(state, stage, now);
            }
        });
        visited.map(drop)
    }

    pub(super) fn shaping(&self, port: PortId) -> MutexGuard<'_, Shaping> {
        self.shapings[port].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every worker but a port's owner.
    fn others(&self, port: PortId) -> impl Iterator<Item = WorkerId> {
        self.mailboxes.keys().filter(move |&worker| worker != self.layouts[port].owner)
    }

    /// Has `worker` run `function` on `state`, with a port that it has a stage for.
    fn step<T: Send + 'static>(
        &self,
        worker: WorkerId,
        port: PortId,
        state: T,
        function: fn(&mut T, Part<'_>),
    ) -> Result<T, Error> {
        let visit = (port, state, function);
        let done = self.mailboxes[worker].insist(visit, |(port, state, function), worker| {
            function(state, Part { worker, port: *port });
        });
        done.map(|(_, state, _)| state)
    }

    /// Puts `stages` in the place of those of a port that `was_split` or not. They were made, and
    /// the old ones are freed, on the calling thread.
    fn install(&self, port: PortId, was_split: bool, mut stages: Vec<Stage>) -> Result<(), Error> {
        let Layout { owner, .. } = self.layouts[port];
        let Some(own) = stages.pop() else { return Ok(()) };
        match (was_split, !stages.is_empty()) {
            (true, false) => return self.unite(port, own),
            (false, true) => return self.divide(port, own, stages),
            _ => {}
        }
        for (worker, stage) in self.others(port).zip(stages).chain([(owner, own)]) {
            self.step(worker, port, stage, |fresh, mut part| part.reconfigure(fresh))?;
        }
        Ok(())
    }

    /// From one owner to a part for each worker.
    fn divide(&self, port: PortId, own: Stage, others: Vec<Stage>) -> Result<(), Error> {
        for (worker, stage) in self.others(port).zip(others) {
            self.step(worker, port, stage, |fresh, mut part| {
                part.reconfigure(fresh);
                part.stage().wait_for_owner();
                part.hand_to(None);
            })?;
        }
        let cleared = self.step(self.layouts[port].owner, port, own, |fresh, mut part| {
            part.worker.catch_up();
            part.reconfigure(fresh);
            part.stage().start_clearing();
        });
        cleared.map(drop)
    }

    /// From a part for each worker to one owner. It gets their packets before any that follow.
    fn unite(&self, port: PortId, mut whole: Stage) -> Result<(), Error> {
        let owner = self.layouts[port].owner;
        let unused = self.others(port).map(|_| unused_stage()).collect::<Result<Vec<_>, _>>()?;
        let _moving = self.moving.write();
        let own = self.step(owner, port, 0, |most, mut part| {
            part.worker.output().is_inbox_paused = true;
            let egress = &part.stage().egress;
            *most = egress.link().slots().max(egress.backlog().packets as usize);
        })?;
        let mut adopted = Vec::new();
        for (worker, unused) in self.others(port).zip(unused) {
            let room = self
                .step(worker, port, 0, |room, mut part| *room = part.stage().egress.capacity())?;
            adopted.reserve(room);
            let state = (adopted, unused, owner);
            (adopted, ..) =
                self.step(worker, port, state, |(adopted, unused, owner), mut part| {
                    part.stage().egress.flush(|packet| adopted.push(packet));
                    part.reconfigure(unused);
                    part.stage().end_handover();
                    part.hand_to(Some(*owner));
                })?;
            let deadline = Instant::now() + DEVICE_TIMEOUT;
            let is_sent =
                |sent: &mut bool, mut part: Part<'_>| *sent = part.stage().has_nothing_due();
            while !self.step(worker, port, false, is_sent)? && Instant::now() < deadline {}
        }
        whole.adopt(adopted, own);
        let resumed = self.step(owner, port, whole, |fresh, mut part| {
            part.reconfigure(fresh);
            part.stage().end_handover();
            part.worker.output().is_inbox_paused = false;
        });
        resumed.map(drop)
    }

    /// The port has one owner.
    fn rekey(&self, port: PortId, hasher: FlowHasher) -> Result<(), Error> {
        for mailbox in &self.mailboxes {
            mailbox.insist((port, hasher), |&mut (port, hasher), worker| {
                worker.interfaces_of(port).for_each(|interface| interface.hasher = hasher);
                worker
                    .output()
                    .circuits
                    .iter_mut()
                    .for_each(|circuits| circuits.shaper.flush(|_| true));
            })?;
        }
        // What circuits held has the old numbers too.
        let is_flushing = |is: &mut bool, worker: &mut Worker| {
            *is = worker.output().circuits.as_ref().is_some_and(|it| it.shaper.is_flushing());
        };
        for mailbox in self.mailboxes.iter().filter(|_| self.held_buffers > 0) {
            while mailbox.insist(false, is_flushing)? {}
        }
        self.mailboxes[self.layouts[port].owner].insist((), |(), worker| worker.catch_up())
    }
}

/// A worker, and a port on which it has a TX queue.
struct Part<'a> {
    worker: &'a mut Worker,
    port: PortId,
}

impl Part<'_> {
    fn stage(&mut self) -> &mut TxStage {
        self.worker.tx_stage(self.port).expect("only a worker with a TX queue is given a stage")
    }

    fn reconfigure(&mut self, fresh: &mut Stage) {
        let now = self.worker.now();
        self.stage().egress.reconfigure(fresh, now);
    }

    fn hand_to(&mut self, owner: Option<WorkerId>) {
        self.worker.output().ports[self.port].owner = owner;
    }
}
