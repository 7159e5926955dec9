//! The link that a queue feeds, with every default filled in.

use crate::burst::LANES;
use crate::diffserv::Diffserv;
use crate::framing::Cells;
use crate::{Amount, Nanos, Rate};

/// What carries the link, which sets the defaults that the `egress` table leaves open.
///
/// ```
/// use aqm::{EgressConfig, Medium, Rate};
/// let link = EgressConfig::default().link(Medium::Ethernet(Rate(10_000_000_000)));
/// assert_eq!(link.charge(60), 84);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// A polled Ethernet port of this speed: framing is charged, and the shaper allows for a late poll.
    Ethernet(Rate),
    /// A simulated link of this speed: no framing, and each packet leaves exactly on time.
    Ideal(Rate),
}

/// A link's rate, framing and buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub(crate) rate: Rate,
    pub(crate) overhead: i16,
    pub(crate) cells: Cells,
    pub(crate) leaves_out_tags: bool,
    pub(crate) mpu: u16,
    pub(crate) ecn: bool,
    pub(crate) l4s: bool,
    pub(crate) diffserv: Diffserv,
    pub(crate) polled: bool,
    pub(crate) has_default_limit: bool,
    /// The most packets queued, whatever the unit of `limit`.
    pub(crate) limit_packets: u64,
    /// The most wire bytes queued. `u64::MAX` when `limit` is in packets.
    pub(crate) limit_bytes: u64,
}

/// Converts between packets and bytes where a setting in one must serve the other.
pub(crate) const TYPICAL_PACKET: f64 = 1000.0;
/// Ethernet's largest payload.
pub(crate) const MTU: u64 = 1500;
pub(crate) const ETHERNET_HEADER: u16 = 14;
/// What a frame with that payload is charged: its header, checksum, preamble and gap too.
pub(crate) const FULL_FRAME: u64 = MTU + 38;
/// No frame of interest is charged less, so a limit in bytes needs no more slots than this implies.
pub(crate) const MIN_CHARGE: u16 = 40;
/// A split port has one slot to spare for this many.
pub(crate) const SPARE_SLOTS: usize = 4;
/// The longest that a discipline goes by an old look at the queue.
const MAX_REACTION_TIME: Nanos = Nanos::from_micros(20);

impl Link {
    /// The rate that the shaper keeps.
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// The most packets that the queue can hold.
    pub fn slots(&self) -> usize {
        self.limit_packets as usize
    }

    /// The most packets that a port of so many `slots` holds in all its `parts`. A split port can
    /// pass its limit while some of its workers are late.
    pub fn max_held(slots: usize, parts: usize) -> usize {
        if parts > 1 { slots + slots / SPARE_SLOTS + parts * LANES } else { slots }
    }

    /// The packets that fill the queue, if they are full-size frames.
    pub fn full_frames(&self) -> usize {
        self.limit_packets.min(self.limit_bytes / FULL_FRAME) as usize
    }

    /// Whether it sorts packets into the same classes as `other`.
    pub fn has_classes_of(&self, other: &Self) -> bool {
        self.diffserv == other.diffserv
    }

    /// The bytes charged for a frame of `len` bytes.
    #[inline(always)]
    pub fn charge(&self, len: u16) -> u16 {
        // Without a branch on the sign, so that a burst's loop is vector code.
        let (more, less) =
            (self.overhead.max(0).unsigned_abs(), self.overhead.min(0).unsigned_abs());
        self.cells.wrap(len.saturating_add(more).saturating_sub(less).max(self.mpu.max(1)))
    }

    /// Whether its overhead is added to what lies behind a frame's VLAN tags, as under `framing`.
    #[inline(always)]
    pub fn leaves_out_tags(&self) -> bool {
        self.leaves_out_tags
    }

    /// The bytes charged for a frame of `len` bytes, of which `tag_len` are VLAN tags.
    #[inline(always)]
    pub fn charge_tagged(&self, len: u16, tag_len: u8) -> u16 {
        self.charge(len.saturating_sub(if self.leaves_out_tags { tag_len.into() } else { 0 }))
    }

    /// Whether the queue is measured in bytes, as it is when `limit` is a size or a time.
    #[inline]
    pub(crate) fn in_bytes(&self) -> bool {
        self.limit_bytes != u64::MAX
    }

    /// `limit` in the queue's own unit: bytes if [`in_bytes`](Self::in_bytes), else packets.
    #[inline]
    pub(crate) fn limit(&self) -> f64 {
        if self.in_bytes() { self.limit_bytes as f64 } else { self.limit_packets as f64 }
    }

    /// How long a full queue takes to send.
    pub(crate) fn limit_time(&self) -> Nanos {
        let typical = self.limit_packets * TYPICAL_PACKET as u64;
        self.rate.time_for(if self.in_bytes() { self.limit_bytes } else { typical })
    }

    /// A time in which the queue hardly changes. Work that is done only so often costs a fast link
    /// nothing for each packet.
    pub(crate) fn reaction_time(&self) -> Nanos {
        let shortest = self.limit_packets * u64::from(self.mpu.max(MIN_CHARGE));
        MAX_REACTION_TIME.min(self.rate.time_for(shortest.min(self.limit_bytes) / 16))
    }

    /// `amount` in the queue's own unit.
    pub(crate) fn measure(&self, amount: Amount) -> f64 {
        let per_byte = if self.in_bytes() { 1.0 } else { 1.0 / TYPICAL_PACKET };
        match amount {
            Amount::Packets(packets) if self.in_bytes() => packets as f64 * TYPICAL_PACKET,
            Amount::Packets(packets) => packets as f64,
            Amount::Bytes(bytes) => bytes as f64 * per_byte,
            Amount::Time(span) => self.rate.bytes_in(span) * per_byte,
        }
    }

    /// The share of the link that `bytes` fill in `span`.
    pub(crate) fn load(&self, bytes: u64, span: Nanos) -> f64 {
        bytes as f64 / self.rate.bytes_in(span).max(f64::MIN_POSITIVE)
    }
}
