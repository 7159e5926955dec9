//! The queue of a port that only circuits feed.

use crate::diffserv::Diffserv;
use crate::{EgressConfig, FlowFields};

impl EgressConfig {
    /// These settings, for a port whose packets all come through circuits.
    ///
    /// The circuits keep the port's classes and flow key on any number of workers, and leave it no
    /// standing queue. So its own queue does without them, and can be [split](crate::Egress::split).
    pub fn behind_circuits(&self) -> Self {
        let (flow, flow_prefix_v4, flow_prefix_v6) = (FlowFields::FiveTuple, None, None);
        Self { diffserv: Diffserv::Off, flow, flow_prefix_v4, flow_prefix_v6, ..self.clone() }
    }
}
