//! What goes to the control thread every period, and what comes back.

use crate::Nanos;
use crate::diffserv::CLASSES;
use crate::disciplines::AnyLaw;
use crate::interval::{Interval, PERIOD};
use crate::others::Traffic;

/// What one control interval showed. It is a plain value, to be carried to the control thread.
///
/// ```
/// use aqm::{Egress, EgressConfig, Medium, Nanos, Observation, Rate};
///
/// let medium = Medium::Ideal(Rate(8_000_000));
/// let mut parts = Egress::<()>::split(&EgressConfig::default(), medium, 1000, 4, 1, Nanos::ZERO)?;
/// let observations = parts.iter_mut().map(|part| part.observe(Observation::PERIOD));
/// let tuning = observations.reduce(Observation::merge).unwrap().adapt();
/// parts.iter_mut().for_each(|part| part.tune(&tuning));
/// # Ok::<(), aqm::Invalid>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Observation(pub(crate) [Option<Step>; CLASSES]);

/// What one discipline showed. A port has one, or one for each class.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub(crate) interval: Interval,
    pub(crate) law: AnyLaw,
    /// What arrived in a second. Parts are observed at different times, so only rates add up.
    pub(crate) arrivals: Traffic,
    /// The most packets that arrived in one part.
    pub(crate) busiest: u64,
}

impl Step {
    fn merge(self, other: Self) -> Self {
        let (busier, rest) =
            if other.busiest > self.busiest { (other, self) } else { (self, other) };
        let counters = busier.interval.counters.and(&rest.interval.counters);
        Self {
            interval: Interval { counters, ..busier.interval },
            law: busier.law.merge(rest.law),
            arrivals: busier.arrivals.and(rest.arrivals),
            busiest: busier.busiest,
        }
    }
}

impl Observation {
    /// How often to observe.
    pub const PERIOD: Nanos = PERIOD;

    /// What two parts of a split port showed together.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.0[0] = self.0[0].into_iter().chain(other.0[0]).reduce(Step::merge);
        self
    }

    /// Applies the discipline's control law.
    pub fn adapt(&self) -> Tuning {
        Tuning(self.0.map(|step| step.map(|step| (step.law.adapt(&step.interval), step.arrivals))))
    }
}

/// New parameters on their way back to [`Egress::tune`](crate::Egress::tune). See [`Observation`].
#[derive(Clone, Copy, Debug)]
pub struct Tuning(pub(crate) [Option<(AnyLaw, Traffic)>; CLASSES]);
