//! Everything around the packet path: its file, the adaptation thread and the control socket.

mod adaptation;
pub mod config;
pub mod host;
mod router;
mod socket;
pub mod stats;

pub use dataplane::Error;
pub use router::Router;
pub use socket::Client;
