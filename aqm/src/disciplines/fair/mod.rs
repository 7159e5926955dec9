//! `fair`: fair queuing's shares and delays from one FIFO. `docs/fair.md` gives the reasoning.
//!
//! Each packet moves its flow's finish time on by the time that it would take at the fair rate.
//! How far that runs ahead of the clock is the flow's debt, and debt decides what is dropped.

mod bucket;
mod config;
mod control;
mod lane;
mod sketch;

use std::mem;
use std::vec::Drain;

use fastrand::Rng;

use bucket::Bucket;
pub(crate) use config::Config;
use control::{Control, FRAME, Terms};
use lane::Lane;
use sketch::{Entry, MOST_DEBT, Sketch, TICKS_PER_SECOND, Ticks, ticks};

use crate::discipline::{Discipline, Fixed};
use crate::queue::Queue;
use crate::{DropReason, Ecn, Link, Nanos, Packet, Parameters};

/// The loops are too fast for the control thread, and run once a burst instead.
pub(crate) type Law = Fixed;

/// A packet for each bit of a word.
const BATCH: usize = u64::BITS as usize;
/// A FIFO this short is not worth overtaking.
const SHORT_QUEUE: Nanos = Nanos::from_micros(250);
/// A flow with no more debt than these bytes cost may still take the express lane.
const LIGHT_BYTES: u16 = 256;
/// A flow that has been silent for longer is a stranger again.
const LONGEST_HORIZON: Nanos = Nanos::from_secs(2);
/// Together, strangers get as much as this many flows, and at least `STRANGERS_SHARE` of the link.
const STRANGERS_WEIGHT: f64 = 32.0;
const STRANGERS_SHARE: f64 = 0.25;
/// They may arrive in a burst of this much of the link's time, or of 32 frames.
const STRANGERS_BURST: Nanos = Nanos::from_millis(20);

/// What a byte costs at the fair rate, in fixed-point ticks.
#[derive(Clone, Copy)]
struct Price(u64);

impl Price {
    const FRACTION_BITS: u32 = 24;

    #[inline]
    fn at(rate: f64) -> Self {
        Self((TICKS_PER_SECOND * f64::from(1 << Self::FRACTION_BITS) / rate) as i64 as u64)
    }

    #[inline(always)]
    fn of(self, bytes: u16) -> Ticks {
        ((self.0 * u64::from(bytes)) >> Self::FRACTION_BITS).min(MOST_DEBT.into()) as Ticks
    }
}

/// The finish times that divide a batch's packets, from the earliest to the latest.
struct Bounds {
    /// Before this, the flow is a stranger.
    known: Ticks,
    /// Before this, it may take the express lane.
    light: Ticks,
    /// After this, its packet is marked or dropped.
    signal: Ticks,
    /// After this, its packet is dropped.
    depth: Ticks,
}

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
    lane: Lane<H>,
    strangers: Bucket,
    strangers_depth: f64,
    horizon: Ticks,
    short_queue: u64,
    last: Nanos,
    rng: Rng,
}

impl<H> Fair<H> {
    #[inline]
    fn judge(&mut self, packets: &[Packet<H>], queue: &Queue<H>) -> Verdicts {
        let elapsed = (queue.now - mem::replace(&mut self.last, queue.now)).as_secs_f64();
        let pressure = self.control.pressure(queue);
        self.control.step(queue, pressure);
        let Terms { fair_rate, signal, depth, admitted } =
            self.control.terms(pressure, self.rng.u64(1..));
        let mut verdicts = Verdicts::default();
        if admitted < 1.0 && pressure > 1.0 && self.rng.f64() > admitted {
            verdicts.dropped = u64::MAX >> (BATCH - packets.len());
            return verdicts;
        }
        let link_rate = queue.link.rate.bytes_per_sec();
        self.strangers
            .refill((STRANGERS_WEIGHT * fair_rate).max(STRANGERS_SHARE * link_rate) * elapsed);
        let now = self.sketch.clock(queue.now);
        let price = Price::at(fair_rate);
        let oldest = self.lane.open(queue, now, elapsed);
        let signal = now + signal;
        let congested = queue.backlog.bytes > self.short_queue || pressure > 0.5;
        let bounds = Bounds {
            known: now - self.horizon,
            light: if congested { (now + price.of(LIGHT_BYTES)).min(signal) } else { 0 },
            signal,
            depth: if queue.link.ecn { now + depth } else { signal },
        };
        for (index, packet) in packets.iter().enumerate() {
            let entry: Entry = self.sketch.entry(packet.flow);
            let before = entry.finish();
            let after = before.max(now) + price.of(packet.wire);
            if before > bounds.signal {
                if before > bounds.depth || packet.ecn == Ecn::NotCapable {
                    verdicts.dropped |= 1 << index;
                    continue;
                }
                verdicts.marked |= 1 << index;
            } else if before < bounds.light {
                let stranger = before < bounds.known;
                if stranger
                    && !self.strangers.take(packet.wire, self.strangers_depth)
                    && pressure > 0.5
                {
                    verdicts.dropped |= 1 << index;
                    continue;
                }
                if let Some(oldest) = oldest
                    && !entry.may_be_queued(oldest)
                    && self.lane.book(packet.wire, stranger)
                {
                    self.sketch.charge_express(entry, after, oldest);
                    verdicts.express |= 1 << index;
                    continue;
                }
            }
            self.sketch.charge(entry, after);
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
            lane: Lane::new(link),
            strangers: Bucket::default(),
            strangers_depth: link.rate.bytes_in(STRANGERS_BURST).max(32.0 * FRAME),
            horizon: ticks(LONGEST_HORIZON),
            short_queue: link.rate.bytes_in(SHORT_QUEUE) as u64,
            last: Nanos::ZERO,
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
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        if self.lane.is_empty() { queue.pop() } else { self.lane.pop(queue) }
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        let now = self.sketch.clock(queue.now);
        self.horizon = self.sketch.horizon(now, &mut self.rng).min(ticks(LONGEST_HORIZON));
        Fixed
    }

    fn parameters(&self, queue: &Queue<H>) -> Parameters {
        let terms = self.control.terms(self.control.pressure(queue), u64::MAX);
        Parameters::default()
            .with("fair_rate_bps", 8.0 * terms.fair_rate)
            .with("depth_ms", 1e3 * f64::from(terms.depth) / TICKS_PER_SECOND)
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        self.lane.surrender(queue);
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        mem::swap(&mut self.sketch, &mut previous.sketch);
        self.control.inherit(&previous.control);
        self.lane.inherit(&previous.lane);
        self.strangers = previous.strangers;
        self.horizon = previous.horizon;
        self.last = previous.last;
    }
}
