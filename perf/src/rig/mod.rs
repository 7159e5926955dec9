//! Hosts, wires and a router process, for whatever sends real traffic through Fairway.
//!
//! Nothing here has a name on the machine. Namespaces are held by file descriptors, and the router
//! dies with its parent, so that even SIGKILL leaves nothing to clean up.

mod cores;
mod datagram;
mod namespace;
mod packet_socket;
pub mod pcap;
mod priority;
mod router;
mod tun;

pub(crate) use cores::share_cores;
pub use datagram::Datagram;
pub use namespace::Namespace;
pub(crate) use namespace::on_own_thread;
pub(crate) use priority::{raise_priority, run_in_real_time};
pub use router::{Router, die_with_parent};
