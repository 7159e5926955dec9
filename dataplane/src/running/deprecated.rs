//! Names that an earlier release had.

use std::sync::Arc;

use aqm::{EgressConfig, Tree};
use subscribers::Placement;

use super::Dataplane;
use crate::{CircuitPorts, Error};

impl Dataplane {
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
        self.start_circuits(placement, &CircuitPorts { down: ports.to_vec(), ..Default::default() })
    }
}
