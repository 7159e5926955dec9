//! Disturbances that an ISP meets, one by one.

use aqm::Nanos;
use subscribers::{Member, Roster};

use crate::rig::{Core, Rig, Sender, plan, roster};

const MEGABIT: u64 = 1_000_000;
const GIGABIT: u64 = 1000 * MEGABIT;

#[track_caller]
fn assert_rates(rates_bps: &[f64], megabits: &[f64], within: f64) {
    assert_eq!(rates_bps.len(), megabits.len());
    for (bps, due) in rates_bps.iter().zip(megabits) {
        assert!((bps / 1e6 / due - 1.0).abs() <= within, "{rates_bps:?}, not {megabits:?}");
    }
}

#[test]
fn a_circuit_is_whole_at_once_after_a_deep_cut_above_it() {
    for (workers, is_port) in [(1, false), (1, true), (4, false), (4, true)] {
        let (site, circuit) = ((None, plan(0, 2 * GIGABIT)), (Some(0), plan(0, GIGABIT)));
        let mut rig = Rig::new(roster(&[site], &[circuit]), &[10 * GIGABIT], workers);
        rig.senders.push(Sender { flows: 8, ..Sender::new(0, 500e6) });
        let mut set = |site_bps, port_bps, millis| {
            rig.placement.set(Member::Site(0), plan(0, site_bps));
            rig.set_ports(&[port_bps]);
            rig.run(millis)[0]
        };
        set(2 * GIGABIT, 10 * GIGABIT, 100);
        let cut = if is_port { (2 * GIGABIT, 500_000) } else { (100_000, 10 * GIGABIT) };
        assert!(set(cut.0, cut.1, 1000) < 600e3);
        assert!(set(2 * GIGABIT, 10 * GIGABIT, 50) > 400e6);
        assert_rates(&[set(2 * GIGABIT, 10 * GIGABIT, 100)], &[500.0], 0.01);
    }
}

#[test]
fn no_order_of_rates_leaves_a_clock_stuck() {
    let (least, most) = (Roster::RATES.start().0, Roster::RATES.end().0);
    let rates = [least, 30 * MEGABIT, most];
    let members = [Some(Member::Circuit(0)), Some(Member::Site(0)), None];
    let usual = plan(0, 100 * MEGABIT);
    let mut rig = Rig::new(roster(&[(None, usual)], &[(Some(0), usual)]), &[100 * MEGABIT], 2);
    rig.senders.push(Sender { flows: 2, ..Sender::new(0, 50e6) });
    let set = |rig: &mut Rig, member, bps| match member {
        Some(member) => rig.placement.set(member, plan(0, bps)),
        None => rig.set_ports(&[bps]),
    };
    let changes = || members.into_iter().flat_map(|member| rates.map(|bps| (member, bps)));
    for pair in changes().flat_map(|first| changes().map(move |second| [first, second])) {
        for (member, bps) in pair {
            set(&mut rig, member, bps);
            rig.run(30);
        }
        pair.into_iter().for_each(|(member, _)| set(&mut rig, member, 100 * MEGABIT));
        rig.run(150);
        assert!(rig.run(50)[0] > 49e6, "{pair:?}");
    }
}

#[test]
fn a_late_worker_starves_nobody() {
    for (site, port_bps) in [(None, 30 * MEGABIT), (Some(0), GIGABIT)] {
        for workers in [1, 2] {
            let circuits = [(site, plan(0, 100 * MEGABIT)); 2];
            let roster = roster(&[(None, plan(0, 30 * MEGABIT))], &circuits);
            let mut rig = Rig::new(roster, &[port_bps], workers);
            rig.senders.extend([0, 1].map(|it| Sender { worker: it, ..Sender::new(it, 40e6) }));
            rig.cores[0] = Core::Late(Nanos::ZERO);
            rig.run(500);
            assert_rates(&rig.run(1000), &[15.0, 15.0], 0.02);
        }
    }
}

#[test]
fn each_port_is_a_bottleneck_of_its_own() {
    for workers in [1, 3] {
        let circuits = [(None, plan(0, 100 * MEGABIT)); 3];
        let mut rig = Rig::new(roster(&[], &circuits), &[30 * MEGABIT; 2], workers);
        for (circuit, flows, port) in [(0, 1, 1), (1, 9, 1), (2, 1, 0)] {
            rig.senders.push(Sender { flows, port, ..Sender::new(circuit, 50e6) });
        }
        rig.run(500);
        assert_rates(&rig.run(1000), &[15.0, 15.0, 30.0], 0.02);
    }
}

#[test]
fn a_site_is_one_bottleneck_for_all_its_ports() {
    let circuits = [(Some(0), plan(0, 100 * MEGABIT)); 2];
    let mut rig = Rig::new(roster(&[(None, plan(0, 30 * MEGABIT))], &circuits), &[GIGABIT; 2], 2);
    rig.senders.extend([0, 1].map(|it| Sender { flows: 3, port: it, ..Sender::new(it, 50e6) }));
    rig.run(500);
    assert_rates(&rig.run(1000), &[15.0, 15.0], 0.02);
}

#[test]
fn a_plan_counts_for_no_more_than_its_site() {
    let circuits = [(Some(0), plan(0, GIGABIT)), (Some(0), plan(0, 10 * MEGABIT))];
    let mut rig = Rig::new(roster(&[(None, plan(0, 20 * MEGABIT))], &circuits), &[GIGABIT], 1);
    rig.senders.extend([Sender::new(0, 100e6), Sender::new(1, 1e6)]);
    rig.run(500);
    assert_rates(&rig.run(2000), &[19.0, 1.0], 0.01);
}

#[test]
fn a_flood_costs_the_others_nothing() {
    for (workers, flows, frame_bytes) in [(1, 1, 84), (4, 5000, 84), (14, u32::MAX, 1538)] {
        let circuits = [50, 50, 20].map(|megabits| (Some(0), plan(0, megabits * MEGABIT)));
        let roster = roster(&[(None, plan(0, 100 * MEGABIT))], &circuits);
        let mut rig = Rig::new(roster, &[GIGABIT], workers);
        let bps = 8.0 * f64::from(frame_bytes) * 300e3;
        let flood = Sender { flows, frame_bytes, ..Sender::new(0, bps) };
        rig.senders.extend([flood, Sender::new(1, 30e6), Sender::new(2, 5e6)]);
        rig.run(500);
        assert_rates(&rig.run(1000), &[50.0, 30.0, 5.0], 0.01);
    }
}

/// Each mast's turns go back and forth between the workers, and that must hold up no other.
#[test]
fn a_full_port_stays_full_above_many_sites_that_workers_share() {
    const TOWNS: usize = 10;
    const MASTS: usize = 400;
    let towns = [(None, plan(0, 100 * GIGABIT))]
        .into_iter()
        .chain([(Some(0), plan(0, 2 * GIGABIT)); TOWNS]);
    // All the first town's masts are full.
    let masts = (0..MASTS).map(|mast| match mast % TOWNS {
        0 => (Some(1), plan(3 * MEGABIT, 3 * MEGABIT)),
        town => (Some(1 + town), plan(0, 40 * MEGABIT)),
    });
    let sites: Vec<_> = towns.chain(masts).collect();
    let circuit = |index| (Some(1 + TOWNS + index % MASTS), plan(0, 100 * MEGABIT));
    let circuits: Vec<_> = (0..2 * MASTS).map(circuit).collect();
    let dues: Vec<_> = (0..2 * MASTS).map(|it| if it % TOWNS == 0 { 1.5 } else { 2.5 }).collect();
    for workers in [2, 4] {
        let mut rig = Rig::new(roster(&sites, &circuits), &[1920 * MEGABIT], workers);
        let sender = |it| Sender { flows: 4, frame_bytes: 400, ..Sender::new(it, 3e6) };
        rig.senders.extend((0..circuits.len()).map(sender));
        rig.run(500);
        assert_rates(&rig.run(500), &dues, 0.05);
    }
}

#[test]
fn a_slow_site_keeps_to_its_maximum_in_small_frames() {
    let roster = roster(&[(None, plan(0, 120_000))], &[(Some(0), plan(0, 10 * MEGABIT))]);
    let mut rig = Rig::new(roster, &[GIGABIT], 1);
    rig.senders.push(Sender { frame_bytes: 94, ..Sender::new(0, 2e6) });
    rig.run(500);
    assert_rates(&rig.run(4000), &[0.12], 0.02);
}

#[test]
fn a_flood_of_light_packets_leaves_a_neighbour_its_minimum() {
    let late = Core::Late(Nanos::ZERO);
    for (site, core) in [(None, Core::Running), (None, late), (Some(0), late)] {
        let circuits = [(site, plan(MEGABIT, MEGABIT)), (site, plan(300_000, 7 * MEGABIT))];
        let mut rig =
            Rig::new(roster(&[(None, plan(0, 8 * MEGABIT))], &circuits), &[5 * MEGABIT], 1);
        rig.senders.push(Sender { flows: 2, frame_bytes: 1400, ..Sender::new(0, 1.5e6) });
        rig.senders.push(Sender { flows: 100, frame_bytes: 84, ..Sender::new(1, 27e6) });
        rig.cores[0] = core;
        rig.run(3000);
        assert_rates(&rig.run(2000), &[1.0, 4.0], 0.02);
    }
}
