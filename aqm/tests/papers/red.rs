//! RED's curve, spacing, average and marks.

use aqm::{DropReason, Ecn, Nanos};

use crate::rig::Rig;
use crate::{MILLISECOND, assert_near, packet, parameter, plain, rig, send_down_to, settings};

/// The arrivals from each drop to the next, with the queue held at `length`.
fn gaps(rig: &mut Rig, length: u64, burst: u32) -> Vec<usize> {
    let mut drops = Vec::new();
    for _ in 0..200_000 / burst {
        drops.extend(rig.offer((0..burst).map(plain)).iter().map(|packet| packet.handle));
        send_down_to(rig, length);
    }
    drops.retain(|&serial| serial > 50_000);
    drops.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

fn mean(gaps: &[usize]) -> f64 {
    gaps.iter().sum::<usize>() as f64 / gaps.len() as f64
}

#[test]
fn gaps_are_uniform_about_one_over_p_in_bursts_or_not_and_in_either_unit() {
    for (limit, burst) in [("9000", 1), ("9000", 64), ("'9MB'", 64)] {
        for (wait, expected, middle) in [(true, 21..=40, 1.5), (false, 1..=20, 0.5)] {
            let keys = format!("min = 1000, max = 3000, weight = 0.0009, wait = {wait}");
            let mut rig = rig("red", limit, &keys);
            let gaps = gaps(&mut rig, 1990, burst);
            assert_near(parameter(&rig, "p"), 0.0495, 0.01);
            assert!(gaps.iter().all(|gap| expected.contains(gap)));
            assert_near(mean(&gaps), middle / 0.0495, 0.02);
        }
    }
}

#[test]
fn the_curve_is_flat_then_linear_then_gentle_or_sheer() {
    let p_at = |gentle: bool, length: u32| {
        let mut rig = rig("droptail", "1000", "");
        rig.offer((0..length).map(plain));
        let keys = format!("min = 100, max = 200, max_p = 0.2, weight = 1, gentle = {gentle}");
        rig.reconfigure(&settings("red", "1000", &keys));
        rig.offer([plain(0)]);
        (parameter(&rig, "p") * 1000.0).round()
    };
    let lengths = [50, 100, 150, 200, 300, 400];
    assert_eq!(lengths.map(|length| p_at(true, length)), [0., 0., 100., 200., 600., 1000.]);
    assert_eq!(lengths.map(|length| p_at(false, length)), [0., 0., 100., 1000., 1000., 1000.]);
}

#[test]
fn the_average_decays_only_while_the_link_is_idle_and_survives_a_reload() {
    let keys = "min = 200, max = 600, weight = 0.002";
    let mut rig = rig("red", "1000", keys);
    gaps(&mut rig, 100, 1);
    send_down_to(&mut rig, 0);
    rig.wait(Nanos::from_millis(500));
    rig.offer([plain(0)]);
    let average = parameter(&rig, "average");
    assert_near(average, 100.0 * 0.998f64.powi(500), 0.02);
    rig.reconfigure(&settings("red", "'1MB'", keys));
    assert_near(parameter(&rig, "average"), average * 1000.0, 1e-9);
}

#[test]
fn capable_packets_are_marked_instead_until_marks_have_failed() {
    for burst in [1, 64] {
        let mut rig = rig("red", "9000", "min = 1000, max = 3000, weight = 0.0009");
        let mut marked = 0;
        for _ in 0..64_000 / burst {
            let ecn = |flow| [Ecn::Capable, Ecn::NotCapable][flow as usize % 2];
            let dropped = rig.offer((0..burst).map(|flow| packet(flow, ecn(flow))));
            assert!(dropped.iter().all(|packet| packet.ecn == Ecn::NotCapable));
            marked +=
                send_down_to(&mut rig, 2000).iter().filter(|it| it.ecn == Ecn::Marked).count();
        }
        marked += send_down_to(&mut rig, 0).iter().filter(|it| it.ecn == Ecn::Marked).count();
        assert!(marked > 900);
        assert_eq!(rig.egress.counters().marks, marked as u64);
        for _ in 0..30_000 {
            rig.offer([packet(0, Ecn::Capable); 2]);
            rig.wait(MILLISECOND);
        }
        assert_eq!(rig.egress.counters().dropped(DropReason::Overflow).packets, 0);
    }
}

#[test]
fn small_packets_are_dropped_early_before_the_slots_run_out() {
    let mut rig = Rig::new("rate = '10Gbit'\ndiscipline = 'red'");
    let slots = rig.egress.link().slots() as u64;
    let mut early = 0;
    // A twentieth above the rate, for a tenth of a second and then as long again.
    for round in 0..50_000 {
        if round == 25_000 {
            early = rig.egress.counters().dropped(DropReason::Early).packets;
        }
        rig.offer([(1, 60, Ecn::NotCapable); 64]);
        rig.wait(Nanos(4096));
    }
    assert!(rig.egress.counters().dropped(DropReason::Early).packets > early + 50_000);
    assert!(rig.egress.backlog().packets < slots * 9 / 10);
}
