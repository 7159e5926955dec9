//! Whether a packet that cannot simply pass may wait, and at which place in its circuit.

use std::mem;

use super::backlog::HostPlace;
use super::circuit::BURST_TOLERANCE_NS;
use super::flows::{FlowId, NO_RECORD, Record};
use super::heap::NONE;
use super::leases::Charge;
use super::packets::{Note, Signal};
use super::passing::{try_overdraft, try_pass};
use super::shaper::{Part, Waiting};
use super::site::LIGHT_BYTES;
use super::{CircuitId, TreeShaper};
use crate::DropReason;
use crate::diffserv::BEST_EFFORT;
use crate::link::FULL_FRAME;

/// The first packets of new flows may hold this much of a circuit's time, and this many frames.
const NEW_FLOWS_BACKLOG_NS: f32 = 25e6;
const NEW_FLOWS_FRAMES: u64 = 16;
/// Past this backlog a circuit takes packets only of hosts that hold little, and past twice this
/// none. It may always hold [`MIN_BACKLOG_PACKETS`].
const MAX_BACKLOG_NS: f32 = 1e9;
const MIN_BACKLOG_PACKETS: u32 = 16;
/// Once half the buffers are in use, the longest that a packet may wait halves this many times as
/// the rest fill. So slow circuits, which hold on longest, go without first.
const SQUEEZE_HALVINGS: f32 = 8.0;
/// A flow keeps this much of the service that it has missed, as when its worker is late.
const MAX_LAG_NS: f32 = 10e6;

/// A packet that could not simply pass.
pub(super) struct Candidate {
    pub(super) circuit: CircuitId,
    pub(super) class: usize,
    pub(super) flow: FlowId,
    /// Its flow's record, or [`NO_RECORD`].
    pub(super) record: u32,
    pub(super) charge: Charge,
    pub(super) now: u64,
}

pub(super) enum Fate {
    Passes,
    /// With this start tag. Its flow then has this finish tag.
    Waits {
        tag: u64,
        finish: u64,
    },
    Dropped(DropReason),
}

impl<H> TreeShaper<H> {
    #[inline(always)]
    pub(super) fn judge(&mut self, packet: &Candidate, mut host: impl FnMut() -> u32) -> Fate {
        let &Candidate { circuit: id, charge, now, .. } = packet;
        let (tree, circuit) = (&*self.tree, self.tree.circuit(id));
        if circuit.is_closed() {
            return Fate::Dropped(DropReason::Policed);
        }
        if circuit.is_idle() && try_pass(&mut self.leases, tree, id, charge, now) {
            return Fate::Passes;
        }
        // The unused first part stands for an empty one.
        let part_index = self.parts.of_circuit[id.index()] as usize;
        let part = self.parts.all[part_index];
        let (backlog, queue) =
            (&tree.backlogs[id.shared_index()], tree.fair_queue(id, packet.class));
        let (time, bytes) = (queue.virtual_time.get(), u64::from(charge.bytes));
        let price = self.price_now(id, now);

        // A host's flows share its rate, so each of their bytes counts once for each of them.
        let (start, waiting, host_flows) = match self.records.get(packet.record) {
            Some(record) if record.state.is_full(record.packets) => {
                return Fate::Dropped(reason_when_full(record));
            }
            Some(record) if record.packets > 0 => {
                let flows = match record.host {
                    HostPlace::UNCOUNTED => backlog.flows_of(host()) + 1,
                    place => backlog.flows_at(place),
                };
                let lag = (MAX_LAG_NS / price) as i64 as u64 + FULL_FRAME * u64::from(flows);
                (record.finish.max(time.saturating_sub(lag)), record.packets, flows)
            }
            Some(record) => (record.finish.max(time), 0, backlog.flows_of(host()) + 1),
            None => {
                let lead = queue.new_flows_finish.get().saturating_sub(time);
                let most =
                    ((NEW_FLOWS_BACKLOG_NS / price) as u64).max(NEW_FLOWS_FRAMES * FULL_FRAME);
                let crowding_host = &mut self.parts.all[part_index].crowding_host;
                // One host's flood of new flows leaves room for the other hosts'.
                if lead > most
                    && (lead > 2 * most
                        || mem::replace(crowding_host, host() as u16) == host() as u16)
                    || part.new_flow_packets == u16::MAX
                {
                    // So that a real flow loses only this packet.
                    let record = self.records.claim(packet.flow);
                    self.records.get(record).into_iter().for_each(|it| it.finish = time + lead);
                    return Fate::Dropped(DropReason::Policed);
                }
                (time + lead, 0, backlog.flows_of(host()) + 1)
            }
        };
        let (lead, step) = (start.saturating_sub(time), bytes * u64::from(host_flows));
        let is_new = packet.record == NO_RECORD;
        // A flow without a record may have a packet among the new flows', which it must not pass.
        let is_alone = waiting == 0 && (!is_new || part.new_flow_packets == 0);
        if is_alone
            && bytes <= LIGHT_BYTES.into()
            && lead < FULL_FRAME * u64::from(host_flows)
            && try_overdraft(&mut self.leases, tree, id, charge, now)
        {
            let record = if is_new { self.records.claim(packet.flow) } else { packet.record };
            self.records.get(record).into_iter().for_each(|it| it.finish = start + step);
            if is_new {
                self.add_new_flow(packet, start, step);
            }
            return Fate::Passes;
        }

        let is_sparse = is_alone && lead == 0;
        let host_packets = u32::from(waiting).max(1) * host_flows;
        if self.policy.refuses(lead as f32 * price, host_packets)
            || !self.has_buffer(packet, &part, (lead, price), (host_packets, is_sparse))
        {
            if let Some(record) = self.records.get(packet.record).filter(|_| waiting > 0) {
                record.state.hold_to(waiting);
            }
            return Fate::Dropped(DropReason::Overflow);
        }
        let start = if is_new { self.add_new_flow(packet, start, step) } else { start };
        Fate::Waits { tag: start.saturating_sub(is_sparse.into()), finish: start + step }
    }

    /// Counts a flow's first packet among the new flows', and returns where it starts there.
    fn add_new_flow(&self, packet: &Candidate, earliest: u64, step: u64) -> u64 {
        let tree = &*self.tree;
        let finish = &tree.fair_queue(packet.circuit, packet.class).new_flows_finish;
        // A crowd of hosts has a crowd of first packets, so they weigh more beside one.
        let weight = 1 + tree.backlogs[packet.circuit.shared_index()].busy_hosts() / 4;
        loop {
            let before = finish.get();
            let start = before.max(earliest);
            if finish.replace(before, start + 1 + step / u64::from(weight), tree.is_contended()) {
                return start;
            }
        }
    }

    /// Whether the circuit may hold one more packet, which is `lead` bytes from leaving at `price`
    /// nanoseconds each. Its host holds about `host_packets`. If so, this reserves what it needs.
    #[inline(always)]
    fn has_buffer(
        &mut self,
        packet: &Candidate,
        part: &Part,
        (lead, price): (u64, f32),
        (host_packets, is_sparse): (u32, bool),
    ) -> bool {
        let (tree, circuit) = (&*self.tree, self.tree.circuit(packet.circuit));
        let parts = circuit.active_parts().count(BEST_EFFORT).max(1);
        let (circuit_packets, circuit_bytes) =
            (part.packets * u32::from(parts), part.bytes as f32 * f32::from(parts));
        let longest = if 4 * host_packets < circuit_packets { 2.0 } else { 1.0 } * MAX_BACKLOG_NS;
        if part.packets >= MIN_BACKLOG_PACKETS && circuit_bytes * price > longest {
            return false;
        }
        let (free, total) = self.packets.free_and_total(tree);
        if 2 * free < total {
            let halvings = SQUEEZE_HALVINGS * (1.0 - 2.0 * free as f32 / total as f32);
            let wait = circuit.clock.get().saturating_sub(packet.now) as f32
                + (lead as f32 + packet.charge.bytes as f32) * price;
            // A site that has only just filled has no measure of its children's rates yet.
            let site = tree.site_of(packet.circuit);
            let round_bytes = self.scheduler.waiting_at(site) as f32 * packet.charge.bytes as f32;
            let round = round_bytes * tree.site(site).prices.at_max.get();
            if wait.max(round) > MAX_BACKLOG_NS / halvings.exp2() {
                return false;
            }
        }
        // No circuit may hold more buffers than are left for all the others.
        (is_sparse || free > circuit_packets as usize)
            && self.packets.reserve(tree)
            && self.open_part(packet)
    }

    #[inline(always)]
    fn open_part(&mut self, &Candidate { circuit: id, now, .. }: &Candidate) -> bool {
        self.parts.of_circuit[id.index()] != NONE
            || self.parts.open(id).is_some_and(|part| {
                let due = self.tree.circuit(id).clock.get().saturating_sub(BURST_TOLERANCE_NS);
                self.scheduler.sleep(part, due, now);
                true
            })
    }

    /// Counts a flow under its host from its second packet on, so that a flood of new flows has no count.
    #[inline(always)]
    pub(super) fn count_host(&mut self, packet: &Candidate, host: impl FnOnce() -> u32) {
        if let Some(record) = self.records.get(packet.record)
            && record.host == HostPlace::UNCOUNTED
        {
            let backlog = &self.tree.backlogs[packet.circuit.shared_index()];
            record.host = backlog.count_in(host(), self.tree.is_contended());
        }
    }

    #[inline(always)]
    pub(super) fn store(
        &mut self,
        packet: &Candidate,
        (tag, finish): (u64, u64),
        held: Waiting<H>,
        signal: Signal,
    ) {
        let Candidate { circuit: id, class, charge, .. } = *packet;
        let part = &mut self.parts.all[self.parts.of_circuit[id.index()] as usize];
        if part.heaps[class] == NONE {
            self.tree.circuit(id).set_active(class, true, self.tree.is_contended());
        }
        let is_of_new_flow = packet.record == NO_RECORD;
        (part.packets, part.bytes) = (part.packets + 1, part.bytes.wrapping_add(charge.bytes));
        part.new_flow_packets += u16::from(is_of_new_flow);
        self.scheduler.note_frame(charge.bytes);

        let index = if is_of_new_flow { self.records.claim(packet.flow) } else { packet.record };
        let note =
            Note { record: index, port_bytes: charge.port_bytes as u16, is_of_new_flow, signal };
        let record = self.records.get(index);
        let previous = record.as_ref().map_or(NONE, |record| record.last);
        let slot = self.packets.push((&mut part.heaps[class], previous), tag, held, note);
        if let Some(record) = record {
            (record.finish, record.last, record.packets) = (finish, slot, record.packets + 1);
        }
    }
}

#[inline(always)]
pub(super) fn reason_when_full(record: &Record) -> DropReason {
    if record.state.is_policed() { DropReason::Policed } else { DropReason::Overflow }
}
