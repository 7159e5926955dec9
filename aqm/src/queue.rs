//! The buffer that a discipline manages, and the books that account for every packet.

use std::ops::{AddAssign, Sub, SubAssign};
use std::vec::Drain;

use crate::batch::BATCH;
use crate::fifo::Fifo;
use crate::{Ecn, Link, Nanos, Packet};

/// Packets, and their bytes as the shaper charges them.
///
/// ```
/// assert_eq!(aqm::Volume::default().packets, 0);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    /// How many packets.
    pub packets: u64,
    /// Their bytes, with overhead.
    pub bytes: u64,
}

impl Volume {
    #[inline]
    pub(crate) fn of<H>(packet: &Packet<H>) -> Self {
        Self { packets: 1, bytes: packet.wire_bytes() }
    }
}

impl AddAssign for Volume {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Volume {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.packets -= other.packets;
        self.bytes -= other.bytes;
    }
}

impl Sub for Volume {
    type Output = Self;
    #[inline]
    fn sub(mut self, other: Self) -> Self {
        self -= other;
        self
    }
}

/// Why the egress stage dropped a packet.
///
/// ```
/// assert_eq!(aqm::DropReason::Overflow.name(), "queue_full");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// The queue was at its limit.
    Overflow,
    /// The discipline signalled congestion.
    Early,
    /// The flow ignored those signals, and is held to its share.
    Policed,
}

impl DropReason {
    /// Every reason.
    pub const ALL: &[Self] = &[Self::Overflow, Self::Early, Self::Policed];

    /// The reason's name in statistics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Overflow => "queue_full",
            Self::Early => "aqm",
            Self::Policed => "policed",
        }
    }
}

/// Totals since the start. Arrivals equal departures, drops and the backlog together.
///
/// ```
/// let counters = aqm::Counters::default();
/// assert_eq!(counters.dropped(aqm::DropReason::Early).packets, 0);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// All that was offered.
    pub arrived: Volume,
    /// All that left for the link.
    pub sent: Volume,
    /// Packets given a congestion mark.
    pub marks: u64,
    drops: [Volume; DropReason::ALL.len()],
}

impl Counters {
    /// What was dropped for one reason.
    pub fn dropped(&self, reason: DropReason) -> Volume {
        self.drops[reason as usize]
    }

    /// What was dropped for any reason.
    pub fn all_dropped(&self) -> Volume {
        let mut total = Volume::default();
        self.drops.iter().for_each(|&dropped| total += dropped);
        total
    }

    #[inline]
    pub(crate) fn count_drops(&mut self, reason: DropReason, dropped: Volume) {
        self.drops[reason as usize] += dropped;
    }

    pub(crate) fn since(&self, earlier: &Self) -> Self {
        Self {
            arrived: self.arrived - earlier.arrived,
            sent: self.sent - earlier.sent,
            marks: self.marks - earlier.marks,
            drops: std::array::from_fn(|reason| self.drops[reason] - earlier.drops[reason]),
        }
    }
}

/// More than any caller offers in one burst.
const LARGEST_BURST: usize = 1024;

/// What a discipline works on. It must pass each packet on, or to [`discard`](Self::discard).
#[derive(Debug)]
pub(crate) struct Queue<H> {
    pub(crate) link: Link,
    /// The time of the current burst.
    pub(crate) now: Nanos,
    pub(crate) fifo: Fifo<H>,
    /// All that waits, in `fifo` and in any lane of the discipline's own.
    pub(crate) backlog: Volume,
    pub(crate) counters: Counters,
    /// Dropped packets, until the caller frees them in bulk.
    pub(crate) dropped: Vec<Packet<H>>,
    /// Holds a batch's drops on their way to `dropped`, and is otherwise empty.
    pub(crate) aside: Box<[Option<Packet<H>>; BATCH]>,
}

impl<H> Queue<H> {
    /// `slots` is the room to reserve in the ring.
    pub(crate) fn new(link: Link, slots: usize, now: Nanos) -> Self {
        Self {
            link,
            now,
            fifo: Fifo::new(slots),
            backlog: Volume::default(),
            counters: Counters::default(),
            // Room for the worst case, so that it never grows. Pages that are not touched cost nothing.
            dropped: Vec::with_capacity(slots + LARGEST_BURST),
            aside: Box::new(std::array::from_fn(|_| None)),
        }
    }

    /// The backlog in the unit of `limit`.
    #[inline]
    pub(crate) fn length(&self) -> f64 {
        // Through i64, which converts in one instruction.
        (if self.link.in_bytes() { self.backlog.bytes } else { self.backlog.packets }) as i64 as f64
    }

    /// Whether `packet` is within the limit. An empty queue takes a frame of any size.
    #[inline]
    pub(crate) fn has_room(&self, packet: &Packet<H>) -> bool {
        self.backlog.packets < self.link.limit_packets
            && (self.backlog.bytes + packet.wire_bytes() <= self.link.limit_bytes
                || self.backlog.packets == 0)
    }

    /// Whether all of `packets` are within the limit.
    #[inline]
    pub(crate) fn has_room_for(&self, packets: &[Packet<H>]) -> bool {
        let count = packets.len() as u64;
        let room = self.link.limit_bytes.saturating_sub(self.backlog.bytes);
        // A fast link has room for any packets at all, which saves a pass over these.
        let fits = count * u64::from(u16::MAX) <= room
            || packets.iter().map(Packet::wire_bytes).sum::<u64>() <= room;
        fits && self.backlog.packets + count <= self.link.limit_packets
    }

    /// Queues `packet`, or drops it at the limit. Returns whether it was queued.
    #[inline]
    pub(crate) fn admit(&mut self, packet: Packet<H>) -> bool {
        let fits = self.has_room(&packet);
        if fits {
            self.backlog += Volume::of(&packet);
            self.fifo.push(packet);
        } else {
            self.discard(packet, DropReason::Overflow);
        }
        fits
    }

    /// Admits the next `count` packets of `burst`, and tells `overflowed` each flow that did not fit.
    #[inline]
    pub(crate) fn admit_next(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        mut overflowed: impl FnMut(u32),
    ) {
        if self.has_room_for(&burst.as_slice()[..count]) {
            self.backlog += self.fifo.extend(burst, count);
            return;
        }
        for packet in burst.take(count) {
            let flow = packet.flow;
            if !self.admit(packet) {
                overflowed(flow);
            }
        }
    }

    /// Marks `packet` if both it and the port take ECN. Returns whether it did.
    #[inline]
    pub(crate) fn mark(&mut self, packet: &mut Packet<H>) -> bool {
        let markable = self.link.ecn && packet.ecn != Ecn::NotCapable;
        if markable && packet.ecn != Ecn::Marked {
            packet.ecn = Ecn::Marked;
            self.counters.marks += 1;
        }
        markable
    }

    /// Signals congestion with an arriving packet: marks and queues it, or else drops it.
    /// Returns whether it was queued.
    #[inline]
    pub(crate) fn signal(&mut self, mut packet: Packet<H>) -> bool {
        // A full queue counts as an overflow, which control laws must see.
        if !self.has_room(&packet) || self.mark(&mut packet) {
            return self.admit(packet);
        }
        self.discard(packet, DropReason::Early);
        false
    }

    /// Drops a packet that is not, or no longer, in the backlog.
    #[inline]
    pub(crate) fn discard(&mut self, packet: Packet<H>, reason: DropReason) {
        self.counters.count_drops(reason, Volume::of(&packet));
        self.dropped.push(packet.dropped_for(reason));
    }

    /// Drops the next `count` packets of `burst`.
    #[inline]
    pub(crate) fn discard_next(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        reason: DropReason,
    ) {
        let mut bytes = 0;
        self.dropped.extend(burst.take(count).map(|packet| {
            bytes += packet.wire_bytes();
            packet.dropped_for(reason)
        }));
        self.counters.drops[reason as usize] += Volume { packets: count as u64, bytes };
    }

    /// Takes the oldest packet out of the FIFO and the backlog.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Packet<H>> {
        let packet = self.fifo.pop()?;
        self.backlog -= Volume::of(&packet);
        Some(packet)
    }
}
