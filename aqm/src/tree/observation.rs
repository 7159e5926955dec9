//! A trial of the shaper, which holds nothing back.
//!
//! Each packet goes on at once. Where it would have waited, a stand-in without a handle waits in its
//! place, so circuits and sites are shared exactly as they would be.

use std::mem;

use simd::lanes;

use super::admission::{Candidate, Fate};
use super::packets::Signal;
use super::{Arrivals, CircuitId, Tree, TreeShaper};
use crate::{Burst, Nanos};

/// What one circuit's counters lack so far, so that a flood writes once a burst.
#[derive(Default)]
struct Uncounted {
    circuit: CircuitId,
    packets: u32,
    bytes: u32,
    excess_bytes: u32,
}

impl Uncounted {
    #[inline(always)]
    fn count(self, tree: &Tree) {
        if self.packets > 0 {
            tree.circuit(self.circuit).count_sent(self.packets, self.bytes, tree.is_contended());
        }
        if self.excess_bytes > 0 {
            tree.count_excess(self.circuit, self.excess_bytes);
        }
    }
}

impl<H> TreeShaper<H> {
    /// As [`enqueue`](Self::enqueue), but every packet stays in `burst` and counts as sent. Those
    /// that would have been dropped also count as [excess](super::Usage::excess_bytes).
    ///
    /// Go on calling [`dequeue`](Self::dequeue), which gives nothing for them. Between the two ways
    /// of offering packets, [flush](Self::flush) until there is no [backlog](Self::backlog).
    #[inline]
    pub fn observe(
        &mut self,
        burst: &Burst<H>,
        arrivals: &Arrivals<'_>,
        now: Nanos,
        host_of: impl Fn(&H) -> Option<u32>,
    ) {
        let mut uncounted = Uncounted::default();
        for lane in lanes(self.pass(burst, arrivals, now.0)) {
            let (circuit, (class, flow)) = (arrivals.circuit(lane), arrivals.flow(burst, lane));
            let (record, charge) = (self.records.find(flow), arrivals.charge(burst, lane));
            let packet = Candidate { circuit, class, flow, record, charge, now: now.0 };
            let host = || host_of(&burst.handles[lane]).unwrap_or(burst.flows[lane]);
            let excess_bytes = match self.judge(&packet, host) {
                Fate::Passes => continue,
                Fate::Waits { tag, finish } => {
                    self.count_host(&packet, host);
                    // No sender would hear of a mark, so a drop stands for every signal.
                    let stand_in = arrivals.held(burst, lane, None, now);
                    self.store(&packet, (tag, finish), stand_in, Signal::Drop);
                    0
                }
                Fate::Dropped(_) => charge.bytes,
            };
            if circuit != uncounted.circuit {
                mem::replace(&mut uncounted, Uncounted { circuit, ..Uncounted::default() })
                    .count(&self.tree);
            }
            uncounted.packets += 1;
            uncounted.bytes += charge.bytes;
            uncounted.excess_bytes += excess_bytes;
        }
        uncounted.count(&self.tree);
    }
}
