use super::hold_off::{Excess, HoldOff};
use super::sketch::{Sketch, ticks};
use crate::Nanos;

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

/// Whether a packet is spared at `at`, with a depth of 500. All are in milliseconds.
fn spared(hold_off: &mut HoldOff, flow: u32, at: u64, debt: u64, cost: u64) -> bool {
    let [debt, cost, depth] = [debt, cost, 500].map(|span| ticks(Nanos::from_millis(span)));
    hold_off.signal(Excess { flow, debt, cost, depth }, Nanos::from_millis(at)).is_none()
}

#[test]
fn only_a_flow_that_repays_or_has_earned_trust_is_spared() {
    let after_a_signal = |flow, later: u64, debt, cost| {
        let mut hold_off = HoldOff::new();
        assert!(!spared(&mut hold_off, FLOW, 1000, 800, 10));
        spared(&mut hold_off, flow, 1000 + later, debt, cost)
    };
    assert!(after_a_signal(FLOW, 200, 700, 10));
    assert!(!after_a_signal(FLOW, 5, 700, 10), "it has not been quiet");
    assert!(!after_a_signal(FLOW, 200, 700, 150), "this packet would raise its debt");
    assert!(!after_a_signal(FLOW, 5000, 700, 10), "it repays too slowly");
    assert!(after_a_signal(FLOW, 20_000, 1000, 10));
    assert!(!after_a_signal(FLOW, 20_000, 1200, 10), "that is more than it has earned");
    assert!(!after_a_signal(FLOW ^ 1 << 20, 20_000, 600, 10), "the record is another's");
}
