//! Names that an earlier release had.

use crate::burst::LANES;
use crate::{
    Arrivals, Burst, CounterSnapshot, Direction, DropReason, Held, Link, Nanos, Plan, Tree,
    TreeShaper,
};

/// The old name of [`CounterSnapshot`].
#[deprecated = "use `CounterSnapshot`"]
pub type Odometer = CounterSnapshot;

impl Tree {
    /// The old name of [`counters`](Self::counters).
    #[deprecated = "use `counters`"]
    pub fn odometer(&self, circuit: u32, direction: Direction) -> CounterSnapshot {
        self.counters(circuit, direction)
    }

    /// As [`place_site`](Self::place_site). The floors have no effect.
    #[deprecated = "use `place_site`"]
    pub fn set_site(&self, site: u32, parent: u32, plans: [Plan; 2], _floors: [f32; 2]) {
        self.place_site(site, parent, plans);
    }
}

impl<H> TreeShaper<H> {
    /// As [`enqueue`](Self::enqueue) on the first port, with each flow a host of its own.
    #[deprecated = "use `enqueue`"]
    pub fn offer(
        &mut self,
        burst: &mut Burst<H>,
        (circuits, chosen, direction): (&[u32; LANES], u64, Direction),
        (link, onward): (&Link, u16),
        now: Nanos,
        taken: impl FnMut(u16, Option<(Held<H>, DropReason)>),
    ) {
        let arrivals = Arrivals { onward, ..Arrivals::new(circuits, chosen, direction, link) };
        self.enqueue(burst, &arrivals, now, |_| None, taken);
    }
}
