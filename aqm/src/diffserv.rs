//! Classes by DSCP, as Linux's CAKE has them. Each has the port's discipline to itself.

use std::mem;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::burst::LANES;
use crate::link::FULL_FRAME;
use crate::queue::Queue;
use crate::registry::choose;
use crate::units::from_text;
use crate::{
    Burst, Counters, DropReason, Egress, EgressConfig, Invalid, Link, Nanos, Packet, TokenBucket,
    Volume,
};

/// The `diffserv` key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Diffserv {
    #[default]
    Off,
    Three,
    Four,
}

impl FromStr for Diffserv {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let choices = [
            ("off", Self::Off),
            ("besteffort", Self::Off),
            ("diffserv3", Self::Three),
            ("diffserv4", Self::Four),
        ];
        choose("set of classes", text, choices)
    }
}

impl<'de> Deserialize<'de> for Diffserv {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, "\"diffserv3\", \"diffserv4\" or \"off\"")
    }
}

pub(crate) const CLASSES: usize = 4;
const VOICE: usize = 0;
const VIDEO: usize = 1;
const BULK: usize = 2;
pub(crate) const BEST_EFFORT: usize = 3;
/// In order of priority. Each has that up to one part in so many of the rate.
pub(crate) const PARTS: [u64; CLASSES] = [4, 2, 16, 1];
/// Each may hold one in so many of the port's packets.
const SLOT_PARTS: [u64; CLASSES] = [8, 4, 8, 2];
/// A class may run ahead of its part by this time, or by four frames.
const BURST: Nanos = Nanos::from_millis(5);

impl Diffserv {
    /// The class of a packet with this `traffic_class` in its header.
    #[inline]
    pub(crate) fn class_for(self, traffic_class: u8) -> usize {
        match (self, traffic_class >> 2) {
            (Self::Off, _) => BEST_EFFORT,
            (_, 1 | 8) => BULK,
            (Self::Three, 4 | 44 | 46 | 48 | 56) | (Self::Four, 32 | 40 | 44 | 46 | 48 | 56) => {
                VOICE
            }
            (Self::Four, 4 | 16 | 18 | 20 | 22 | 24 | 26 | 28 | 30 | 34 | 36 | 38) => VIDEO,
            _ => BEST_EFFORT,
        }
    }
}

/// How far a class may run ahead of its part, if a full frame takes `frame` at that part.
pub(crate) fn burst_tolerance(frame: Nanos) -> Nanos {
    BURST.max(Nanos(4 * frame.0))
}

/// The class to serve, and whether that is by its priority. `voice_lead` is from [`voice_lead`].
#[inline]
pub(crate) fn next_class(
    waits: impl Fn(usize) -> bool,
    is_within_part: impl Fn(usize) -> bool,
    voice_lead: i64,
) -> Option<(usize, bool)> {
    let has_priority =
        |&class: &usize| waits(class) && (class == BEST_EFFORT || is_within_part(class));
    // What best effort leaves goes evenly to voice and video, and only then to bulk.
    let spare = if voice_lead > 0 { [VIDEO, VOICE, BULK] } else { [VOICE, VIDEO, BULK] };
    let by_priority = (0..CLASSES).find(has_priority).map(|class| (class, true));
    by_priority
        .or_else(|| spare.into_iter().find(|&class| waits(class)).map(|class| (class, false)))
}

/// How much more voice has sent than video beyond their parts, once `class` has sent such `bytes`.
pub(crate) fn voice_lead(before: i64, class: usize, bytes: u64) -> i64 {
    let change = match class {
        VOICE => bytes as i64,
        VIDEO => -(bytes as i64),
        _ => 0,
    };
    (before + change).clamp(-i64::from(u16::MAX), u16::MAX.into())
}

pub(crate) struct Class<H> {
    pub(crate) stage: Egress<H>,
    arrivals: Vec<Packet<H>>,
    /// Its counters, as far as the port's have them.
    counted: Counters,
    priority: TokenBucket,
}

/// Takes the place of a discipline. The port's own FIFO holds only what an earlier one has left.
pub(crate) struct Classes<H> {
    diffserv: Diffserv,
    pub(crate) all: [Class<H>; CLASSES],
    voice_lead: i64,
    /// The burst that has been judged and is yet to be stored.
    arriving: Volume,
}

impl<H> Class<H> {
    /// Does `work` on its stage, and shows the port's `queue` what came of that.
    fn with<T>(&mut self, queue: &mut Queue<H>, work: impl FnOnce(&mut Self) -> T) -> T {
        queue.backlog -= self.stage.backlog();
        let result = work(self);
        queue.backlog += self.stage.backlog();
        queue.dropped.extend(self.stage.dropped());
        let news = self.stage.counters().since(&self.counted);
        queue.counters = queue.counters.and(&news.losses_and_marks());
        self.counted = *self.stage.counters();
        result
    }
}

impl<H> Classes<H> {
    pub(crate) fn new(config: &EgressConfig, link: &Link, seed: u64, now: Nanos) -> Self {
        let class = |index: usize| {
            let link =
                Link { limit_packets: (link.limit_packets / SLOT_PARTS[index]).max(1), ..*link };
            Class {
                stage: Egress::unshaped(config, link, seed.wrapping_add(index as u64), now),
                arrivals: Vec::with_capacity(LANES),
                counted: Counters::default(),
                priority: TokenBucket::default(),
            }
        };
        let all = std::array::from_fn(class);
        Self { diffserv: config.diffserv, all, voice_lead: 0, arriving: Volume::default() }
    }

    /// The room that the port's FIFO needs, for when they surrender.
    pub(crate) fn slots(&self) -> usize {
        self.all.iter().map(|class| class.stage.capacity() + 1).sum()
    }

    /// Each class judges its own packets, as they are stored.
    pub(crate) fn judge(&mut self, burst: &Burst<H>, queue: &mut Queue<H>) {
        self.arriving = burst.volume(burst.all());
        queue.backlog += self.arriving;
    }

    pub(crate) fn store(&mut self, burst: &mut Burst<H>, admitted: u64, queue: &mut Queue<H>) {
        queue.backlog -= self.arriving;
        let now = queue.now;
        for (arrived, (_, packet)) in (0..).zip(burst.take(admitted, now)) {
            // The FIFO must have room for them all, beside what an earlier discipline has left there.
            let is_full = queue.backlog.packets + arrived >= queue.fifo.capacity() as u64;
            if is_full {
                queue.discard(packet, DropReason::Overflow);
            } else {
                self.all[self.diffserv.class_for(packet.class)].arrivals.push(packet);
            }
        }
        for class in self.all.iter_mut().filter(|class| !class.arrivals.is_empty()) {
            class.with(queue, |class| class.stage.enqueue(&mut class.arrivals, now));
        }
    }

    /// The class to serve, and whether that is by its priority.
    fn next(&self, queue: &Queue<H>) -> Option<(usize, bool)> {
        let waits = |index: usize| self.all[index].stage.backlog().packets > 0;
        let is_within_part = |index: usize| {
            let frame = queue.link.rate.time_for(FULL_FRAME * PARTS[index]);
            self.all[index].priority.holds(frame, burst_tolerance(frame), queue.now)
        };
        next_class(waits, is_within_part, self.voice_lead)
    }

    pub(crate) fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let (now, mut sent) = (queue.now, queue.pop());
        while sent.is_none() {
            let (index, by_priority) = self.next(queue)?;
            let class = &mut self.all[index];
            sent = class.with(queue, |class| class.stage.take_next(now));
            let bytes = sent.as_ref().map_or(0, Packet::wire_bytes);
            if by_priority && index != BEST_EFFORT {
                let cost = queue.link.rate.time_for(bytes * PARTS[index]);
                class.priority.take(cost, Nanos(u64::MAX / 2), now);
            } else {
                self.voice_lead = voice_lead(self.voice_lead, index, bytes);
            }
        }
        sent
    }

    pub(crate) fn surrender(&mut self, queue: &mut Queue<H>) {
        for class in &mut self.all {
            class.stage.flush(|packet| queue.fifo.push(packet));
        }
    }

    /// Gives the classes of `previous` these settings, and takes them with all that they hold.
    pub(crate) fn take_over(&mut self, previous: &mut Self, now: Nanos) {
        if self.diffserv == previous.diffserv {
            for (fresh, class) in self.all.iter_mut().zip(&mut previous.all) {
                class.stage.reconfigure(&mut fresh.stage, now);
                class.priority = fresh.priority;
                mem::swap(fresh, class);
            }
        }
    }
}
