//! Everything around the packet path: its file, the adaptation thread, Linux and the control socket.

mod adaptation;
mod change;
pub mod config;
pub mod host;
mod linux;
mod listener;
mod machine;
mod metrics;
mod network;
mod router;
mod socket;
pub mod stats;
mod supervisor;
pub mod watch;

pub use change::{Applied, Refused, Verdict};
pub use dataplane::Error;
pub use router::Router;
pub use socket::Client;
