//! The totals and the recent rates of one circuit, site or port.

use aqm::{Plan, Usage};

use super::sampling::SideTally;
use crate::stats::SideStats;
use crate::subscribers::{TcpStats, Traffic};

/// What is left after a second of the loss that has been seen, and of the rate.
const LOSS_MEMORY: f32 = 0.85;
const RATE_MEMORY: f32 = 0.6;
/// A round trip is forgotten after this many seconds without another.
const ROUND_TRIP_SECONDS: u8 = 30;
/// Fewer recent segments than this give no rate of loss.
const MIN_SEGMENTS: f32 = 20.0;

/// One direction.
#[derive(Clone, Copy, Default)]
pub(super) struct Gauge {
    pub(super) total: Usage,
    /// These five are of the last second.
    pub(super) bps: f32,
    pub(super) excess_bps: f32,
    pub(super) delay_us: f32,
    pub(super) drop_rate: f32,
    pub(super) mark_rate: f32,
    /// These two are of the last few.
    pub(super) mean_bps: f32,
    pub(super) mean_delay_us: f32,
    pub(super) packets: u32,
}

/// What TCP shows of one side.
#[derive(Clone, Copy, Default)]
pub(super) struct Side {
    segments: u64,
    lost: u64,
    recent_segments: f32,
    pub(super) recent_lost: f32,
    round_trip_us: u32,
    /// The seconds that it has left.
    round_trip_life: u8,
}

/// A second of one side, for one circuit or the sum of several.
#[derive(Clone, Copy, Default)]
pub(super) struct SideSecond {
    segments: u64,
    lost: u64,
    round_trips_us: u64,
    timed: u64,
}

/// A second of one circuit, or the sum of several.
#[derive(Clone, Copy, Default)]
pub(super) struct Second {
    pub(super) usage: [Usage; 2],
    pub(super) sides: [SideSecond; 2],
    pub(super) retransmits: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Meter {
    pub(super) gauges: [Gauge; 2],
    /// The subscribers' lines, and then the Internet.
    pub(super) sides: [Side; 2],
    retransmits: u64,
    /// Whether nothing has happened for so long that another such second changes nothing.
    pub(super) is_still: bool,
}

impl From<&SideTally> for SideSecond {
    fn from(tally: &SideTally) -> Self {
        let round_trip = tally.round_trip_us();
        let (round_trips_us, timed) = (round_trip.unwrap_or(0).into(), round_trip.is_some().into());
        Self { segments: tally.segments, lost: tally.lost, round_trips_us, timed }
    }
}

impl Second {
    pub(super) fn add(&mut self, more: &Self) {
        self.usage.iter_mut().zip(more.usage).for_each(|(sum, more)| *sum += more);
        for (sum, more) in self.sides.iter_mut().zip(more.sides) {
            sum.segments += more.segments;
            sum.lost += more.lost;
            sum.round_trips_us += more.round_trips_us;
            sum.timed += more.timed;
        }
        self.retransmits += more.retransmits;
    }
}

impl Gauge {
    fn roll(&mut self, usage: Usage, seconds: f32) {
        let share = |part: u64, whole: u64| part as f32 / whole.max(1) as f32;
        self.total += usage;
        self.packets = usage.packets as u32;
        self.bps = usage.bytes as f32 * 8.0 / seconds;
        self.excess_bps = (usage.excess_bytes as f32 * 8.0 / seconds).min(self.bps);
        self.delay_us = share(usage.waited_us, usage.packets);
        self.drop_rate = share(usage.drops, usage.packets + usage.drops);
        self.mark_rate = share(usage.marks, usage.packets);
        for (mean, value) in
            [(&mut self.mean_bps, self.bps), (&mut self.mean_delay_us, self.delay_us)]
        {
            *mean = (*mean * RATE_MEMORY + value * (1.0 - RATE_MEMORY)).floor();
        }
    }

    /// `unread` is what has been counted since the last second ended.
    pub(super) fn traffic(&self, plan: Plan, unread: Usage) -> Traffic {
        let mut total = self.total;
        total += unread;
        Traffic {
            min_bps: plan.min.min(plan.max).0,
            max_bps: plan.max.0,
            bytes: total.bytes,
            packets: total.packets,
            drops: total.drops,
            marks: total.marks,
            waited_us: total.waited_us,
            bps: self.bps as u64,
            delay_us: self.delay_us as u64,
            drop_rate: rounded(self.drop_rate),
            excess_bytes: total.excess_bytes,
            excess_bps: self.excess_bps as u64,
        }
    }
}

/// A share, without the digits that an `f32` makes up.
fn rounded(share: f32) -> f64 {
    (f64::from(share) * 1e5).round() / 1e5
}

impl Side {
    pub(super) fn roll(&mut self, second: SideSecond) {
        self.segments += second.segments;
        self.lost += second.lost;
        self.recent_segments = self.recent_segments * LOSS_MEMORY + second.segments as f32;
        self.recent_lost = self.recent_lost * LOSS_MEMORY + second.lost as f32;
        if self.recent_segments < 1.0 {
            (self.recent_segments, self.recent_lost) = (0.0, 0.0);
        }
        self.round_trip_life = self.round_trip_life.saturating_sub(1);
        if let Some(mean) = second.round_trips_us.checked_div(second.timed) {
            (self.round_trip_us, self.round_trip_life) = (mean as u32, ROUND_TRIP_SECONDS);
        }
    }

    pub(super) fn round_trip_us(&self) -> Option<u32> {
        (self.round_trip_life > 0).then_some(self.round_trip_us)
    }

    pub(super) fn loss(&self) -> Option<f32> {
        (self.recent_segments >= MIN_SEGMENTS)
            .then(|| (self.recent_lost / self.recent_segments).min(1.0))
    }

    pub(super) fn stats(&self) -> SideStats {
        let (rtt_us, loss) = (self.round_trip_us().map(u64::from), self.loss().map(rounded));
        SideStats { rtt_us, segments: self.segments, retransmits: self.lost, loss }
    }
}

impl Meter {
    pub(super) fn roll(&mut self, second: &Second, seconds: f32) {
        self.gauges
            .iter_mut()
            .zip(second.usage)
            .for_each(|(gauge, usage)| gauge.roll(usage, seconds));
        self.sides.iter_mut().zip(second.sides).for_each(|(side, second)| side.roll(second));
        self.retransmits += second.retransmits;
        self.is_still =
            self.gauges.iter().all(|it| it.mean_bps + it.mean_delay_us + it.drop_rate == 0.0)
                && self
                    .sides
                    .iter()
                    .all(|side| side.round_trip_life == 0 && side.recent_segments == 0.0);
    }

    pub(super) fn tcp(&self) -> Option<TcpStats> {
        let [line, internet] = self.sides.map(|side| side.stats());
        let is_known = |side: SideStats| side.segments > 0 || side.rtt_us.is_some();
        (is_known(line) || is_known(internet)).then_some(TcpStats {
            line,
            internet,
            retransmits: self.retransmits,
        })
    }

    pub(super) fn bps(&self) -> f32 {
        self.gauges[0].bps + self.gauges[1].bps
    }

    pub(super) fn excess_bps(&self) -> f32 {
        self.gauges[0].excess_bps + self.gauges[1].excess_bps
    }
}
