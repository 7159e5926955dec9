//! Judges arrivals by their flows' debts.

use std::hint::select_unpredictable;

use simd::{Job, Width, lanes};

use super::Fair;
use super::control::{Price, Terms};
use super::signals::{REVIEW_PERIOD, Verdict, is_review};
use super::sketch::{Entry, Sketch, Ticks, later, ticks};
use crate::burst::LANES;
use crate::link::MTU;
use crate::packet::{ECN_FIELD, L4S};
use crate::queue::Queue;
use crate::{Burst, Nanos};

/// A queue this short is not worth overtaking, unless it is at half its target already.
pub(super) const SHORT_QUEUE: Nanos = Nanos::from_micros(250);
/// A flow may take the express lane with as much debt as these bytes cost, or this time.
const LIGHT_BYTES: u16 = 256;
const LIGHT_DEBT: Nanos = Nanos::from_millis(1);
/// Nor may it be further than this ahead of its turn in the calendar.
const LIGHT_LEAD: u64 = 2 * MTU;
/// An L4S flow overtakes the queue, so its debt and its lead are virtual queues in the real one's
/// place. It is marked past this debt and two frames, or past this lead and half the queue's target.
const L4S_DEBT: Nanos = Nanos::from_millis(10);
const L4S_LEAD: u64 = 8 * MTU;
/// At this many times either, it has ignored the marks, and overtakes no more.
const L4S_SLACK: u32 = 4;
/// Fewer packets than this are quicker one by one.
const MIN_VECTOR: usize = 8;
/// With more light packets than this in a burst, they are the queue, and have little to overtake.
const MAX_LIGHT: u32 = 16;

/// A bit for each packet of a burst that does not simply join the queue.
#[derive(Default)]
pub(super) struct Verdicts {
    /// To be marked, or dropped where they take no mark.
    pub(super) signalled: u64,
    pub(super) dropped: u64,
    pub(super) policed: u64,
    pub(super) overflowed: u64,
    pub(super) express: u64,
    /// Their flows are over their own depths.
    pub(super) indebted: u64,
}

/// The finish times that divide one burst's flows.
#[derive(Clone, Copy)]
struct Bounds {
    now: Ticks,
    price: Price,
    /// Before this a flow may overtake the queue. Zero if there is none worth overtaking.
    light: Ticks,
    /// Before this it is new.
    known: Ticks,
    /// After this a flow is signalled.
    deep: Ticks,
    /// A flood stays between these two, so it needs no record.
    near_limit: Ticks,
    limit: Ticks,
    /// The debt and the lead past which an L4S flow is marked.
    l4s_debt: Ticks,
    l4s_lead: u64,
}

/// Settles in vectors the packets that their debts alone decide. Each is judged by its flow's debt
/// at the start of the burst, which on a fast link is near enough.
struct Pass<'a, H> {
    sketch: &'a mut Sketch,
    burst: &'a Burst<H>,
    bounds: Bounds,
    is_l4s: bool,
}

impl<H> Job for Pass<'_, H> {
    /// The lanes that are left, and those that are policed.
    type Output = (u64, u64);

    #[inline(always)]
    fn run(self, width: Width) -> (u64, u64) {
        let Self { sketch, burst, bounds, is_l4s } = self;
        let mut finishes = [0; LANES];
        for (finish, &flow) in finishes.iter_mut().zip(&burst.flows[..burst.len()]) {
            *finish = sketch.entry(flow).finish();
        }
        let after = |bound: Ticks| width.mask(&finishes.map(|finish| finish > bound));
        let policed = after(bounds.limit) & burst.all();
        let l4s = if is_l4s { width.mask(&burst.classes.map(|class| class & L4S != 0)) } else { 0 };
        let mut light = if bounds.light == 0 { 0 } else { !after(bounds.light) & burst.all() };
        if light.count_ones() > MAX_LIGHT {
            light = !after(bounds.known);
        }
        let near_limit = after(bounds.near_limit);
        let over_depth = after(bounds.deep) & !near_limit;
        let plain = (!(light | l4s) | near_limit) & burst.all() & !policed;
        let costs = burst.wires.map(|wire| bounds.price.of(wire));
        let mut reviews = 0;
        for lane in lanes(plain & !over_depth) {
            let entry = sketch.entry(burst.flows[lane]);
            sketch.charge(entry, later(entry.finish(), bounds.now) + costs[lane]);
        }
        for lane in lanes(plain & over_depth) {
            let entry = sketch.entry(burst.flows[lane]);
            let next_finish = entry.finish() + costs[lane];
            let is_review = is_review(entry.finish(), next_finish);
            reviews |= u64::from(is_review) << lane;
            // The packet is charged later, if it enters.
            sketch.charge(entry, select_unpredictable(is_review, 0, next_finish));
        }
        (burst.all() & !(plain | policed) | reviews, policed)
    }
}

impl<H> Fair<H> {
    /// Decides on a burst, and charges the packets that may enter.
    #[inline]
    pub(super) fn decide(&mut self, burst: &Burst<H>, terms: &Terms, queue: &Queue<H>) -> Verdicts {
        let mut verdicts = Verdicts::default();
        let now = self.sketch.clock(queue.now);
        let is_congested = queue.backlog.bytes > self.short_queue || terms.pressure > 0.5;
        let light = terms.price.of(LIGHT_BYTES).max(ticks(LIGHT_DEBT));
        let bounds = Bounds {
            now,
            price: terms.price,
            light: if is_congested { now + light } else { 0 },
            known: self.new_flows.known_from(now),
            deep: now + terms.depth,
            near_limit: now + terms.max_debt - terms.max_debt / 4,
            limit: now + terms.max_debt,
            l4s_debt: ticks(L4S_DEBT) + terms.price.of(2 * MTU as u16).min(terms.depth / 4),
            l4s_lead: L4S_LEAD.max(terms.target as u64 / 2),
        };
        let mut left = burst.all();
        if !self.is_ordered && burst.len() >= MIN_VECTOR {
            let is_l4s = queue.link.l4s;
            (left, verdicts.policed) =
                self.width.run(Pass { sketch: &mut self.sketch, burst, bounds, is_l4s });
        }
        if left != 0 {
            self.lane.open(queue, now);
            lanes(left).for_each(|lane| {
                self.decide_one(burst, lane, &bounds, terms, queue, &mut verdicts)
            });
            self.new_flows.budget.commit(queue.now);
            self.lane.budget.commit(queue.now);
        }
        verdicts
    }

    #[inline]
    fn decide_one(
        &mut self,
        burst: &Burst<H>,
        lane: usize,
        bounds: &Bounds,
        terms: &Terms,
        queue: &Queue<H>,
        verdicts: &mut Verdicts,
    ) {
        let (flow, wire, bit) = (burst.flows[lane], burst.wires[lane], 1 << lane);
        let (entry, cost) = (self.sketch.entry(flow), bounds.price.of(wire));
        let (finish, is_l4s) = (entry.finish(), queue.link.l4s && burst.classes[lane] & L4S != 0);
        let (debt, next_finish) =
            (finish.saturating_sub(bounds.now), later(finish, bounds.now) + cost);
        let (mut light, mut max_lead) = (bounds.light, LIGHT_LEAD);
        if is_l4s {
            let is_ahead = if self.is_ordered {
                self.calendar.lead_of(flow) > bounds.l4s_lead
            } else {
                debt > 0 && queue.backlog.bytes > self.l4s_queue
            };
            verdicts.signalled |= if is_ahead || debt > bounds.l4s_debt { bit } else { 0 };
            light = if light == 0 { 0 } else { bounds.now + L4S_SLACK * bounds.l4s_debt };
            max_lead = u64::from(L4S_SLACK) * bounds.l4s_lead;
        }
        if finish > bounds.deep {
            let verdict = if self.is_ordered {
                self.signals.on_debt(flow, debt, cost, cost, terms, queue.now)
            } else if finish > bounds.limit {
                Verdict::Police
            } else if finish > bounds.near_limit || !is_review(finish, next_finish) {
                Verdict::HoldOff
            } else {
                self.signals.on_debt(flow, debt, cost, cost.max(REVIEW_PERIOD), terms, queue.now)
            };
            verdicts.indebted |= if verdict == Verdict::Pass { 0 } else { bit };
            let takes_mark = queue.link.ecn && burst.classes[lane] & ECN_FIELD != 0;
            match verdict {
                Verdict::Pass | Verdict::HoldOff => {}
                Verdict::Signal if takes_mark => verdicts.signalled |= bit,
                Verdict::Signal => return verdicts.dropped |= bit,
                Verdict::Police => return verdicts.policed |= bit,
            }
        } else if finish < light {
            let is_new = finish < bounds.known;
            if is_new && !self.new_flows.admit(wire, terms, queue.now) {
                return verdicts.policed |= bit;
            }
            let earlier = (bit - 1) & !verdicts.express;
            if self.may_overtake(burst, lane, earlier, entry, max_lead)
                && self.lane.book(wire, is_new, queue.now)
            {
                self.sketch.charge_express(entry, next_finish, self.lane.oldest());
                return verdicts.express |= bit;
            }
        }
        self.sketch.charge(entry, next_finish);
    }

    /// Whether a packet's flow has nothing in the queue, nor among the `earlier` lanes that may join it.
    #[inline]
    fn may_overtake(
        &self,
        burst: &Burst<H>,
        lane: usize,
        earlier: u64,
        entry: Entry,
        max_lead: u64,
    ) -> bool {
        let flow = burst.flows[lane];
        let is_clear_of_calendar = || {
            self.calendar.backlog_of(flow) == 0
                && self.calendar.lead_of(flow) <= max_lead
                && lanes(earlier).all(|earlier| burst.flows[earlier] != flow)
        };
        self.lane.may_overtake(entry, !self.is_ordered)
            && (!self.is_ordered || is_clear_of_calendar())
    }
}
