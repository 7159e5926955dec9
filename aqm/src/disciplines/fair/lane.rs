//! The express lane, by which a flow within the fair rate overtakes the queue.

use std::mem;

use super::budget::Budget;
use super::control::FRAME;
use super::sketch::{Entry, Ticks, ticks};
use crate::fifo::Fifo;
use crate::queue::Queue;
use crate::{Link, Nanos, Packet, Volume};

const SLOTS: usize = 1024;
/// The most of the link that the lane takes.
const SHARE: f64 = 0.9;
/// The lane takes a burst of this much of the link's time, or of eight frames.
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
    /// The FIFO may start with packets that the sketch cannot vouch for: those of another
    /// discipline, or ones that were moved there. None is left once this many have been sent.
    opens_at: Option<u64>,
    is_open: bool,
    /// No later than the arrival of the FIFO's head. `None` if it has none.
    oldest: Option<Ticks>,
    /// The time of this burst.
    now: Ticks,
}

impl<H> Lane<H> {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            packets: Fifo::new(SLOTS),
            booked: 0,
            budget: Budget::default(),
            bytes_per_second: SHARE * link.rate.bytes_per_sec(),
            depth: link.rate.bytes_in(BURST).max(8.0 * FRAME),
            opens_at: None,
            is_open: false,
            oldest: None,
            now: 0,
        }
    }

    /// Starts a burst.
    #[inline]
    pub(super) fn open(&mut self, queue: &Queue<H>, now: Ticks) {
        let sent = queue.counters.sent.packets;
        let ahead = (queue.fifo.len() + self.packets.len()) as u64;
        let opens_at = *self.opens_at.get_or_insert(sent + ahead);
        (self.booked, self.is_open) = (0, sent >= opens_at || queue.fifo.len() == 0);
        let waited = queue.fifo.front().map(|head| head.waited(queue.now));
        self.oldest = waited.map(|waited| now.saturating_sub(ticks(waited + ROUNDING)));
        self.now = now;
    }

    /// Keeps the lane shut until all that is in the FIFO now has left.
    pub(super) fn shut(&mut self) {
        self.opens_at = None;
    }

    /// A time no later than the arrival of any packet that is in the FIFO, or about to be.
    #[inline]
    pub(super) fn oldest(&self) -> Ticks {
        self.oldest.unwrap_or(self.now)
    }

    /// Whether a flow has nothing in the FIFO. `is_joined` if arrivals still go there.
    #[inline]
    pub(super) fn may_overtake(&self, entry: Entry, is_joined: bool) -> bool {
        self.is_open && (!is_joined && self.oldest.is_none() || !entry.may_be_queued(self.oldest()))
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
        if !self.is_empty() {
            queue.fifo.prepend(&mut self.packets);
            queue.urgent = 0;
            self.shut();
        }
    }

    pub(super) fn take_over(&mut self, previous: &mut Self) {
        mem::swap(&mut self.packets, &mut previous.packets);
        self.budget.inherit(&previous.budget);
        self.opens_at = previous.opens_at;
    }
}
