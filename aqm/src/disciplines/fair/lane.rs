//! The express lane, by which a flow without debt overtakes the FIFO.

use super::bucket::Bucket;
use super::control::FRAME;
use super::sketch::{Ticks, ticks};
use crate::fifo::Fifo;
use crate::queue::Queue;
use crate::{DropReason, Link, Nanos, Packet, Volume};

const SLOTS: usize = 1024;
/// The most of the link that the lane takes.
const SHARE: f64 = 0.5;
/// The lane takes a burst of this much of the link's time, or of four frames.
const BURST: Nanos = Nanos::from_millis(1);
/// A packet's time of arrival is rounded down, and so is its wait, by less than this.
const ROUNDING: Nanos = Nanos::from_micros(2);

pub(super) struct Lane<H> {
    packets: Fifo<H>,
    /// Places that are promised to packets of the current batch.
    booked: usize,
    bucket: Bucket,
    bytes_per_second: f64,
    depth: i64,
    /// The FIFO may start with packets that the sketch does not know to be there: those of another
    /// discipline, or of a lane that was surrendered. None is left once this many have been sent.
    opens_at: Option<u64>,
}

impl<H> Lane<H> {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            packets: Fifo::new(SLOTS),
            booked: 0,
            bucket: Bucket::default(),
            bytes_per_second: SHARE * link.rate.bytes_per_sec(),
            depth: link.rate.bytes_in(BURST).max(4.0 * FRAME) as i64,
            opens_at: None,
        }
    }

    /// Starts a batch, `elapsed` after the last. If there is a FIFO that may be overtaken,
    /// returns a time no later than the arrival of its head.
    #[inline]
    pub(super) fn open(&mut self, queue: &Queue<H>, now: Ticks, elapsed: Nanos) -> Option<Ticks> {
        self.bucket.refill(self.bytes_per_second * elapsed.as_secs_f64());
        self.booked = 0;
        let sent = queue.counters.sent.packets;
        let opens_at = *self.opens_at.get_or_insert(sent + queue.backlog.packets);
        let waited = queue.fifo.front().map_or(Nanos::ZERO, |head| head.waited(queue.now));
        (sent >= opens_at).then(|| now.saturating_sub(ticks(waited + ROUNDING)))
    }

    /// Promises a packet its place. Strangers leave half of the room to flows that are known.
    #[inline]
    pub(super) fn book(&mut self, bytes: u16, stranger: bool) -> bool {
        let (slots, depth) =
            if stranger { (SLOTS / 2, self.depth / 2) } else { (SLOTS, self.depth) };
        let booked = self.packets.len() + self.booked < slots && self.bucket.take(bytes, depth);
        self.booked += usize::from(booked);
        booked
    }

    /// Queues a packet that has booked.
    #[inline]
    pub(super) fn admit(&mut self, packet: Packet<H>, queue: &mut Queue<H>) {
        if queue.has_room(&packet) {
            queue.backlog += Volume::of(&packet);
            self.packets.push(packet);
        } else {
            queue.discard(packet, DropReason::Overflow);
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.packets.len() == 0
    }

    #[inline]
    pub(super) fn pop(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let packet = self.packets.pop()?;
        queue.backlog -= Volume::of(&packet);
        Some(packet)
    }

    /// Puts the lane's packets ahead of the FIFO's, which is the order that they would leave in.
    pub(super) fn surrender(&mut self, queue: &mut Queue<H>) {
        let gone_at = queue.counters.sent.packets + self.packets.len() as u64;
        self.opens_at = self.opens_at.map(|opens_at| opens_at.max(gone_at));
        queue.fifo.prepend(&mut self.packets);
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.bucket = previous.bucket;
        self.opens_at = previous.opens_at;
    }
}
