//! The recent past of every port, site and circuit, in bounded memory: eleven bytes for a point.

use std::collections::VecDeque;

use serde::Serialize;

use super::meter::Meter;

/// A point of each second is kept this long. Every tenth is then joined by the mean of the last ten.
const SECONDS: usize = 120;
const COARSE_STEP: usize = 10;

/// The figures of a point. The first two take two bytes, and the others one.
const NAMES: [&str; 9] = [
    "down_bps",
    "up_bps",
    "delay_us",
    "line_rtt_us",
    "internet_rtt_us",
    "drop_rate",
    "mark_rate",
    "line_loss",
    "internet_loss",
];
/// What each of those is kept as a multiple of. A byte covers 16 octaves from there.
const UNITS: [f32; 9] = [1.0, 1.0, 64.0, 64.0, 64.0, 2e-5, 2e-5, 2e-5, 2e-5];

pub(super) type Figures = [Option<f32>; NAMES.len()];

/// Floating point with few bits. All zeros is a second with no traffic.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Point([u8; 11]);

const ONE: u32 = 1.0_f32.to_bits();
/// The figures that may be unknown. In those, the byte 0 says so.
const MAY_BE_UNKNOWN: [bool; 9] = [false, false, false, true, true, false, false, true, true];

impl Point {
    pub(super) fn new(figures: Figures) -> Self {
        let mut bytes = [0; 11];
        for (at, figure) in figures.into_iter().enumerate() {
            let Some(bits) = figure.map(|figure| (figure / UNITS[at]).to_bits()) else { continue };
            if at < 2 {
                bytes[2 * at..][..2]
                    .copy_from_slice(&(((bits + (1 << 14)) >> 15) as u16).to_le_bytes());
            } else {
                let code = bits
                    .checked_sub(ONE)
                    .map_or(MAY_BE_UNKNOWN[at].into(), |above| 2 + ((above + (1 << 18)) >> 19));
                bytes[2 + at] = code.min(255) as u8;
            }
        }
        Self(bytes)
    }

    pub(super) fn of(meter: &Meter) -> Self {
        if meter.is_still {
            return Self::default();
        }
        let ([down, up], [line, internet]) = (&meter.gauges, &meter.sides);
        let round_trip = |side: &super::meter::Side| side.round_trip_us().map(|it| it as f32);
        Self::new([
            Some(down.bps),
            Some(up.bps),
            Some(down.delay_us.max(up.delay_us)),
            round_trip(line),
            round_trip(internet),
            Some(down.drop_rate.max(up.drop_rate)),
            Some(down.mark_rate.max(up.mark_rate)),
            line.loss(),
            internet.loss(),
        ])
    }

    fn figures(self) -> Figures {
        std::array::from_fn(|at| match self.0[2 + at] {
            _ if at < 2 => Some(f32::from_bits(
                u32::from(u16::from_le_bytes([self.0[2 * at], self.0[2 * at + 1]])) << 15,
            )),
            0 if MAY_BE_UNKNOWN[at] => None,
            0 | 1 => Some(0.0),
            code => Some(f32::from_bits(ONE + ((u32::from(code) - 2) << 19)) * UNITS[at]),
        })
    }

    fn mean(points: impl Iterator<Item = Self> + Clone) -> Self {
        if points.clone().all(|point| point == Self::default()) {
            return Self::default();
        }
        let mut sums = [(0.0, 0.0); NAMES.len()];
        for point in points {
            for ((sum, count), figure) in sums.iter_mut().zip(point.figures()) {
                (*sum, *count) =
                    (*sum + figure.unwrap_or(0.0), *count + f32::from(figure.is_some()));
            }
        }
        Self::new(sums.map(|(sum, count)| (count > 0.0).then(|| sum / count)))
    }
}

/// Whose past is kept.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Port(usize),
    Member(subscribers::Member),
}

/// One subject's figures at even steps, oldest first. The last is of the latest step.
#[derive(Serialize)]
pub(crate) struct Series {
    step_s: usize,
    /// How long ago the last step ended.
    age_s: usize,
    #[serde(flatten)]
    figures: serde_json::Map<String, serde_json::Value>,
}

/// The points of all of one kind, by time and then by slot, so that a second is one sweep.
pub(super) struct History {
    /// The fine points and the coarse ones, oldest first.
    tiers: [VecDeque<Box<[Point]>>; 2],
    coarse_points: usize,
    max_bytes: usize,
    seconds: usize,
}

impl History {
    /// Past `megabytes`, it keeps less than `seconds`.
    pub(super) fn new(seconds: usize, megabytes: usize) -> Self {
        let (coarse_points, max_bytes) = (seconds / COARSE_STEP, megabytes * 1_000_000);
        Self { tiers: Default::default(), coarse_points, max_bytes, seconds: 0 }
    }

    /// Adds a second, with a point for each slot.
    pub(super) fn push(&mut self, points: impl ExactSizeIterator<Item = Point>) {
        let (slots, [fine, coarse]) = (points.len(), &mut self.tiers);
        let wanted = (SECONDS + self.coarse_points) * slots * size_of::<Point>();
        let kept = |count: usize| (count * self.max_bytes / wanted.max(self.max_bytes)).max(1);
        fine.drain(..(fine.len() + 1).saturating_sub(kept(SECONDS)));
        fine.push_back(points.collect());
        self.seconds += 1;
        if self.seconds.is_multiple_of(COARSE_STEP) {
            let last = fine.iter().rev().take(COARSE_STEP);
            let mean =
                |slot| Point::mean(last.clone().filter_map(move |all| all.get(slot).copied()));
            coarse.drain(..(coarse.len() + 1).saturating_sub(kept(self.coarse_points)));
            coarse.push_back((0..slots).map(mean).collect());
        }
    }

    /// Wipes a slot that has a new owner.
    pub(super) fn forget(&mut self, slot: usize) {
        let points = self.tiers.iter_mut().flatten().filter_map(|all| all.get_mut(slot));
        points.for_each(|point| *point = Point::default());
    }

    /// The fine points if they cover `seconds`, and else the coarse ones.
    pub(super) fn series(&self, slot: usize, seconds: usize) -> Series {
        let (tier, step_s) = if seconds <= SECONDS { (0, 1) } else { (1, COARSE_STEP) };
        let frames =
            self.tiers[tier].iter().skip(self.tiers[tier].len().saturating_sub(seconds / step_s));
        let points: Vec<_> =
            frames.map(|all| all.get(slot).copied().unwrap_or_default().figures()).collect();
        let short = |figure: f32| format!("{figure:.2e}").parse::<f64>().ok();
        let column = |at: usize| points.iter().map(|figures| figures[at].and_then(short)).collect();
        let figures = NAMES.iter().enumerate().map(|(at, name)| ((*name).to_owned(), column(at)));
        Series { step_s, age_s: self.seconds % step_s, figures: figures.collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_keeps_each_figure_to_a_few_percent() {
        let figures = [9.87e9, 1234.0, 900.0, 10_000.0, 2e6, 1.0, 0.0, 0.003, 0.0].map(Some);
        for (kept, figure) in Point::new(figures).figures().into_iter().zip(figures) {
            assert!(
                (kept.unwrap() - figure.unwrap()).abs() <= 0.032 * figure.unwrap(),
                "{kept:?} {figure:?}"
            );
        }
        assert_eq!(Point::default().figures().map(|it| it.is_none()), MAY_BE_UNKNOWN);
    }

    #[test]
    fn it_keeps_its_span_or_else_its_budget() {
        let point =
            |bps: usize| Point::new(std::array::from_fn(|at| (at == 0).then_some(bps as f32)));
        let (mut small, mut large) = (History::new(3600, 1), History::new(3600, 1));
        for second in 0..4000 {
            small.push([point(second % 2 * 100)].into_iter());
            large.push(std::iter::repeat_n(Point::default(), 1000));
        }
        let down =
            |history: &History, seconds| history.series(0, seconds).figures["down_bps"].clone();
        assert_eq!(down(&small, 3600), serde_json::json!(vec![50.0; 360]));
        assert_eq!(down(&small, 3), serde_json::json!([100.0, 0.0, 100.0]));
        let bytes: usize = large.tiers.iter().flatten().map(|all| size_of_val(&**all)).sum();
        assert!((900_000..=1_000_000).contains(&bytes), "{bytes}");
        small.forget(0);
        assert_eq!(down(&small, 1), serde_json::json!([0.0]));
    }
}
