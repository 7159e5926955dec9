use super::*;

const LAWS: [&str; 3] = ["law = 'mimd'", "law = 'additive'", "law = 'per-packet'"];

fn share(rig: &Rig) -> f64 {
    parameter(rig, "capacity_bps") / 8e6
}

#[test]
fn when_dropping_the_admitted_load_settles_at_gamma_and_idleness_restores_the_capacity() {
    for law in LAWS {
        for (limit, red) in [("100", ""), ("'100kB'", ""), ("100", "red = {}")] {
            let mut rig = port("avq", limit, &format!("{law}\ngamma = 0.8\nalpha = 1\n{red}"));
            offer(&mut rig, 1.5, Ecn::NotCapable, 10_000);
            let sent = offer(&mut rig, 1.5, Ecn::NotCapable, 5000);
            assert_near(sent.len() as f64 / 5000.0, 0.8, 0.01);
            assert!(rig.egress.backlog().packets < 10);
            offer(&mut rig, 0.0, Ecn::NotCapable, 2000);
            assert_eq!(share(&rig), 1.0);
        }
    }
}

#[test]
fn when_marking_the_additive_laws_follow_equation_1_on_all_arrivals() {
    for law in &LAWS[1..] {
        let mut rig = port("avq", "100", &format!("{law}\ngamma = 0.7\nalpha = 0.2"));
        offer(&mut rig, 0.9, Ecn::Capable, 10_000);
        assert_near(share(&rig), 1.0 + 0.2 * (0.7 - 0.9) * 10.0, 0.005);
        // Marks are what exceeds the capacity.
        let sent = offer(&mut rig, 0.9, Ecn::Capable, 1000);
        assert_near(marked(&sent) as f64, 900.0 - 580.0, 10.0);
        assert_eq!(rig.egress.counters().all_dropped().packets, 0);
    }
}

#[test]
fn a_flood_that_sets_ect_neither_fills_the_queue_nor_takes_the_capacity_below_its_floor() {
    for law in LAWS {
        let mut rig = port("avq", "100", &format!("{law}\ngamma = 0.8\nalpha = 1"));
        offer(&mut rig, 2.0, Ecn::Capable, 20_000);
        assert_near(share(&rig), 0.4, 0.002);
        assert_near(rig.egress.backlog().packets as f64, 50.0, 2.0);
    }
}

#[test]
fn red_signals_before_the_virtual_queue_is_full() {
    let settled = |table| {
        let mut rig = port("avq", "100", &format!("gamma = 0.8\n{table}"));
        offer(&mut rig, 0.85, Ecn::NotCapable, 60_000);
        parameter(&rig, "virtual_queue")
    };
    assert_near(settled(""), 100.0, 3.0);
    assert_near(settled("buffer = 60"), 60.0, 3.0);
    assert_near(settled("red = { min = 10, max = 30 }"), 27.0, 15.0);
}

#[test]
fn a_limit_in_packets_counts_packets_of_any_size() {
    let mut rig = port("avq", "100", "gamma = 0.5");
    for _ in 0..10_000 {
        rig.offer([(1, 100, Ecn::NotCapable); 8]);
        rig.wait(MILLISECOND);
    }
    assert_near(parameter(&rig, "virtual_queue"), 95.0, 5.0);
}

#[test]
fn alpha_is_half_the_theorems_bound_and_no_root_is_a_clear_error() {
    let derived = "rate = '10Mbit'\ndiscipline = 'avq'\n[avq]\nrtt = '350ms'\nflows = 180";
    assert_near(parameter(&Rig::new(derived), "alpha"), 0.987 / 2.0, 0.001);
    let invalid = refusal("avq", "rtt = '150ms'\nflows = 50");
    assert_eq!(invalid.key, "avq.flows");
    assert!(invalid.cause.contains("no real root"), "{invalid}");
    assert!(invalid.cure.contains("61 flows or more"), "{invalid}");
}
