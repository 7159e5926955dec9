//! An ISP's circuits and sites.
//!
//! [`Roster::read`] takes them from LibreQoS's two files, and a [`Placement`] keeps a shaper's
//! [`Tree`](aqm::Tree) and a table of [`Addresses`] in step with them. Nothing here knows DPDK.

mod addresses;
mod dues;
mod placement;
mod problem;
mod read;
mod roster;
mod saved;
mod vlan;

pub use addresses::{Addresses, Unknown};
pub use placement::{Changes, Placement};
pub use problem::{Problem, Refusal};
pub use read::{Files, LastGood};
pub use roster::{Circuit, Member, Roster, Site, Source};
pub use vlan::Vlan;
