//! What a discipline knows of a packet.

use crate::{DropReason, Nanos};

/// A packet's standing with Explicit Congestion Notification (RFC 3168).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Ecn {
    /// Not-ECT: congestion can only be signalled by a drop.
    NotCapable,
    /// ECT(0) or ECT(1).
    Capable,
    /// CE, from this queue or an earlier hop. Whoever sends it sets CE in its header.
    Marked,
}

/// The bits of a traffic class that are the ECN field.
pub(crate) const ECN_FIELD: u8 = 0b11;
/// The bit that ECT(1) and CE have, which is how RFC 9331 tells L4S packets.
pub(crate) const L4S: u8 = 0b01;
/// Such a packet is marked if it waits longer than this (RFC 9332), and than two frames take.
pub(crate) const L4S_WAIT: Nanos = Nanos::from_millis(1);
/// The segments that a new TCP connection sends at once (RFC 6928).
pub(crate) const INITIAL_WINDOW: u16 = 10;

impl Ecn {
    /// Reads the low two bits of an IP header's traffic class.
    #[inline(always)]
    pub fn of(class: u8) -> Self {
        [Self::NotCapable, Self::Capable, Self::Capable, Self::Marked]
            [usize::from(class & ECN_FIELD)]
    }
}

/// A packet in the egress stage. `H` owns the bytes, which this crate never reads.
#[derive(Clone, Copy, Debug)]
// In this order it is three words with a pointer for its handle.
#[repr(C)]
pub struct Packet<H> {
    /// The caller's own value.
    pub handle: H,
    /// A well-mixed hash of the flow's key.
    pub flow: u32,
    /// The time of arrival in ticks. Wrapping after 73 minutes is harmless, and saves a word.
    /// A dropped packet keeps its reason here instead, which costs nothing as it is being moved.
    pub(crate) arrived: u32,
    /// The frame's length as captured.
    pub len: u16,
    /// Its flow's rate, which `cc` can write at one hop and read at another. Zero is no label.
    /// Whoever sends the packet puts any other value in its header.
    pub label: u16,
    /// Whether the packet may be marked, and whether it was.
    pub ecn: Ecn,
    /// Its IP header's traffic class. Of the ECN field, this only tells ECT(1) from ECT(0).
    pub(crate) class: u8,
    /// What the shaper charges: `len` with overhead and mpu. Set on arrival.
    pub(crate) wire: u16,
}

/// A tick is about a microsecond.
const TICK_SHIFT: u32 = 10;

#[inline]
pub(crate) fn tick(time: Nanos) -> u32 {
    (time.0 >> TICK_SHIFT) as u32
}

impl<H> Packet<H> {
    /// A packet on its way to [`Egress::enqueue`](crate::Egress::enqueue).
    #[inline]
    pub fn new(handle: H, flow: u32, len: u16, ecn: Ecn) -> Self {
        Self { handle, flow, len, label: 0, ecn, class: 0, wire: len, arrived: 0 }
    }

    /// A packet with this traffic `class` in its IP header: the DSCP above the ECN field.
    #[inline]
    pub fn of_class(handle: H, flow: u32, len: u16, class: u8) -> Self {
        Self { class, ..Self::new(handle, flow, len, Ecn::of(class)) }
    }

    /// Its traffic class, with `ecn` as it is now.
    #[inline]
    pub fn traffic_class(&self) -> u8 {
        let field = match self.ecn {
            Ecn::NotCapable => 0b00,
            Ecn::Capable if self.class & ECN_FIELD == L4S => L4S,
            Ecn::Capable => 0b10,
            Ecn::Marked => 0b11,
        };
        self.class & !ECN_FIELD | field
    }

    #[inline]
    pub(crate) fn dropped_for(self, reason: DropReason) -> Self {
        Self { arrived: reason as u32, ..self }
    }

    /// The handle, and what is known of the packet.
    #[inline]
    pub fn split(self) -> (H, Packet<()>) {
        let Self { handle, flow, arrived, len, label, ecn, class, wire } = self;
        (handle, Packet { handle: (), flow, arrived, len, label, ecn, class, wire })
    }

    /// The same packet with another handle.
    #[inline]
    pub(crate) fn with_handle<T>(self, handle: T) -> Packet<T> {
        let Self { flow, arrived, len, label, ecn, class, wire, .. } = self;
        Packet { handle, flow, arrived, len, label, ecn, class, wire }
    }

    /// How long the packet has been queued, to about a microsecond.
    #[inline]
    pub fn waited(&self, now: Nanos) -> Nanos {
        Nanos(u64::from(tick(now).wrapping_sub(self.arrived)) << TICK_SHIFT)
    }

    /// The bytes that the shaper charges for the packet, once it has been offered to the queue.
    #[inline]
    pub fn wire_bytes(&self) -> u64 {
        u64::from(self.wire)
    }
}
