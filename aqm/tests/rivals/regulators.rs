//! PIE, PI and REM.

use super::*;

#[test]
fn a_steady_overload_is_held_at_the_target_in_packets_and_in_bytes() {
    for (discipline, table) in [
        ("pie", "target = '30ms'"),
        ("pie", "target = '30ms'\nderandomize = false"),
        ("pi", "target = 30"),
        ("rem", "target = 30"),
    ] {
        for limit in ["150", "'150kB'"] {
            let mut rig = port(discipline, limit, table);
            offer(&mut rig, 1.4, Ecn::Capable, 30_000);
            let overflows = dropped(&rig, DropReason::Overflow);
            let mut queued = 0;
            for _ in 0..2000 {
                offer(&mut rig, 1.4, Ecn::Capable, 10);
                queued += rig.egress.backlog().packets;
            }
            assert_near(queued as f64 / 2000.0, 30.0, 3.0);
            assert_eq!(dropped(&rig, DropReason::Overflow), overflows, "{discipline}");
        }
    }
}

/// The probability after a second with 80 packets queued, all of which take marks.
fn after_a_standing_queue(discipline: &str, table: &str) -> f64 {
    let mut rig = port(discipline, "100", &format!("target = 50\nmark_up_to = 1\n{table}"));
    rig.offer(vec![(1, LEN, Ecn::Capable); 81]);
    offer(&mut rig, 1.0, Ecn::Capable, 1000);
    parameter(&rig, "p")
}

#[test]
fn pi_and_rem_follow_their_equations() {
    let pi = after_a_standing_queue("pi", "a = 0.00101\nb = 0.001\nperiod = '10ms'");
    assert_near(pi, 0.001 * 80.0 + 100.0 * 0.00001 * 30.0, 0.004);
    let rem = after_a_standing_queue("rem", "gamma = 0.5\nalpha = 0.1\nphi = 1.001");
    let price = 0.5 * (0.9 * 80.0 + 500.0 * 0.1 * 30.0);
    assert_near(rem, 1.0 - 1.001f64.powf(-price), 0.015);
}

#[test]
fn the_design_rule_gives_the_gains_of_the_pi_paper() {
    // 3750 packets a second. The paper has a = 1.822e-5 and b = 1.816e-5.
    let rig = Rig::new("rate = '30Mbit'\ndiscipline = 'pi'\n[pi]\nrtt = '246ms'\nflows = 60");
    assert_near(parameter(&rig, "proportional"), 1.816e-5, 0.04e-5);
    assert_near(parameter(&rig, "integral"), 0.006e-5, 0.0003e-5);
}

#[test]
fn pie_lets_a_burst_through_and_allows_another_after_calm() {
    for (table, loses) in [("", false), ("max_burst = '0ms'", true)] {
        let mut rig = port("pie", "1000", table);
        for _ in 0..2 {
            offer(&mut rig, 3.0, Ecn::NotCapable, 130);
            offer(&mut rig, 0.0, Ecn::NotCapable, 5000);
            assert_eq!(parameter(&rig, "p"), 0.0);
        }
        assert_eq!(dropped(&rig, DropReason::Early) > 0, loses);
    }
}

#[test]
fn signals_are_marks_up_to_a_probability_and_drops_above_it() {
    for (discipline, threshold) in [("pie", 0.1), ("pi", 0.25), ("rem", 0.25)] {
        let mut rig = port(discipline, "1000", "target = '20ms'");
        while dropped(&rig, DropReason::Early) == 0 {
            assert!(rig.now < Nanos::from_secs(60), "{discipline} never dropped");
            offer(&mut rig, 1.1, Ecn::Capable, 10);
        }
        assert!(rig.egress.counters().marks > 0);
        assert_near(parameter(&rig, "p"), threshold * 1.2, threshold * 0.2);
    }
}
