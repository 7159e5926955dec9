//! What the circuits' shaper promises whatever it is offered. `sim/tests/subscribers.rs` has its shares.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier};

use aqm::{
    Arrivals, Burst, CounterSnapshot, Direction, EgressConfig, Link, Medium, Nanos, Plan, Rate,
    Tree, TreeShaper,
};

const MEGABIT: u64 = 1_000_000;
const MILLISECOND: Nanos = Nanos::from_millis(1);
const SITE: u32 = 1;
/// A frame that is charged 10,000 bits.
const LEN: u16 = 1226;

/// A packet's circuit, its flow and its number.
type Label = (u32, u32, u64);

fn plans(bps: u64) -> [Plan; 2] {
    [Plan::new(Rate(0), Rate(bps)); 2]
}

/// One site, with a circuit of each of these rates.
fn tree(workers: usize, site: u64, circuits: impl IntoIterator<Item = u64>) -> Arc<Tree> {
    let tree = Tree::new(workers).unwrap();
    tree.place_site(Tree::ROOT, Tree::ROOT, plans(100_000 * MEGABIT));
    tree.place_site(SITE, Tree::ROOT, plans(site));
    (0..).zip(circuits).for_each(|(slot, rate)| tree.set_circuit(slot, SITE, plans(rate)));
    Arc::new(tree)
}

struct Worker {
    shaper: TreeShaper<Label>,
    link: Link,
    direction: Direction,
    burst: Box<Burst<Label>>,
    offered: u64,
    sent: Vec<Label>,
    dropped: Vec<Label>,
}

impl Worker {
    fn new(tree: &Arc<Tree>, buffers: usize) -> Self {
        Self {
            shaper: TreeShaper::new(tree.clone(), buffers).unwrap(),
            link: EgressConfig::default().link(Medium::Ethernet(Rate(100_000 * MEGABIT))),
            direction: Direction::Down,
            burst: Box::default(),
            offered: 0,
            sent: Vec::with_capacity(1 << 20),
            dropped: Vec::with_capacity(1 << 20),
        }
    }

    /// Each packet is a circuit, a flow and a length.
    fn offer(&mut self, packets: impl IntoIterator<Item = (u32, u32, u16)>, now: Nanos) {
        let (mut slots, mut chosen) = ([0; _], 0);
        for (lane, (circuit, flow, len)) in packets.into_iter().enumerate() {
            self.burst.push((circuit, flow, self.offered), flow.wrapping_mul(0x9e37_79b9), len, 0);
            (slots[lane], chosen, self.offered) = (circuit, chosen | 1 << lane, self.offered + 1);
        }
        if chosen != 0 {
            let arrivals = Arrivals::new(&slots, chosen, self.direction, &self.link);
            self.shaper.enqueue(
                &mut self.burst,
                &arrivals,
                now,
                |_| None,
                |_, dropped| {
                    self.dropped.extend(dropped.map(|(held, _)| held.packet.handle));
                },
            );
        }
        self.sent.append(&mut self.burst.handles);
    }

    fn release(&mut self, now: Nanos) {
        while self.shaper.next_departure().is_some_and(|due| due <= now) {
            let leave = |held: aqm::Held<Label>, reason: Option<_>| {
                if reason.is_some() { &mut self.dropped } else { &mut self.sent }
                    .push(held.packet.handle);
            };
            self.shaper.dequeue(now, 64, |_| {}, leave);
        }
    }
}

#[test]
fn an_observer_takes_no_packet_and_counts_as_excess_what_shaping_drops() {
    // In Mbit/s: a light circuit, one over its plan, and one over its share of the site.
    let (offered, plans) = ([1_u64, 30, 80], [20, 10, 100].map(|it| it * MEGABIT));
    let [shaped, observed] = [false, true].map(|is_observing| {
        let tree = tree(1, 40 * MEGABIT, plans);
        let mut worker = Worker::new(&tree, 4096);
        // A frame in each step of 100 µs is 100 Mbit/s.
        for step in 0..50_000 {
            let now = Nanos::from_micros(100 * step);
            for circuit in
                (0..3).filter(|&it| step * offered[it as usize] % 100 < offered[it as usize])
            {
                if !is_observing {
                    worker.offer([(circuit, circuit, LEN)], now);
                    continue;
                }
                worker.burst.push((circuit, circuit, 0), circuit.wrapping_mul(0x9e37_79b9), LEN, 0);
                let slots = [circuit; _];
                let arrivals = Arrivals::new(&slots, 1, Direction::Down, &worker.link);
                worker.shaper.observe(&worker.burst, &arrivals, now, |_| None);
                worker.burst.handles.clear();
            }
            worker.release(now);
        }
        assert_eq!(worker.sent.len() + worker.dropped.len() == 0, is_observing);
        [0, 1, 2].map(|it| tree.counters(it, Direction::Down).since(CounterSnapshot::default()))
    });
    for ((shaped, observed), offered) in shaped.iter().zip(observed).zip(offered) {
        assert_eq!((observed.packets, observed.drops, observed.waited_us), (500 * offered, 0, 0));
        // A policed flow's drops are counted in batches.
        assert!(
            (observed.excess_bytes / 1250).abs_diff(shaped.drops) < 256,
            "{shaped:?} {observed:?}"
        );
    }
    assert!(observed[0].excess_bytes == 0 && observed[1].excess_bytes > observed[1].bytes / 2);
}

#[test]
fn a_trunks_downloads_and_uploads_share_its_rate_by_their_plans() {
    for workers in [1, 2] {
        let tree = Arc::new(Tree::with_trunks(workers, 1, 1).unwrap());
        Direction::BOTH.into_iter().for_each(|way| tree.set_port(0, way, Rate(40 * MEGABIT)));
        tree.set_circuit(
            0,
            Tree::ROOT,
            [30, 10].map(|max| Plan::new(Rate(0), Rate(max * MEGABIT))),
        );
        tree.set_circuit(1, Tree::ROOT, [1, 40].map(|max| Plan::new(Rate(0), Rate(max * MEGABIT))));
        let mut all: Vec<_> = (0..workers).map(|_| Worker::new(&tree, 4096)).collect();
        let floods = [(0, Direction::Down), (0, Direction::Up), (1, Direction::Up)];
        for step in 0..40_000 {
            let now = Nanos::from_micros(100 * step);
            for (index, (circuit, direction)) in floods.into_iter().enumerate() {
                let worker = &mut all[index % workers];
                worker.direction = direction;
                worker.offer([(circuit, circuit, LEN)], now);
            }
            all.iter_mut().for_each(|worker| worker.release(now));
        }
        for ((circuit, direction), due) in floods.into_iter().zip([15e6, 5e6, 20e6]) {
            let bytes = tree.counters(circuit, direction).since(CounterSnapshot::default()).bytes;
            let share = bytes as f64 * 8.0 / 4.0 / due;
            assert!((0.97..1.03).contains(&share), "{workers} {circuit} {direction:?}: {share}");
        }
    }
}

#[test]
fn packets_are_counted_and_kept_in_order_through_changes_and_without_allocating() {
    const CIRCUITS: u32 = 40;
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let rate = |random: &mut fastrand::Rng| 50_000 << random.u32(..12);
        let tree = tree(1, 50 * MEGABIT, (0..CIRCUITS).map(|_| rate(&mut random)));
        let (mut worker, mut now) = (Worker::new(&tree, 64 << (seed % 6)), Nanos::ZERO);
        let allocations = allocation_counter::measure(|| {
            for _ in 0..10_000 {
                let (count, circuit) = (random.usize(..24), random.u32(..CIRCUITS));
                let packet = |_| {
                    let len = [64, 300, 1514, 9000][random.usize(..4)];
                    (random.u32(..=circuit), random.u32(..=circuit), len)
                };
                worker.offer((0..count).map(packet), now);
                match random.u32(..400) {
                    0 => tree.set_circuit(circuit, random.u32(..=SITE), plans(rate(&mut random))),
                    1 => tree.place_site(SITE, Tree::ROOT, plans(rate(&mut random))),
                    2 => worker.shaper.flush(|slot| slot == circuit),
                    3 => now += Nanos::from_millis(random.u64(..6000)),
                    _ => now += Nanos::from_micros(random.u64(..3000)),
                }
                worker.release(now);
            }
            while let Some(due) = worker.shaper.next_departure() {
                now = now.max(due);
                worker.release(now);
            }
        });
        assert_eq!((allocations.count_total, worker.shaper.backlog()), (0, 0));
        assert_eq!((worker.sent.len() + worker.dropped.len()) as u64, worker.offered);
        let mut last = HashMap::new();
        for &(circuit, flow, number) in &worker.sent {
            assert!(last.insert((circuit, flow), number) < Some(number), "seed {seed}: {number}");
        }
        for circuit in 0..CIRCUITS {
            let usage = tree.counters(circuit, Direction::Down).since(CounterSnapshot::default());
            let count = |all: &[Label]| all.iter().filter(|it| it.0 == circuit).count() as u64;
            assert_eq!([usage.packets, usage.drops], [count(&worker.sent), count(&worker.dropped)]);
            assert!(tree.is_idle(circuit));
        }
    }
}

#[test]
fn neither_one_circuit_nor_many_slow_ones_take_the_buffers_of_the_rest() {
    const BUFFERS: usize = 2048;
    // One with a crowd of flows, many at their plans, and many at a full site.
    for (hogs, rate, site, flows) in
        [(1, 100_000, 1000, 5000), (10_000, 64, 10_000, 3), (10_000, 20_000, 500, 3)]
    {
        let tree = tree(1, site * MEGABIT, vec![rate * 1000; hogs + 1]);
        tree.set_circuit(0, Tree::ROOT, plans(50 * MEGABIT));
        let (mut worker, mut random) = (Worker::new(&tree, BUFFERS), fastrand::Rng::with_seed(1));
        for milli in 0..3000 {
            let now = Nanos::from_millis(milli);
            for _ in 0..4 {
                let hog = |_| (random.u32(1..=hogs as u32), random.u32(..flows), LEN);
                worker.offer((0..64).map(hog), now);
            }
            // Within its plan, in bursts that have to wait.
            worker.offer(vec![(0, 0, LEN); if milli % 10 == 0 { 40 } else { 0 }], now);
            (0..10).for_each(|tenth| worker.release(now + Nanos::from_micros(100 * tenth)));
        }
        assert!(worker.dropped.len() > worker.sent.len());
        assert_eq!(
            worker.dropped.iter().filter(|label| label.0 == 0).count(),
            0,
            "{hogs} at {rate}"
        );
    }
}

#[test]
fn a_circuit_and_a_site_keep_their_rates_on_threads_that_race() {
    const WORKERS: usize = 3;
    const STEPS: u64 = 2000;
    for (site, rates, due) in [(1000, [100, 100], 200), (100, [400, 400], 100)] {
        let tree = tree(WORKERS, site * MEGABIT, rates.map(|rate| rate * MEGABIT));
        let (step, sent) = (Barrier::new(WORKERS), AtomicU64::new(0));
        let work = |own: u32| {
            let (mut worker, mut now) = (Worker::new(&tree, 8192), Nanos::ZERO);
            for _ in 0..STEPS {
                step.wait();
                worker.offer((0..20).map(|at| (at % 2, 100 * own + at % 4, LEN)), now);
                worker.release(now);
                now += MILLISECOND;
            }
            sent.fetch_add(worker.sent.len() as u64, Ordering::Relaxed);
        };
        std::thread::scope(|scope| {
            (0..WORKERS as u32).for_each(|own| _ = scope.spawn(move || work(own)))
        });
        let megabits = sent.into_inner() as f64 * 10.0 / STEPS as f64;
        assert!((0.97..1.01).contains(&(megabits / due as f64)), "{megabits} of {due}");
    }
}

#[test]
fn one_worker_may_use_the_buffers_of_all() {
    const WORKERS: usize = 8;
    const EACH: usize = 512;
    let tree = tree(WORKERS, 100_000 * MEGABIT, vec![10 * MEGABIT; 64]);
    let mut workers: Vec<_> = (0..WORKERS).map(|_| Worker::new(&tree, EACH)).collect();
    for _ in 0..32 {
        workers[0].offer((0..64).map(|circuit| (circuit, 0, LEN)), Nanos::ZERO);
    }
    assert!(workers[0].shaper.backlog() > 3 * EACH && workers[0].dropped.is_empty());
}
