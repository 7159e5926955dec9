//! The buffer that a discipline manages, and the counters that account for every packet.

use std::ops::{Add, AddAssign, Sub, SubAssign};

use fastrand::Rng;

use crate::fifo::Fifo;
use crate::others::Others;
use crate::{Ecn, Link, Nanos, Packet};

/// Packets, and their bytes as the shaper charges them.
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

impl Add for Volume {
    type Output = Self;
    #[inline]
    fn add(mut self, other: Self) -> Self {
        self += other;
        self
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// The queue was at its limit.
    Overflow,
    /// The discipline signalled congestion.
    Early,
    /// The flow ignored those signals, and is held to its share.
    Policed,
    /// The link had taken nothing for longer than the queue may hold a packet.
    Stalled,
}

impl DropReason {
    /// Every reason.
    pub const ALL: &[Self] = &[Self::Overflow, Self::Early, Self::Policed, Self::Stalled];

    /// The reason's name in statistics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Overflow => "queue_full",
            Self::Early => "aqm",
            Self::Policed => "policed",
            Self::Stalled => "stalled",
        }
    }
}

/// Totals since the start. Arrivals equal departures, drops and the backlog together.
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

    /// The totals of two parts of a split port.
    #[must_use]
    pub fn and(&self, more: &Self) -> Self {
        Self {
            arrived: self.arrived + more.arrived,
            sent: self.sent + more.sent,
            marks: self.marks + more.marks,
            drops: std::array::from_fn(|reason| self.drops[reason] + more.drops[reason]),
        }
    }

    /// All but what arrived and was sent.
    pub(crate) fn losses_and_marks(self) -> Self {
        Self { arrived: Volume::default(), sent: Volume::default(), ..self }
    }

    /// As if nothing had come while the link took nothing.
    pub(crate) fn without_outages(mut self) -> Self {
        let stalled = std::mem::take(&mut self.drops[DropReason::Stalled as usize]);
        // The backlog that an outage drops may have arrived before these counts began.
        self.arrived.packets = self.arrived.packets.saturating_sub(stalled.packets);
        self.arrived.bytes = self.arrived.bytes.saturating_sub(stalled.bytes);
        let dropped = self.all_dropped();
        self.arrived.packets = self.arrived.packets.max(dropped.packets);
        self.arrived.bytes = self.arrived.bytes.max(dropped.bytes);
        self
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

/// What a discipline works on. It must [`settle`](Self::settle) or [`refuse`](Self::refuse) each arrival.
#[derive(Debug)]
pub(crate) struct Queue<H> {
    pub(crate) link: Link,
    /// The time of the current burst.
    pub(crate) now: Nanos,
    pub(crate) fifo: Fifo<H>,
    /// All that waits, in `fifo` and in any lane of the discipline's own.
    pub(crate) backlog: Volume,
    /// The bytes of the backlog that go before all that waits in the port's other parts. The
    /// discipline sends these first.
    pub(crate) urgent: u64,
    pub(crate) counters: Counters,
    pub(crate) others: Others,
    /// A running count of the bytes that the link has carried for all parts.
    pub(crate) port_sent: u64,
    /// Packets that were dropped from the backlog, until the caller frees them in bulk.
    pub(crate) dropped: Vec<Packet<H>>,
}

impl<H> Queue<H> {
    /// `slots` is the room to reserve in the ring.
    pub(crate) fn new(link: Link, slots: usize, now: Nanos) -> Self {
        Self {
            link,
            now,
            fifo: Fifo::new(slots),
            backlog: Volume::default(),
            urgent: 0,
            counters: Counters::default(),
            others: Others::default(),
            port_sent: 0,
            // Room for the worst case, so that it never grows. Pages that are not touched cost nothing.
            dropped: Vec::with_capacity(slots + LARGEST_BURST),
        }
    }

    /// The backlog in the unit of `limit`.
    #[inline]
    pub(crate) fn length(&self) -> f64 {
        // Through i64, which converts in one instruction.
        (if self.link.in_bytes() { self.backlog.bytes } else { self.backlog.packets }) as i64 as f64
    }

    /// Whether a packet that is drawn at random from the port's backlog is in this part.
    #[inline]
    pub(crate) fn draws_own(&self, rng: &mut Rng) -> bool {
        let others = self.others.backlog.packets;
        others == 0 || rng.u64(..self.backlog.packets.max(1)) >= others
    }

    /// The place and the flow of a random packet of the port's backlog, if it is in this FIFO.
    #[inline]
    pub(crate) fn sample(&self, rng: &mut Rng) -> Option<(usize, u32)> {
        if self.draws_own(rng) { self.fifo.sample(rng) } else { None }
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

    /// Drops a packet that is not, or no longer, in the backlog.
    #[inline]
    pub(crate) fn discard(&mut self, packet: Packet<H>, reason: DropReason) {
        self.counters.count_drops(reason, Volume::of(&packet));
        self.dropped.push(packet.dropped_for(reason));
    }

    /// Takes the oldest packet out of the FIFO and the backlog.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Packet<H>> {
        let packet = self.fifo.pop()?;
        self.backlog -= Volume::of(&packet);
        Some(packet)
    }
}
