//! A router that is changed, killed and mistreated under traffic.

mod faults;
mod fuzz;
mod reload;
mod restart;
mod soak;
pub mod star;
pub mod stream;
