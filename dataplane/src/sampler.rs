//! Notes the headers of some flows' packets as they arrive and as they leave, for a reader that
//! measures round trips and retransmissions.
//!
//! A flow is chosen whole, and both ways, by its ports. Its packets carry a flag in their buffers
//! from arrival to departure.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use aqm::Nanos;
use arrayvec::ArrayVec;
use rtrb::{Consumer, Producer, RingBuffer};
use simd::lanes;

use crate::dpdk::{BURST, Flag, Mbuf};
use crate::ids::PortId;
use crate::wire::ethernet::Tags;
use crate::wire::segment::Segment;

const RING: usize = 1 << 14;

/// A chosen packet, as it arrived by a port or left by one.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sample {
    /// By the workers' clock.
    pub time: Nanos,
    /// The port's index.
    pub port: u16,
    /// Whether it left.
    pub is_departure: bool,
    /// What its headers say.
    pub segment: Segment,
    /// Those that it leaves with.
    pub(crate) tags: Tags,
    /// Whether an arrival came by a VLAN that faces the subscribers.
    pub(crate) is_upload: bool,
}

/// Where a burst came from.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) port: PortId,
    /// The lanes that came from subscribers.
    pub(crate) uploads: u64,
}

/// The TCP flows that are chosen: those whose ports hash to a run of the 65,536 values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Window {
    /// The run's first value.
    pub start: u16,
    /// It has this many more.
    pub span: u16,
}

impl Window {
    /// Every flow.
    pub const WHOLE: Self = Self { start: 0, span: u16::MAX };

    /// Whether it has the flow between these ports.
    pub fn has(self, ports: [u16; 2]) -> bool {
        self.has_word(u32::from(ports[0].swap_bytes()) | u32::from(ports[1].swap_bytes()) << 16)
    }

    /// The same, for the ports as a little-endian word of the header.
    #[inline(always)]
    pub(crate) fn has_word(self, ports: u32) -> bool {
        let hash = ((ports ^ ports >> 16) & 0xffff).wrapping_mul(0x9e37_79b1) >> 16;
        hash.wrapping_sub(self.start.into()) & 0xffff <= self.span.into()
    }
}

struct Shared {
    window: AtomicU32,
    has_overflowed: AtomicBool,
    flag: Flag,
}

/// The reader's end of every sampler.
pub struct Samples {
    rings: Vec<Consumer<Sample>>,
    shared: Arc<Shared>,
}

impl Samples {
    /// The most circuits that can be in [focus](crate::Dataplane::focus).
    pub const MAX_FOCUS: usize = 16;

    pub(crate) fn new(flag: Flag) -> Self {
        let shared = Shared { window: 0.into(), has_overflowed: false.into(), flag };
        let samples = Self { rings: Vec::new(), shared: Arc::new(shared) };
        samples.choose(Window::WHOLE);
        samples
    }

    pub(crate) fn sampler(&mut self) -> Sampler {
        let (ring, consumer) = RingBuffer::new(RING);
        self.rings.push(consumer);
        Sampler {
            ring,
            flag: self.shared.flag,
            shared: self.shared.clone(),
            focus: ArrayVec::new(),
        }
    }

    /// Chooses the flows that are sampled from now on.
    pub fn choose(&self, window: Window) {
        self.shared.window.store(u32::from(window.start) << 16 | u32::from(window.span), Relaxed);
    }

    /// Adds what has come to `samples`, in order of time. Returns whether some found no room.
    pub fn drain(&mut self, samples: &mut Vec<Sample>) -> bool {
        for ring in &mut self.rings {
            samples.extend(ring.read_chunk(ring.slots()).into_iter().flatten());
        }
        samples.sort_by_key(|sample| (sample.time, sample.is_departure));
        self.shared.has_overflowed.swap(false, Relaxed)
    }
}

/// One place in a worker at which samples are taken.
pub(crate) struct Sampler {
    ring: Producer<Sample>,
    flag: Flag,
    shared: Arc<Shared>,
    /// The circuits of which every packet is chosen.
    pub(crate) focus: ArrayVec<u32, { Samples::MAX_FOCUS }>,
}

impl Sampler {
    #[inline]
    pub(crate) fn window(&self) -> Window {
        let word = self.shared.window.load(Relaxed);
        Window { start: (word >> 16) as u16, span: word as u16 }
    }

    /// Returns whether it was noted. `is_upload` is `None` for a departure.
    fn note(&mut self, mbuf: &Mbuf, port: PortId, is_upload: Option<bool>, time: Nanos) -> bool {
        if self.ring.is_full() {
            self.shared.has_overflowed.store(true, Relaxed);
            return false;
        }
        let sample = |segment| Sample {
            time,
            port: port.index() as u16,
            is_departure: is_upload.is_none(),
            segment,
            tags: Tags::of(mbuf.bytes()),
            is_upload: is_upload == Some(true),
        };
        Segment::of(mbuf.bytes()).is_some_and(|segment| self.ring.push(sample(segment)).is_ok())
    }

    /// Notes the arrival of the lanes `chosen`.
    #[inline]
    pub(crate) fn watch(&mut self, chosen: u64, frames: &mut [Mbuf], from: Source, now: Nanos) {
        for lane in lanes(chosen) {
            if self.note(&frames[lane], from.port, Some(from.uploads >> lane & 1 == 1), now) {
                frames[lane].set(self.flag, true);
            }
        }
    }

    /// The same for those of the lanes `chosen` whose circuits are in focus.
    #[inline]
    pub(crate) fn watch_focus(
        &mut self,
        slots: &[u32; BURST],
        chosen: u64,
        frames: &mut [Mbuf],
        from: Source,
        now: Nanos,
    ) {
        // Nearly always no lane is, and this test is vector code.
        let has = |slot: &u32| slots.iter().fold(false, |has, own| has | (own == slot));
        if self.focus.iter().any(has) {
            let is_new =
                |&lane: &usize| self.focus.contains(&slots[lane]) && !frames[lane].has(self.flag);
            let new = lanes(chosen).filter(is_new).fold(0, |new, lane| new | 1 << lane);
            self.watch(new, frames, from, now);
        }
    }

    /// Notes the departure of those of `frames` whose arrival was noted.
    #[inline]
    pub(crate) fn see_off(&mut self, frames: &mut [Mbuf], to: PortId, now: Nanos) {
        let flag = self.flag;
        for mbuf in frames.iter_mut().filter(|mbuf| mbuf.has(flag)) {
            mbuf.set(flag, false);
            self.note(mbuf, to, None, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_has_its_part_of_the_flows_both_ways() {
        let window = Window { start: 65_000, span: 4095 };
        let chosen = (32_768..61_000).filter(|&port| window.has([port, 443]));
        assert!(chosen.clone().all(|port| window.has([443, port])));
        assert!(chosen.count().abs_diff((61_000 - 32_768) / 16) < 100);
        assert!((0..=u16::MAX).all(|port| Window::WHOLE.has([port, 1])));
    }
}
