//! Changes to a running port's queue: new settings, or a new link speed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use aqm::{DisciplineName, Egress, EgressConfig, FlowKey, Invalid, Link, Medium, Nanos, Rate};

use super::Dataplane;
use crate::setup::{ASSUMED_SPEED, secret_seed};
use crate::wire::flow::FlowHasher;
use crate::worker::Outlet;
use crate::{Error, Plan, Status};

/// What a port's queue was last built from.
#[derive(Clone)]
pub(super) struct Shape {
    config: EgressConfig,
    speed: Rate,
}

impl Shape {
    pub(super) fn all(plan: &Plan, start: &Status) -> Vec<Mutex<Self>> {
        let shapes = plan.ports.iter().zip(&start.ports).map(|(port, status)| Self {
            config: port.egress.clone(),
            speed: if port.egress.rate.is_none() { status.link.rate() } else { ASSUMED_SPEED },
        });
        shapes.map(Mutex::new).collect()
    }
}

impl Dataplane {
    /// The link that `config` would make of a port, at the speed that it now has.
    pub fn link_with(&self, port: usize, config: &EgressConfig) -> Result<Link, Invalid> {
        let medium = Medium::Ethernet(self.shape(port).speed);
        config.check(medium).map(|()| config.link(medium))
    }

    /// The packets that a port's queue has buffers for, whatever its `limit`.
    pub fn buffers_for(&self, port: usize) -> usize {
        self.queue_slots[port]
    }

    /// Gives a port's queue new settings. What it holds stays, and each flow stays in order.
    pub fn reshape(&self, port: usize, config: &EgressConfig) -> Result<(), Error> {
        let mut shape = self.shape(port);
        if config.flow_key() != shape.config.flow_key() {
            // A flow changes its number here, and only a plain FIFO keeps it in order through that.
            let mut plain = config.clone();
            plain.discipline = Some(DisciplineName::DropTail);
            self.rebuild(port, &plain, shape.speed)?;
            self.rekey(port, config.flow_key())?;
        }
        self.rebuild(port, config, shape.speed)?;
        shape.config = config.clone();
        Ok(())
    }

    /// Notes a port's link speed. Returns whether that changed its rate.
    pub fn follow_speed(&self, port: usize, speed: Rate) -> Result<bool, Error> {
        let mut shape = self.shape(port);
        let is_new = std::mem::replace(&mut shape.speed, speed) != speed;
        if !is_new || shape.config.rate.is_some() {
            return Ok(false);
        }
        self.rebuild(port, &shape.config, speed).map(|()| true)
    }

    /// Sets whether a port's packets stay in its queue, instead of going to its device.
    pub fn hold(&self, port: usize, is_held: bool) -> Result<(), Error> {
        self.visit_outlet(port, is_held, |is_held, outlet, _| outlet.is_held = *is_held)
    }

    fn shape(&self, port: usize) -> MutexGuard<'_, Shape> {
        self.shapes[port].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The new stage is made, and the old one freed, on the calling thread.
    fn rebuild(&self, port: usize, config: &EgressConfig, speed: Rate) -> Result<(), Error> {
        let (medium, buffers) = (Medium::Ethernet(speed), self.queue_slots[port]);
        let fresh = Egress::with_buffers(config, medium, buffers, secret_seed(), Nanos::ZERO)?;
        self.visit_outlet(port, fresh, |fresh, outlet, now| outlet.egress.reconfigure(fresh, now))
    }

    fn rekey(&self, port: usize, key: FlowKey) -> Result<(), Error> {
        self.visit_all(
            (port, FlowHasher::new(key, secret_seed())),
            |&mut (port, hasher), worker| {
                worker.interfaces_of(port).for_each(|interface| interface.hasher = hasher);
            },
        )?;
        self.mailboxes[self.owners[port]].visit((), |(), worker| worker.catch_up())
    }

    pub(super) fn visit_outlet<T: Send + 'static>(
        &self,
        port: usize,
        state: T,
        function: fn(&mut T, &mut Outlet, Nanos),
    ) -> Result<(), Error> {
        let owner = &self.mailboxes[self.owners[port]];
        let visited = owner.visit((port, state, function), |(port, state, function), worker| {
            let now = worker.now();
            if let Some((_, outlet)) = worker.outlets().find(|(own, _)| own == port) {
                function(state, outlet, now);
            }
        });
        visited.map(drop)
    }
}
