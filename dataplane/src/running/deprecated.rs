//! Names that an earlier release had.

use std::ops::RangeInclusive;
use std::sync::Arc;

use aqm::{EgressConfig, Tree};
use subscribers::Placement;

use super::Dataplane;
use crate::{Buffers, CircuitPorts, Error, Plan, Table};

/// As [`try_devices`](crate::try_devices), with buffers for circuits to hold so many packets.
#[deprecated = "use `try_devices_with`"]
pub fn try_devices_holding(plan: &Plan, held: usize) -> Result<Vec<Error>, Error> {
    crate::try_devices_with(plan, &Buffers::holding(held))
}

impl Plan {
    /// As [`megabytes_needed`](Self::megabytes_needed), with buffers for circuits to hold so many packets.
    #[deprecated = "use `megabytes_with`"]
    pub fn megabytes_holding(&self, ports: &[usize], held: usize) -> RangeInclusive<usize> {
        self.megabytes_with(ports, &Buffers::holding(held))
    }
}

impl Dataplane {
    /// As [`start`](Self::start), with buffers for circuits to hold so many packets.
    #[deprecated = "use `start_with`"]
    pub fn start_holding(plan: &Plan, held_buffers: usize) -> Result<(Self, Table), Error> {
        Self::start_with(plan, &Buffers::holding(held_buffers))
    }

    /// The old name of [`reconfigure`](Self::reconfigure).
    #[deprecated = "use `reconfigure`"]
    pub fn reshape(&self, port: usize, config: &EgressConfig) -> Result<(), Error> {
        self.reconfigure(port, config)
    }

    /// A tree in which all ports count as one.
    #[deprecated = "use `tree_for`"]
    pub fn new_tree(&self) -> Result<Arc<Tree>, Error> {
        self.tree_for(&CircuitPorts::default())
    }

    /// As [`start_circuits`](Self::start_circuits), with the `ports` that face the subscribers.
    #[deprecated = "use `start_circuits`"]
    pub fn shape_circuits(&self, placement: &Placement, ports: &[usize]) -> Result<(), Error> {
        self.start_circuits(placement, &CircuitPorts::without_uplinks(ports, self.devices.len()))
    }
}
