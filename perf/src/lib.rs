//! The real-TCP lab and the benchmarks.

pub mod lab;
pub mod rig;
