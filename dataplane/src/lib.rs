//! The packet path: safe owners of DPDK's objects, header views, forwarding and the worker loop.
//!
//! [`Dataplane::start`] turns a [`Plan`] into running workers.

#[allow(unsafe_code)]
mod dpdk;
mod drops;
mod error;
mod forward;
mod interface;
mod plan;
mod running;
mod setup;
mod status;
mod wire;
mod worker;

pub use dpdk::DeviceCounters;
pub(crate) use drops::DropReason;
pub use error::Error;
pub use plan::{Device, Neighbor, Plan, Port, Role, Route, Target};
pub use running::{Closing, Dataplane};
pub use status::{PortStatus, Status};
pub use wire::ethernet::Mac;
