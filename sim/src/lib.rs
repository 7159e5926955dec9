//! A seeded, packet-level network simulator, whose queues are the router's own code.
//!
//! ```
//! let text = r#"
//!     duration = "20s"
//!     link = [{ from = "a", to = "b", egress = { rate = "10Mbit", discipline = "droptail" } }]
//!     flow = [{ path = ["a", "b"], kind = "sack", rtt = "40ms", count = 4 }]
//! "#;
//! let scenario = sim::Source::new("example", text).scenario(&sim::Changes::default()).unwrap();
//! assert!(sim::run(&scenario, |_| {}).links[0].utilisation > 0.95);
//! ```

mod engine;
mod fairness;
mod outcome;
mod plans;
mod scenario;
mod tcp;

pub use engine::{Pacer, run};
pub use fairness::{jain, max_min};
pub use outcome::{
    Delay, FlowOutcome, GroupOutcome, GroupSeries, LinkFlow, LinkGroup, LinkOutcome, LinkSeries,
    Outcome, Series,
};
pub use plans::{PlanMeter, PlanOutcome};
pub use scenario::{
    Case, Changes, Encapsulation, Expectation, Flow, Kind, Link, Pattern, Scenario, Source, Spoof,
    Step, Subscribers, Tcp, Traffic, Transfers, Udp,
};
pub use tcp::Scalable;
