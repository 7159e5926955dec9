//! The real-TCP lab and the benchmarks.
