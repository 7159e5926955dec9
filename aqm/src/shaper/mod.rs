//! Holds departures to the link's rate.

mod shared;
mod single;

pub(crate) use shared::{LinkClock, SharedShaper};
pub(crate) use single::SingleShaper;

use crate::Nanos;
use crate::queue::Queue;

/// The most that an idle link saves up.
const IDLE_CREDIT: Nanos = Nanos::from_millis(1);
/// The most lateness that a busy link makes up. It covers a worker that lost its core for one
/// scheduler slice, and keeps a longer stall from ending in a burst.
const BUSY_CREDIT: Nanos = Nanos::from_millis(4);

pub(crate) enum Shaper {
    /// The stage has the link to itself.
    Single(SingleShaper),
    /// It is one part of a split port.
    Shared(Box<SharedShaper>),
}

impl Shaper {
    /// Adds what waits in the port's other parts to the backlog of `queue`.
    #[inline]
    pub(crate) fn show_others<H>(&mut self, queue: &mut Queue<H>) {
        match self {
            Self::Single(_) => queue.port_sent = queue.counters.sent.bytes,
            Self::Shared(shaper) => {
                (queue.others.backlog, queue.port_sent) = shaper.look(queue.backlog, queue.now);
                queue.backlog += queue.others.backlog;
            }
        }
    }

    /// Call when packets have joined a queue that was empty or not.
    #[inline]
    pub(crate) fn admit<H>(&mut self, queue: &Queue<H>, was_empty: bool) {
        match self {
            Self::Single(shaper) if was_empty => shaper.wake(queue.now),
            Self::Single(_) => {}
            Self::Shared(shaper) => shaper.reserve(queue.backlog.bytes - queue.urgent, queue.now),
        }
    }

    /// Packets may leave while no more than this many bytes have gone before them. `None`: not yet.
    #[inline]
    pub(crate) fn allowance<H>(&mut self, queue: &Queue<H>, packets: usize) -> Option<u64> {
        match self {
            Self::Single(shaper) => shaper.allowance(queue.now),
            Self::Shared(shaper) if queue.urgent > 0 => {
                Some(shaper.urgent_allowance(queue.now)?.min(queue.urgent - 1))
            }
            Self::Shared(shaper) => shaper.allowance(queue.backlog.bytes, packets, queue.now),
        }
    }

    /// Charges the `bytes` that have left, of which some were `urgent`.
    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64, urgent: u64, now: Nanos) {
        match self {
            Self::Single(shaper) => shaper.charge(bytes),
            Self::Shared(shaper) => shaper.charge(bytes, urgent, now),
        }
    }

    /// Tells the port's other parts how many packets wait here.
    #[inline]
    pub(crate) fn publish<H>(&mut self, queue: &Queue<H>) {
        if let Self::Shared(shaper) = self {
            shaper.publish(queue.backlog.packets);
        }
    }

    /// Call when much of the backlog has been taken away, so that the link is not kept for it.
    pub(crate) fn release<H>(&mut self, queue: &Queue<H>) {
        if let Self::Shared(shaper) = self {
            shaper.release(queue.backlog.bytes, queue.now);
        }
        self.publish(queue);
    }

    /// When the next packet of a queue that is not empty is due.
    #[inline]
    pub(crate) fn next_departure<H>(&self, queue: &Queue<H>) -> Nanos {
        match self {
            Self::Single(shaper) => shaper.free_at(),
            Self::Shared(shaper) => shaper.next_departure(queue.urgent > 0),
        }
    }

    /// Goes on from where `previous` stands, so that a change of settings grants no burst.
    pub(crate) fn follow<H>(&mut self, previous: &mut Self, queue: &Queue<H>) {
        let now = queue.now;
        match (&mut *self, previous) {
            (Self::Single(new), Self::Single(old)) => new.set_lead(old.lead(now), now),
            (Self::Single(new), Self::Shared(old)) => new.set_lead(old.lead(now), now),
            (Self::Shared(new), Self::Single(old)) => new.set_lead(old.lead(now), now),
            (Self::Shared(new), Self::Shared(old)) => new.follow(old, now),
        }
        self.admit(queue, false);
        self.publish(queue);
    }
}
