//! Counts the writes to what workers share. Two cores cannot show how sixteen scale, but this can.

use std::ops::Range;
use std::sync::Arc;

use super::atomics::WRITES;
use super::{Arrivals, Direction, Plan, Tree, TreeShaper};
use crate::burst::LANES;
use crate::{Burst, EgressConfig, Medium, Nanos, Rate};

const WORKERS: usize = 16;
const GIGABIT: u64 = 1_000_000_000;
const MAX_WRITES_PER_PACKET: f64 = 0.25;

/// A tree with a port of `port_bps`, and `circuits` of `plan_bps` spread over `sites` of `site_bps`.
fn tree(
    port_bps: u64,
    (sites, site_bps): (u32, u64),
    (circuits, plan_bps): (u32, u64),
) -> Arc<Tree> {
    let plans = |bps| [Plan::new(Rate(0), Rate(bps)); 2];
    let tree = Tree::new(WORKERS).unwrap();
    tree.place_site(Tree::ROOT, Tree::ROOT, plans(port_bps));
    (1..=sites).for_each(|site| tree.place_site(site, Tree::ROOT, plans(site_bps)));
    for circuit in 0..circuits {
        let site = circuit.checked_rem(sites).map_or(Tree::ROOT, |it| it + 1);
        tree.set_circuit(circuit, site, plans(plan_bps));
    }
    Arc::new(tree)
}

fn addresses<T>(all: &[T]) -> Range<usize> {
    all.as_ptr_range().start.addr()..all.as_ptr_range().end.addr()
}

/// For each packet offered, the writes to circuits and those to all else, and the bits sent a second.
struct Count {
    to_circuits: f64,
    to_the_rest: f64,
    sent_bps: f64,
}

/// Offers `bps` in frames of `len`, in which `draw` picks each one's circuit and flow.
fn count(
    tree: &Arc<Tree>,
    (bps, len): (u64, u16),
    mut draw: impl FnMut(&mut fastrand::Rng) -> (u32, u32),
) -> Count {
    const STEP: Nanos = Nanos::from_micros(20);
    const STEPS: u64 = 5000;
    let link = EgressConfig::default().link(Medium::Ideal(Rate(bps)));
    let shaper = |_| TreeShaper::<()>::new(tree.clone(), 1 << 14).unwrap();
    let mut shapers: Vec<_> = (0..WORKERS).map(shaper).collect();
    let (mut burst, mut random) = (Box::<Burst<()>>::default(), fastrand::Rng::with_seed(1));
    let each = (Rate(bps).bytes_in(STEP) / f64::from(len) / WORKERS as f64).ceil() as usize;
    let mut sent = 0;
    for step in 0..2 * STEPS {
        if step == STEPS {
            sent = 0;
            WRITES.set(Some(Default::default()));
        }
        for (worker, shaper) in (0..).zip(&mut shapers) {
            let (now, mut slots) = (Nanos(step * STEP.0 + u64::from(worker) * 1000), [0; LANES]);
            for slot in &mut slots[..each] {
                let (circuit, flow) = draw(&mut random);
                burst.push((), (flow * WORKERS as u32 + worker).wrapping_mul(0x9e37_79b9), len, 0);
                *slot = circuit;
            }
            let arrivals =
                Arrivals::new(&slots, u64::MAX >> (LANES - each), Direction::Down, &link);
            shaper.enqueue(&mut burst, &arrivals, now, |_| None, |_, _| {});
            sent += burst.handles.drain(..).count();
            shaper.dequeue(now, LANES, |_| {}, |_, dropped| sent += usize::from(dropped.is_none()));
        }
    }
    let circuits = [addresses(&tree.circuits), addresses(&tree.backlogs)];
    let mut writes = [0.0; 2];
    for (address, count) in WRITES.take().unwrap() {
        let is_circuit = circuits.iter().any(|it| it.contains(&address));
        writes[usize::from(is_circuit)] += count as f64 / (STEPS as usize * WORKERS * each) as f64;
    }
    let sent_bps = (sent * 8 * usize::from(len)) as f64 / Nanos(STEPS * STEP.0).as_secs_f64();
    println!("{:.3} writes a packet to circuits, and {:.3} to the rest", writes[1], writes[0]);
    Count { to_circuits: writes[1], to_the_rest: writes[0], sent_bps }
}

#[test]
fn a_full_port_and_full_sites_are_seldom_written_to() {
    const CIRCUITS: u32 = 2000;
    const SENT: u64 = 40 * GIGABIT;
    for (port_bps, sites) in
        [(SENT, (0, 0)), (SENT, (8, 10 * GIGABIT)), (100 * GIGABIT, (8, SENT / 8))]
    {
        let tree = tree(port_bps, sites, (CIRCUITS, GIGABIT / 10));
        let count = count(&tree, (SENT * 11 / 10, 1000), |random| (random.u32(..CIRCUITS), 0));
        assert!((count.sent_bps / SENT as f64 - 1.0).abs() < 0.03, "{}", count.sent_bps);
        assert!(count.to_the_rest <= MAX_WRITES_PER_PACKET);
    }
}

#[test]
fn a_flooded_circuit_is_seldom_written_to() {
    for flows in [1, 600, 1 << 27] {
        let tree = tree(100 * GIGABIT, (1, GIGABIT), (1, GIGABIT / 10));
        let count = count(&tree, (10 * GIGABIT, 84), |random| (0, random.u32(..flows)));
        assert!((count.sent_bps / 1e8 - 1.0).abs() < 0.05, "{}", count.sent_bps);
        assert!(count.to_circuits + count.to_the_rest <= MAX_WRITES_PER_PACKET);
    }
}

#[test]
fn slow_sites_with_room_are_leased_to_many_workers() {
    let tree = tree(100 * GIGABIT, (50, 400_000_000), (2000, GIGABIT / 10));
    let count = count(&tree, (10 * GIGABIT, 84), |random| (random.u32(..2000), 0));
    assert!(count.sent_bps > 1e10 && count.to_the_rest <= MAX_WRITES_PER_PACKET / 10.0);
}
