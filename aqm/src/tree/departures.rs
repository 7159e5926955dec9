//! Lets waiting packets go, as their circuits and sites allow.

use super::circuit::Circuit;
use super::flows::Records;
use super::heap::{Heaps, Note};
use super::leases::Route;
use super::part::Part;
use super::{Held, TOLERANCE, TreeShaper, direction_of, time_for};
use crate::link::FULL_FRAME;
use crate::packet::L4S_WAIT;
use crate::{DropReason, Ecn, Nanos};

/// The most that one turn books, in bytes.
const MAX_TURN: f32 = 1e8;

/// Takes a part's first packet, and says whether its flow is due a signal.
#[inline]
fn pop<H>(
    part: &mut Part,
    circuit: &Circuit,
    (heaps, records): (&mut Heaps<H>, &mut Records),
    now: Nanos,
) -> Option<(Held<H>, Note, bool)> {
    let (held, note) = heaps.pop(&mut part.heap)?;
    (part.packets, part.bytes) = (part.packets - 1, part.bytes - u32::from(held.packet.wire));
    part.newcomers -= u32::from(note.is_newcomer);
    part.virtual_time = part.virtual_time.max(note.tag);
    let is_signal = records.get(note.record).is_some_and(|record| {
        record.packets -= 1;
        if let Some(class) = record.counted_as.take_if(|_| record.packets == 0) {
            part.count_out(class, circuit);
        }
        record.on_departure(held.packet.waited(now), now)
    });
    Some((held, note, is_signal))
}

impl<H> TreeShaper<H> {
    /// Gives `leave` the packets that are due, `most` at most, each with the reason if it is dropped.
    /// It shows most of them to `prefetch` a little earlier.
    #[inline]
    pub fn dequeue(
        &mut self,
        now: Nanos,
        mut most: usize,
        prefetch: impl Fn(&H),
        mut leave: impl FnMut(Held<H>, Option<DropReason>),
    ) {
        while let Some(&id) = self.flushing.last().filter(|_| most > 0) {
            let part = &mut self.parts[id as usize];
            let circuit = &self.tree.circuits[part.circuit as usize];
            if let Some((held, ..)) = pop(part, circuit, (&mut self.heaps, &mut self.records), now)
            {
                circuit.charge(held.packet.wire, now.0, self.tree.is_shared());
                leave(held, None);
                most -= 1;
            }
            self.flushing.pop_if(|_| part.packets == 0);
        }
        self.leases.review(&self.tree);
        // Bounded, since parts that only go back to sleep send nothing.
        for _ in 0..most.div_ceil(16) {
            let due = self.wheel.take(now.0);
            let parts = || due.iter().map(|&id| &self.parts[id as usize]);
            parts().for_each(|part| pages::prefetch_far(part));
            for part in parts() {
                self.heaps.prefetch(part.heap);
                pages::prefetch_to_write(&self.tree.circuits[part.circuit as usize]);
            }
            for part in parts() {
                let site = self.tree.circuits[part.circuit as usize].site();
                pages::prefetch_far(self.tree.site(site, direction_of(part.circuit)));
                if let Some(node) = self.heaps.peek(part.heap) {
                    self.records.prefetch(node.note.record);
                    self.heaps.prefetch_second(part.heap);
                    node.held.iter().for_each(|held| prefetch(&held.packet.handle));
                }
            }
            for &id in &due {
                let next = self.serve(id, now, &mut most, &mut leave);
                self.schedule(id, next, now);
            }
            if self.wheel.next().is_none_or(|next| next > now.0) || most < due.len() {
                break;
            }
        }
    }

    /// Sends what one part may. Returns when it is next due, unless it is done.
    #[inline]
    fn serve(
        &mut self,
        id: u32,
        now: Nanos,
        most: &mut usize,
        leave: &mut impl FnMut(Held<H>, Option<DropReason>),
    ) -> Option<u64> {
        let Self { tree, leases, heaps, records, parts, .. } = self;
        let part = &mut parts[id as usize];
        let (circuit, direction) =
            (&tree.circuits[part.circuit as usize], direction_of(part.circuit));
        let route = Route { tree, site: circuit.site(), direction, now: now.0 };
        let site = tree.site(route.site, direction);
        if site.is_stale(now.0) {
            tree.step(route.site, direction, now.0);
        }
        let rate = part.update(circuit, site, now.0);
        loop {
            if part.packets == 0 {
                return part.lingers_until(now.0);
            }
            let solvent = if part.booked > 0 { now.0 } else { part.solvent_at(now.0) };
            let due = circuit.clock().saturating_sub(TOLERANCE).max(solvent);
            if due > now.0 || *most == 0 {
                return Some(due);
            }
            let wire = heaps.peek(part.heap)?.held.as_ref()?.packet.wire;
            if part.booked < wire.into() {
                if part.credit < 0.0 {
                    return Some(part.solvent_at(now.0));
                }
                // The turn covers all that it earned while it waited for the last one.
                let earned = part.credit.min(part.bytes as f32 - part.booked as f32).min(MAX_TURN);
                let turn = (earned as i32).max(i32::from(wire) - part.booked);
                let open = leases.open_at(route, turn);
                if open > now.0 {
                    // Each comes back at its own pace, and not all at once.
                    return Some(open.max(now.0 + time_for(turn as f32, part.rate)));
                }
                part.turn = turn;
                (part.credit, part.booked) =
                    (part.credit - part.turn as f32, part.booked + part.turn);
                let start = leases.book(route, part.turn, Some(FULL_FRAME as f32 / part.rate));
                if start > now.0 {
                    return Some(start);
                }
            }
            let free = leases.free_at(route, wire, 0);
            if free > now.0 {
                return Some(free);
            }

            let (mut held, note, is_signal) = pop(part, circuit, (heaps, records), now)?;
            *most -= 1;
            if is_signal && !note.takes_mark {
                circuit.count_drop();
                leave(held, Some(DropReason::Early));
                continue;
            }
            let waited = held.packet.waited(now);
            let is_late = waited > L4S_WAIT && waited.0 as f32 * rate > 2.0 * FULL_FRAME as f32;
            if (is_signal || note.is_l4s && is_late) && held.packet.ecn != Ecn::Marked {
                (held.packet.ecn, held.is_marked_here) = (Ecn::Marked, true);
                circuit.count_mark();
            }
            part.booked -= i32::from(wire);
            circuit.charge(wire, now.0, tree.is_shared());
            circuit.count_wait(waited.0 / 1000, tree.is_shared());
            leases.charge(route, wire);
            leave(held, None);
        }
    }

    /// Puts a part in the wheel until it is `next` due, or else closes it.
    #[inline]
    pub(super) fn schedule(&mut self, id: u32, next: Option<u64>, now: Nanos) {
        if let Some(time) = next {
            return self.wheel.insert(id, time, now.0);
        }
        let part = &mut self.parts[id as usize];
        part.close(&self.tree.circuits[part.circuit as usize]);
        self.part_of[part.circuit as usize] = 0;
        (part.circuit, self.free_part) = (self.free_part, id);
        self.parts_in_use -= 1;
    }
}
