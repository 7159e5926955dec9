//! The bound on alpha under which TCP and AVQ are locally stable (Theorem 2.1).

use std::f64::consts::FRAC_PI_2;

/// TCP's decrease in the fluid model.
const BETA: f64 = 2.0 / 3.0;

/// The bound for `flows` flows with a round trip of `rtt` seconds, that share `load` packets a
/// second (γC). `None` where the theorem's square root is not real.
pub(super) fn alpha_bound(load: f64, flows: f64, rtt: f64) -> Option<f64> {
    // Equation 9, in which K2 is K12.
    let (k11, k12) = (flows / (load * rtt * rtt), BETA * load / flows);
    let omega = FRAC_PI_2 / rtt;
    let square = omega * omega - k12 * k12 + k11 * k11;
    (square > 0.0).then(|| k11.min(omega / k12 * square.sqrt()))
}

/// The fewest flows for which there is a bound.
pub(super) fn fewest_flows(load: f64, rtt: f64) -> f64 {
    // The square above is zero at this window, whatever the link.
    let half = FRAC_PI_2 * FRAC_PI_2 / 2.0;
    let window = (half + half.hypot(BETA)).sqrt() / BETA;
    (load * rtt / window).floor() + 1.0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 98% of 10 Mbit/s, in packets of 1000 bytes.
    const LOAD: f64 = 1225.0;

    #[test]
    fn example_4_1_holds_for_150_flows_and_has_no_root_for_50() {
        for (rtt, paper) in [(0.15, 5.44), (0.25, 1.95)] {
            assert!((alpha_bound(LOAD, 150.0, rtt).unwrap() - paper).abs() < 0.01);
            assert_eq!(alpha_bound(LOAD, 50.0, rtt), None);
        }
    }

    #[test]
    fn the_bound_of_experiment_5_is_above_the_papers_0_8() {
        assert!((alpha_bound(LOAD, 180.0, 0.35).unwrap() - 0.987).abs() < 0.001);
    }

    #[test]
    fn the_fewest_flows_are_the_first_with_a_root() {
        for (load, rtt) in [(LOAD, 0.15), (LOAD, 0.35), (1_225_000.0, 0.1)] {
            let flows = fewest_flows(load, rtt);
            assert!(alpha_bound(load, flows, rtt).is_some());
            assert_eq!(alpha_bound(load, flows - 1.0, rtt), None);
        }
    }
}
