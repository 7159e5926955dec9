//! The packet path: safe owners of DPDK's objects, header views, forwarding and the worker loop.
//!
//! [`Dataplane::start`] turns a [`Plan`] into running workers.

mod buffers;
mod circuits;
#[allow(unsafe_code)]
mod dpdk;
mod drops;
mod error;
mod forward;
mod ids;
mod interface;
mod plan;
mod probe;
mod running;
mod sampler;
mod setup;
mod slow;
mod status;
mod supervisor;
mod table;
mod to_workers;
mod wire;
mod worker;
#[cfg(feature = "workloads")]
#[doc(hidden)]
pub mod workloads;

pub use buffers::{Buffers, Rings};
pub use circuits::CircuitPorts;
pub use dpdk::{DeviceCounters, MemberStatus};
pub(crate) use drops::DropReason;
pub use error::Error;
pub use plan::{Device, Interface, Plan, Port, Role, Vlan};
pub use probe::{Probe, Sighting, Subject};
#[allow(deprecated)]
pub use running::deprecated::try_devices_holding;
pub use running::{Closing, Dataplane};
pub use sampler::{Sample, Samples, Window};
pub use setup::{try_devices, try_devices_with};
pub use status::{FailedOpen, PortStatus, Status, WorkerStatus};
pub use table::{Action, Gateway, Table, TableSize};
pub use wire::ethernet::Mac;
pub use wire::segment::{Segment, Tcp};
pub use wire::tuple::FiveTuple;
