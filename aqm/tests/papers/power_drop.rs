//! The chances of MLC and CC, their control law, and CC's label.

use aqm::{Ecn, Nanos, Packet};

use crate::rig::{Rig, stage};
use crate::{MILLISECOND, assert_near, packet, parameter, plain, rig, settings};

const HELD: &str = "adapt = false, min_load = 0";

/// The losses of flows with 60%, 30% and 10% of arrivals, which come at the link's rate.
fn losses(rig: &mut Rig, burst: u32) -> [f64; 3] {
    let mut lost = [0.0; 3];
    for round in 0..210_000 / burst {
        let flow = |at| [0, 1, 0, 0, 1, 0, 2, 0, 1, 0][(round * burst + at) as usize % 10];
        for dropped in rig.offer((0..burst).map(|at| plain(flow(at)))) {
            let flow = (0..3).position(|flow| plain(flow).0 == dropped.flow).unwrap();
            lost[flow] += f64::from(dropped.handle >= 10_000);
        }
        (0..burst).for_each(|_| drop(rig.wait(MILLISECOND)));
    }
    [lost[0] / 120_000.0, lost[1] / 60_000.0, lost[2] / 20_000.0]
}

#[test]
fn mlc_drops_as_h_trials_of_index_less_one_would() {
    for (index, h, burst) in [(1, 0.2, 1), (2, 0.5, 1), (2, 2.5, 50), (3, 8.0, 1), (9, 40.0, 50)] {
        let mut rig = rig("mlc", "1000", &format!("{HELD}, index = {index}, h = {h}"));
        for (lost, share) in losses(&mut rig, burst).into_iter().zip([0.6f64, 0.3, 0.1]) {
            let (one, h): (f64, f64) = (share.powi(index - 1), h);
            let expected = 1.0 - (1.0 - one).powf(h.floor()) * (1.0 - h.fract() * one);
            assert!((lost - expected).abs() < 0.002 + 0.08 * expected, "{index}: {lost}");
        }
    }
}

#[test]
fn real_trials_match_by_a_flows_share_of_the_queue() {
    for (index, h, expected) in [(2, 0.5, 0.125), (2, 2.5, 0.508), (3, 8.0, 0.403)] {
        let mut dropped = 0;
        let mut rig = rig("droptail", "900000", "");
        rig.offer((0..400_000).map(|serial| plain(serial % 4)));
        let keys = format!("{HELD}, index = {index}, h = {h}, sampling = 'queue'");
        rig.reconfigure(&settings("mlc", "900000", &keys));
        (0..20_000).for_each(|serial| dropped += rig.offer([plain(serial % 4)]).len());
        assert_near(dropped as f64 / 20_000.0, expected, 0.05);
        assert!(rig.offer([plain(5)]).is_empty());
    }
}

#[test]
fn mlc_shares_out_packets_or_bytes_as_told() {
    for (mode, expected) in [("packets", 0.5), ("bytes", 0.9)] {
        let mut rig = rig("mlc", "1000", &format!("{HELD}, h = 1, mode = '{mode}'"));
        let mut large = 0;
        for _ in 0..20_000 {
            let burst = [(plain(0).0, 900, Ecn::NotCapable), (plain(1).0, 100, Ecn::NotCapable)];
            large += rig.offer(burst).iter().filter(|packet| packet.len == 900).count();
            rig.wait(MILLISECOND);
        }
        assert_near(large as f64 / 20_000.0, expected, 0.03);
    }
}

#[test]
fn cc_drops_with_rho_times_a_power_of_the_rate() {
    for (index, rho) in [(1, 0.1), (2, 0.8), (3, 2.0), (5, 4.0)] {
        let mut rig = rig("cc", "1000", &format!("{HELD}, index = {index}, rho = {rho}"));
        for (lost, share) in losses(&mut rig, 1).into_iter().zip([0.6f64, 0.3, 0.1]) {
            let expected = rho * share.powi(index - 1);
            assert!((lost - expected).abs() < 0.002 + 0.08 * expected, "{index}: {lost}");
        }
    }
}

/// Offers `packets` of 50 flows each millisecond for `millis`, and returns the adapted parameter.
fn load(rig: &mut Rig, packets: u32, ecn: Ecn, millis: u32) -> f64 {
    for milli in 0..millis {
        rig.offer((0..packets).map(|at| packet((milli * packets + at) % 50, ecn)));
        rig.wait(MILLISECOND);
    }
    let parameters = rig.egress.parameters();
    parameters.number("h").or(parameters.number("rho")).unwrap()
}

#[test]
fn each_tick_steps_by_one_percent_to_the_power_of_index_less_one() {
    for (discipline, key) in [("mlc", "h"), ("cc", "rho")] {
        for (index, power) in [(1, 1), (2, 1), (5, 4)] {
            let mut rig = rig(discipline, "1000", &format!("index = {index}, {key} = 0.01"));
            let risen = load(&mut rig, 2, Ecn::NotCapable, 1000);
            assert_near(risen, 0.01 * 1.01f64.powi(10 * power), 1e-6);
            rig.reconfigure(&settings(
                discipline,
                "900",
                &format!("index = {index}, {key} = 0.01"),
            ));
            assert_near(parameter(&rig, key), risen, 1e-9);
            rig.drain();
            let before = load(&mut rig, 0, Ecn::NotCapable, 200);
            let fallen = load(&mut rig, 0, Ecn::NotCapable, 500);
            assert_near(fallen, before / 1.01f64.powi(5 * power), 1e-6);
            // A quiet night takes it no lower than where it started.
            assert!(load(&mut rig, 0, Ecn::NotCapable, 100_000) > 0.01 / 1.01f64.powi(20 * power));
        }
    }
}

#[test]
fn the_law_finds_the_target_under_floods_and_is_not_wound_up_by_marks() {
    for discipline in ["mlc", "cc"] {
        // The law sets the median interval to 98%, and the mean is lower.
        // One step at index 17 changes the loss by a sixth, so a flood is held more roughly.
        for (index, least_sent) in [(1, 18_800), (2, 18_800), (17, 18_000)] {
            let mut rig = rig(discipline, "1000", &format!("index = {index}"));
            let found = load(&mut rig, 2, Ecn::NotCapable, 100_000);
            assert!(rig.egress.backlog().packets < 200, "{discipline} {index}");
            let before = rig.egress.counters().sent.packets;
            load(&mut rig, 2, Ecn::NotCapable, 20_000);
            let sent = rig.egress.counters().sent.packets - before;
            assert!((least_sent..19_900).contains(&sent), "{discipline} {index}: {sent}");
            assert!(load(&mut rig, 2, Ecn::Capable, 100_000) < found * 10.0);
        }
    }
}

#[test]
fn a_core_port_drops_by_the_rate_that_the_edge_wrote() {
    let mut edge = rig("cc", "1000", "label = 'write'");
    let mut label = 0;
    for _ in 0..2000 {
        edge.offer([plain(0)]);
        label = edge.wait(Nanos::from_millis(2)).pop().map_or(label, |packet| packet.label);
    }
    // The core sees the flow at a tenth of its rate, where the edge saw a half.
    for (mode, label, expected) in [("read", label, 0.5), ("read", 0, 0.1), ("off", label, 0.1)] {
        let text = settings("cc", "1000", &format!("{HELD}, rho = 1, label = '{mode}'"));
        let mut core = stage(&text, Nanos::ZERO);
        assert_eq!(core.reads_labels(), mode == "read");
        for serial in 0..30_000 {
            let mut packet = Packet::new(serial, 1, 1000, Ecn::NotCapable);
            packet.label = label;
            let now = Nanos::from_millis(10 * serial as u64);
            core.enqueue(&mut vec![packet], now);
            core.dropped().for_each(drop);
            core.dequeue(now, 1, |packet| assert_eq!(packet.label, label));
        }
        assert_near(core.counters().all_dropped().packets as f64 / 30_000.0, expected, 0.06);
    }
}

#[test]
fn a_stalled_core_is_not_taken_for_an_idle_link() {
    let mut rig = rig("mlc", "100", "h = 0.01");
    for _ in 0..500 {
        rig.offer((0..50).map(plain));
        // The shaper makes up for only part of so late a poll.
        rig.wait(Nanos::from_millis(20));
    }
    assert!(parameter(&rig, "utilisation") < 0.9 && parameter(&rig, "h") > 0.02);
}
