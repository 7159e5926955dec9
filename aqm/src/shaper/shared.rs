//! The shaper of a port that is split over workers.
//!
//! The link is a line of bytes, along which its *position* moves at the rate. A worker reserves the
//! next free stretch for what it admits, with one atomic addition, and sends as the position passes
//! over it. So the workers' queues drain in the order, and with the delay, of one FIFO.
//!
//! A reservation is for bytes, not for packets. A discipline may fill it in any order, and what a
//! late drop leaves over serves the next arrival.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{BUSY_CREDIT, IDLE_CREDIT};
use crate::link::{MIN_CHARGE, SPARE_SLOTS};
use crate::{Link, Nanos, Volume};

/// The position at time zero, which leaves room for credit before it. At 400 Gbit/s a word of
/// bytes lasts for eleven years.
const START: u64 = 1 << 40;
const FRACTION_BITS: u32 = 56;
/// The part of the idle credit that workers take in advance, so that on a link with room to spare
/// they seldom touch the clock.
const LEASES: Nanos = Nanos::from_micros(250);
/// The part of either credit that is kept for urgent packets.
const URGENT_CREDIT: Nanos = Nanos::from_micros(50);
/// More would take memory for a case that is rare: a long queue of packets that came one by one.
const MAX_RESERVATIONS: usize = 1 << 16;

/// What the parts of a port share. It is one cache line.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct LinkClock {
    /// Where the last reservation ends.
    tail: AtomicU64,
    /// The bytes before `tail` that nobody reserved.
    idle: AtomicU64,
    /// All urgent bytes, less those released. The position slips back by these, which delays every
    /// reservation alike.
    slip: AtomicU64,
    /// Where the last urgent packet ends, before any slip.
    urgent_tail: AtomicU64,
    /// The packets that wait in all parts.
    packets: AtomicU64,
}

#[derive(Clone, Copy, Debug)]
struct Reservation {
    start: u64,
    bytes: u64,
}

/// The clock as this part last saw it. `tail` can only have grown since.
#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    /// When it is too old to judge by.
    expires: Nanos,
    tail: u64,
    idle: u64,
    slip: u64,
    urgent_tail: u64,
    /// In the other parts.
    packets: u64,
}

pub(crate) struct SharedShaper {
    clock: Arc<LinkClock>,
    seen: Reading,
    reservations: VecDeque<Reservation>,
    /// The bytes in them all.
    reserved: u64,
    /// Where the last packet that left ends.
    sent_to: u64,
    /// This part's share of the clock's `packets`.
    published: u64,
    /// In fixed point.
    bytes_per_nano: u64,
    /// These four are in bytes.
    idle_credit: u64,
    busy_credit: u64,
    urgent_credit: u64,
    lease: u64,
    link: Link,
    reaction_time: Nanos,
}

impl SharedShaper {
    /// One of so many `parts` on `clock`.
    pub(crate) fn new(clock: Arc<LinkClock>, link: &Link, parts: usize, now: Nanos) -> Self {
        let bytes = |span: Nanos| link.rate.bytes_in(span) as u64;
        let credit = |span: Nanos| if link.polled { bytes(span) } else { 0 };
        let mut shaper = Self {
            clock,
            seen: Reading::default(),
            reservations: VecDeque::with_capacity(link.slots().min(MAX_RESERVATIONS) + 2),
            reserved: 0,
            sent_to: 0,
            published: 0,
            bytes_per_nano: ((u128::from(link.rate.0) << FRACTION_BITS) / 8_000_000_000) as u64,
            idle_credit: credit(IDLE_CREDIT - LEASES - URGENT_CREDIT),
            busy_credit: bytes(BUSY_CREDIT - URGENT_CREDIT),
            urgent_credit: credit(URGENT_CREDIT),
            lease: credit(LEASES) / parts as u64,
            link: *link,
            reaction_time: link.reaction_time(),
        };
        shaper.set_lead(0.0, now);
        shaper
    }

    /// The position before any slip.
    #[inline]
    fn elapsed(&self, now: Nanos) -> u64 {
        START + ((u128::from(now.0) * u128::from(self.bytes_per_nano)) >> FRACTION_BITS) as u64
    }

    #[inline]
    fn position(&self, now: Nanos) -> u64 {
        self.elapsed(now).wrapping_sub(self.seen.slip)
    }

    /// The first time at which [`elapsed`](Self::elapsed) reaches `bytes`.
    #[inline]
    fn time_of(&self, bytes: u64) -> Nanos {
        let scaled = u128::from(bytes.saturating_sub(START)) << FRACTION_BITS;
        Nanos(scaled.div_ceil(self.bytes_per_nano.into()) as u64)
    }

    #[inline]
    fn read(&mut self, tail: u64, now: Nanos) {
        self.seen = Reading {
            expires: now + self.reaction_time,
            tail,
            idle: self.clock.idle.load(Relaxed),
            slip: self.clock.slip.load(Relaxed),
            urgent_tail: self.clock.urgent_tail.load(Relaxed),
            packets: self.clock.packets.load(Relaxed) - self.published,
        };
    }

    /// What waits in the other parts beside `own`, and the bytes that the link has carried.
    ///
    /// Both come from the clock, so a worker that has lost its core takes no room from the others,
    /// until its packets pass what the pool has to spare.
    #[inline]
    pub(super) fn look(&mut self, own: Volume, now: Nanos) -> (Volume, u64) {
        if now >= self.seen.expires {
            self.read(self.clock.tail.load(Relaxed), now);
        }
        let (seen, position) = (self.seen, self.position(now));
        let sent = seen.tail.min(position).wrapping_add(seen.slip).wrapping_sub(seen.idle);
        if seen.packets == 0 {
            return (Volume::default(), sent);
        }
        // Behind a device that is slower than the rate, the link is only as far as our own head.
        let head = self.reservations.front().filter(|_| own.packets > 0);
        let reached = head.map_or(position, |head| head.start.min(position));
        let bytes = seen.tail.saturating_sub(reached).saturating_sub(own.bytes);
        let timely = bytes.div_ceil(self.link.mpu.max(MIN_CHARGE).into()).min(seen.packets);
        let spare = (self.link.slots() / SPARE_SLOTS) as u64;
        (Volume { packets: timely.max(seen.packets.saturating_sub(spare)), bytes }, sent)
    }

    /// Makes sure that `bytes` are reserved.
    #[inline]
    pub(super) fn reserve(&mut self, bytes: u64, now: Nanos) {
        self.lapse(self.position(now) - self.busy_credit);
        if bytes > self.reserved {
            self.extend(bytes - self.reserved, now);
        }
    }

    /// Gives up what lies before `oldest`. Sending it now would be a burst.
    #[inline]
    fn lapse(&mut self, oldest: u64) {
        while let Some(head) = self.reservations.front()
            && head.start < oldest
        {
            self.consume(head.bytes.min(oldest - head.start));
        }
    }

    /// Takes `bytes` from the head, and returns where they end.
    #[inline]
    fn consume(&mut self, mut bytes: u64) -> Option<u64> {
        loop {
            let head = self.reservations.front_mut()?;
            let part = head.bytes.min(bytes);
            (head.start, head.bytes) = (head.start + part, head.bytes - part);
            (self.reserved, bytes) = (self.reserved - part, bytes - part);
            let end = head.start;
            if head.bytes == 0 {
                self.reservations.pop_front();
            }
            if bytes == 0 {
                return Some(end);
            }
        }
    }

    fn extend(&mut self, mut bytes: u64, now: Nanos) {
        // The next departure makes room, and asks again.
        if self.reservations.len() == self.reservations.capacity() {
            return;
        }
        let position = self.position(now);
        let earliest = position - self.idle_credit;
        let start = if self.seen.tail >= position {
            self.clock.tail.fetch_add(bytes, Relaxed)
        } else {
            let (wanted, lease) = (bytes, self.lease);
            let extended = |tail: u64| {
                let start = tail.max(earliest);
                bytes = wanted + if start + wanted + lease <= position { lease } else { 0 };
                Some(start + bytes)
            };
            let (Ok(tail) | Err(tail)) = self.clock.tail.fetch_update(Relaxed, Relaxed, extended);
            if tail < earliest {
                self.clock.idle.fetch_add(earliest - tail, Relaxed);
            }
            tail.max(earliest)
        };
        self.read(start + bytes, now);
        self.reserved += bytes;
        match self.reservations.back_mut() {
            Some(last) if last.start + last.bytes == start => last.bytes += bytes,
            _ => self.reservations.push_back(Reservation { start, bytes }),
        }
    }

    /// Gives up the earliest reservations, all but `kept` bytes, and moves the position on by as
    /// much of them as was still to come. When every part does so, the link is not left idle.
    pub(super) fn release(&mut self, kept: u64, now: Nanos) {
        self.lapse(self.position(now));
        let surplus = self.reserved.saturating_sub(kept);
        if surplus > 0 {
            self.consume(surplus);
            self.seen.slip = self.clock.slip.fetch_sub(surplus, Relaxed).wrapping_sub(surplus);
        }
        self.reserve(kept, now);
    }

    /// For so many `packets` at most, of a `backlog` in bytes.
    #[inline]
    pub(super) fn allowance(&mut self, backlog: u64, packets: usize, now: Nanos) -> Option<u64> {
        // Only a queue can have been overtaken.
        if self.published > 0 {
            self.seen.slip = self.clock.slip.load(Relaxed);
        }
        self.reserve(backlog, now);
        let position = self.position(now);
        let passed =
            |next: &Reservation| Some(next.bytes.min(position.checked_sub(next.start)? + 1));
        let due = self.reservations.iter().take(packets.saturating_add(1)).map_while(passed);
        due.sum::<u64>().checked_sub(1)
    }

    /// Urgent packets wait only for each other.
    pub(super) fn urgent_allowance(&mut self, now: Nanos) -> Option<u64> {
        self.seen.urgent_tail = self.clock.urgent_tail.load(Relaxed);
        Some(self.elapsed(now).checked_sub(self.seen.urgent_tail)?.min(self.urgent_credit))
    }

    #[inline]
    pub(super) fn charge(&mut self, bytes: u64, urgent: u64, now: Nanos) {
        if urgent > 0 {
            let earliest = self.elapsed(now) - self.urgent_credit;
            self.clock.urgent_tail.fetch_max(earliest, Relaxed);
            self.seen.urgent_tail = self.clock.urgent_tail.fetch_add(urgent, Relaxed) + urgent;
            self.seen.slip = self.clock.slip.fetch_add(urgent, Relaxed).wrapping_add(urgent);
        }
        if bytes > urgent {
            // Only a full ring of reservations can have left these bytes without one.
            let missing = (bytes - urgent).saturating_sub(self.reserved);
            self.sent_to = self.consume(bytes - urgent).unwrap_or(self.sent_to);
            if missing > 0 {
                self.clock.tail.fetch_add(missing, Relaxed);
            }
        }
    }

    #[inline]
    pub(super) fn publish(&mut self, packets: u64) {
        if packets != self.published {
            let change = packets.wrapping_sub(self.published);
            self.seen.packets = self.clock.packets.fetch_add(change, Relaxed) - self.published;
            self.published = packets;
        }
    }

    #[inline]
    pub(super) fn next_departure(&self, is_urgent: bool) -> Nanos {
        let head =
            self.reservations.front().map_or(0, |head| head.start.wrapping_add(self.seen.slip));
        self.time_of(if is_urgent { self.seen.urgent_tail } else { head })
    }

    /// The bytes that have left this part and that the link has yet to carry.
    pub(super) fn lead(&self, now: Nanos) -> f64 {
        self.sent_to.saturating_sub(self.position(now)) as f64
    }

    /// Keeps the link for those bytes, or below zero, grants that much credit at most.
    pub(super) fn set_lead(&mut self, bytes: f64, now: Nanos) {
        self.sent_to = self.position(now).saturating_add_signed(bytes as i64);
        self.clock.tail.fetch_max(self.sent_to, Relaxed);
    }

    /// Moves from the clock of `previous` to this one. Each reservation keeps its distance from the
    /// position, so the parts keep their order, whichever moves first.
    pub(super) fn follow(&mut self, previous: &mut Self, now: Nanos) {
        previous.read(previous.clock.tail.load(Relaxed), now);
        self.seen.slip = self.clock.slip.load(Relaxed);
        let (from, to) = (previous.position(now), self.position(now));
        previous.lapse(from - previous.busy_credit);
        let moved = |place: u64| to.saturating_add_signed(place.wrapping_sub(from).cast_signed());
        if previous.reservations.capacity() < self.reservations.capacity() {
            self.reservations.append(&mut previous.reservations);
        } else {
            std::mem::swap(&mut self.reservations, &mut previous.reservations);
        }
        self.reservations.iter_mut().for_each(|next| next.start = moved(next.start));
        (self.reserved, self.sent_to) = (previous.reserved, moved(previous.sent_to));
        self.clock.tail.fetch_max(moved(previous.seen.tail), Relaxed);
    }
}
