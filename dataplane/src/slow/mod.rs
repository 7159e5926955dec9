//! The punt path: frames between the workers and Linux, in classes that each have a rate limit.
//!
//! The thread that serves the twins is not pinned, and may lose its core at any instruction. So it
//! shares nothing with a worker that the worker could wait on. Frames cross as copies, in wait-free
//! rings, and only workers touch the buffer pool.

mod class;
mod expected;
mod limit;
mod outline;
mod punt;
mod ring;
mod taps;
#[cfg(test)]
mod tests;
mod unresolved;

use std::sync::Arc;

use self::class::{Class, Classifier};
pub(crate) use self::punt::{FromLinux, Punt};
pub(crate) use self::taps::{LinuxEnd, Taps};
use crate::dpdk::Pool;
use crate::wire::flow::FlowHasher;

/// Makes each worker's end of the punt path, and the other end of them all. Linux's frames get their
/// buffers from `pool`.
pub(crate) fn connect(
    workers: usize,
    ports: usize,
    hasher: FlowHasher,
    pool: &Arc<Pool>,
) -> (Vec<Punt>, LinuxEnd) {
    let classifier = Arc::new(Classifier::new(hasher));
    let mut linux = LinuxEnd::new(classifier.clone());
    let mut punts = Vec::new();
    for _ in 0..workers {
        let (to_linux, received): (Vec<_>, Vec<_>) = Class::ALL.iter().map(|_| ring::new()).unzip();
        let (sent, from_linux) = ring::new();
        linux.to_linux.extend(received);
        linux.from_linux.push(sent);
        punts.push(Punt::new(classifier.clone(), to_linux, from_linux, ports, pool.clone()));
    }
    (punts, linux)
}
