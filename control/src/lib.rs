//! Everything around the packet path: its file, the adaptation thread, Linux and the control socket.

mod adaptation;
mod change;
pub mod config;
mod dashboard;
pub mod fail_open;
pub mod host;
mod http;
pub mod init;
mod last_good;
mod linux;
mod listener;
mod machine;
mod metrics;
mod monitor;
mod network;
mod router;
mod socket;
pub mod stats;
pub mod subscribers;
mod supervisor;
pub mod watch;

pub use change::{Applied, Refused, Verdict};
pub use dataplane::Error;
pub use router::Router;
pub use socket::Client;
