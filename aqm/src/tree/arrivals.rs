//! What becomes of a subscriber's packet as it arrives: it passes, waits or is dropped.

use std::mem;

use simd::lanes;

use super::circuit::Circuit;
use super::heap::{NONE, Note};
use super::leases::{Leases, Route};
use super::part::{Census, Part};
use super::{Direction, Held, TOLERANCE, Tree, TreeShaper, index};
use crate::burst::LANES;
use crate::diffserv::{BEST_EFFORT, CLASSES};
use crate::link::FULL_FRAME;
use crate::packet::{L4S, tick};
use crate::{Burst, DropReason, Ecn, Link, Nanos, Packet};

// Times are in nanoseconds.
/// What an idle circuit may send at once.
const IDLE_BURST: u64 = 1_000_000;
/// A packet this small, of a flow within its share, leaves at once and is paid for afterwards.
const LIGHT_BYTES: u16 = 320;
/// That may put its circuit, and its sites, this far ahead.
const OVERDRAFT: u64 = 2 * FULL_FRAME;
/// The first packets of new flows wait no longer than this, once there are this many.
const NEWCOMERS_WAIT: f32 = 100e6;
const MIN_BACKLOG: u32 = 16;
/// Past this backlog a circuit takes only light packets, and past twice this none.
const MAX_BACKLOG: f32 = 1e9;
/// Once half the buffers are in use, the longest that a packet may wait and be paid for halves
/// this many times as the rest fill. So slow circuits, which hold on longest, go without first.
const SQUEEZE: f32 = 8.0;

enum Fate<H> {
    Passes(H),
    Waits,
    Dropped(Held<H>, DropReason),
}

/// Charges a packet, if its circuit has no backlog and there is room all the way up.
#[inline(always)]
fn try_pass(leases: &mut Leases, circuit: &Circuit, route: Route<'_>, wire: u16) -> bool {
    let passes = circuit.flows() == 0
        && circuit.clock() <= route.now + IDLE_BURST
        && leases.try_pass(Route { site: circuit.site(), ..route }, wire);
    if passes {
        circuit.charge(wire, route.now, route.tree.is_shared());
    }
    passes
}

impl<H> TreeShaper<H> {
    /// Starts to load a circuit that is about to be [offered](Self::offer) a packet.
    #[inline(always)]
    pub fn prefetch(&self, circuit: u32, direction: Direction) {
        pages::prefetch_to_write(&self.tree.circuits[index(circuit, direction)]);
    }

    /// Offers each lane of `burst` that is `chosen` to its circuit, and leaves there, in order, the
    /// packets that may go on at once. They are to leave by `link`, and `onward` stays with them.
    ///
    /// `taken` is shown the charge of each that waits, and given each that is dropped.
    #[inline]
    pub fn offer(
        &mut self,
        burst: &mut Burst<H>,
        (circuits, chosen, direction): (&[u32; LANES], u64, Direction),
        (link, onward): (&Link, u16),
        now: Nanos,
        mut taken: impl FnMut(u16, Option<(Held<H>, DropReason)>),
    ) {
        let put_off = self.pass(burst, (circuits, chosen, direction), link, now);
        if put_off == 0 {
            return;
        }
        let part = |lane: usize| {
            self.parts.get(self.part_of[index(circuits[lane], direction)].wrapping_sub(1) as usize)
        };
        lanes(put_off).filter_map(part).for_each(|part| pages::prefetch_far(part));
        lanes(put_off).filter_map(part).for_each(|part| self.heaps.prefetch(part.heap));

        let mut handles = mem::replace(&mut burst.handles, mem::take(&mut self.handles));
        for (lane, mut handle) in handles.drain(..).enumerate().take(LANES) {
            let (flow, len, class) = (burst.flows[lane], burst.lens[lane], burst.classes[lane]);
            if put_off >> lane & 1 == 1 {
                let packet = Packet::of_class(handle, flow, len, class);
                let wire = link.charge(len);
                let packet = Packet { wire, arrived: tick(now), ..packet };
                let held = Held { packet, onward, is_marked_here: false, circuit: circuits[lane] };
                handle = match self.admit(held, direction, link, now) {
                    Fate::Passes(handle) => handle,
                    Fate::Waits => {
                        taken(wire, None);
                        continue;
                    }
                    Fate::Dropped(held, reason) => {
                        self.tree.circuits[index(held.circuit, direction)].count_drop();
                        taken(wire, Some((held, reason)));
                        continue;
                    }
                };
            }
            burst.push(handle, flow, len, class);
        }
        self.handles = handles;
    }

    /// Charges the packets that may go on at once, and returns the lanes of the others.
    #[inline(never)]
    fn pass(
        &mut self,
        burst: &Burst<H>,
        (circuits, chosen, direction): (&[u32; LANES], u64, Direction),
        &link: &Link,
        now: Nanos,
    ) -> u64 {
        let tree = &*self.tree;
        self.leases.review(tree);
        let route = Route { tree, site: Tree::ROOT, direction, now: now.0 };
        let all = &tree.circuits[index(0, direction)..][..Tree::CIRCUITS as usize];
        // No packet may pass one of its circuit that has been put off.
        let (mut put_off, mut filter) = (0_u64, [0_u64; 16]);
        for lane in lanes(chosen) {
            let slot = (circuits[lane] % Tree::CIRCUITS) as usize;
            let (circuit, word, bit) = (&all[slot], &mut filter[slot / 64 % 16], 1 << (slot % 64));
            if put_off != 0 && *word & bit != 0
                || !try_pass(&mut self.leases, circuit, route, link.charge(burst.lens[lane]))
            {
                (*word, put_off) = (*word | bit, put_off | 1 << lane);
                let at = index(circuits[lane], direction);
                pages::prefetch_far(&self.part_of[at]);
                pages::prefetch_far(tree.site(circuit.site(), direction));
                self.records.prefetch_flow(at as u32, burst.flows[lane]);
            }
        }
        put_off
    }

    fn admit(&mut self, held: Held<H>, direction: Direction, link: &Link, now: Nanos) -> Fate<H> {
        let (tree, at) = (&*self.tree, index(held.circuit, direction));
        let circuit = &tree.circuits[at];
        let route = Route { tree, site: circuit.site(), direction, now: now.0 };
        if circuit.max.get() == 0.0 {
            return Fate::Dropped(held, DropReason::Policed);
        }
        if let Some(id) = self.part_of[at].checked_sub(1) {
            return self.enter(id, held, direction, link, now);
        }
        if try_pass(&mut self.leases, circuit, route, held.packet.wire) {
            return Fate::Passes(held.packet.handle);
        }
        let id = self.free_part;
        let Some(part) = self.parts.get_mut(id as usize) else {
            return Fate::Dropped(held, DropReason::Overflow);
        };
        self.free_part = part.circuit;
        *part = Part::new(at as u32, circuit, self.latest_tag, now.0);
        (self.part_of[at], self.parts_in_use) = (id + 1, self.parts_in_use + 1);
        let fate = self.enter(id, held, direction, link, now);
        let next = match fate {
            Fate::Waits => Some(self.tree.circuits[at].clock().saturating_sub(TOLERANCE)),
            _ => self.parts[id as usize].lingers_until(now.0),
        };
        self.schedule(id, next, now);
        fate
    }

    /// Judges a packet whose circuit has the part `id`.
    #[inline]
    fn enter(
        &mut self,
        id: u32,
        held: Held<H>,
        direction: Direction,
        link: &Link,
        now: Nanos,
    ) -> Fate<H> {
        let Self { tree, leases, heaps, records, parts, .. } = self;
        let (capacity, part) = (heaps.capacity(), &mut parts[id as usize]);
        let circuit = &tree.circuits[part.circuit as usize];
        let route = Route { tree, site: circuit.site(), direction, now: now.0 };
        let rate = part.update(circuit, tree.site(route.site, direction), now.0);

        let Packet { wire, ecn, class: traffic_class, .. } = held.packet;
        let class = link.diffserv.class_for(traffic_class);
        let flow = held.packet.flow ^ ((class + 1) % CLASSES) as u32;
        let found = records.find(part.circuit, flow);
        let known = found.and_then(|record| records.get(record));
        // A tag counts bytes of a best-effort flow, whose rate is `pace`.
        let census = Census(circuit.flows()).including(BEST_EFFORT).including(class);
        let (pace, own_pace) =
            [BEST_EFFORT, class].map(|it| rate * census.share_of_flow(it)).into();
        let is_sparse = known.as_ref().map_or(part.newcomers == 0, |known| {
            let gap = (u64::from(tick(now).wrapping_sub(known.seen)) << 10) as f32;
            known.packets == 0 && gap * own_pace >= f32::from(wire)
        });
        let is_light = is_sparse && wire <= LIGHT_BYTES;

        let overdraft = OVERDRAFT - u64::from(wire.min(LIGHT_BYTES));
        if is_light
            && part.credit > -((part.turn + OVERDRAFT as i32) as f32)
            && circuit.clock() <= now.0 + TOLERANCE + circuit.cost(overdraft)
            && leases.free_at(route, wire, overdraft) <= now.0
        {
            part.credit -= f32::from(wire);
            circuit.charge(wire, now.0, tree.is_shared());
            leases.book(route, wire.into(), None);
            leases.charge(route, wire);
            match known {
                Some(known) => known.seen = tick(now),
                None => _ = records.claim(part.circuit, flow, now),
            }
            return Fate::Passes(held.packet.handle);
        }

        let finish = known.as_ref().map_or(part.newcomers_finish, |known| known.finish);
        let tag = if is_sparse { part.virtual_time - 1 } else { finish.max(part.virtual_time) };
        let own_wait = tag.saturating_sub(part.virtual_time) as f32 / pace;
        let backlog = if part.packets < MIN_BACKLOG { 0.0 } else { part.bytes as f32 / part.rate };
        let (free, used) = (capacity - heaps.len(), heaps.len().max(self.parts_in_use));
        let is_squeezed = 2 * used > capacity && {
            let turn = leases.turn_at(route, wire.into());
            let first = part.solvent_at(now.0).max(circuit.clock()).max(turn) - now.0;
            let halvings = SQUEEZE * (2.0 * used as f32 / capacity as f32 - 1.0);
            first as f32 + own_wait + f32::from(wire) / part.rate > MAX_BACKLOG / halvings.exp2()
        };
        let refusal = match &known {
            Some(known) if known.is_full(own_wait) && known.is_policed() => {
                Some(DropReason::Policed)
            }
            Some(known) if known.is_full(own_wait) => Some(DropReason::Overflow),
            None if own_wait > NEWCOMERS_WAIT && part.newcomers >= MIN_BACKLOG => {
                Some(DropReason::Policed)
            }
            _ if backlog > MAX_BACKLOG * if is_light { 2.0 } else { 1.0 } => {
                Some(DropReason::Overflow)
            }
            // No circuit may hold more buffers than are left for all the others.
            _ if is_squeezed || free <= if is_sparse { 0 } else { part.packets as usize } => {
                Some(DropReason::Overflow)
            }
            _ => None,
        };
        if let Some(reason) = refusal {
            return Fate::Dropped(held, reason);
        }

        // A crowd of flows has a crowd of first packets, so newcomers weigh more beside one.
        let weight = match known {
            Some(_) => own_pace / pace,
            None => 1.0 + f32::from(census.count(BEST_EFFORT) / 4),
        };
        let finish = tag + 2 + (f32::from(wire) / weight) as u64;
        self.latest_tag = self.latest_tag.max(finish);
        let record = found.or_else(|| records.claim(part.circuit, flow, now)).unwrap_or(NONE);
        if let Some(own) = records.get(record) {
            own.note_arrival();
            (own.finish, own.seen) = (finish, tick(now));
            let has_room = usize::from(part.census().count(class))
                < usize::from(u16::MAX) / (tree.workers + 1);
            if found.is_some() && own.counted_as.is_none() && has_room {
                own.counted_as = part.count_in(class, circuit);
            }
        }
        if found.is_none() {
            (part.newcomers_finish, part.newcomers) = (finish, part.newcomers + 1);
        }
        let note = Note {
            tag,
            record,
            is_newcomer: found.is_none(),
            takes_mark: link.ecn && ecn != Ecn::NotCapable,
            is_l4s: link.l4s && traffic_class & L4S != 0,
        };
        (part.packets, part.bytes) = (part.packets + 1, part.bytes + u32::from(wire));
        heaps.push(&mut part.heap, held, note);
        Fate::Waits
    }
}
