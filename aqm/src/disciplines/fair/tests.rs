use super::calendar::Calendar;
use super::control::{Control, Terms};
use super::signals::{Signals, Verdict};
use super::sketch::{Sketch, ticks};
use crate::{Ecn, EgressConfig, Link, Medium, Nanos, Packet, Rate};

const FLOW: u32 = 0x1234_5678;

fn debt(sketch: &mut Sketch, now: Nanos) -> u32 {
    let clock = sketch.clock(now);
    sketch.entry(FLOW).finish().saturating_sub(clock)
}

#[test]
fn debt_runs_down_with_time_however_often_the_clock_is_wound_back() {
    let mut sketch = Sketch::new();
    let (second, mut now) = (Nanos::from_secs(1), Nanos::ZERO);
    // Gaps that end anywhere in the clock's cycle, at its 32-bit wrap, and a year on.
    let gaps = (0..40).map(|gap| gap * 700_000_000).chain([1 << 35, 31_536_000_000_000_000]);
    for gap in gaps {
        now += Nanos(gap);
        assert_eq!(debt(&mut sketch, now), 0, "after {gap} ns");
        let finish = sketch.clock(now) + 3 * ticks(second);
        sketch.charge(sketch.entry(FLOW), finish);
        for left in [2, 1] {
            now += second;
            assert!(debt(&mut sketch, now).abs_diff(left * ticks(second)) <= 2);
            assert!(sketch.entry(FLOW).may_be_queued(0));
        }
        now += second + Nanos(100);
    }
}

#[test]
fn a_flow_that_shares_one_cell_is_not_blamed_and_clears_nothing() {
    let mut sketch = Sketch::new();
    let now = sketch.clock(Nanos::ZERO);
    let neighbour = FLOW ^ 0x00ff_0000;
    sketch.charge(sketch.entry(FLOW), now + 1000);
    assert!(sketch.entry(neighbour).finish() < now);
    assert!(!sketch.entry(neighbour).may_be_queued(now));

    sketch.charge_express(sketch.entry(neighbour), now + 5000, now);
    assert!(!sketch.entry(neighbour).may_be_queued(now));
    assert!(sketch.entry(FLOW).may_be_queued(now));
    assert_eq!(sketch.entry(FLOW).finish(), now + 1001);
}

fn link() -> Link {
    EgressConfig::default().link(Medium::Ideal(Rate(40_000_000)))
}

/// The verdict on the second of two packets at `at`, with a depth of 500 and a limit of 1250. All
/// are in milliseconds.
fn verdict(signals: &mut Signals, flow: u32, at: u64, debt: u64, cost: u64) -> Verdict {
    let [debt, cost, depth, max_debt] =
        [debt, cost, 500, 1250].map(|span| ticks(Nanos::from_millis(span)));
    let usual = Control::new(&Default::default(), &link()).terms();
    let terms = Terms { depth, max_debt, lasting_max_debt: 2 * max_debt, ..usual };
    let first = signals.on_debt(flow, debt, cost, cost, &terms, Nanos::from_millis(at));
    if first == Verdict::Pass {
        signals.on_debt(flow, debt, cost, cost, &terms, Nanos::from_millis(at))
    } else {
        first
    }
}

#[test]
fn signals_are_spaced_and_only_a_flow_that_ignores_them_is_policed() {
    let after_a_signal = |flow, later: u64, debt, cost| {
        let mut signals = Signals::new(&link());
        assert_eq!(verdict(&mut signals, FLOW, 1000, 600, 10), Verdict::Signal);
        verdict(&mut signals, flow, 1000 + later, debt, cost)
    };
    assert_eq!(after_a_signal(FLOW, 50, 650, 10), Verdict::HoldOff);
    assert_eq!(after_a_signal(FLOW, 200, 650, 10), Verdict::Signal);
    assert_eq!(after_a_signal(FLOW, 50, 1100, 10), Verdict::Signal, "it is near the limit");
    assert_eq!(after_a_signal(FLOW, 5, 1300, 10), Verdict::Police);
    assert_eq!(after_a_signal(FLOW, 200, 550, 10), Verdict::Pass, "it is repaying");
    assert_eq!(
        after_a_signal(FLOW, 200, 550, 150),
        Verdict::Signal,
        "this packet would raise its debt"
    );
    assert_eq!(after_a_signal(FLOW, 20_000, 1000, 10), Verdict::Pass, "it has earned more depth");
    assert_eq!(after_a_signal(FLOW, 20_000, 1200, 10), Verdict::Signal, "but not so much");
    assert_eq!(
        after_a_signal(FLOW ^ 1 << 20, 20_000, 600, 10),
        Verdict::Signal,
        "the record is another's"
    );
}

#[test]
fn near_the_limit_a_flow_that_heeds_a_signal_is_spared_and_a_policed_one_is_not() {
    let after = |first_debt, later: u64, debt| {
        let mut signals = Signals::new(&link());
        let first = verdict(&mut signals, FLOW, 1000, first_debt, 1);
        [first, verdict(&mut signals, FLOW, 1000 + later, debt, 1)]
    };
    assert_eq!(after(1240, 15, 1230), [Verdict::Signal, Verdict::Pass]);
    assert_eq!(after(1240, 15, 1300), [Verdict::Signal, Verdict::HoldOff]);
    assert_eq!(after(1240, 15, 1400), [Verdict::Signal, Verdict::Police]);
    assert_eq!(after(1300, 15, 1290), [Verdict::Police, Verdict::Police]);
}

#[test]
fn the_calendar_takes_flows_in_turn_and_keeps_each_in_order() {
    let (mut calendar, mut rng) = (Calendar::new(&link()), fastrand::Rng::with_seed(1));
    let push = |calendar: &mut Calendar<u32>, serial, flow, len| {
        calendar.push(Packet::new(serial, flow, len, Ecn::NotCapable), len.into());
    };
    (0..100).for_each(|serial| push(&mut calendar, serial, 0x0001_0001, 1500));
    (100..110).for_each(|serial| push(&mut calendar, serial, 0x0002_0002, 750));
    let first: Vec<_> =
        std::iter::from_fn(|| calendar.pop()).take(15).map(|packet| packet.handle).collect();
    assert_eq!(first.iter().filter(|&&serial| serial >= 100).count(), 10, "{first:?}");

    // Flows that share cells, and one that runs past the last round.
    let mut last = [0; 16];
    for serial in 200..200_000 {
        let flow = if serial % 50_000 < 6000 { 0 } else { rng.u32(..16) };
        push(&mut calendar, serial, (flow / 4 + 8) << 16 | (flow % 4 + 8), rng.u16(60..1500));
        while (calendar.len() > 5000 || flow > 0 && rng.u8(..) < 130)
            && let Some(Packet { handle, flow, .. }) = calendar.pop()
        {
            if handle >= 200 {
                let flow = ((flow >> 16) - 8) * 4 + (flow & 0xffff) - 8;
                assert!(std::mem::replace(&mut last[flow as usize], handle) < handle);
            }
        }
    }
}
