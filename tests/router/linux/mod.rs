//! Linux as the control plane, between hosts that know only their address and their gateway.

mod bad_input;
mod bgp;
pub mod daemon;
mod life;
mod links;
mod load;
mod neighbors;
mod own_frames;
mod restore;
mod routes;
pub mod site;
mod traffic;
mod unmirrored;
mod vrrp;
