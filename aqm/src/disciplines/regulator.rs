//! What PI and REM share: a level that follows the queue's distance from a target and its growth,
//! and sets the probability of a signal.

use std::marker::PhantomData;

use fastrand::Rng;

use crate::chance::{draw, odds};
use crate::discipline::{Discipline, Level, Settings};
use crate::invalid::within;
use crate::link::{FULL_FRAME, TYPICAL_PACKET};
use crate::queue::Queue;
use crate::sampling::Sampling;
use crate::{Amount, Burst, Invalid, Link, Nanos, Parameters};

/// The share of `limit` that is the default target.
const DEFAULT_TARGET: f64 = 0.2;
const DEFAULT_RTT: Nanos = Nanos::from_millis(100);
/// The default design is for flows with windows in this range, in packets.
const WINDOWS: (f64, f64) = (4.0, 20.0);
/// Above this probability, flows that respond are down to their smallest windows.
const DEFAULT_MARK_UP_TO: f64 = 0.25;

/// The keys that both tables have.
pub(crate) struct Design {
    pub(super) target: Option<Amount>,
    pub(super) period: Nanos,
    pub(super) rtt: Option<Nanos>,
    pub(super) flows: Option<u32>,
    pub(super) mark_up_to: Option<f64>,
}

/// What each sample adds to the level, for a typical packet of queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gains {
    /// For growth since the last sample.
    pub(super) proportional: f64,
    /// For distance above the target.
    pub(super) integral: f64,
}

impl Design {
    /// In the queue's own unit.
    fn target(&self, link: &Link) -> f64 {
        let least = link.measure(Amount::Bytes(2 * FULL_FRAME)).min(link.limit() / 2.0);
        let derived = (link.limit() * DEFAULT_TARGET).max(least);
        self.target.map_or(derived, |amount| link.measure(amount))
    }

    /// The rule of Hollot and others, stable for `flows` or more with round trips up to `rtt`:
    /// the controller's zero cancels TCP's pole, and the loop's gain is one there.
    pub(super) fn gains(&self, link: &Link) -> Gains {
        let capacity = link.rate.bytes_per_sec() / TYPICAL_PACKET;
        let queued = self.target(link) / link.measure(Amount::Packets(1)) / capacity;
        let rtt = self.rtt.map_or(DEFAULT_RTT.as_secs_f64() + queued, Nanos::as_secs_f64);
        let pipe = capacity * rtt;
        let typical = (pipe.sqrt() / 2.0).clamp(WINDOWS.0, WINDOWS.1);
        let window = self.flows.map_or(typical, |flows| pipe / f64::from(flows));
        let crossover = 2.0 / (window * rtt);
        let proportional = (crossover * rtt).hypot(1.0) * 4.0 / (window * window * pipe);
        Gains { proportional, integral: proportional * crossover * self.period.as_secs_f64() }
    }

    pub(super) fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("period", self.period, Nanos::from_micros(100)..=Nanos::from_secs(1))?;
        let rtt = self.rtt.unwrap_or(DEFAULT_RTT);
        within("rtt", rtt, Nanos::from_micros(10)..=Nanos::from_secs(10))?;
        within("flows", self.flows.unwrap_or(1), 1..=10_000_000)?;
        within("mark_up_to", self.mark_up_to.unwrap_or(0.0), 0.0..=1.0)?;
        let target = self.target(link);
        if target <= 0.0 || target >= link.limit() {
            let cause = "`target` is not between zero and the queue's `limit`";
            return Err(Invalid::new("target", cause, "use 20-50% of `limit`, or leave it out"));
        }
        Ok(())
    }
}

/// What sets PI and REM apart.
pub(crate) trait Scheme: Settings {
    /// The level's upper bound.
    const MAX_LEVEL: f64;

    fn design(&self) -> Design;
    fn gains(&self, link: &Link) -> Gains;
    fn probability(level: f64) -> f64;
}

pub(crate) struct Regulator<S> {
    gains: Gains,
    /// One typical packet, in the queue's own unit.
    packet: f64,
    /// In typical packets, as is `length`.
    target: f64,
    mark_up_to: f64,
    sampling: Sampling,
    level: f64,
    /// The level that the control thread was last shown.
    observed: Option<f64>,
    probability: f64,
    /// The last sample.
    length: f64,
    rng: Rng,
    scheme: PhantomData<S>,
}

impl<S: Scheme> Regulator<S> {
    #[inline]
    fn catch_up<H>(&mut self, queue: &Queue<H>) {
        while let Some(sample) = self.sampling.next(queue) {
            let length = sample.length / self.packet;
            let step = self.gains.proportional * (length - self.length)
                + self.gains.integral * (length - self.target);
            self.level = (self.level + step).clamp(0.0, S::MAX_LEVEL);
            self.probability = S::probability(self.level);
            self.length = length;
        }
    }
}

impl<H, S: Scheme> Discipline<H> for Regulator<S> {
    type Config = S;
    type Law = Level;

    fn new(config: &S, link: &Link, seed: u64) -> Self {
        let (design, packet) = (config.design(), link.measure(Amount::Packets(1)));
        Self {
            gains: config.gains(link),
            packet,
            target: design.target(link) / packet,
            mark_up_to: design.mark_up_to.unwrap_or(DEFAULT_MARK_UP_TO),
            sampling: Sampling::new(design.period),
            level: 0.0,
            observed: None,
            probability: 0.0,
            length: 0.0,
            rng: Rng::with_seed(seed),
            scheme: PhantomData,
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.catch_up(queue);
        // The level falls slowly, and must not take packets from a link that has gone idle.
        if self.probability == 0.0 || queue.backlog.packets == 0 {
            queue.admit_all(burst);
        } else {
            let (chance, may_mark) = (odds(self.probability), self.probability <= self.mark_up_to);
            queue.screen(burst, 0, may_mark, || draw(&mut self.rng) < chance);
        }
        self.sampling.note(queue);
    }

    fn observe(&mut self, queue: &Queue<H>) -> Level {
        self.catch_up(queue);
        self.observed = Some(self.level);
        Level(self.level)
    }

    fn tune(&mut self, agreed: &Level, _queue: &mut Queue<H>) {
        let drift = self.observed.take().map_or(0.0, |observed| observed - agreed.0);
        self.level = (self.level - drift).clamp(0.0, S::MAX_LEVEL);
        self.probability = S::probability(self.level);
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("p", self.probability)
            .with("target", self.target * self.packet)
            .with("proportional", self.gains.proportional)
            .with("integral", self.gains.integral)
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        (self.level, self.probability) = (previous.level, previous.probability);
        self.length = previous.length;
    }
}
