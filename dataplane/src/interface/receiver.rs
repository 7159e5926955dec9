//! Receives from a kernel interface the frames that a wire would have carried.

use std::ops::Range;
use std::sync::Arc;

use super::socket::{Arrival, Ring};
use super::{Interface, Loss};
use crate::dpdk::{BURST, Mbuf, Pool};
use crate::wire::offload::Segments;

/// The longest IP packet, and its link headers. Only BIG TCP makes longer frames.
const LONGEST_FRAME: usize = (1 << 16) + 128;
const MACS_LEN: usize = 12;

pub(crate) struct Receiver {
    interface: Arc<Interface>,
    ring: Ring,
    pool: Arc<Pool>,
    /// The frame in hand, which can take several bursts to hand on.
    frame: Box<[u8]>,
    arrival: Arrival,
    segments: Option<Segments>,
    /// Which of its segments are still to go. A frame that stays whole is one.
    pending: Range<usize>,
}

impl Receiver {
    pub(super) fn new(interface: Arc<Interface>, ring: Ring, pool: Arc<Pool>) -> Self {
        let frame = vec![0; LONGEST_FRAME].into();
        let arrival = Arrival::default();
        Self { interface, ring, pool, frame, arrival, segments: None, pending: 0..0 }
    }

    /// Fills the empty `burst` with what has arrived.
    #[inline(never)]
    pub(crate) fn receive(&mut self, burst: &mut Vec<Mbuf>) {
        for _ in 0..BURST {
            if self.pending.is_empty() {
                let Some(arrival) = self.ring.read(&mut self.frame) else { return };
                if let Err(loss) = self.take_up(arrival) {
                    self.interface.count(loss);
                    continue;
                }
            }
            let Some(mbuf) = self.copy(self.pending.start) else { return };
            self.pending.start += 1;
            self.interface.check_length(mbuf.bytes());
            burst.push(mbuf);
        }
    }

    fn take_up(&mut self, arrival: Arrival) -> Result<(), Loss> {
        if arrival.captured < arrival.len {
            return Err(if arrival.len > LONGEST_FRAME { Loss::Giant } else { Loss::Missed });
        }
        let frame = &mut self.frame[..arrival.len];
        self.segments = arrival.offload.apply(frame).map_err(|_| Loss::Unfinishable)?;
        self.pending = 0..self.segments.as_ref().map_or(1, Segments::count);
        self.arrival = arrival;
        Ok(())
    }

    /// Segment `index` in a buffer of its own, with its tag back in place.
    fn copy(&self, index: usize) -> Option<Mbuf> {
        let whole = [0..self.arrival.len, 0..0];
        let parts = self.segments.as_ref().map_or(whole, |segments| segments.parts(index));
        let [headers, payload] = parts.map(|part| &self.frame[part]);
        let tag = self.arrival.tag.as_ref().map_or(&[][..], |tag| tag);
        let (macs, rest) = headers.split_at(MACS_LEN.min(headers.len()));
        let mut mbuf = self.pool.gather(&[macs, tag, rest, payload])?;
        // One that was cut short is over the MTU, and will be dropped as that.
        if let Some(segments) = &self.segments
            && mbuf.len() == headers.len() + tag.len() + payload.len()
        {
            segments.correct(index, &mut mbuf.bytes_mut()[tag.len()..]);
        }
        Some(mbuf)
    }
}
