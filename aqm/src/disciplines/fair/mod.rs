//! `fair`: fair queuing's shares and delays from one FIFO. `docs/fair.md` gives the reasoning.
//!
//! Each packet moves its flow's finish time on by the time that it would take at the fair rate.
//! How far that runs ahead of the clock is the flow's debt, and debt decides what is dropped.

mod bucket;
mod config;
mod control;
mod lane;
mod respite;
mod sketch;
mod strangers;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::Range;
use std::vec::Drain;

use fastrand::Rng;

pub(crate) use config::Config;
use control::{Control, Price};
use lane::Lane;
use respite::{Overdraft, Respite};
use sketch::{Sketch, TICKS_PER_SECOND, Ticks, later};
use strangers::Strangers;

use crate::batch::{self, BATCH};
use crate::discipline::{Discipline, Fixed};
use crate::queue::Queue;
use crate::{DropReason, Ecn, Link, Nanos, Packet, Parameters};

/// The loops are too fast for the control thread, and run once a batch instead.
pub(crate) type Law = Fixed;

/// A queue this short is not worth overtaking, unless it is at half its target already.
const SHORT_QUEUE: Nanos = Nanos::from_micros(250);
/// A flow with no more debt than these bytes cost may still take the express lane.
const LIGHT_BYTES: u16 = 256;
/// Marks serve until the debt is over the depth by one part in this many.
const MARKING_ROOM: u32 = 4;

/// A bit for each packet of a batch that does not simply join the FIFO.
#[derive(Default)]
struct Verdicts {
    dropped: u64,
    marked: u64,
    express: u64,
}

pub(crate) struct Fair<H> {
    sketch: Sketch,
    control: Control,
    respite: Respite,
    strangers: Strangers,
    lane: Lane<H>,
    short_queue: u64,
    last_batch: Nanos,
    rng: Rng,
}

/// Charges packets for as long as their flows' finish times are `plain`, and returns how many.
///
/// This is all that an uncongested link does. On its own, the loop stays in registers.
#[inline(never)]
fn charge_plain<H>(
    sketch: &mut Sketch,
    packets: &[Packet<H>],
    now: Ticks,
    price: Price,
    plain: Range<Ticks>,
) -> usize {
    let span = plain.end.saturating_sub(plain.start);
    for (index, packet) in packets.iter().enumerate() {
        let entry = sketch.entry(packet.flow);
        if entry.finish().wrapping_sub(plain.start) >= span {
            return index;
        }
        sketch.charge(entry, later(entry.finish(), now) + price.of(packet.wire));
    }
    packets.len()
}

impl<H> Fair<H> {
    /// Decides on a batch, and charges the packets that may enter.
    #[inline]
    fn judge(&mut self, packets: &[Packet<H>], queue: &Queue<H>) -> Verdicts {
        let elapsed = queue.now - mem::replace(&mut self.last_batch, queue.now);
        let terms = self.control.step(queue, elapsed);
        let now = self.sketch.clock(queue.now);
        let known_from = self.strangers.open(&terms, now, elapsed);
        let oldest = self.lane.open(queue, now, elapsed);
        let mut verdicts = Verdicts::default();
        if terms.shedding > 0.0 && self.rng.f64() < terms.shedding {
            verdicts.dropped = batch::all(packets.len());
            return verdicts;
        }

        let signal_after = now + terms.depth;
        let congested = queue.backlog.bytes > self.short_queue || terms.pressure > 0.5;
        let light_before = if congested { now + terms.price.of(LIGHT_BYTES) } else { 0 };
        let plain =
            charge_plain(&mut self.sketch, packets, now, terms.price, light_before..signal_after);
        for (index, packet) in packets.iter().enumerate().skip(plain) {
            let entry = self.sketch.entry(packet.flow);
            let finish = entry.finish();
            let cost = terms.price.of(packet.wire);
            let next_finish = later(finish, now) + cost;
            if finish > signal_after {
                let debt = finish - now;
                let overdraft = Overdraft { flow: packet.flow, debt, cost, depth: terms.depth };
                if let Some(depth) = self.respite.signal(overdraft, queue.now) {
                    let markable = packet.ecn != Ecn::NotCapable && queue.link.ecn;
                    if !markable || debt > depth + depth / MARKING_ROOM {
                        verdicts.dropped |= 1 << index;
                        continue;
                    }
                    verdicts.marked |= 1 << index;
                }
            } else if finish < light_before {
                let stranger = finish < known_from;
                if stranger && !self.strangers.admit(packet.wire, &terms) {
                    verdicts.dropped |= 1 << index;
                    continue;
                }
                if let Some(oldest) = oldest
                    && !entry.may_be_queued(oldest)
                    && self.lane.book(packet.wire, stranger)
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

    /// Queues or drops the next `count` packets, which are at most a batch.
    #[inline]
    fn enqueue_batch(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        queue: &mut Queue<H>,
    ) {
        let Verdicts { dropped, marked, express } = self.judge(&burst.as_slice()[..count], queue);
        let mut next = 0;
        while next < count {
            let plain = ((dropped | marked | express) >> next).trailing_zeros() as usize;
            let refused = (dropped >> next).trailing_ones() as usize;
            if plain > 0 {
                queue.admit_next(burst, plain.min(count - next), |_| {});
            } else if refused > 0 {
                queue.discard_next(burst, refused, DropReason::Early);
            } else if let Some(packet) = burst.next() {
                if express >> next & 1 == 1 {
                    self.lane.admit(packet, queue);
                } else {
                    queue.signal(packet);
                }
            }
            next += (plain + refused).max(1);
        }
    }
}

impl<H> Discipline<H> for Fair<H> {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        Self {
            sketch: Sketch::new(),
            control: Control::new(config, link),
            respite: Respite::new(),
            strangers: Strangers::new(link),
            lane: Lane::new(link),
            short_queue: link.rate.bytes_in(SHORT_QUEUE) as u64,
            last_batch: Nanos::ZERO,
            rng: Rng::with_seed(seed),
        }
    }

    #[inline]
    fn enqueue(&mut self, mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
        while burst.len() > 0 {
            let count = burst.len().min(BATCH);
            self.enqueue_batch(&mut burst, count, queue);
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
        self.strangers.review(&self.sketch, now, &mut self.rng);
        Fixed
    }

    fn parameters(&self, queue: &Queue<H>) -> Parameters {
        let terms = self.control.terms(queue);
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
        mem::swap(&mut self.respite, &mut previous.respite);
        self.control.inherit(&previous.control);
        self.strangers.inherit(&previous.strangers);
        self.lane.inherit(&previous.lane);
        self.last_batch = previous.last_batch;
    }
}
