//! GKVQ: once a slower virtual queue overflows, mark every packet until it is empty again.
//!
//! Gibbens and Kelly's virtual queue, as Kunniyur and Srikant describe it in "An Adaptive Virtual
//! Queue (AVQ) Algorithm for Active Queue Management", §III.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::virtual_queue::{VirtualQueue, check_drop_above, drop_above};
use crate::discipline::{Discipline, Fixed, Settings};
use crate::invalid::within;
use crate::queue::Queue;
use crate::{Amount, Burst, Invalid, Link, Nanos, Packet, Parameters};

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    theta: f64,
    drop_above: Option<Amount>,
}

impl Default for Config {
    fn default() -> Self {
        Self { theta: 0.9, drop_above: None }
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("theta", self.theta, 0.01..=1.0)?;
        check_drop_above(self.drop_above, link)
    }
}

pub(crate) type Law = Fixed;

pub(crate) struct Gkvq {
    /// In bytes a second.
    capacity: f64,
    drop_above: f64,
    virtual_queue: VirtualQueue,
    /// The end of the virtual queue's last busy period with an overflow. Every packet that
    /// arrived before it, and is still to leave, is marked.
    marks_until: Arc<AtomicU64>,
}

impl Gkvq {
    #[inline]
    fn marks_until(&self) -> Nanos {
        Nanos(self.marks_until.load(Relaxed))
    }
}

impl<H> Discipline<H> for Gkvq {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, _seed: u64) -> Self {
        Self {
            capacity: config.theta * link.rate.bytes_per_sec(),
            drop_above: drop_above(config.drop_above, link),
            virtual_queue: VirtualQueue::new(config.theta * link.limit(), link),
            marks_until: Arc::default(),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.virtual_queue.drain(self.capacity, queue.now);
        // Only an overflow is ever dropped. To drop a whole busy period would stop the link.
        let overflows = self.virtual_queue.offer(&burst.wires[..burst.len()], 0);
        self.virtual_queue.publish(self.capacity);
        let may_mark = if queue.length() < self.drop_above { overflows } else { 0 };
        queue.settle(burst, burst.all(), overflows, may_mark);
        if overflows != 0 || queue.now < self.marks_until() {
            self.marks_until.store(self.virtual_queue.empty_at(self.capacity).0, Relaxed);
        }
    }

    fn join(&mut self, first: &Self) {
        self.virtual_queue.join(&first.virtual_queue);
        self.marks_until = first.marks_until.clone();
    }

    #[inline]
    fn may_bypass(&self, queue: &Queue<H>) -> bool {
        queue.now >= self.marks_until()
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, queue: &Queue<H>) -> bool {
        queue
            .fifo
            .front()
            .is_none_or(|head| queue.now - head.waited(queue.now) >= self.marks_until())
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let mut packet = queue.pop()?;
        if queue.now - packet.waited(queue.now) < self.marks_until() {
            queue.mark(&mut packet);
        }
        Some(packet)
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        self.virtual_queue.drain(self.capacity, queue.now);
        self.virtual_queue.observe(queue);
        Fixed
    }

    fn parameters(&self, queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("virtual_queue", self.virtual_queue.length())
            .with("marking", f64::from(u8::from(queue.now < self.marks_until())))
            .with("capacity_bps", self.capacity * 8.0)
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.virtual_queue.inherit(&previous.virtual_queue);
        self.marks_until.store(previous.marks_until().0, Relaxed);
    }
}
