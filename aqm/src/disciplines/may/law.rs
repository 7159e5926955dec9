//! The control of h (§3, "Control of hMAY" and "Technical details").

use super::config::{Config, MAX_H, MIN_H};
use super::fair_rate::Census;
use crate::DropReason;
use crate::discipline::ControlLaw;
use crate::interval::Interval;
use crate::link::TYPICAL_PACKET;
use crate::mimd::Mimd;

/// t1 and t2.
const GENTLE: f64 = 1.01;
const FIRM: f64 = 1.05;
/// Arrivals below this share of the rate leave the link underused.
const FULL_LOAD: f64 = 0.98;
/// After this many periods without a drop or a mark, h is not why the link is underused.
const IDLE_PERIODS: f64 = 20.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Law {
    pub(super) h: Mimd,
    start: f64,
    /// Whether the average queue passed the threshold in the interval.
    pub(super) congested: bool,
    /// The interval's arrivals, less policed drops, as a share of the rate.
    pub(super) load: f64,
    /// Periods for which the link has been underused with no drop and no mark.
    quiet: f64,
    /// The drops that were written to the history in a second.
    pub(super) drop_rate: f64,
    pub(super) census: Census,
    /// The flows that have sent lately, if the queue follows their number.
    pub(super) flows: f64,
    /// The mean bytes of the packets that were last sent.
    pub(super) packet_size: f64,
}

impl Law {
    pub(super) fn new(config: &Config, list: usize) -> Self {
        // A list holds five slots a flow or more, so a quarter of it already hits most packets.
        let most = (list as f64 / 4.0).min(MAX_H).max(config.h);
        let (least, most) = if config.adapt { (MIN_H, most) } else { (config.h, config.h) };
        let h = Mimd::new(config.h, least, most);
        Self {
            h,
            start: config.h,
            congested: false,
            load: 0.0,
            quiet: 0.0,
            drop_rate: 0.0,
            flows: 0.0,
            packet_size: TYPICAL_PACKET,
            census: Census::default(),
        }
    }

    /// Takes what `other` has learnt, within these settings, which may be newer than its own.
    /// A new `h` among them overrides the learnt one.
    pub(super) fn follow(&mut self, other: &Self) {
        let h = if self.start == other.start { self.h.at(other.h.get()) } else { self.h };
        *self = Self { h, start: self.start, ..*other };
    }
}

impl ControlLaw for Law {
    fn adapt(self, interval: &Interval) -> Self {
        let counters = &interval.counters;
        let load = interval.load(counters.arrived - counters.dropped(DropReason::Policed));
        let factor = if counters.dropped(DropReason::Overflow).packets > 0 {
            FIRM
        } else if self.congested {
            GENTLE
        } else if load < FULL_LOAD {
            1.0 / FIRM
        } else {
            1.0 / GENTLE
        };
        let signalled = counters.marks + counters.dropped(DropReason::Early).packets > 0;
        let idle = factor < 1.0 && load < FULL_LOAD && !signalled;
        let quiet = if idle { self.quiet + interval.steps() } else { 0.0 };

        let mut h = self.h.step(factor, interval);
        if quiet > IDLE_PERIODS {
            // Or a quiet minute would leave h so low that MAY is DropTail for the next one.
            h = h.at(h.get().max(self.h.get().min(self.start)));
        }
        let packet_size = match counters.sent.packets {
            0 => self.packet_size,
            packets => counters.sent.bytes as f64 / packets as f64,
        };
        Self { h, load, quiet, packet_size, ..self }
    }

    fn merge(self, other: Self) -> Self {
        Self {
            drop_rate: self.drop_rate + other.drop_rate,
            census: self.census + other.census,
            flows: self.flows + other.flows,
            ..self
        }
    }
}
