//! The real-TCP lab and the benchmarks.

pub mod bench;
pub mod lab;
pub mod rig;
