//! PIE: drop at random, with a probability that steers the delay to a target (RFC 8033).

use fastrand::Rng;

use crate::chance::{draw, odds};
use crate::discipline::{Discipline, Level, Settings};
use crate::invalid::within;
use crate::link::{FULL_FRAME, TYPICAL_PACKET};
use crate::queue::Queue;
use crate::sampling::Sampling;
use crate::{Burst, Invalid, Link, Nanos, Parameters};

const TARGET: Nanos = Nanos::from_millis(15);
const UPDATE: Nanos = Nanos::from_millis(15);
const ALPHA: f64 = 0.125;
const BETA: f64 = 1.25;
/// Below each probability, what a step is divided by (§4.2).
const AUTO_TUNING: [(f64, f64); 6] =
    [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (0.01, 8.0), (0.1, 2.0)];
/// The greatest step up from a probability of 0.1 or more (§5.5).
const MAX_STEP: f64 = 0.02;
const IDLE_DECAY: f64 = 0.98;
/// Below this probability, a short delay suspends dropping (§4.1).
const MILD: f64 = 0.2;
/// The probability that must add up between two signals, and the most that may (§5.4).
const SPACING: [f64; 2] = [0.85, 8.5];

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// QDELAY_REF.
    target: Option<Nanos>,
    /// T_UPDATE.
    period: Nanos,
    max_burst: Nanos,
    alpha: Option<f64>,
    beta: Option<f64>,
    /// mark_ecnth.
    mark_up_to: f64,
    derandomize: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            target: None,
            period: UPDATE,
            max_burst: Nanos::from_millis(150),
            alpha: None,
            beta: None,
            mark_up_to: 0.1,
            derandomize: true,
        }
    }
}

impl Config {
    fn target(&self, link: &Link) -> Nanos {
        let reachable = TARGET.min(Nanos(link.limit_time().0 / 2));
        self.target.unwrap_or(reachable.max(link.rate.time_for(FULL_FRAME)))
    }

    /// Alpha and beta, which by default follow a shorter target or another period as §4.2 advises.
    fn gains(&self, link: &Link) -> (f64, f64) {
        let scale = (TARGET.as_secs_f64() / self.target(link).as_secs_f64()).max(1.0);
        let alpha = ALPHA * self.period.as_secs_f64() / UPDATE.as_secs_f64();
        let beta = BETA + (ALPHA - alpha) / 2.0;
        (self.alpha.unwrap_or(alpha * scale), self.beta.unwrap_or(beta * scale))
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("target", self.target(link), Nanos(1)..=Nanos::from_secs(30))?;
        within("period", self.period, Nanos::from_micros(100)..=Nanos::from_millis(200))?;
        within("max_burst", self.max_burst, Nanos::ZERO..=Nanos::from_secs(10))?;
        within("alpha", self.alpha.unwrap_or(ALPHA), 1e-6..=1e6)?;
        within("beta", self.beta.unwrap_or(BETA), 0.0..=1e6)?;
        within("mark_up_to", self.mark_up_to, 0.0..=1.0)
    }
}

pub(crate) type Law = Level;

#[derive(Clone, Copy)]
struct State {
    probability: f64,
    /// The last sample, in seconds.
    delay: f64,
    burst_allowance: Nanos,
    /// The probability added up since the last signal, as [`odds`].
    accumulated: u64,
}

pub(crate) struct Pie {
    config: Config,
    /// In seconds.
    target: f64,
    gains: (f64, f64),
    sampling: Sampling,
    state: State,
    /// The probability that the control thread was last shown.
    observed: Option<f64>,
    rng: Rng,
}

impl Pie {
    #[inline]
    fn catch_up<H>(&mut self, queue: &Queue<H>) {
        while let Some(sample) = self.sampling.next(queue) {
            // The shaper's rate is known, so Little's law needs no estimate of it (§5.2).
            self.update(sample.bytes / queue.link.rate.bytes_per_sec());
        }
    }

    fn update(&mut self, delay: f64) {
        let (state, (alpha, beta)) = (&mut self.state, self.gains);
        let step = alpha * (delay - self.target) + beta * (delay - state.delay);
        state.probability += match AUTO_TUNING.iter().find(|(below, _)| state.probability < *below)
        {
            Some((_, divisor)) => step / divisor,
            None => step.min(MAX_STEP),
        };
        let longer = delay.max(state.delay);
        if longer == 0.0 {
            state.probability *= IDLE_DECAY;
        }
        state.probability = state.probability.clamp(0.0, 1.0);
        state.delay = delay;
        state.burst_allowance = state.burst_allowance - self.config.period;
        if state.probability == 0.0 {
            state.accumulated = 0;
            if longer < self.target / 2.0 {
                state.burst_allowance = self.config.max_burst;
            }
        }
    }

    #[inline]
    fn signal_some<H>(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        let mut first = 0;
        while queue.backlog.bytes <= 2 * TYPICAL_PACKET as u64 {
            queue.settle(burst, 1 << first, 0, 0);
            first += 1;
            if first == burst.len() {
                return;
            }
        }
        let State { probability, mut accumulated, .. } = self.state;
        let chance = odds(probability);
        let [least, most] = if self.config.derandomize { SPACING.map(odds) } else { [0, u64::MAX] };
        queue.screen(burst, first, probability <= self.config.mark_up_to, || {
            accumulated = accumulated.wrapping_add(chance);
            let lost = draw(&mut self.rng) < chance;
            let signal = (accumulated >= least) & lost | (accumulated >= most);
            accumulated &= u64::from(signal).wrapping_sub(1);
            signal
        });
        self.state.accumulated = accumulated;
    }
}

impl<H> Discipline<H> for Pie {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let burst_allowance = config.max_burst;
        Self {
            config: config.clone(),
            target: config.target(link).as_secs_f64(),
            gains: config.gains(link),
            sampling: Sampling::new(config.period),
            state: State { probability: 0.0, delay: 0.0, burst_allowance, accumulated: 0 },
            observed: None,
            rng: Rng::with_seed(seed),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.catch_up(queue);
        let State { probability, delay, burst_allowance, .. } = self.state;
        let calm = probability == 0.0 || delay < self.target / 2.0 && probability < MILD;
        if calm || burst_allowance > Nanos::ZERO {
            queue.admit_all(burst);
        } else {
            self.signal_some(burst, queue);
        }
        self.sampling.note(queue);
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        self.catch_up(queue);
        self.observed = Some(self.state.probability);
        Level(self.state.probability)
    }

    fn tune(&mut self, agreed: &Level, _queue: &mut Queue<H>) {
        let drift = self.observed.take().map_or(0.0, |observed| observed - agreed.0);
        self.state.probability = (self.state.probability - drift).clamp(0.0, 1.0);
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("p", self.state.probability)
            .with("delay_us", self.state.delay * 1e6)
            .with("target_us", self.target * 1e6)
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        let burst_allowance = previous.state.burst_allowance.min(self.config.max_burst);
        self.state = State { burst_allowance, ..previous.state };
    }
}
