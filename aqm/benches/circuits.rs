//! What the circuits' shaper costs a worker for each packet, with no device and no port's queue.

use std::collections::VecDeque;
use std::sync::Arc;

use aqm::{
    Arrivals, Burst, Direction, EgressConfig, Link, Medium, Nanos, Plan, Rate, Tree, TreeShaper,
};
use criterion::{Criterion, Throughput};

const BURST: usize = 64;
const FRAME_BYTES: u16 = 1226;
/// What the circuits send together: 10 million of those frames a second.
const TOTAL_BPS: u64 = 100_000_000_000;
/// The time of one burst at that rate.
const GAP: Nanos = Nanos(6400);
const SITES: u32 = 100;
const FLOWS_PER_CIRCUIT: u32 = 4;

/// What holds the packets back.
#[derive(Clone, Copy, PartialEq)]
enum Limit {
    Nothing,
    Plans,
    Sites,
    Port,
}

/// A packet's circuit and flow.
type Label = (u32, u32);

struct Worker {
    shaper: TreeShaper<Label>,
    link: Link,
    burst: Box<Burst<Label>>,
    /// What is offered next. As with TCP, each packet that leaves brings another.
    ready: VecDeque<Label>,
    limit: Limit,
    now: Nanos,
}

impl Worker {
    fn new(limit: Limit, circuits: u32, window_packets: u32, workers: usize) -> Self {
        let plans = |own: Limit, members: u32| {
            let bps = TOTAL_BPS / u64::from(members) * if own == limit { 1 } else { 16 };
            [Plan::new(Rate(0), Rate(bps)); 2]
        };
        let tree = Tree::new(workers).expect("there is memory");
        tree.place_site(Tree::ROOT, Tree::ROOT, plans(Limit::Port, 1));
        (1..=SITES).for_each(|site| tree.place_site(site, Tree::ROOT, plans(Limit::Sites, SITES)));
        for circuit in 0..circuits {
            tree.set_circuit(circuit, 1 + circuit % SITES, plans(Limit::Plans, circuits));
        }
        let packets = 0..circuits * window_packets;
        let mut ready: Vec<_> =
            packets.map(|it| (it % circuits, it / circuits % FLOWS_PER_CIRCUIT)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut ready);
        Self {
            shaper: TreeShaper::new(Arc::new(tree), 1 << 17).expect("there is memory"),
            link: EgressConfig::default().link(Medium::Ethernet(Rate(TOTAL_BPS))),
            burst: Box::default(),
            ready: ready.into(),
            limit,
            now: Nanos::ZERO,
        }
    }

    /// Offers one burst, once so many packets have left.
    fn turn(&mut self) {
        while self.ready.len() < BURST {
            self.release();
        }
        let (Self { shaper, link, burst, ready, now, .. }, mut slots) = (&mut *self, [0; BURST]);
        for (lane, (circuit, flow)) in ready.drain(..BURST).enumerate() {
            shaper.prefetch(circuit, Direction::Down);
            let hash = (circuit * FLOWS_PER_CIRCUIT + flow).wrapping_mul(0x9e37_79b9);
            burst.push((circuit, flow), hash, FRAME_BYTES, 0);
            slots[lane] = circuit;
        }
        let arrivals = Arrivals::new(&slots, u64::MAX, Direction::Down, link);
        let taken = |_, dropped: Option<(aqm::Held<Label>, _)>| {
            ready.extend(dropped.map(|(held, _)| held.packet.handle));
        };
        shaper.enqueue(burst, &arrivals, *now, |label| Some(label.0), taken);
        ready.extend(burst.handles.drain(..));
        if self.limit == Limit::Nothing {
            self.release();
        }
    }

    fn release(&mut self) {
        self.now += GAP;
        let leave = |held: aqm::Held<Label>, _| self.ready.push_back(held.packet.handle);
        self.shaper.dequeue(self.now, 2 * BURST, |_| {}, leave);
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("circuits");
    group.throughput(Throughput::Elements(BURST as u64));
    for (name, limit, circuits, window_packets, workers) in [
        ("passes", Limit::Nothing, 1000, 28, 1),
        ("passes-14-workers", Limit::Nothing, 1000, 28, 14),
        ("waits-for-plan/1000x28", Limit::Plans, 1000, 28, 1),
        ("waits-for-plan/10000x4", Limit::Plans, 10_000, 4, 1),
        ("waits-for-site/1000x28", Limit::Sites, 1000, 28, 1),
        ("waits-for-port/1000x28", Limit::Port, 1000, 28, 1),
    ] {
        let mut settled = None;
        group.bench_function(name, |bencher| {
            let worker = settled.get_or_insert_with(|| {
                let mut worker = Worker::new(limit, circuits, window_packets, workers);
                (0..20_000).for_each(|_| worker.turn());
                assert_eq!(worker.shaper.backlog() > 10_000, limit != Limit::Nothing);
                worker
            });
            bencher.iter(|| worker.turn());
        });
    }
    group.finish();
    criterion.final_summary();
}
