//! FI-RED's relief for flows that arrive marked.

use aqm::Ecn;

use crate::rig::Rig;
use crate::{MILLISECOND, assert_near, packet, parameter, rig, send_down_to, settings};

/// With the queue held at 2000, p_b is 0.05.
const KEYS: &str = "min = 1000, max = 3000, weight = 0.0009, wait = false, nu = 0.001";

/// The share of one flow's unmarked packets that leave marked, when every `period`th comes marked.
fn marking(rig: &mut Rig, flow: u32, period: u32, burst: u32) -> f64 {
    let mut before = 0;
    for round in 0..128_000 / burst {
        if round == 64_000 / burst {
            before = rig.egress.counters().marks;
        }
        let ecn = |at: u32| {
            if (round * burst + at).is_multiple_of(period) { Ecn::Marked } else { Ecn::Capable }
        };
        rig.offer((1..=burst).map(|at| packet(flow, ecn(at))));
        send_down_to(rig, 2000);
    }
    (rig.egress.counters().marks - before) as f64 / 64_000.0 / (1.0 - 1.0 / f64::from(period))
}

#[test]
fn a_flow_is_marked_here_only_as_much_as_it_was_not_before() {
    for burst in [1, 64] {
        let marking = |period| marking(&mut rig("fi-red", "9000", KEYS), 1, period, burst);
        assert_near(marking(u32::MAX), 0.1, 0.05);
        // p_c is 0.05, so p_b falls by 0.05 / 1.95, and RED's spacing doubles what is left.
        assert_near(marking(20), 2.0 * (0.05 - 0.05 / 1.95), 0.08);
        assert_eq!(marking(8), 0.0);
    }
}

#[test]
fn relief_outlasts_a_reload_but_never_passes_to_another_flow() {
    let keys = format!("{KEYS}, table = 1");
    let mut rig = rig("fi-red", "9000", &keys);
    assert_eq!(marking(&mut rig, 1, 8, 1), 0.0);
    rig.reconfigure(&settings("fi-red", "8000", &keys));
    assert_eq!(parameter(&rig, "tracked"), 1.0);
    assert_near(marking(&mut rig, 2, u32::MAX, 1), 0.1, 0.05);
    // A flow that has ended gives up its entry.
    assert_eq!(marking(&mut rig, 3, 8, 1), 0.0);
}

#[test]
fn a_flood_that_forges_marks_does_not_fill_the_queue() {
    let mut rig = rig("fi-red", "300", "");
    for _ in 0..20_000 {
        rig.offer([packet(1, Ecn::Marked); 2]);
        rig.wait(MILLISECOND);
    }
    assert!(parameter(&rig, "average") < 200.0);
}
