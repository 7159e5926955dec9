//! CHOKe: RED, and before it a comparison with the queue that drops both packets of a match.
//!
//! Pan and Prabhakar, "CHOKe: a stateless mechanism for providing Quality of Service in the
//! Internet", §II-A, and §IV for Front and Back.

use fastrand::Rng;

use super::red::{Detector, table_with};
use crate::burst::{LANES, mask};
use crate::discipline::{Discipline, Fixed, Settings};
use crate::invalid::within;
use crate::queue::Queue;
use crate::{Burst, DropReason, Invalid, Link, Packet, Parameters, Volume};

const MAX_CANDIDATES: usize = 32;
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
        within("candidates", candidates, 1..=MAX_CANDIDATES)?;
        within("regions", self.regions.unwrap_or(1), 1..=MAX_CANDIDATES / CANDIDATES_PER_REGION)?;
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
    matcher: Matcher,
}

/// Compares arrivals with the queue.
struct Matcher {
    variant: Variant,
    regions: Option<usize>,
    candidates: usize,
    /// Back's memory, and the slot that it writes next.
    recent: ([u32; MAX_CANDIDATES], usize),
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

impl Matcher {
    /// A bit for each of `flows` that matches. `hits` are those that RED picked, at its `level`.
    #[inline]
    fn compare<H>(&mut self, flows: &[u32], hits: u64, level: f64, queue: &mut Queue<H>) -> u64 {
        if level < 0.0 || queue.backlog.packets == 0 {
            return 0;
        }
        if let Some(regions) = self.regions {
            let region = ((level * regions as f64) as usize + 1).min(regions);
            self.candidates = CANDIDATES_PER_REGION * region;
        }
        match self.variant {
            Variant::Random if self.candidates.min(flows.len()) > FEW => {
                self.compare_with_shared_draws(flows, queue)
            }
            Variant::Random => self.compare_at_random(flows, queue),
            Variant::Front => mask(flows, |&arriving| {
                let matched = queue.fifo.front().is_some_and(|head| head.flow == arriving)
                    && queue.draws_own(&mut self.rng);
                if matched {
                    evict(queue, 0);
                }
                matched
            }),
            Variant::Back => self.compare_with_recent(flows, hits, queue),
        }
    }

    #[inline(never)]
    fn compare_at_random<H>(&mut self, flows: &[u32], queue: &mut Queue<H>) -> u64 {
        let mut rng = self.rng.clone();
        // Short passes over the batch keep many cache misses in flight.
        let mut pass = || {
            mask(flows, |&arriving| match queue.sample(&mut rng) {
                Some((place, flow)) if flow == arriving => {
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
    fn compare_with_shared_draws<H>(&mut self, flows: &[u32], queue: &mut Queue<H>) -> u64 {
        const DRAWS: usize = LANES + MAX_CANDIDATES;
        let (mut places, mut drawn) = ([0; DRAWS], [0; DRAWS]);
        let mut rng = self.rng.clone();
        for draw in 0..flows.len() + self.candidates {
            (places[draw], drawn[draw]) = queue.sample(&mut rng).unwrap_or_default();
        }
        let (mut padded, mut found) = ([0; LANES], [0u32; LANES]);
        padded[..flows.len()].copy_from_slice(flows);
        for shifted in drawn.windows(LANES).take(self.candidates) {
            (0..LANES).for_each(|at| found[at] |= u32::from(padded[at] == shifted[at]));
        }
        let matched = mask(&found[..flows.len()], |&found| found != 0);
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

    fn compare_with_recent<H>(&mut self, flows: &[u32], mut hits: u64, queue: &Queue<H>) -> u64 {
        let (recent, next) = (&mut self.recent.0[..self.candidates], &mut self.recent.1);
        mask(flows, |&arriving| {
            let matched = recent.contains(&arriving) && queue.draws_own(&mut self.rng);
            let admitted = !matched && hits & 1 == 0;
            recent[*next] = std::hint::select_unpredictable(admitted, arriving, recent[*next]);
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
        let matcher = Matcher {
            variant: config.variant,
            regions: config.regions,
            candidates: config.candidates.unwrap_or(1),
            recent: (std::array::from_fn(|_| rng.u32(..)), 0),
            matches: 0,
            rng,
        };
        Self { detector: Detector::new(&config.red(), link), matcher }
    }

    fn slots(&self, link: &Link) -> usize {
        // Only a packet from the middle leaves a tombstone.
        if self.matcher.variant == Variant::Random { 2 * link.slots() } else { link.slots() }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        let matcher = &mut self.matcher;
        self.detector.judge(burst, queue, |detector, burst, batch, queue| {
            let hits = detector.pick(batch.len(), &mut matcher.rng);
            let matched = matcher.compare(&burst.flows[batch], hits, detector.level(), queue);
            matcher.matches += u64::from(matched.count_ones());
            // A match is there to hold back flows that ignore marks, so it is always a drop.
            (hits | matched, matched)
        });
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
        let Matcher { candidates, matches, .. } = self.matcher;
        parameters.with("candidates", candidates as f64).with("matches", matches as f64)
    }

    fn surrender(&mut self, queue: &mut Queue<H>) {
        queue.fifo.compact();
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.detector.inherit(&previous.detector);
        self.matcher.matches = previous.matcher.matches;
    }
}
