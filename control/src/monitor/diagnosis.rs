//! Says what holds a circuit back: its plan, a full site, its own line, or the Internet.

use aqm::Plan;

use super::meter::{Gauge, Meter, Side};
use crate::subscribers::{Cause, Limit};

/// A circuit is at its plan, and a site is full, from these shares of their rates. TCP's sawtooth
/// leaves some of a plan unused.
const AT_PLAN: f32 = 0.85;
const FULL_SITE: f32 = 0.9;
/// A circuit whose packets wait less than this has all that it asks of a full site.
const HELD_US: f32 = 1500.0;
/// A side is lossy from this share of its segments, if it has lately lost this many.
const LOSSY: f32 = 0.005;
const MIN_LOST: f32 = 3.0;
/// The round trips from which a line, and the Internet, are slow.
const SLOW_US: [u32; 2] = [150_000, 250_000];
/// A circuit that sends less than this, and than this share of its plan, is idle.
const IDLE_BPS: f32 = 50_000.0;
const IDLE_SHARE: f32 = 0.02;

/// Shaping would hold a circuit back if this share of its traffic is excess.
const MIN_EXCESS: f32 = 0.01;

const DIRECTIONS: [&str; 2] = ["download", "upload"];

/// A circuit, a site or the port.
#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    pub(super) meter: &'a Meter,
    pub(super) plans: [Plan; 2],
    /// Whether both directions share one rate.
    pub(super) is_trunk: bool,
}

impl<'a> Stage<'a> {
    pub(super) fn new(meter: &'a Meter, plans: [Plan; 2]) -> Self {
        Self { meter, plans, is_trunk: false }
    }

    fn is_full(self, way: usize) -> bool {
        let fill = |way: usize| fill(&self.meter.gauges[way], self.plans[way]);
        (if self.is_trunk { fill(0) + fill(1) } else { fill(way) }) >= FULL_SITE
    }
}

/// What is wrong, before it is put into words.
#[derive(Clone, Copy)]
pub(super) enum Trouble<'a> {
    /// In this direction.
    AtPlan(usize),
    /// The site's name, or `None` for the port, and its rate.
    FullSite(usize, Option<&'a str>, u64),
    /// On this side.
    Lossy(usize, f32),
    Slow(usize, u32),
    Idle,
    None,
    /// The same, while the router only observes.
    Unshaped,
}

/// A rate that has just risen counts at once, and one that has dipped for a second still counts.
fn fill(gauge: &Gauge, plan: Plan) -> f32 {
    let bps =
        if gauge.bps < gauge.mean_bps / 2.0 { gauge.bps } else { gauge.bps.max(gauge.mean_bps) };
    bps / plan.max.0.max(1) as f32
}

/// `above` has the shaped sites from the nearest, and then the port.
pub(super) fn diagnose<'a>(
    own: Stage<'_>,
    above: impl Iterator<Item = (Option<&'a str>, Stage<'a>)> + Clone,
    is_observing: bool,
) -> Trouble<'a> {
    let gauges = &own.meter.gauges;
    let held_back = |way: usize| {
        if fill(&gauges[way], own.plans[way]) >= AT_PLAN {
            return Some(Trouble::AtPlan(way));
        }
        let is_held = gauges[way].bps > 0.0 && gauges[way].mean_delay_us >= HELD_US;
        let mut sites = above.clone().filter(|_| is_held);
        let full = sites.find(|(_, site)| site.is_full(way))?;
        Some(Trouble::FullSite(way, full.0, full.1.plans[way].max.0))
    };
    let loss =
        |side: &Side| side.loss().filter(|&loss| loss >= LOSSY && side.recent_lost >= MIN_LOST);
    let lossy = (0..2).rev().filter_map(|side| Some((side, loss(&own.meter.sides[side])?)));
    let lossy = lossy.max_by(|one, other| one.1.total_cmp(&other.1));
    let is_idle =
        |way: usize| gauges[way].bps < IDLE_BPS.min(IDLE_SHARE * own.plans[way].max.0 as f32);
    // A line so bad that TCP has all but stopped is not idle.
    let is_silent = own.meter.bps() == 0.0 && gauges.iter().all(|gauge| gauge.mean_bps < IDLE_BPS);
    let slow = |side: usize| {
        Some(Trouble::Slow(
            side,
            own.meter.sides[side].round_trip_us().filter(|&it| it >= SLOW_US[side])?,
        ))
    };
    ((0..2).filter(|_| !is_observing).find_map(held_back))
        .or(lossy.filter(|_| !is_silent).map(|(side, loss)| Trouble::Lossy(side, loss)))
        .or((is_idle(0) && is_idle(1)).then_some(Trouble::Idle))
        .or_else(|| slow(0).or_else(|| slow(1)))
        .unwrap_or(if is_observing { Trouble::Unshaped } else { Trouble::None })
}

/// What would hold an observed circuit back. `above` is as for [`diagnose`].
pub(super) fn if_shaped<'a>(
    own: Stage<'_>,
    mut above: impl Iterator<Item = (Option<&'a str>, Stage<'a>)>,
) -> Option<Limit> {
    let gauges = &own.meter.gauges;
    let way = (0..2).find(|&way| gauges[way].excess_bps > MIN_EXCESS * gauges[way].bps)?;
    let (Gauge { bps, excess_bps, .. }, max) = (gauges[way], own.plans[way].max.0 as f32);
    let full = above.find(|(_, site)| bps - excess_bps < AT_PLAN * max && site.is_full(way));
    let (cause, held_to) = match full {
        Some((name, site)) => {
            let name = name.map_or("the router's port".to_owned(), |it| format!("the site {it}"));
            let (share, rate) = (megabits(bps - excess_bps), site.plans[way].max.0 as f32);
            (Cause::Site, format!("{share}, since {name} would be full at {}", megabits(rate)))
        }
        None => (Cause::Plan, format!("its plan's {}", megabits(max))),
    };
    let (using, direction) = (megabits(bps), DIRECTIONS[way]);
    let text = format!("It uses {using} of {direction}. Shaping would hold it to {held_to}.");
    Some(Limit { cause, text })
}

fn megabits(bps: f32) -> String {
    let megabits = bps / 1e6;
    let text =
        format!("{megabits:.*}", usize::from(megabits < 100.0) + usize::from(megabits < 1.0));
    format!("{} Mbit/s", text.strip_suffix(".0").unwrap_or(&text))
}

impl Trouble<'_> {
    /// From 0 to 1. A circuit that has its whole plan is not badly off.
    pub(super) fn severity(self, own: Stage<'_>) -> f32 {
        match self {
            Self::FullSite(way, ..) => {
                (1.0 - fill(&own.meter.gauges[way], own.plans[way])).max(0.01)
            }
            Self::Lossy(_, loss) => (0.5 + 10.0 * loss).min(1.0),
            Self::Slow(_, round_trip_us) => (round_trip_us as f32 / 1e6).min(1.0),
            Self::AtPlan(_) | Self::Idle | Self::None | Self::Unshaped => 0.0,
        }
    }

    pub(super) fn limit(self, own: Stage<'_>) -> Limit {
        let using = |way: usize| {
            let (bps, max) = (own.meter.gauges[way].bps, own.plans[way].max.0 as f32);
            format!("{} of its {}", megabits(bps.min(max)), megabits(max))
        };
        let (cause, text) = match self {
            Self::AtPlan(way) => (
                Cause::Plan,
                format!("It is at its plan's {} limit, using {}.", DIRECTIONS[way], using(way)),
            ),
            Self::FullSite(way, name, max_bps) => {
                let site =
                    name.map_or("The router's port".to_owned(), |name| format!("The site {name}"));
                let (max, direction) = (megabits(max_bps as f32), DIRECTIONS[way]);
                (
                    Cause::Site,
                    format!(
                        "{site} is full at {max} of {direction}, so this circuit gets {}.",
                        using(way)
                    ),
                )
            }
            Self::Lossy(0, loss) => (
                Cause::Line,
                format!(
                    "The customer's own line, or their Wi-Fi, is losing {:.1}% of packets.",
                    loss * 100.0
                ),
            ),
            Self::Lossy(_, loss) => (
                Cause::Internet,
                format!("{:.1}% of packets are being lost out on the Internet.", loss * 100.0),
            ),
            Self::Slow(0, micros) => (
                Cause::Line,
                format!(
                    "The customer's own line, or their Wi-Fi, is slow: a round trip takes {} ms.",
                    micros / 1000
                ),
            ),
            Self::Slow(_, micros) => (
                Cause::Internet,
                format!(
                    "Its peers on the Internet are slow to reach: a round trip takes {} ms.",
                    micros / 1000
                ),
            ),
            Self::Idle => (Cause::Idle, "It is idle: nothing is asking for bandwidth.".to_owned()),
            Self::None => {
                (Cause::None, format!("Nothing here holds it back: it asks for only {}.", using(0)))
            }
            Self::Unshaped => {
                (Cause::None, "Nothing here holds it back: the router only observes.".to_owned())
            }
        };
        Limit { cause, text }
    }
}

#[cfg(test)]
mod tests {
    use aqm::Rate;

    use super::super::meter::Second;
    use super::super::sampling::SideTally;
    use super::*;

    /// Five seconds of a download at so many Mbit/s, with a wait in ms and the losses of each side.
    fn meter(megabits: u64, wait_ms: u64, lost: [u64; 2]) -> Meter {
        let (mut meter, mut second) = (Meter::default(), Second::default());
        let usage = &mut second.usage[0];
        (usage.packets, usage.bytes) = (megabits * 100, megabits * 125_000);
        usage.waited_us = usage.packets * wait_ms * 1000;
        for (side, lost) in second.sides.iter_mut().zip(lost) {
            let mut tally = SideTally::default();
            (tally.segments, tally.lost) = (megabits * 100, lost);
            *side = (&tally).into();
        }
        (0..5).for_each(|_| meter.roll(&second, 1.0));
        meter
    }

    fn plans(megabits: u64) -> [Plan; 2] {
        [Plan::new(Rate(0), Rate(megabits * 1_000_000)); 2]
    }

    #[test]
    fn an_observed_circuit_is_never_said_to_be_held_back_but_told_what_would_hold_it() {
        for (megabits, excess, site_megabits, expected) in [
            (
                45,
                25.0,
                150,
                Some((
                    Cause::Plan,
                    "45 Mbit/s of download. Shaping would hold it to its plan's 20",
                )),
            ),
            (
                45,
                37.0,
                150,
                Some((Cause::Site, "8 Mbit/s, since the site Mast would be full at 100")),
            ),
            (19, 0.0, 150, None),
        ] {
            let (mut own, site) = (meter(megabits, 9, [0, 0]), meter(site_megabits, 0, [0, 0]));
            own.gauges[0].excess_bps = excess * 1e6;
            let own = Stage::new(&own, plans(20));
            let above = [(Some("Mast"), Stage::new(&site, plans(100)))].into_iter();
            assert_eq!(diagnose(own, above.clone(), true).limit(own).cause, Cause::None);
            let limit = if_shaped(own, above);
            assert_eq!(limit.as_ref().map(|it| it.cause), expected.map(|it| it.0));
            assert!(
                limit.zip(expected).is_none_or(|(limit, (_, words))| limit.text.contains(words))
            );
        }
    }

    #[test]
    fn each_trouble_is_named_and_a_full_site_only_for_those_that_it_holds_back() {
        for (own, site_megabits, cause, words) in [
            (meter(19, 9, [0, 0]), 100, Cause::Plan, "19 Mbit/s of its 20 Mbit/s"),
            (meter(8, 9, [0, 0]), 100, Cause::Site, "The site Mast is full at 100 Mbit/s"),
            (meter(8, 0, [0, 0]), 100, Cause::None, "only 8 Mbit/s"),
            (meter(8, 9, [16, 1]), 50, Cause::Line, "2.0%"),
            (meter(8, 0, [5, 24]), 100, Cause::Internet, "3.0%"),
            (meter(0, 0, [0, 0]), 100, Cause::Idle, "idle"),
        ] {
            let (own, site) = (Stage::new(&own, plans(20)), meter(site_megabits, 0, [0, 0]));
            let above = [(Some("Mast"), Stage::new(&site, plans(100)))];
            let limit = diagnose(own, above.into_iter(), false).limit(own);
            assert!(limit.cause == cause && limit.text.contains(words), "{limit:?}");
        }
    }
}
