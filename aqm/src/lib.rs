//! The egress stage of a port: a queue, a shaper, and the discipline that decides who may enter.
//!
//! Nothing here does I/O, reads a clock or knows DPDK. The caller passes the time and a seed in,
//! and a packet's handle is any type that it likes. So the router, the simulator and the
//! benchmarks all run this same code. Start at [`Egress`].

mod adaptation;
mod admission;
mod burst;
mod chains;
mod chance;
mod config;
mod deprecated;
mod diffserv;
mod discipline;
mod disciplines;
mod egress;
mod fifo;
mod flow_key;
mod framing;
mod interval;
mod invalid;
mod link;
mod mimd;
mod others;
mod outage;
mod packet;
mod power_drop;
mod queue;
mod registry;
mod sampling;
mod scheduler;
mod shaper;
mod token_bucket;
mod tree;
mod units;

pub use adaptation::{Observation, Tuning};
pub use burst::Burst;
#[allow(deprecated)]
pub use deprecated::Odometer;
pub use discipline::{Parameters, Value};
pub use disciplines::{DisciplineName, EgressConfig};
pub use egress::Egress;
pub use flow_key::{FlowFields, FlowKey};
pub use invalid::Invalid;
pub use link::{Link, Medium};
pub use packet::{Ecn, Packet};
pub use queue::{Counters, DropReason, Volume};
pub use token_bucket::TokenBucket;
pub use tree::{
    Arrivals, CounterSnapshot, Direction, FlowPolicy, Held, Plan, Tree, TreeShaper, Usage,
};
pub use units::{Amount, Nanos, Rate};
