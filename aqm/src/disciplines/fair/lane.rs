//! The express lane, by which a flow without debt overtakes the FIFO.

use super::budget::Budget;
use super::control::FRAME;
use super::sketch::{Ticks, ticks};
use crate::fifo::Fifo;
use crate::queue::Queue;
use crate::{Link, Nanos, Packet, Volume};

const SLOTS: usize = 1024;
/// The most of the link that the lane takes.
const SHARE: f64 = 0.5;
/// The lane takes a burst of this much of the link's time, or of four frames.
const BURST: Nanos = Nanos::from_millis(1);
/// A packet's time of arrival is rounded down, and so is its wait, by less than this.
const ROUNDING: Nanos = Nanos::from_micros(2);

pub(super) struct Lane<H> {
    packets: Fifo<H>,
    /// Places that are promised to packets of the current burst.
    booked: usize,
    pub(super) budget: Budget,
    bytes_per_second: f64,
    depth: f64,
    /// The FIFO may start with packets that the sketch does not know to be there: those of another
    /// discipline, or of a lane that was surrendered. None is left once this many have been sent.
    opens_at: Option<u64>,
}

impl<H> Lane<H> {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            packets: Fifo::new(SLOTS),
            booked: 0,
            budget: Budget::default(),
            bytes_per_second: SHARE * link.rate.bytes_per_sec(),
            depth: link.rate.bytes_in(BURST).max(4.0 * FRAME),
            opens_at: None,
        }
    }

    /// Starts a burst. If there is a FIFO that may be overtaken,
    /// returns a time no later than the arrival of its head.
    #[inline]
    pub(super) fn open(&mut self, queue: &Queue<H>, now: Ticks) -> Option<Ticks> {
        self.booked = 0;
        let sent = queue.counters.sent.packets;
        let opens_at = *self.opens_at.get_or_insert(sent + queue.fifo.len() as u64);
        let waited = queue.fifo.front().map_or(Nanos::ZERO, |head| head.waited(queue.now));
        (sent >= opens_at).then(|| now.saturating_sub(ticks(waited + ROUNDING)))
    }

    /// Promises a packet its place. New flows leave half of the room to those that are known.
    #[inline]
    pub(super) fn book(&mut self, bytes: u16, is_new: bool, now: Nanos) -> bool {
        let (slots, reserved) = if is_new { (SLOTS / 2, self.depth / 2.0) } else { (SLOTS, 0.0) };
        let booked = self.packets.len() + self.booked < slots
            && self.budget.take_beside(bytes, reserved, self.depth, self.bytes_per_second, now);
        self.booked += usize::from(booked);
        booked
    }

    /// Keeps a packet that has booked, and has been admitted.
    #[inline]
    pub(super) fn push(&mut self, packet: Packet<H>, queue: &mut Queue<H>) {
        queue.urgent += packet.wire_bytes();
        self.packets.push(packet);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.packets.len() == 0
    }

    #[inline]
    pub(super) fn pop(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let packet = self.packets.pop()?;
        queue.backlog -= Volume::of(&packet);
        queue.urgent -= packet.wire_bytes();
        Some(packet)
    }

    /// Puts the lane's packets ahead of the FIFO's, which is the order that they would leave in.
    pub(super) fn surrender(&mut self, queue: &mut Queue<H>) {
        let gone_at = queue.counters.sent.packets + self.packets.len() as u64;
        self.opens_at = self.opens_at.map(|opens_at| opens_at.max(gone_at));
        queue.fifo.prepend(&mut self.packets);
        queue.urgent = 0;
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.budget.inherit(&previous.budget);
        self.opens_at = previous.opens_at;
    }
}
