//! What must hold for every discipline. The rig audits the counts, the order and the allocator.

mod rig;

use aqm::{DisciplineName, DropReason, Ecn, Nanos, Value};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use rig::Rig;

const MILLISECOND: Nanos = Nanos::from_millis(1);
/// Each `limit` at 10 Mbit/s, with the packets and the bytes that it allows.
const LIMITS: [(&str, u64, u64); 4] = [
    ("20", 20, u64::MAX),
    ("300", 300, u64::MAX),
    ("'30kB'", u64::MAX, 30_000),
    ("'100ms'", u64::MAX, 125_000),
];

fn settings(discipline: DisciplineName, limit: &str) -> String {
    format!("rate = '10Mbit'\ndiscipline = '{discipline}'\nlimit = {limit}")
}

/// Bursts of random packets, mostly above the rate, with gaps and stalls. Calls `check` after each.
fn churn(rig: &mut Rig, seed: u64, rounds: usize, check: impl Fn(&Rig)) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (flows, largest_burst) = (1 << rng.u32(..10), [2, 8, 150][rng.usize(..3)]);
    for _ in 0..rounds {
        let burst = (0..rng.usize(..=largest_burst)).map(|_| {
            let len = if rng.u8(..) == 0 { rng.u16(..=9000) } else { rng.u16(60..=1514) };
            let ecn = if rng.bool() { Ecn::Capable } else { Ecn::NotCapable };
            (rng.u32(..flows).wrapping_mul(0x9e37_79b9).wrapping_sub(1), len, ecn)
        });
        rig.offer(burst);
        check(rig);
        let longest_gap = if rng.u8(..) == 0 { 500_000 } else { 2_000 };
        rig.wait(Nanos::from_micros(rng.u64(..longest_gap)));
    }
}

fn assert_sane(rig: &Rig) {
    for (name, value) in rig.egress.parameters().iter() {
        if let Value::Number(number) = value {
            let discipline = rig.egress.discipline();
            assert!(number.abs() < 1e30, "{discipline}: {name} is {number}");
        }
    }
}

/// Twice the rate for `millis`, spread over `flows`.
fn flood(rig: &mut Rig, flows: u32, ecn: Ecn, millis: u32) {
    for milli in 0..millis {
        let flow = |index: u32| ((milli * 2 + index) % flows).wrapping_mul(0x9e37_79b9);
        rig.offer([0, 1].map(|index| (flow(index), 1226, ecn)));
        rig.wait(MILLISECOND);
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn packets_are_kept_in_order_and_within_the_limit(seed: u64, limit in 0..LIMITS.len()) {
        let (limit, packets, bytes) = LIMITS[limit];
        for &discipline in DisciplineName::ALL {
            let mut rig = Rig::new(&settings(discipline, limit));
            churn(&mut rig, seed, 1000, |rig| {
                let backlog = rig.egress.backlog();
                assert!(backlog.packets <= packets && backlog.bytes <= bytes, "{discipline}");
                assert_sane(rig);
            });
            rig.drain();
        }
    }
}

#[test]
fn a_change_between_any_two_disciplines_loses_and_reorders_nothing() {
    let mut rng = fastrand::Rng::with_seed(1);
    for &from in DisciplineName::ALL {
        for &to in DisciplineName::ALL {
            let mut rig = Rig::new(&settings(from, "300"));
            for (discipline, (limit, ..)) in [to, from, to, from].into_iter().zip(LIMITS) {
                churn(&mut rig, rng.u64(..), 150, assert_sane);
                rig.offer((0..40).map(|flow| (flow % 7, 500, Ecn::NotCapable)));
                // A tuning is still on its way when the settings change.
                let stale = rig.egress.observe(rig.now).adapt();
                rig.reconfigure(&settings(discipline, limit));
                rig.egress.tune(&stale);
            }
            churn(&mut rig, rng.u64(..), 150, assert_sane);
            rig.drain();
        }
    }
}

#[test]
fn classes_come_and_go_under_load_and_lose_and_reorder_nothing() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rig = Rig::new(&settings(DisciplineName::Fair, "300"));
    for _ in 0..300 {
        churn(&mut rig, rng.u64(..), 60, assert_sane);
        let discipline = DisciplineName::ALL[rng.usize(..DisciplineName::ALL.len())];
        let diffserv = ["off", "diffserv3", "diffserv4", "diffserv4"][rng.usize(..4)];
        let limit = LIMITS[rng.usize(..LIMITS.len())].0;
        rig.reconfigure(&format!("{}\ndiffserv = '{diffserv}'", settings(discipline, limit)));
    }
    rig.drain();
}

#[test]
fn parameters_survive_idleness_overload_and_odd_ticks() {
    for &discipline in DisciplineName::ALL {
        let mut rig = Rig::new(&settings(discipline, "'100ms'"));
        for flows in [1, u32::MAX] {
            for _ in 0..20_000 {
                rig.wait(Nanos::from_millis(100));
            }
            assert_sane(&rig);
            flood(&mut rig, flows, Ecn::NotCapable, 30_000);
            assert_sane(&rig);
            rig.wait(Nanos::from_secs(86_400));
            let at_once = rig.egress.observe(rig.now).adapt();
            rig.egress.tune(&at_once);
            assert_sane(&rig);
        }
        rig.drain();

        // Nothing has run away if a tenth of the rate soon passes whole again.
        let light = |rig: &mut Rig| {
            let before = rig.egress.counters().all_dropped();
            for packet in 0..3000 {
                rig.offer([(packet % 10, 1226, Ecn::NotCapable)]);
                rig.wait(Nanos::from_millis(10));
            }
            (rig.egress.counters().all_dropped() - before).packets
        };
        light(&mut rig);
        assert!(light(&mut rig) <= 30, "{discipline} did not recover");
    }
}

#[test]
fn a_flood_that_sets_ect_is_dropped_and_not_only_marked() {
    for &discipline in DisciplineName::ALL {
        for flows in [1, 1000] {
            let mut rig = Rig::new(&settings(discipline, "'100ms'"));
            flood(&mut rig, flows, Ecn::Capable, 20_000);
            let counters = rig.egress.counters();
            let dropped = counters.all_dropped().packets;
            assert!(dropped > counters.arrived.packets * 49 / 100, "{discipline}");
            let by_choice = dropped - counters.dropped(DropReason::Overflow).packets;
            assert!(counters.marks == 0 || by_choice > 0, "{discipline} only marked");
        }
    }
}
