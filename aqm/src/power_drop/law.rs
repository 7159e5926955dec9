//! The control of MLC's h and CC's ρ: multiplicative steps toward a target utilisation.

use super::backed_up;
use crate::discipline::ControlLaw;
use crate::interval::{Interval, PERIOD};
use crate::invalid::within;
use crate::link::TYPICAL_PACKET;
use crate::mimd::Mimd;
use crate::queue::Queue;
use crate::{DropReason, Invalid, Link, Parameters};

/// γ.
const STEP: f64 = 1.01;
/// After this many periods in one direction, h is far from its place, and takes longer steps.
const FAR: f64 = 50.0;
const LONG_STEP: f64 = 1.05;
/// After this many periods without a drop or a mark, h is not why the link is underused.
const IDLE_PERIODS: f64 = 20.0;
/// Higher, and h would not fit an `f64`.
const MAX_INDEX: u8 = 40;
const MIN_H: f64 = 1e-9;
/// h can rise until a flow with this share loses every packet.
const MIN_SHARE: f64 = 1e-7;

/// The keys that set the law, and the bounds that the discipline puts on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Control {
    /// l.
    pub(crate) index: u8,
    /// What the file and the statistics call h.
    pub(crate) name: &'static str,
    pub(crate) start: Option<f64>,
    pub(crate) adapt: bool,
    /// u0.
    pub(crate) target: f64,
    /// pct.
    pub(crate) min_load: Option<f64>,
    /// The most that one flow can have. A rate, unlike a share of arrivals, can pass 1.
    pub(crate) most_share: f64,
    pub(crate) most_h: f64,
}

impl Control {
    /// l - 1.
    pub(crate) fn power(&self) -> i32 {
        i32::from(self.index) - 1
    }

    /// The law moves this root of h, so that a step shifts the flows' rates alike at every index.
    fn root(&self) -> i32 {
        self.power().max(1)
    }

    fn min_load(&self) -> f64 {
        self.min_load.unwrap_or(self.target)
    }

    fn bounds(&self) -> (f64, f64) {
        let most = MIN_SHARE.powi(-self.power()).min(self.most_h);
        (MIN_H / self.most_share.powi(self.power()), most)
    }

    /// By default, the loss at which a dozen TCP flows fill the link at a round trip of 100 ms.
    /// With more flows h is then too low, which costs delay for a while, but no throughput. A fast
    /// link is likely to have far more, hence the floor.
    fn start(&self, link: &Link) -> f64 {
        let window = link.rate.bytes_in(PERIOD) / TYPICAL_PACKET / 12.0;
        self.start.unwrap_or((1.5 / (window * window)).clamp(1e-4, 0.02))
    }

    pub(crate) fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("index", self.index, 1..=MAX_INDEX)?;
        within("target", self.target, 0.1..=0.999)?;
        within("min_load", self.min_load(), 0.0..=self.target)?;
        let ((least, most), start) = (self.bounds(), self.start(link));
        // The slack lets a bound be written as it is printed.
        if (least * 0.999..=most * 1.001).contains(&start) {
            return Ok(());
        }
        let cause = format!("`{}` is {start:e}, which is out of range", self.name);
        Err(Invalid::new(self.name, cause, format!("use a value from {least:.3e} to {most:.3e}")))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Law {
    pub(crate) control: Control,
    /// The root of h, and where it started.
    scale: Mimd,
    start: f64,
    /// The last interval's arrivals and departures, as shares of the rate.
    load: f64,
    utilisation: f64,
    /// Whether the interval ended with the queue over half full.
    backed_up: bool,
    /// Periods for which h has risen, or if negative, fallen.
    streak: f64,
    /// Periods for which the link has been underused with no drop and no mark.
    quiet: f64,
}

impl Law {
    pub(crate) fn new(control: Control, link: &Link) -> Self {
        let root = |h: f64| h.powf(1.0 / f64::from(control.root()));
        let (start, (least, most)) = (root(control.start(link)), control.bounds());
        let (least, most) = if control.adapt { (root(least), root(most)) } else { (start, start) };
        let scale = Mimd::new(start, least, most);
        Self {
            control,
            scale,
            start,
            backed_up: false,
            load: 0.0,
            utilisation: 0.0,
            streak: 0.0,
            quiet: 0.0,
        }
    }

    pub(crate) fn h(&self) -> f64 {
        self.scale.get().powi(self.control.root())
    }

    /// The h that packets meet: none while the link is underused.
    pub(crate) fn h_in_force(&self) -> f64 {
        if self.load >= self.control.min_load() { self.h() } else { 0.0 }
    }

    /// Takes what `other` has learnt, within these settings, which may be newer than its own.
    /// Whoever changes where h starts means that to apply now.
    pub(crate) fn follow(&mut self, other: &Self) {
        let same = self.control.start == other.control.start;
        let scale = if same { self.scale.at(other.scale.get()) } else { self.scale };
        *self = Self { control: self.control, scale, start: self.start, ..*other };
    }

    /// The input of the next step.
    pub(crate) fn observed<H>(&self, queue: &Queue<H>) -> Self {
        Self { backed_up: backed_up(queue), ..*self }
    }

    pub(crate) fn parameters(&self) -> Parameters {
        Parameters::default()
            .with(self.control.name, self.h())
            .with("index", f64::from(self.control.index))
            .with("load", self.load)
            .with("utilisation", self.utilisation)
    }
}

impl ControlLaw for Law {
    fn adapt(self, interval: &Interval) -> Self {
        let (counters, steps) = (&interval.counters, interval.steps());
        let (load, utilisation) = (interval.load(counters.arrived), interval.load(counters.sent));
        // Marks that go unheeded would wind h up without end.
        let unheeded = counters.marks > counters.sent.packets / 2;
        // A paused device or a stalled core sends less than the rate, but not for want of packets.
        let rise = (utilisation >= self.control.target || self.backed_up) && !unheeded;
        let streak = if rise { self.streak.max(0.0) + steps } else { self.streak.min(0.0) - steps };
        let step = if streak.abs() > FAR { LONG_STEP } else { STEP };
        let mut scale = self.scale.step(if rise { step } else { 1.0 / step }, interval);

        let signalled = counters.marks + counters.dropped(DropReason::Early).packets > 0;
        let quiet = if rise || signalled { 0.0 } else { self.quiet + steps };
        if quiet > IDLE_PERIODS {
            // Or a target that the traffic cannot reach would leave the next rush to DropTail.
            scale = scale.at(scale.get().max(self.scale.get().min(self.start)));
        }
        Self { scale, load, utilisation, streak, quiet, ..self }
    }
}
