//! Copies of chosen packets, for captures and flow samples.
//!
//! While nobody looks, a worker pays one branch a burst. While somebody does, it copies into a ring
//! that the looker made, and counts what does not fit. It never waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use aqm::Nanos;
use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;

use crate::to_workers::ToWorkers;

/// How many probes one place can have for a port.
const MAX_PROBES: usize = 6;
/// The place outside the queues serves every port, and each can have a flow sample there.
const MAX_SHARED: usize = MAX_PROBES + 32;

/// Which of a port's packets a probe copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// Those that leave its queue for the device.
    Sent,
    /// Those that its drop counters count.
    Dropped,
    /// Those that its queue drops, or a circuit on the way to it.
    Refused,
}

/// One packet, as a probe saw it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Sighting {
    /// By the workers' clock.
    pub time: Nanos,
    /// The whole frame's length.
    pub len: usize,
    /// Its first bytes.
    pub bytes: Vec<u8>,
    /// Why it was dropped, if it was.
    pub reason: Option<&'static str>,
    /// How many packets it stands for.
    pub weight: u32,
}

/// The ring between the workers and one reader.
#[derive(Debug)]
pub struct Probe {
    pub(crate) port: usize,
    pub(crate) subject: Subject,
    snap: usize,
    empty: ToWorkers<Sighting>,
    filled: ArrayQueue<Sighting>,
    stride: AtomicU32,
    missed: AtomicU64,
    /// Set if a worker was stalled when it should have let go.
    pub(crate) abandoned: AtomicBool,
}

impl Probe {
    /// The most bytes that are kept of a frame.
    pub const LONGEST_SNAP: usize = 16_384;

    /// Takes the memory for the first `snap` bytes of `slots` packets.
    pub fn new(port: usize, subject: Subject, snap: usize, slots: usize) -> Arc<Self> {
        let (snap, empty) = (snap.min(Self::LONGEST_SNAP), ToWorkers::new(slots));
        // Written once here, so that no worker takes the page faults.
        while empty.push(Sighting { bytes: vec![1; snap], ..Sighting::default() }).is_ok() {}
        let (filled, stride, missed) = (ArrayQueue::new(slots), 1.into(), 0.into());
        Arc::new(Self {
            port,
            subject,
            snap,
            empty,
            filled,
            stride,
            missed,
            abandoned: false.into(),
        })
    }

    /// From now on, copies one packet in `stride` on average, at random.
    pub fn sample(&self, stride: u32) {
        self.stride.store(stride.clamp(1, u32::MAX / 2), Relaxed);
    }

    /// Shows `read` what has come, oldest first. Returns the packets missed since the last call.
    pub fn drain(&self, mut read: impl FnMut(&Sighting)) -> u64 {
        for sighting in std::iter::from_fn(|| self.filled.pop()).take(self.filled.len()) {
            read(&sighting);
            let _ = self.empty.push(sighting);
        }
        self.missed.swap(0, Relaxed)
    }

    pub(crate) fn is_for(&self, port: crate::ids::PortId, subject: Subject) -> bool {
        (self.port, self.subject) == (port.index(), subject)
    }

    fn copy(&self, (frame, reason): Seen<'_>, time: Nanos, weight: u32) -> bool {
        let Some(Sighting { mut bytes, .. }) = self.empty.pop() else { return false };
        bytes.clear();
        bytes.extend_from_slice(&frame[..frame.len().min(self.snap)]);
        self.filled.push(Sighting { time, len: frame.len(), bytes, reason, weight }).is_ok()
    }
}

/// A frame, and why it was dropped.
type Seen<'a> = (&'a [u8], Option<&'static str>);

struct Attached {
    probe: Arc<Probe>,
    /// Packets to pass over before the next copy, and the stride that this was drawn with.
    skip: usize,
    stride: u32,
}

/// The probes at one place in a worker.
pub(crate) struct Probes {
    attached: ArrayVec<Attached, MAX_SHARED>,
    random: fastrand::Rng,
}

impl Probes {
    pub(crate) fn new() -> Self {
        Self { attached: ArrayVec::new(), random: fastrand::Rng::with_seed(0) }
    }

    #[inline(always)]
    pub(crate) fn any(&self) -> bool {
        !self.attached.is_empty()
    }

    /// Returns whether there was room.
    pub(crate) fn attach(&mut self, probe: &Arc<Probe>) -> bool {
        let alike = self.attached.iter().filter(|other| other.probe.port == probe.port);
        alike.count() < MAX_PROBES
            && self.attached.try_push(Attached { probe: probe.clone(), skip: 0, stride: 1 }).is_ok()
    }

    pub(crate) fn detach(&mut self, probe: &Arc<Probe>) {
        self.attached.retain(|attached| !Arc::ptr_eq(&attached.probe, probe));
    }

    /// Shows the `count` packets of a burst to each probe that `wants` them. Only those that are
    /// copied are fetched.
    #[cold]
    #[inline(never)]
    pub(crate) fn show<'a>(
        &mut self,
        wants: impl Fn(&Probe) -> bool,
        now: Nanos,
        count: usize,
        fetch: impl Fn(usize) -> Seen<'a>,
    ) {
        self.attached.retain(|attached| !attached.probe.abandoned.load(Relaxed));
        for Attached { probe, skip, stride } in &mut self.attached {
            if !wants(probe) {
                continue;
            }
            let mut missed = 0;
            while *skip < count {
                if missed > 0 || !probe.copy(fetch(*skip), now, *stride) {
                    missed += u64::from(*stride);
                }
                *stride = probe.stride.load(Relaxed);
                // A fixed gap would lock on to flows that take turns.
                *skip += self.random.usize(1..2 * *stride as usize);
            }
            *skip -= count;
            if missed > 0 {
                probe.missed.fetch_add(missed, Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(probe: &Arc<Probe>, bursts: usize) {
        let frames: Vec<_> = (0..8).map(|flow| [flow; 60]).collect();
        let mut probes = Probes::new();
        assert!(probes.attach(probe));
        for _ in 0..bursts {
            probes.show(|_| true, Nanos::ZERO, frames.len(), |at| (&frames[at], None));
        }
        probes.detach(probe);
        assert!(!probes.any());
    }

    #[test]
    fn a_full_ring_keeps_the_oldest_and_counts_the_rest() {
        let (probe, mut seen) = (Probe::new(0, Subject::Sent, 2, 3), Vec::new());
        show(&probe, 2);
        assert_eq!(probe.drain(|sighting| seen.push((sighting.bytes.clone(), sighting.len))), 13);
        assert_eq!(seen, [(vec![0, 0], 60), (vec![1, 1], 60), (vec![2, 2], 60)]);
        assert_eq!(probe.drain(|_| panic!("it is empty")), 0);
    }

    #[test]
    fn samples_weigh_flows_that_take_turns_alike() {
        let (probe, mut weights) = (Probe::new(0, Subject::Sent, 1, 30_000), [0; 8]);
        probe.sample(16);
        show(&probe, 40_000);
        probe.drain(|sighting| weights[usize::from(sighting.bytes[0])] += sighting.weight);
        assert!(weights.iter().all(|weight| weight.abs_diff(40_000) < 3000), "{weights:?}");
    }
}
