//! A record for each flow that has waited in a circuit on this worker.

use pages::Pages;

use super::CircuitId;
use super::backlog::HostPlace;
use super::policy::FlowState;

pub(super) const NO_RECORD: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    /// The end of its last packet, in its class's virtual time.
    pub(super) finish: u64,
    /// Its circuit's id plus one, above its hash. Zero while the record is unused.
    key: u64,
    /// The slot of its last packet, while that waits.
    pub(super) last: u32,
    pub(super) packets: u16,
    pub(super) state: FlowState,
    /// Drops that its circuit's counter lacks so far. Its next departure adds them.
    pub(super) uncounted_drops: u8,
    pub(super) host: HostPlace,
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Set([Record; 2]);

const _: () = assert!(size_of::<Set>() == 64);

/// A flow in a circuit.
#[derive(Clone, Copy, Default)]
pub(super) struct FlowId(u64);

impl FlowId {
    #[inline(always)]
    pub(super) fn new(circuit: CircuitId, hash: u32) -> Self {
        Self((u64::from(circuit.0) + 1) << 32 | u64::from(hash))
    }
}

/// A flow keeps its record for as long as it has a packet waiting, and after that until it is needed.
pub(super) struct Records {
    sets: Pages<Set>,
    shift: u32,
}

impl Records {
    pub(super) fn new(packets: usize) -> Self {
        let sets = packets.next_power_of_two().max(2);
        Self { sets: Pages::filled(sets, |_| Set::default()), shift: 64 - sets.ilog2() }
    }

    #[inline(always)]
    fn set_of(&self, flow: FlowId) -> usize {
        (flow.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> self.shift) as usize
    }

    #[inline(always)]
    pub(super) fn prefetch_flow(&self, flow: FlowId) {
        pages::prefetch(self.sets.as_ptr().wrapping_add(self.set_of(flow)));
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, record: u32) {
        self.sets.get(record as usize / 2).inspect(|&set| pages::prefetch_far(set));
    }

    #[inline(always)]
    pub(super) fn get(&mut self, record: u32) -> Option<&mut Record> {
        Some(&mut self.sets.get_mut(record as usize / 2)?.0[record as usize % 2])
    }

    /// The flow's record, or [`NO_RECORD`].
    #[inline(always)]
    pub(super) fn find(&self, flow: FlowId) -> u32 {
        let set = self.set_of(flow);
        let [first, second] = &self.sets[set].0;
        let (first, second) = (first.key == flow.0, second.key == flow.0);
        if first | second { 2 * set as u32 + u32::from(second) } else { NO_RECORD }
    }

    /// Gives a flow an unused record, or else one in which nothing waits, or else [`NO_RECORD`].
    pub(super) fn claim(&mut self, flow: FlowId) -> u32 {
        let set = self.set_of(flow);
        let ways = self.sets[set].0.iter_mut().enumerate();
        let idle = ways.filter(|(_, record)| record.packets == 0);
        let worth = |record: &Record| (record.key != 0, record.state.worth());
        idle.min_by_key(|(_, record)| worth(record)).map_or(NO_RECORD, |(way, record)| {
            *record = Record { key: flow.0, ..Record::default() };
            (2 * set + way) as u32
        })
    }
}
