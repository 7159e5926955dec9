use super::super::{Config, Law};
use crate::discipline::ControlLaw;
use crate::interval::Interval;
use crate::queue::Queue;
use crate::{DropReason, Ecn, EgressConfig, Medium, Nanos, Packet, Rate};

/// `millis` at `load`, in which a packet of 1000 bytes was dropped for each of `drops`.
fn interval(millis: u64, load: f64, drops: &[DropReason]) -> Interval {
    let link = EgressConfig::default().link(Medium::Ideal(Rate(800_000)));
    let (mut queue, elapsed) = (Queue::new(link, 1, Nanos::ZERO), Nanos::from_millis(millis));
    for &reason in drops {
        queue.discard(Packet::new((), 1, 1000, Ecn::NotCapable), reason);
    }
    queue.counters.arrived.packets = 100;
    queue.counters.arrived.bytes = (link.rate.bytes_in(elapsed) * load) as u64;
    Interval { link, elapsed, counters: queue.counters }
}

fn after(config: &Config, congested: bool, interval: Interval, ticks: usize) -> f64 {
    let mut law = Law::new(config, 1000);
    law.congested = congested;
    (0..ticks).fold(law, |law, _| law.adapt(&interval)).h.get()
}

#[test]
fn the_first_rule_that_fits_applies_once_for_each_period() {
    for (congested, millis, load, drops, expected) in [
        (true, 100, 0.5, &[DropReason::Overflow][..], 1.05),
        (true, 100, 0.5, &[], 1.01),
        (false, 100, 0.97, &[], 1.0 / 1.05),
        (false, 100, 0.99, &[], 1.0 / 1.01),
        (false, 100, 1.05, &[DropReason::Policed], 1.0 / 1.05),
        (true, 50, 1.0, &[], 1.01f64.sqrt()),
        (true, 300, 1.0, &[], 1.01f64.powi(3)),
        (true, 3_600_000, 1.0, &[], 1.01f64.powi(10)),
    ] {
        let h = after(&Config::default(), congested, interval(millis, load, drops), 1);
        assert!((h - expected).abs() < 1e-9, "{congested} {millis} {load} {drops:?}: {h}");
    }
}

#[test]
fn h_is_bounded_on_both_sides() {
    let config = Config::default();
    assert_eq!(after(&config, true, interval(100, 2.0, &[DropReason::Overflow]), 9999), 250.0);
    assert_eq!(after(&config, false, interval(100, 0.5, &[DropReason::Early]), 9999), 1e-6);
}

#[test]
fn an_idle_link_lowers_h_for_two_seconds_only() {
    let h = after(&Config::default(), false, interval(100, 0.1, &[]), 9999);
    assert!((h - 1.05f64.powi(-20)).abs() < 1e-9, "{h}");
}

#[test]
fn h_can_be_held() {
    let config = Config { h: 700.0, adapt: false, ..Config::default() };
    for congested in [false, true] {
        assert_eq!(after(&config, congested, interval(100, 0.5, &[]), 10), 700.0);
    }
}
