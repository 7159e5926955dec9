//! `fair`: fair queuing's shares and delays with no queue per flow. `docs/fair.md` gives the reasoning.
//!
//! Each packet moves its flow's finish time on by the time that it would take at the fair rate.
//! How far that runs ahead of the clock is the flow's debt, and debt decides what is signalled and
//! what is policed. Packets leave by an express lane, and then from a FIFO or, where the queue is
//! long enough for order to matter, from a calendar.

mod arrivals;
mod budget;
mod calendar;
mod config;
mod control;
mod lane;
mod law;
mod new_flows;
mod signals;
mod sketch;
#[cfg(test)]
mod tests;

use std::mem;

use fastrand::Rng;
use simd::{Width, lanes};

use arrivals::{SHORT_QUEUE, Verdicts};
use calendar::Calendar;
pub(crate) use config::Config;
use control::{Control, FRAME};
use lane::Lane;
pub(crate) use law::Law;
use new_flows::NewFlows;
use signals::{Signals, Wait};
use sketch::{Sketch, TICKS_PER_SECOND, later};

use crate::discipline::Discipline;
use crate::link::MTU;
use crate::packet::{INITIAL_WINDOW, L4S, L4S_WAIT};
use crate::queue::Queue;
use crate::{Burst, DropReason, Link, Nanos, Packet, Parameters, Volume};

const FIRST_WINDOW_BYTES: u64 = INITIAL_WINDOW as u64 * MTU;
/// A flow may hold this many times the room that is left in the queue.
const OWN_BACKLOG: f64 = 4.0;
/// A flow over its depth is served this many times as slowly. A sender whose window is down to two
/// packets can be slowed by a longer round trip, where a drop would end in a timeout.
const INDEBTED_WEIGHT: u64 = 2;
/// The calendar is for a queue of more seconds than this, and fewer packets a second.
const MIN_ORDERED_WAIT: f64 = 1e-3;
const MAX_ORDERED_RATE: f64 = 2e6;
/// It is left once either is missed by this factor.
const HYSTERESIS: f64 = 1.4;

pub(crate) struct Fair<H> {
    sketch: Sketch,
    control: Control,
    signals: Signals,
    new_flows: NewFlows,
    lane: Lane<H>,
    calendar: Calendar<H>,
    /// Whether arrivals join the calendar. The FIFO is served first, so it may hold older ones.
    is_ordered: bool,
    law: Law,
    /// These two are in bytes.
    short_queue: u64,
    l4s_queue: u64,
    l4s_wait: Nanos,
    /// What was decided for the last burst. `None` if it has yet to be charged.
    verdicts: Option<Verdicts>,
    width: Width,
    rng: Rng,
}

impl<H> Fair<H> {
    /// The lanes whose flows hold too much of what room is left, or that the calendar has none for.
    fn crowding(&self, burst: &Burst<H>, offered: u64, queue: &Queue<H>) -> u64 {
        let slots = self.calendar.capacity().saturating_sub(self.calendar.len());
        let fill =
            self.control.fill(queue).max(1.0 - slots as f64 / self.calendar.capacity() as f64);
        if fill < 0.5 && slots >= burst.len() {
            return 0;
        }
        let most = OWN_BACKLOG * (1.0 - fill).max(0.0) / fill * queue.backlog.bytes as f64;
        let most = most.max(FRAME) as u64;
        lanes(offered).enumerate().fold(0, |crowding, (place, lane)| {
            let is_crowding = place >= slots || self.calendar.backlog_of(burst.flows[lane]) > most;
            crowding | u64::from(is_crowding) << lane
        })
    }

    /// Moves the calendar to the end of the FIFO.
    fn flatten(&mut self, queue: &mut Queue<H>) {
        if self.calendar.len() > 0 {
            while let Some(packet) = self.calendar.pop() {
                queue.fifo.push(packet);
            }
            self.lane.shut();
        }
    }

    /// The next packet of the calendar, unless its flow must be told of its backlog by its loss.
    #[inline]
    fn next_in_order(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        loop {
            let mut packet = self.calendar.pop()?;
            queue.backlog -= Volume::of(&packet);
            let (waited, long) = (packet.waited(queue.now), self.control.long_wait());
            let is_signal = waited > long && {
                let own = self.calendar.backlog_of(packet.flow);
                let wait = Wait {
                    waited,
                    long,
                    own: queue.link.rate.time_for(own),
                    is_past_first_window: own > FIRST_WINDOW_BYTES,
                    is_alone: own >= queue.backlog.bytes - queue.backlog.bytes / 8,
                };
                own > 2 * MTU && self.signals.on_wait(packet.flow, wait, queue.now)
            };
            if !is_signal || queue.mark(&mut packet) {
                return Some(packet);
            }
            queue.discard(packet, DropReason::Early);
        }
    }
}

impl<H> Discipline<H> for Fair<H> {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let l4s_wait = L4S_WAIT.max(link.rate.time_for(2 * MTU));
        Self {
            sketch: Sketch::new(),
            control: Control::new(config, link),
            signals: Signals::new(link),
            new_flows: NewFlows::new(link),
            lane: Lane::new(link),
            calendar: Calendar::new(link),
            is_ordered: true,
            law: Law::default(),
            short_queue: link.rate.bytes_in(SHORT_QUEUE) as u64,
            l4s_queue: link.rate.bytes_in(l4s_wait) as u64,
            l4s_wait,
            verdicts: None,
            width: Width::best(),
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
        let terms = self.control.update(queue);
        self.law.has_emptied |= queue.backlog.packets == 0;
        // At the link's whole rate nobody runs up a debt without a queue. If the burst leaves at
        // once, the sketch need never know of it.
        if queue.backlog.packets == 0 && terms.is_free && burst.len() <= self.calendar.capacity() {
            self.verdicts = None;
            return queue.admit_all(burst);
        }
        if terms.shedding > 0.0 && self.rng.f64() < terms.shedding {
            queue.refuse(burst, burst.all(), DropReason::Early);
            return;
        }
        let mut verdicts = self.decide(burst, &terms, queue);
        let mut offered = burst.all() & !(verdicts.dropped | verdicts.policed);
        if self.is_ordered {
            verdicts.overflowed = self.crowding(burst, offered & !verdicts.express, queue);
            offered &= !verdicts.overflowed;
        }
        queue.refuse(burst, verdicts.dropped, DropReason::Early);
        queue.refuse(burst, verdicts.policed, DropReason::Policed);
        queue.refuse(burst, verdicts.overflowed, DropReason::Overflow);
        queue.settle(burst, offered, verdicts.signalled & offered, verdicts.signalled);
        self.verdicts = Some(verdicts);
    }

    /// Others' packets may wait for the link, and an express packet is not to wait for those.
    #[inline]
    fn may_bypass(&self, _queue: &Queue<H>) -> bool {
        self.verdicts.as_ref().is_none_or(|verdicts| verdicts.express == 0)
    }

    #[inline(always)]
    fn store(
        &mut self,
        packets: impl ExactSizeIterator<Item = (usize, Packet<H>)>,
        queue: &mut Queue<H>,
    ) {
        let (express, indebted) =
            self.verdicts.as_ref().map_or((0, 0), |it| (it.express, it.indebted));
        if !self.is_ordered && express == 0 && self.verdicts.is_some() {
            return queue.fifo.extend(packets.map(|(_, packet)| packet));
        }
        let (now, price) = (self.sketch.clock(queue.now), self.control.terms().price);
        for (lane, packet) in packets {
            if self.verdicts.is_none() {
                let entry = self.sketch.entry(packet.flow);
                self.sketch.charge(entry, later(entry.finish(), now) + price.of(packet.wire));
            }
            if express >> lane & 1 == 1 {
                self.calendar.overtake(packet.flow, packet.wire_bytes());
                self.lane.push(packet, queue);
            } else if self.is_ordered {
                let weight = if indebted >> lane & 1 == 1 { INDEBTED_WEIGHT } else { 1 };
                let bytes = packet.wire_bytes() * weight;
                self.calendar.push(packet, bytes);
            } else {
                queue.fifo.push(packet);
            }
        }
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, _queue: &Queue<H>) -> bool {
        self.lane.is_empty() && self.calendar.len() == 0
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let packet = self.lane.pop(queue).or_else(|| queue.pop());
        let mut packet = packet.or_else(|| self.next_in_order(queue))?;
        if queue.link.l4s && packet.class & L4S != 0 && packet.waited(queue.now) > self.l4s_wait {
            queue.mark(&mut packet);
        }
        Some(packet)
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        let now = self.sketch.clock(queue.now);
        self.new_flows.review(&self.sketch, now, &mut self.rng);
        let has_emptied = mem::take(&mut self.law.has_emptied) || queue.backlog.packets == 0;
        Law {
            flows: self.sketch.active_flows(now, self.control.terms().price.of(4 * MTU as u16)),
            has_emptied,
            parts: 1.0,
            ..self.law
        }
    }

    fn tune(&mut self, law: &Law, queue: &mut Queue<H>) {
        self.law = Law { has_emptied: self.law.has_emptied, ..*law };
        self.control.follow(law);
        let slack = if self.is_ordered { HYSTERESIS } else { 1.0 };
        self.is_ordered = self.control.target_wait() * slack > MIN_ORDERED_WAIT
            && law.sent < MAX_ORDERED_RATE * slack;
        if !self.is_ordered {
            self.flatten(queue);
        }
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        let terms = self.control.terms();
        Parameters::default()
            .with("fair_rate_bps", 8.0 * terms.fair_rate)
            .with("depth_ms", 1e3 * f64::from(terms.depth) / TICKS_PER_SECOND)
            .with("shedding", terms.shedding.max(0.0))
            .with("flows", self.law.flows.round().abs())
            .with("target_us", (1e6 * self.control.target_wait()).round())
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        self.flatten(queue);
        self.lane.surrender(queue);
    }

    fn take_over(&mut self, previous: &mut Self) {
        self.lane.take_over(&mut previous.lane);
        self.calendar.take_over(&mut previous.calendar);
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        mem::swap(&mut self.sketch, &mut previous.sketch);
        self.signals.inherit(&mut previous.signals);
        (self.law, self.is_ordered) = (previous.law, previous.is_ordered);
        self.control.inherit(&previous.control);
        self.new_flows.inherit(&previous.new_flows);
    }
}
