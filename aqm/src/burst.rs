//! Packets that arrive together, with an array for each field.

use std::ops::Range;

use simd::{first_lanes, lanes};

use crate::packet::{ECN_FIELD, tick};
use crate::{DropReason, Ecn, Link, Nanos, Packet, Volume};

/// The most packets judged together: one for each bit of a word.
pub(crate) const LANES: usize = 64;
/// The lanes of the widest vector. Loops run in whole vectors, over stale lanes at the end.
const VECTOR: usize = 16;

/// Up to [`CAPACITY`](Self::CAPACITY) packets on their way to [`Egress::offer`](crate::Egress::offer).
///
/// A packet's *lane* is its place in `handles`, and in each array. Disciplines decide from the
/// arrays alone and keep their verdicts as a bit for each lane, so a handle moves once at most.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Burst<H> {
    /// A well-mixed hash of each flow's key.
    pub flows: [u32; LANES],
    /// Each frame's length as captured.
    pub lens: [u16; LANES],
    /// Each IP header's traffic class: the DSCP above the ECN field. Zero if it may not be marked.
    pub classes: [u8; LANES],
    /// Rate labels, where [`Egress::reads_labels`](crate::Egress::reads_labels) asks for them.
    pub labels: [u16; LANES],
    /// The bytes of each frame that are VLAN tags, where [`Link::leaves_out_tags`] asks for them.
    pub tag_lens: [u8; LANES],
    /// What the shaper charges for each.
    pub(crate) wires: [u16; LANES],
    /// The caller's own values.
    pub handles: Vec<H>,
    /// The sum of `wires`.
    bytes: u64,
    /// For each reason, the lanes that were dropped for it.
    pub(crate) drops: [u64; DropReason::ALL.len()],
    /// Whether a header has to be rewritten before its packet is sent.
    pub(crate) is_altered: bool,
}

impl<H> Default for Burst<H> {
    fn default() -> Self {
        Self {
            flows: [0; _],
            lens: [0; _],
            classes: [0; _],
            labels: [0; _],
            tag_lens: [0; _],
            wires: [0; _],
            handles: Vec::with_capacity(LANES),
            bytes: 0,
            drops: [0; _],
            is_altered: false,
        }
    }
}

/// A bit for each of `items` that is `chosen`. There are 1 to [`LANES`] of them.
#[inline(always)]
pub(crate) fn mask<T>(items: &[T], mut chosen: impl FnMut(&T) -> bool) -> u64 {
    // Doubling is one instruction, where a shift by a variable is several.
    let reversed = items.iter().fold(0, |mask: u64, item| mask * 2 + u64::from(chosen(item)));
    reversed.reverse_bits() >> (LANES - items.len())
}

/// A bit for each lane of `range`.
#[inline]
pub(crate) fn span(range: &Range<usize>) -> u64 {
    first_lanes(range.len()) << range.start
}

impl<H> Burst<H> {
    /// The most packets that one holds.
    pub const CAPACITY: usize = LANES;

    /// Adds a packet. Panics if there are [`CAPACITY`](Self::CAPACITY) already.
    #[inline]
    pub fn push(&mut self, handle: H, flow: u32, len: u16, class: u8) {
        let lane = self.handles.len();
        (self.flows[lane], self.lens[lane], self.classes[lane]) = (flow, len, class);
        self.handles.push(handle);
    }

    /// The lanes that were dropped, in order, each with its reason.
    pub fn drops(&self) -> impl Iterator<Item = (usize, DropReason)> + '_ {
        lanes(self.dropped()).map(|lane| (lane, self.reason(lane)))
    }

    fn reason(&self, lane: usize) -> DropReason {
        DropReason::ALL[self.drops.iter().position(|drops| drops >> lane & 1 == 1).unwrap_or(0)]
    }

    /// Starts the judging of a burst that is not empty.
    #[inline]
    pub(crate) fn charge(&mut self, link: &Link) {
        let count = self.len();
        self.bytes = if link.leaves_out_tags {
            self.charge_tagged(link)
        } else if count < VECTOR {
            let charges = self.lens[..count].iter().zip(&mut self.wires);
            charges.fold(0, |bytes, (&len, wire)| {
                *wire = link.charge(len);
                bytes + u64::from(*wire)
            })
        } else {
            self.wires = self.lens.map(|len| link.charge(len));
            self.wires[..count].iter().map(|&wire| u32::from(wire)).sum::<u32>().into()
        };
        (self.drops, self.is_altered) = ([0; _], false);
    }

    /// Fills `wires`, and returns their sum.
    #[inline(never)]
    fn charge_tagged(&mut self, link: &Link) -> u64 {
        let count = self.len();
        let frames = self.lens[..count].iter().zip(&self.tag_lens);
        for (wire, (&len, &tag_len)) in self.wires.iter_mut().zip(frames) {
            *wire = link.charge_tagged(len, tag_len);
        }
        self.wires[..count].iter().map(|&wire| u32::from(wire)).sum::<u32>().into()
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.handles.len().min(LANES)
    }

    /// A bit for each packet.
    #[inline(always)]
    pub(crate) fn all(&self) -> u64 {
        first_lanes(self.len())
    }

    /// Its lanes, in runs of `len` at most.
    #[inline]
    pub(crate) fn runs(&self, len: usize) -> impl Iterator<Item = Range<usize>> + use<H> {
        let count = self.len();
        (0..count).step_by(len).map(move |start| start..count.min(start + len))
    }

    #[inline]
    pub(crate) fn dropped(&self) -> u64 {
        self.drops.iter().fold(0, |all, drops| all | drops)
    }

    #[inline]
    pub(crate) fn volume(&self, chosen: u64) -> Volume {
        if chosen == self.all() {
            return Volume { packets: self.len() as u64, bytes: self.bytes };
        }
        lanes(chosen).fold(Volume::default(), |Volume { packets, bytes }, lane| Volume {
            packets: packets + 1,
            bytes: bytes + u64::from(self.wires[lane]),
        })
    }

    #[inline(always)]
    pub(crate) fn ecn(&self, lane: usize) -> Ecn {
        Ecn::of(self.classes[lane])
    }

    /// Those of `chosen` that take a congestion mark.
    #[inline]
    pub(crate) fn markable(&self, chosen: u64) -> u64 {
        let takes_mark = |lane: usize| u64::from(self.classes[lane] & ECN_FIELD != 0) << lane;
        lanes(chosen).fold(0, |markable, lane| markable | takes_mark(lane))
    }

    /// Marks `chosen`, and returns how many had no mark before.
    #[inline]
    pub(crate) fn mark(&mut self, chosen: u64) -> u64 {
        self.is_altered |= chosen != 0;
        lanes(chosen).fold(0, |new, lane| {
            let was_marked = self.ecn(lane) == Ecn::Marked;
            self.classes[lane] |= ECN_FIELD;
            new + u64::from(!was_marked)
        })
    }

    /// Moves the handles of `chosen` to the front, in order. The others lose theirs.
    #[inline]
    pub(crate) fn gather(&mut self, chosen: u64) {
        if chosen & chosen.wrapping_add(1) != 0 {
            lanes(chosen).enumerate().for_each(|(place, lane)| self.handles.swap(place, lane));
        }
    }

    /// Makes a packet of each lane of `chosen`, whose handles are at the front.
    #[inline(always)]
    pub(crate) fn take(
        &mut self,
        mut chosen: u64,
        now: Nanos,
    ) -> impl ExactSizeIterator<Item = (usize, Packet<H>)> {
        let Self { flows, lens, classes, labels, wires, handles, .. } = self;
        let arrived = tick(now);
        handles.drain(..chosen.count_ones() as usize).map(move |handle| {
            let lane = chosen.trailing_zeros() as usize % LANES;
            chosen &= chosen.wrapping_sub(1);
            let (flow, len, label, wire) = (flows[lane], lens[lane], labels[lane], wires[lane]);
            let (class, ecn) = (classes[lane], Ecn::of(classes[lane]));
            (lane, Packet { handle, flow, arrived, len, label, ecn, class, wire })
        })
    }

    /// Moves the packets that were dropped to `dropped`, and keeps the order of all.
    pub(crate) fn remove_dropped(&mut self, dropped: &mut Vec<Packet<H>>) {
        for (removed, lane) in lanes(self.dropped()).enumerate() {
            let handle = self.handles.remove(lane - removed);
            let packet =
                Packet::of_class(handle, self.flows[lane], self.lens[lane], self.classes[lane]);
            let packet = Packet { label: self.labels[lane], wire: self.wires[lane], ..packet };
            dropped.push(packet.dropped_for(self.reason(lane)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{EgressConfig, Medium, Rate};

    #[test]
    fn only_framing_over_ip_leaves_a_frames_tags_out() {
        for (settings, expected) in [
            ("", [1538, 1542, 1546]),
            ("framing = 'raw'", [1514, 1518, 1522]),
            ("framing = 'ethernet'", [1538; 3]),
            ("framing = 'ethernet ether-vlan'", [1542; 3]),
        ] {
            let config: EgressConfig = toml::from_str(settings).unwrap();
            let mut burst = Burst::default();
            for (lane, tag_len) in [0, 4, 8].into_iter().enumerate() {
                burst.push((), 0, 1514 + u16::from(tag_len), 0);
                burst.tag_lens[lane] = tag_len;
            }
            burst.charge(&config.link(Medium::Ethernet(Rate(1_000_000))));
            assert_eq!(burst.wires[..3], expected, "{settings}");
            assert_eq!(burst.bytes, expected.map(u64::from).iter().sum::<u64>());
        }
    }
}
