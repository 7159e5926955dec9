//! Linux as the control plane, between hosts that know only their address and their gateway.

mod bad_input;
mod bgp;
mod life;
mod links;
mod load;
mod restore;
mod routes;
pub mod site;
mod traffic;
mod unmirrored;
