//! The real-TCP lab and the benchmarks.

pub mod bench;
pub mod lab;
pub mod ns2;
pub mod papers;
pub mod report;
pub mod rig;
pub mod simulation;
