//! A circuit's turn: which of its packets leave, and what they are charged.

use super::circuit::BURST_TOLERANCE_NS;
use super::clock::{burst_cost_ns, cost_ns};
use super::heap::NONE;
use super::leases::Charge;
use super::packets::{Note, Signal};
use super::policy::{Departure, FlowState};
use super::shaper::Waiting;
use super::site::SAVED_BYTES;
use super::turns::Next;
use super::{FlowPolicy, Held, TreeShaper, Usage};
use crate::diffserv::{BEST_EFFORT, CLASSES};
use crate::{DropReason, Ecn, Nanos};

/// Each step of a part's rank makes it wait this much longer for the circuit's maximum, in which
/// time a part of lower rank on another worker goes first.
const RANK_STEP_NS: u64 = 400_000;
/// Most of a turn's cost is the same for one packet or ten. So it may run this far ahead of the
/// circuit's maximum, and it may always send this many bytes, as if they were one frame.
const TURN_AHEAD_NS: u64 = 250_000;
const MIN_TURN_BYTES: u32 = 600;
/// A turn under a congested site is this many of its windows at most.
const TURN_WINDOWS: f32 = 0.25;

/// Where packets go as they leave, and how many more may.
pub(super) struct Sink<F> {
    pub(super) leave: F,
    pub(super) room_packets: usize,
    pub(super) now: u64,
}

/// The packet that a part would send next.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    class: usize,
    by_priority: bool,
    /// 0 if it is the circuit's next. 1 if another worker may have an earlier packet in its class,
    /// and 2 if another worker has a more urgent class.
    pub(super) rank: u8,
    pub(super) bytes: u32,
}

impl Choice {
    /// When a circuit whose clock is at `clock` lets it go.
    #[inline(always)]
    pub(super) fn due(self, clock: u64) -> u64 {
        clock.saturating_sub(BURST_TOLERANCE_NS - u64::from(self.rank) * RANK_STEP_NS)
    }
}

impl<H> TreeShaper<H> {
    /// `None` if the part is empty.
    #[inline(always)]
    pub(super) fn choose(&self, part: u32, now: u64) -> Option<Choice> {
        let (tree, part) = (&*self.tree, &self.parts.all[part as usize]);
        let (id, active) = (part.circuit, tree.circuit(part.circuit).active_parts());
        let (mut own, mut most_urgent) = ((BEST_EFFORT, true), BEST_EFFORT);
        if !active.is_best_effort_only() {
            let classes = &tree.classes[id.shared_index()];
            let price = self.price_now(id, now);
            own = classes.next(|class| part.heaps[class] != NONE, price, now)?;
            most_urgent = classes.next(|class| active.count(class) > 0, price, now)?.0;
        }
        let ((class, by_priority), slot) = (own, self.packets.slot(part.heaps[own.0]));
        let bytes = slot.held.as_ref()?.packet.wire.into();
        let is_ahead = || slot.link.key > tree.fair_queue(id, class).virtual_time.get();
        let rank =
            if class != most_urgent { 2 } else { u8::from(active.count(class) > 1 && is_ahead()) };
        Some(Choice { class, by_priority, rank, bytes })
    }

    /// Sends the `first` packet of a part, which is due, and as many more as fit in `room_bytes`.
    #[inline(always)]
    pub(super) fn circuit_turn(
        &mut self,
        part: u32,
        first: Choice,
        mut room_bytes: u32,
        sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>,
    ) -> Next {
        let (id, now) = (self.parts.all[part as usize].circuit, sink.now);
        let site = self.tree.site_of(id);
        let mut band = None;
        if self.leases.is_congested(site) && self.tree.site(site).schedule.is_congested(now) {
            let child = self.tree.circuit_at(id, site);
            room_bytes =
                room_bytes.min(child.bytes_in(*band.insert(child.band(now)), TURN_WINDOWS));
        }
        let circuit = self.tree.circuit(id);
        let (price, price_now) = (circuit.prices.at_max.get(), self.price_now(id, now));
        let earliest = now.saturating_sub(cost_ns(SAVED_BYTES, price));
        let clock = circuit.clock.get().max(earliest);

        let first_bytes = first.bytes.max(MIN_TURN_BYTES);
        let mut charge = Charge { first_bytes, ..Charge::default() };
        let (mut usage, mut choice) = (Usage::default(), first);
        let next = loop {
            if let Some(port_bytes) = self.send(part, choice, price_now, &mut usage, sink) {
                charge.bytes += choice.bytes;
                charge.port_bytes += u32::from(port_bytes);
            }
            let Some(following) = self.choose(part, now) else { break Next::Never };
            let due = following.due(clock + cost_ns(charge.bytes, price));
            let bytes = charge.bytes + following.bytes;
            let fits = match following.rank {
                0 => bytes <= MIN_TURN_BYTES || bytes <= room_bytes && due <= now + TURN_AHEAD_NS,
                _ => bytes <= room_bytes && due <= now,
            };
            if !fits || sink.room_packets == 0 || following.rank > first.rank {
                break if due > now { Next::At(due) } else { Next::Now };
            }
            choice = following;
        };

        let (tree, circuit) = (&*self.tree, self.tree.circuit(id));
        usage.bytes = charge.bytes.into();
        circuit.count(&usage, tree.is_contended());
        let cost = burst_cost_ns(charge.bytes, charge.first_bytes, price);
        circuit.clock.charge(cost, earliest, tree.is_contended());
        if let Some(band) = band {
            tree.circuit_at(id, site).charge(band, charge.bytes, tree.is_contended());
        }
        self.leases.charge(tree, site, charge, now);
        next
    }

    /// Lets the chosen packet go, or drops it as a signal. If it is sent, this has its port's charge.
    #[inline(always)]
    fn send(
        &mut self,
        part: u32,
        choice: Choice,
        price: f32,
        usage: &mut Usage,
        sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>,
    ) -> Option<u16> {
        let (id, now) = (self.parts.all[part as usize].circuit, sink.now);
        let (held, note, is_signal) = self.pop(part, choice.class, usage, price, Nanos(now))?;
        let tree = &*self.tree;
        sink.room_packets -= 1;
        if is_signal && note.signal == Signal::Drop {
            match held.real() {
                Some(held) => {
                    usage.drops += 1;
                    (sink.leave)(held, Some(DropReason::Early));
                }
                None => tree.count_excess(id, choice.bytes),
            }
            return None;
        }
        if choice.class != BEST_EFFORT {
            let class = (choice.class, choice.by_priority);
            tree.classes[id.shared_index()].charge(class, choice.bytes, price, now);
        }
        // A stand-in's packet was counted as it arrived.
        let Some(mut held) = held.real() else { return Some(note.port_bytes) };
        let waited = held.packet.waited(Nanos(now));
        if is_signal && held.packet.ecn != Ecn::Marked {
            (held.packet.ecn, held.is_marked_here) = (Ecn::Marked, true);
            usage.marks += 1;
        }
        (usage.packets, usage.waited_us) = (usage.packets + 1, usage.waited_us + waited.0 / 1000);
        (sink.leave)(held, None);
        Some(note.port_bytes)
    }

    /// Takes the first packet of a part's `class`, and says whether its flow is due a signal.
    #[inline(always)]
    fn pop(
        &mut self,
        part: u32,
        class: usize,
        usage: &mut Usage,
        price: f32,
        now: Nanos,
    ) -> Option<(Waiting<H>, Note, bool)> {
        let (tree, part) = (&*self.tree, &mut self.parts.all[part as usize]);
        let (held, note, tag) = self.packets.pop(&mut part.heaps[class])?;
        (part.packets, part.bytes) =
            (part.packets - 1, part.bytes.wrapping_sub(held.packet.wire.into()));
        part.new_flow_packets -= u16::from(note.is_of_new_flow);
        if part.heaps[class] == NONE {
            tree.circuit(part.circuit).set_active(class, false, tree.is_contended());
        }
        let time = &tree.fair_queue(part.circuit, class).virtual_time;
        if tag > time.get() {
            time.set(tag);
        }
        let is_signal = self.records.get(note.record).is_some_and(|record| {
            usage.drops += u64::from(std::mem::take(&mut record.uncounted_drops));
            record.packets -= 1;
            if record.packets == 0 {
                record.last = NONE;
                let backlog = &tree.backlogs[part.circuit.shared_index()];
                backlog.count_out(std::mem::take(&mut record.host), tree.is_contended());
            }
            let is_last = part.packets == 0 && tree.circuit(part.circuit).is_idle();
            let waited = held.packet.waited(now);
            let (bytes, behind) = (held.packet.wire, record.packets);
            let departure = Departure { waited, bytes, behind, is_last };
            self.policy.on_departure(&mut record.state, departure, price, now)
                || note.signal == Signal::L4s && FlowPolicy::marks_l4s(departure, price)
        });
        Some((held, note, is_signal))
    }

    /// Lets go what was [flushed](Self::flush). Each empty part closes at its next turn.
    #[cold]
    pub(super) fn send_flushed(
        &mut self,
        sink: &mut Sink<impl FnMut(Held<H>, Option<DropReason>)>,
    ) {
        while let Some(&part) = self.flushing.last().filter(|_| sink.room_packets > 0) {
            let (id, mut usage) = (self.parts.all[part as usize].circuit, Usage::default());
            let (price, now) = (self.price_now(id, sink.now), Nanos(sink.now));
            let first = (0..CLASSES).find_map(|it| self.pop(part, it, &mut usage, price, now));
            if let Some((held, note, _)) = first {
                if let Some(held) = held.real() {
                    (usage.packets, usage.bytes) = (1, held.packet.wire_bytes());
                    self.tree.circuit(id).count(&usage, self.tree.is_contended());
                    (sink.leave)(held, None);
                } else if let Some(record) = self.records.get(note.record) {
                    // The signals that its flow seemed to ignore never reached it.
                    record.state = FlowState::default();
                }
                sink.room_packets -= 1;
            }
            self.flushing.pop_if(|_| self.parts.all[part as usize].packets == 0);
        }
    }
}
