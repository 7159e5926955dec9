//! `fair`: fair queuing's shares and delays from one FIFO. `docs/fair.md` gives the reasoning.
//!
//! Each packet moves its flow's finish time on by the time that it would take at the fair rate.
//! How far that runs ahead of the clock is the flow's debt, and debt decides what is dropped.

mod budget;
mod config;
mod control;
mod hold_off;
mod lane;
mod new_flows;
mod sketch;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::Range;

use fastrand::Rng;

pub(crate) use config::Config;
use control::{Control, Price};
use hold_off::{Excess, HoldOff};
use lane::Lane;
use new_flows::NewFlows;
use sketch::{Sketch, TICKS_PER_SECOND, Ticks, later};

use crate::discipline::{Discipline, Fixed};
use crate::queue::Queue;
use crate::{Burst, DropReason, Ecn, Link, Nanos, Packet, Parameters};

/// The loops are too fast for the control thread, and run as bursts arrive instead.
pub(crate) type Law = Fixed;

/// A queue this short is not worth overtaking, unless it is at half its target already.
const SHORT_QUEUE: Nanos = Nanos::from_micros(250);
/// A flow with no more debt than these bytes cost may still take the express lane.
const LIGHT_BYTES: u16 = 256;
/// Marks serve until the debt is over the depth by one part in this many.
const MARKING_ROOM: u32 = 4;

/// A bit for each packet of a burst that does not simply join the FIFO.
#[derive(Default)]
struct Verdicts {
    dropped: u64,
    marked: u64,
    express: u64,
}

pub(crate) struct Fair<H> {
    sketch: Sketch,
    control: Control,
    hold_off: HoldOff,
    new_flows: NewFlows,
    lane: Lane<H>,
    short_queue: u64,
    /// The lanes of the last burst that go to the express lane.
    express: u64,
    rng: Rng,
}

/// Charges packets for as long as their flows' finish times are `plain`, and returns how many.
///
/// This is all that an uncongested link does. On its own, the loop stays in registers.
#[inline(never)]
fn charge_plain<H>(
    sketch: &mut Sketch,
    burst: &Burst<H>,
    now: Ticks,
    price: Price,
    plain: Range<Ticks>,
) -> usize {
    let span = plain.end.saturating_sub(plain.start);
    for index in 0..burst.len() {
        let entry = sketch.entry(burst.flows[index]);
        if entry.finish().wrapping_sub(plain.start) >= span {
            return index;
        }
        sketch.charge(entry, later(entry.finish(), now) + price.of(burst.wires[index]));
    }
    burst.len()
}

impl<H> Fair<H> {
    /// Decides on a burst, and charges the packets that may enter.
    #[inline]
    fn decide(&mut self, burst: &Burst<H>, queue: &Queue<H>) -> Verdicts {
        let terms = self.control.update(queue);
        let now = self.sketch.clock(queue.now);
        let known_from = self.new_flows.known_from(now);
        let oldest = self.lane.open(queue, now);
        let mut verdicts = Verdicts::default();
        if terms.shedding > 0.0 && self.rng.f64() < terms.shedding {
            verdicts.dropped = burst.all();
            return verdicts;
        }

        let signal_after = now + terms.depth;
        let congested = queue.backlog.bytes > self.short_queue || terms.pressure > 0.5;
        let light_before = if congested { now + terms.price.of(LIGHT_BYTES) } else { 0 };
        let plain =
            charge_plain(&mut self.sketch, burst, now, terms.price, light_before..signal_after);
        for index in plain..burst.len() {
            let (flow, wire) = (burst.flows[index], burst.wires[index]);
            let entry = self.sketch.entry(flow);
            let finish = entry.finish();
            let cost = terms.price.of(wire);
            let next_finish = later(finish, now) + cost;
            if finish > signal_after {
                let debt = finish - now;
                let excess = Excess { flow, debt, cost, depth: terms.depth };
                if let Some(depth) = self.hold_off.signal(excess, queue.now) {
                    let markable = burst.ecn(index) != Ecn::NotCapable && queue.link.ecn;
                    if !markable || debt > depth + depth / MARKING_ROOM {
                        verdicts.dropped |= 1 << index;
                        continue;
                    }
                    verdicts.marked |= 1 << index;
                }
            } else if finish < light_before {
                let is_new = finish < known_from;
                if is_new && !self.new_flows.admit(wire, &terms, queue.now) {
                    verdicts.dropped |= 1 << index;
                    continue;
                }
                if let Some(oldest) = oldest
                    && !entry.may_be_queued(oldest)
                    && self.lane.book(wire, is_new, queue.now)
                {
                    self.sketch.charge_express(entry, next_finish, oldest);
                    verdicts.express |= 1 << index;
                    continue;
                }
            }
            self.sketch.charge(entry, next_finish);
        }
        verdicts
    }
}

impl<H> Discipline<H> for Fair<H> {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        Self {
            sketch: Sketch::new(),
            control: Control::new(config, link),
            hold_off: HoldOff::new(),
            new_flows: NewFlows::new(link),
            lane: Lane::new(link),
            short_queue: link.rate.bytes_in(SHORT_QUEUE) as u64,
            express: 0,
            rng: Rng::with_seed(seed),
        }
    }

    fn join(&mut self, first: &Self) {
        self.control.join(&first.control);
        self.new_flows.budget.join(&first.new_flows.budget);
        self.lane.budget.join(&first.lane.budget);
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        let Verdicts { dropped, marked, express } = self.decide(burst, queue);
        self.new_flows.budget.commit(queue.now);
        self.lane.budget.commit(queue.now);
        self.express = express;
        queue.refuse(burst, dropped, DropReason::Early);
        queue.settle(burst, burst.all() & !dropped, marked, marked);
    }

    /// Others' packets may wait for the link, and an express packet is not to wait for those.
    #[inline]
    fn may_bypass(&self, _queue: &Queue<H>) -> bool {
        self.express == 0
    }

    #[inline(always)]
    fn store(
        &mut self,
        packets: impl ExactSizeIterator<Item = (usize, Packet<H>)>,
        queue: &mut Queue<H>,
    ) {
        if self.express == 0 {
            return queue.fifo.extend(packets.map(|(_, packet)| packet));
        }
        for (lane, packet) in packets {
            if self.express >> lane & 1 == 1 {
                self.lane.push(packet, queue);
            } else {
                queue.fifo.push(packet);
            }
        }
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, _queue: &Queue<H>) -> bool {
        self.lane.is_empty()
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        if self.lane.is_empty() { queue.pop() } else { self.lane.pop(queue) }
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        let now = self.sketch.clock(queue.now);
        self.new_flows.review(&self.sketch, now, &mut self.rng);
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        let terms = self.control.terms();
        Parameters::default()
            .with("fair_rate_bps", 8.0 * terms.fair_rate)
            .with("depth_ms", 1e3 * f64::from(terms.depth) / TICKS_PER_SECOND)
            .with("shedding", terms.shedding.max(0.0))
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        self.lane.surrender(queue);
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        mem::swap(&mut self.sketch, &mut previous.sketch);
        mem::swap(&mut self.hold_off, &mut previous.hold_off);
        self.control.inherit(&previous.control);
        self.new_flows.inherit(&previous.new_flows);
        self.lane.inherit(&previous.lane);
    }
}
