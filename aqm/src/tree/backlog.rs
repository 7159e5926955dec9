//! What workers share of a circuit while it has a backlog, so that its hosts, flows and classes get
//! the same shares on any number of workers.

use bytemuck::Zeroable;

use super::atomics::{SharedU32, SharedU64};
use super::clock::{Clock, cost_ns};
use crate::Nanos;
use crate::diffserv::{BEST_EFFORT, PARTS, burst_tolerance, next_class, voice_lead};
use crate::link::FULL_FRAME;

/// What fits in the cache line. The flows of any further host count as a host each.
const HOSTS: usize = 11;
const COUNT_BITS: u32 = 16;

/// One class's start-time fair queuing. Tags count the bytes of one busy host.
#[derive(Zeroable)]
pub(super) struct FairQueue {
    /// The tag of the packet that left last.
    pub(super) virtual_time: SharedU64,
    /// The first packets of all new flows count as one flow, which ends here.
    pub(super) new_flows_finish: SharedU64,
}

#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Backlog {
    pub(super) best_effort: FairQueue,
    /// Each has a part of a host's hash, above the number of its flows that wait.
    hosts: [SharedU32; HOSTS],
    /// The waiting flows whose hosts found no place there.
    other_flows: SharedU32,
}

/// Where a waiting flow is counted.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct HostPlace(u8);

impl HostPlace {
    pub(super) const UNCOUNTED: Self = Self(0);
    const OTHER: Self = Self(HOSTS as u8 + 1);

    #[inline(always)]
    fn index(self) -> usize {
        usize::from(self.0).wrapping_sub(1)
    }
}

#[inline(always)]
fn count_of(entry: u32) -> u32 {
    entry % (1 << COUNT_BITS)
}

impl Backlog {
    #[inline(always)]
    fn find(&self, host: u32) -> Option<usize> {
        self.hosts.iter().position(|entry| (entry.get() ^ host) >> COUNT_BITS == 0)
    }

    /// How many flows of the host with this hash wait.
    #[inline]
    pub(super) fn flows_of(&self, host: u32) -> u32 {
        self.find(host).map_or(0, |at| count_of(self.hosts[at].get()))
    }

    /// How many flows wait of the host that a flow is counted under, itself included.
    #[inline(always)]
    pub(super) fn flows_at(&self, place: HostPlace) -> u32 {
        self.hosts.get(place.index()).map_or(1, |entry| count_of(entry.get()).max(1))
    }

    pub(super) fn busy_hosts(&self) -> u32 {
        let listed = self.hosts.iter().filter(|entry| count_of(entry.get()) > 0).count();
        listed as u32 + self.other_flows.get()
    }

    /// Counts a flow of `host` that has begun to wait.
    #[inline]
    pub(super) fn count_in(&self, host: u32, is_contended: bool) -> HostPlace {
        let unused = || self.hosts.iter().position(|entry| count_of(entry.get()) == 0);
        while let Some(at) = self.find(host).or_else(unused) {
            let (old, name) = (self.hosts[at].get(), host - count_of(host));
            if count_of(old) == count_of(u32::MAX) {
                break;
            }
            // Another worker may have given the place away since it was found.
            if (count_of(old) == 0 || old - count_of(old) == name)
                && self.hosts[at].replace(old, name + count_of(old) + 1, is_contended)
            {
                return HostPlace(at as u8 + 1);
            }
        }
        self.other_flows.add(1, is_contended);
        HostPlace::OTHER
    }

    #[inline]
    pub(super) fn count_out(&self, place: HostPlace, is_contended: bool) {
        if place != HostPlace::UNCOUNTED {
            let count = self.hosts.get(place.index()).unwrap_or(&self.other_flows);
            count.add(u32::MAX, is_contended);
        }
    }
}

/// The classes other than best effort, with the priorities that they have at a port. Only a port
/// with `diffserv` touches this.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Classes {
    pub(super) queues: [FairQueue; BEST_EFFORT],
    /// Each keeps a class's priority to its part of the circuit's rate.
    priority: [Clock; BEST_EFFORT],
    voice_lead: SharedU64,
}

impl Classes {
    /// Which of the classes that `wait` is next, and whether by its priority, while a byte of the
    /// circuit takes `price` nanoseconds.
    pub(super) fn next(
        &self,
        waits: impl Fn(usize) -> bool,
        price: f32,
        now: u64,
    ) -> Option<(usize, bool)> {
        let is_within_part = |class: usize| {
            let frame = Nanos(cost_ns((FULL_FRAME * PARTS[class]) as u32, price));
            let (clock, limit) = (&self.priority[class], now + burst_tolerance(frame).0);
            // What was charged at a far lower rate would cost the class its priority for long.
            if clock.get() > limit + 8 * frame.0 {
                clock.set(limit);
            }
            clock.get() <= limit
        };
        next_class(waits, is_within_part, self.voice_lead.get().cast_signed())
    }

    /// Charges `bytes` that a class other than best effort has sent.
    pub(super) fn charge(
        &self,
        (class, by_priority): (usize, bool),
        bytes: u32,
        price: f32,
        now: u64,
    ) {
        if by_priority {
            self.priority[class].charge(cost_ns(bytes * PARTS[class] as u32, price), now, true);
        } else {
            let lead = voice_lead(self.voice_lead.get().cast_signed(), class, bytes.into());
            self.voice_lead.set(lead.cast_unsigned());
        }
    }
}

impl super::Tree {
    #[inline(always)]
    pub(super) fn fair_queue(&self, id: super::CircuitId, class: usize) -> &FairQueue {
        match class {
            BEST_EFFORT => &self.backlogs[id.shared_index()].best_effort,
            _ => &self.classes[id.shared_index()].queues[class],
        }
    }
}
