//! FQ-CoDel: a queue for each hash of a flow, served in turn, each under CoDel (RFC 8290).

mod lanes;

use std::collections::VecDeque;

use lanes::Lanes;

use super::codel::{Controller, Timing};
use crate::discipline::{Discipline, Fixed, Settings};
use crate::invalid::within;
use crate::link::{ETHERNET_HEADER, MTU};
use crate::queue::Queue;
use crate::{Burst, DropReason, Ecn, Invalid, Link, Nanos, Packet, Parameters, Volume};

/// The most packets dropped from the fattest queue at once (§4.1).
const DROP_BATCH: u32 = 64;

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    queues: u32,
    quantum: Option<u32>,
    target: Option<Nanos>,
    interval: Option<Nanos>,
    ce_threshold: Option<Nanos>,
}

impl Default for Config {
    fn default() -> Self {
        Self { queues: 1024, quantum: None, target: None, interval: None, ce_threshold: None }
    }
}

impl Config {
    fn quantum(&self, link: &Link) -> u32 {
        self.quantum.unwrap_or(link.charge(MTU as u16 + ETHERNET_HEADER).into())
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("queues", self.queues, 1..=65_536)?;
        within("quantum", self.quantum(link), 64..=1_000_000)?;
        let ce_threshold = self.ce_threshold.unwrap_or_default();
        within("ce_threshold", ce_threshold, Nanos::ZERO..=Nanos::from_secs(30))?;
        Timing::new(self.target, self.interval, link).check()
    }
}

pub(crate) type Law = Fixed;

/// A lane's standing with the scheduler.
#[derive(Clone, Copy, Default)]
struct Turn {
    controller: Controller,
    credits: i32,
    /// Whether it is among the new or the old lanes.
    listed: bool,
}

pub(crate) struct FqCodel<H> {
    timing: Timing,
    quantum: i32,
    ce_threshold: Option<Nanos>,
    lanes: Lanes<H>,
    turns: Box<[Turn]>,
    /// Each has room for every lane.
    new: VecDeque<u32>,
    old: VecDeque<u32>,
    /// Whether the FIFO may still hold packets from before this discipline took over.
    leftovers: bool,
    /// The burst that has been judged and is yet to be stored.
    arriving: Volume,
}

impl<H> FqCodel<H> {
    /// Puts `packet` in its lane. The backlog is the caller's to keep.
    #[inline]
    fn file(&mut self, packet: Packet<H>) {
        let lane = ((u64::from(packet.flow) * self.turns.len() as u64) >> 32) as usize;
        self.lanes.push(lane, packet);
        let turn = &mut self.turns[lane];
        if !turn.listed {
            (turn.listed, turn.credits) = (true, self.quantum);
            self.new.push_back(lane as u32);
        }
    }

    /// Drops half of the fattest lane, from its head. Returns whether there was anything to drop.
    fn shed(&mut self, queue: &mut Queue<H>) -> bool {
        let lane = self.lanes.fattest();
        self.turns[lane].controller.note_overflow();
        for _ in 0..(self.lanes.packets(lane) / 2).clamp(1, DROP_BATCH) {
            let Some(packet) = self.lanes.pop(lane) else { return false };
            queue.backlog -= Volume::of(&packet);
            queue.discard(packet, DropReason::Overflow);
        }
        true
    }

    /// The next packet of `lane` that CoDel lets through.
    #[inline]
    fn take(&mut self, lane: usize, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let turn = &mut self.turns[lane];
        while let Some(packet) = self.lanes.pop(lane) {
            queue.backlog -= Volume::of(&packet);
            if let Some(mut packet) = turn.controller.pass(packet, &self.timing, queue) {
                turn.credits -= i32::from(packet.wire);
                if packet.ecn == Ecn::Capable
                    && self.ce_threshold.is_some_and(|most| packet.waited(queue.now) > most)
                {
                    queue.mark(&mut packet);
                }
                return Some(packet);
            }
        }
        turn.controller.rest();
        None
    }
}

impl<H> Discipline<H> for FqCodel<H> {
    type Config = Config;
    type Law = Law;

    const DECIDES_ON_ARRIVAL: bool = false;

    fn new(config: &Config, link: &Link, _seed: u64) -> Self {
        let queues = config.queues as usize;
        Self {
            timing: Timing::new(config.target, config.interval, link),
            quantum: config.quantum(link) as i32,
            ce_threshold: config.ce_threshold,
            // One more, since a packet is queued before the limit is enforced.
            lanes: Lanes::new(queues, link.slots() + 1),
            turns: vec![Turn::default(); queues].into(),
            new: VecDeque::with_capacity(queues),
            old: VecDeque::with_capacity(queues),
            leftovers: true,
            arriving: Volume::default(),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        // The limit is kept as packets are stored, at the cost of the fattest lane.
        self.arriving = burst.volume(burst.all());
        queue.backlog += self.arriving;
    }

    #[inline]
    fn store(
        &mut self,
        packets: impl ExactSizeIterator<Item = (usize, Packet<H>)>,
        queue: &mut Queue<H>,
    ) {
        let Link { limit_packets, limit_bytes, .. } = queue.link;
        queue.backlog -= self.arriving;
        for (_, packet) in packets {
            if queue.backlog.packets > limit_packets || queue.backlog.bytes > limit_bytes {
                // A reload has lowered the limit, or a lone frame is larger than it.
                queue.discard(packet, DropReason::Overflow);
                continue;
            }
            queue.backlog += Volume::of(&packet);
            self.file(packet);
            while (queue.backlog.packets > limit_packets
                || queue.backlog.bytes > limit_bytes && queue.backlog.packets > 1)
                && self.shed(queue)
            {}
        }
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, _queue: &Queue<H>) -> bool {
        false
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        if self.leftovers {
            match queue.pop() {
                Some(packet) => return Some(packet),
                None => self.leftovers = false,
            }
        }
        loop {
            let is_new = !self.new.is_empty();
            let lane = *if is_new { &self.new } else { &self.old }.front()?;
            let turn = &mut self.turns[lane as usize];
            let stays = if turn.credits <= 0 {
                turn.credits += self.quantum;
                true
            } else if let Some(packet) = self.take(lane as usize, queue) {
                return Some(packet);
            } else {
                // An emptied new lane passes through the old ones, or it could starve them (§4.2).
                is_new
            };
            if is_new { &mut self.new } else { &mut self.old }.pop_front();
            if stays {
                self.old.push_back(lane);
            } else {
                self.turns[lane as usize].listed = false;
            }
        }
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        let parameters = Parameters::default()
            .with("active", (self.new.len() + self.old.len()) as f64)
            .with("queues", self.turns.len() as f64)
            .with("quantum", f64::from(self.quantum));
        self.timing.report(parameters)
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        // A packet from each in turn, so that no flow waits behind the whole of another.
        while let Some(lane) = self.new.pop_front().or_else(|| self.old.pop_front()) {
            if let Some(packet) = self.lanes.pop(lane as usize) {
                queue.fifo.push(packet);
                self.old.push_back(lane);
            } else {
                self.turns[lane as usize].listed = false;
            }
        }
        self.leftovers = true;
    }

    fn take_over(&mut self, previous: &mut Self) {
        // With another number of lanes, each holds other flows.
        if self.turns.len() == previous.turns.len() {
            self.lanes.take_over(&mut previous.lanes);
            std::mem::swap(&mut self.turns, &mut previous.turns);
            std::mem::swap(&mut self.new, &mut previous.new);
            std::mem::swap(&mut self.old, &mut previous.old);
        }
    }
}
