//! One worker's part of a circuit that has a backlog. Its share of the circuit's rate is its share
//! of the circuit's waiting flows, so flows are equal whichever workers they arrive on.

use super::circuit::Circuit;
use super::flows::Class;
use super::heap::NONE;
use super::site::Site;
use super::time_for;
use crate::diffserv::{BEST_EFFORT, CLASSES, shares};
use crate::link::FULL_FRAME;

/// A count of waiting flows in each class, in one word.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Census(pub(super) u64);

impl Census {
    const BITS: usize = 16;
    const ONE: Self = Self::of(BEST_EFFORT);

    #[inline(always)]
    const fn of(class: usize) -> Self {
        Self(1 << (Self::BITS * class))
    }

    #[inline(always)]
    pub(super) fn count(self, class: usize) -> u16 {
        (self.0 >> (Self::BITS * class)) as u16
    }

    #[inline(always)]
    fn is_classless(self) -> bool {
        self.0.is_multiple_of(Self::ONE.0)
    }

    /// With a flow in `class`, if there was none.
    #[inline]
    pub(super) fn including(self, class: usize) -> Self {
        if self.count(class) == 0 { Self(self.0 + Self::of(class).0) } else { self }
    }

    /// The part of the circuit that one waiting flow of `class` is due. There must be one.
    #[inline]
    pub(super) fn share_of_flow(self, class: usize) -> f32 {
        let of_class = if self.is_classless() {
            1.0
        } else {
            shares(std::array::from_fn(|class| self.count(class) > 0))[class]
        };
        of_class / f32::from(self.count(class))
    }

    /// The part of the circuit that the flows of `own` are due.
    #[inline]
    fn share_of(self, own: Self) -> f32 {
        if self == own {
            return 1.0;
        }
        let classes = (0..CLASSES).filter(|&class| own.count(class) > 0);
        classes.map(|class| f32::from(own.count(class)) * self.share_of_flow(class)).sum()
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(super) struct Part {
    /// The tag of the packet that left last.
    pub(super) virtual_time: u64,
    /// The first packets of all new flows count as one flow, which ends here.
    pub(super) newcomers_finish: u64,
    flows: Census,
    /// The circuit's index, or the next free part while this one is free.
    pub(super) circuit: u32,
    pub(super) heap: u32,
    pub(super) packets: u32,
    pub(super) bytes: u32,
    pub(super) newcomers: u32,
    /// The bytes that it may book, and the rate at which that grows.
    pub(super) credit: f32,
    pub(super) rate: f32,
    /// The low bits of the time to which `credit` is reckoned.
    updated: u32,
    /// The bytes of its last turn at the sites, and what is left of them.
    pub(super) turn: i32,
    pub(super) booked: i32,
}

impl Part {
    pub(super) fn new(index: u32, circuit: &Circuit, virtual_time: u64, now: u64) -> Self {
        circuit.recount(0, Census::ONE.0);
        Self { circuit: index, heap: NONE, virtual_time, updated: now as u32, ..Self::default() }
    }

    /// Leaves the circuit's census. It must be empty.
    pub(super) fn close(&self, circuit: &Circuit) {
        circuit.recount(Census::ONE.0, 0);
    }

    /// What it stands for in the circuit's census: one flow at least.
    #[inline]
    pub(super) fn census(&self) -> Census {
        if self.flows.0 == 0 { Census::ONE } else { self.flows }
    }

    /// Counts a flow that has begun to wait.
    #[inline]
    pub(super) fn count_in(&mut self, class: usize, circuit: &Circuit) -> Option<Class> {
        self.recount(self.flows.0 + Census::of(class).0, circuit);
        Class::new(class as u8 + 1)
    }

    #[inline]
    pub(super) fn count_out(&mut self, class: Class, circuit: &Circuit) {
        self.recount(self.flows.0 - Census::of(usize::from(class.get()) - 1).0, circuit);
    }

    #[inline]
    fn recount(&mut self, flows: u64, circuit: &Circuit) {
        let before = self.census();
        self.flows = Census(flows);
        circuit.recount(before.0, self.census().0);
    }

    /// Adds the credit that it has earned, and takes its rate from now on. Returns the circuit's.
    #[inline]
    pub(super) fn update(&mut self, circuit: &Circuit, site: &Site, now: u64) -> f32 {
        let elapsed = (now as u32).wrapping_sub(std::mem::replace(&mut self.updated, now as u32));
        let most = self.rate * site.turn() + FULL_FRAME as f32;
        self.credit = (self.credit + self.rate * elapsed as f32).min(most);
        let rate = site.share(circuit.min.get(), circuit.max.get());
        self.rate = rate * Census(circuit.flows()).share_of(self.census());
        rate
    }

    /// An empty part stays until it has paid for its last packet.
    #[inline]
    pub(super) fn lingers_until(&self, now: u64) -> Option<u64> {
        (self.credit < 0.0).then(|| self.solvent_at(now))
    }

    /// When it will be out of debt, as of its last update.
    #[inline]
    pub(super) fn solvent_at(&self, now: u64) -> u64 {
        if self.credit >= 0.0 { now } else { now + 1 + time_for(-self.credit, self.rate) }
    }
}
