//! CHOKe: RED, and before it a comparison with the queue that drops both packets of a match.
//!
//! Pan and Prabhakar, "CHOKe: a stateless mechanism for providing Quality of Service in the
//! Internet", §II-A, and §IV for Front and Back.

use std::vec::Drain;

use fastrand::Rng;

use super::red::{Detector, table_with};
use crate::batch::{BATCH, mask};
use crate::discipline::{Discipline, Fixed, Settings};
use crate::invalid::within;
use crate::queue::Queue;
use crate::{DropReason, Invalid, Link, Packet, Parameters, Volume};

const MOST_CANDIDATES: usize = 32;
/// f(i) = 2i.
const CANDIDATES_PER_REGION: usize = 2;

/// Up to this many candidates or arrivals, sharing draws saves nothing.
const FEW: usize = 2;
/// The most draws spent in looking for another packet of a flow that has matched.
const SEARCH: usize = 32;

/// What an arrival is compared with.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Variant {
    /// Queued packets, drawn at random.
    #[default]
    Random,
    /// The packet at the head.
    Front,
    /// The flows that were admitted last. Only the arrival is dropped.
    Back,
}

table_with! {
    variant: Variant,
    /// m, or M for Back.
    candidates: Option<usize>,
    /// k, which makes CHOKe self-adjusting.
    regions: Option<usize>,
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.red().check(link)?;
        let candidates = self.candidates.unwrap_or(1);
        within("candidates", candidates, 1..=MOST_CANDIDATES)?;
        within("regions", self.regions.unwrap_or(1), 1..=MOST_CANDIDATES / CANDIDATES_PER_REGION)?;
        let (key, cause) = match (self.variant, self.regions, self.candidates) {
            (Variant::Front | Variant::Back, Some(_), _) => {
                ("regions", "`regions` is for the variant \"random\" alone")
            }
            (_, Some(_), Some(_)) => ("candidates", "`regions` already sets `candidates`"),
            (Variant::Front, _, Some(2..)) => ("candidates", "\"front\" has one candidate"),
            _ => return Ok(()),
        };
        Err(Invalid::new(key, cause, format!("leave `{key}` out")))
    }
}

pub(crate) type Law = Fixed;

pub(crate) struct Choke {
    detector: Detector,
    variant: Variant,
    regions: Option<usize>,
    candidates: usize,
    /// Back's memory, and the slot that it writes next.
    recent: ([u32; MOST_CANDIDATES], usize),
    /// Arrivals dropped for a match.
    matches: u64,
    rng: Rng,
}

/// Drops the queued packet at `place`. Its bytes leave the backlog, and its handle is freed, now.
#[inline]
fn evict<H>(queue: &mut Queue<H>, place: usize) {
    if let Some(packet) = queue.fifo.remove(place) {
        queue.backlog -= Volume::of(&packet);
        queue.discard(packet, DropReason::Early);
    }
}

impl Choke {
    /// A bit for each of `packets` that matches. `hits` are those that RED picked.
    #[inline]
    fn compare<H>(&mut self, packets: &[Packet<H>], hits: u64, queue: &mut Queue<H>) -> u64 {
        let level = self.detector.level();
        if level < 0.0 || queue.backlog.packets == 0 {
            return 0;
        }
        if let Some(regions) = self.regions {
            let region = ((level * regions as f64) as usize + 1).min(regions);
            self.candidates = CANDIDATES_PER_REGION * region;
        }
        match self.variant {
            Variant::Random if self.candidates.min(packets.len()) > FEW => {
                self.compare_with_shared_draws(packets, queue)
            }
            Variant::Random => self.compare_at_random(packets, queue),
            Variant::Front => mask(packets, |packet| {
                let matched = queue.fifo.front().is_some_and(|head| head.flow == packet.flow);
                if matched {
                    evict(queue, 0);
                }
                matched
            }),
            Variant::Back => self.compare_with_recent(packets, hits),
        }
    }

    #[inline(never)]
    fn compare_at_random<H>(&mut self, packets: &[Packet<H>], queue: &mut Queue<H>) -> u64 {
        let mut rng = self.rng.clone();
        // Short passes over the batch keep many cache misses in flight.
        let mut pass = || {
            mask(packets, |packet| match queue.fifo.sample(&mut rng) {
                Some((place, flow)) if flow == packet.flow => {
                    evict(queue, place);
                    true
                }
                _ => false,
            })
        };
        let matched = (0..self.candidates).fold(0, |matched, _| matched | pass());
        self.rng = rng;
        matched
    }

    /// Arrival i is compared with draws i to i + m, so that m candidates cost about one draw.
    #[inline(never)]
    fn compare_with_shared_draws<H>(&mut self, packets: &[Packet<H>], queue: &mut Queue<H>) -> u64 {
        const DRAWS: usize = BATCH + MOST_CANDIDATES;
        let (mut places, mut drawn) = ([0; DRAWS], [0; DRAWS]);
        let mut rng = self.rng.clone();
        for draw in 0..packets.len() + self.candidates {
            (places[draw], drawn[draw]) = queue.fifo.sample(&mut rng).unwrap_or_default();
        }
        let (mut flows, mut found) = ([0; BATCH], [0u32; BATCH]);
        flows.iter_mut().zip(packets).for_each(|(flow, packet)| *flow = packet.flow);
        for shifted in drawn.windows(BATCH).take(self.candidates) {
            (0..BATCH).for_each(|at| found[at] |= u32::from(flows[at] == shifted[at]));
        }
        let matched = mask(&found[..packets.len()], |&found| found != 0);
        let mut rest = matched;
        while rest != 0 {
            let at = rest.trailing_zeros() as usize;
            rest &= rest - 1;
            for draw in (at..at + self.candidates).filter(|&draw| drawn[draw] == flows[at]) {
                // If a neighbour has taken that packet, another of the flow goes in its stead.
                let first = queue.fifo.flow_at(places[draw]).map(|flow| (places[draw], flow));
                let others = (0..SEARCH).map_while(|_| queue.fifo.sample(&mut rng));
                let victim = first.into_iter().chain(others).find(|&(_, flow)| flow == flows[at]);
                if let Some((place, _)) = victim {
                    evict(queue, place);
                }
            }
        }
        self.rng = rng;
        matched
    }

    fn compare_with_recent<H>(&mut self, packets: &[Packet<H>], mut hits: u64) -> u64 {
        let (recent, next) = (&mut self.recent.0[..self.candidates], &mut self.recent.1);
        mask(packets, |packet| {
            let matched = recent.contains(&packet.flow);
            let admitted = !matched && hits & 1 == 0;
            recent[*next] = std::hint::select_unpredictable(admitted, packet.flow, recent[*next]);
            *next += usize::from(admitted);
            *next = if *next == recent.len() { 0 } else { *next };
            hits >>= 1;
            matched
        })
    }
}

impl<H> Discipline<H> for Choke {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            detector: Detector::new(&config.red(), link),
            variant: config.variant,
            regions: config.regions,
            candidates: config.candidates.unwrap_or(1),
            recent: (std::array::from_fn(|_| rng.u32(..)), 0),
            matches: 0,
            rng,
        }
    }

    fn slots(&self, link: &Link) -> usize {
        // Only a packet from the middle leaves a tombstone.
        if self.variant == Variant::Random { 2 * link.slots() } else { link.slots() }
    }

    #[inline]
    fn enqueue(&mut self, mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
        self.detector.begin(queue);
        while burst.len() > 0 {
            let count = burst.len().min(self.detector.batch());
            self.detector.note(self.detector.length(queue), count);
            let hits = self.detector.pick(count, &mut self.rng);
            let matched = self.compare(&burst.as_slice()[..count], hits, queue);
            self.matches += u64::from(matched.count_ones());
            // A match is there to hold back flows that ignore marks, so it is always a drop.
            let may_mark = if self.detector.may_mark() { hits & !matched } else { 0 };
            queue.settle_each(&mut burst, count, hits | matched, may_mark);
        }
        self.detector.end(queue);
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, queue: &Queue<H>) -> bool {
        !queue.fifo.has_tombstones()
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        let packet = queue.pop();
        queue.fifo.trim();
        packet
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        let parameters = self.detector.parameters();
        parameters.with("candidates", self.candidates as f64).with("matches", self.matches as f64)
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        queue.fifo.compact();
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.detector.inherit(&previous.detector);
        self.matches = previous.matches;
    }
}
