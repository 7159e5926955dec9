//! What the egress stage costs a worker for each burst: in, through the shaper, and out.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use aqm::{Burst, DisciplineName, Egress, Medium, Nanos, Observation, Rate};
use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput};
use crossbeam::utils::CachePadded;

const BURST: usize = 64;
const FLOWS: usize = 10_000;
/// Bursts come this far apart in the stage's own time: 20 Mpps, or 13.44 Gbit/s.
const GAP: Nanos = Nanos(3200);
const AMPLE: &str = "100Gbit";
const HALF: &str = "6.72Gbit";
const MAY_AT_ITS_HARDEST: &str = "list = 100000, h = 100, adapt = false, min_load = 0";

struct Port {
    egress: Egress<usize>,
    flows: Vec<u32>,
    next_flow: usize,
    burst: Box<Burst<usize>>,
    now: Nanos,
    next_tick: Nanos,
}

impl Port {
    fn turn(&mut self) {
        self.now += GAP;
        self.next_flow = (self.next_flow + BURST) % (FLOWS - BURST);
        self.burst.flows.copy_from_slice(&self.flows[self.next_flow..][..BURST]);
        self.burst.lens.fill(60);
        self.burst.handles.extend(0..BURST);
        self.egress.offer(&mut self.burst, self.now, true, |_| {});
        black_box(&mut self.burst.handles).clear();
        self.egress.dequeue(self.now, BURST, |packet| _ = black_box(packet.handle));
        black_box(self.egress.dropped().count());
        if self.now >= self.next_tick {
            self.next_tick += Observation::PERIOD;
            let tuning = self.egress.observe(self.now).adapt();
            self.egress.tune(&tuning);
        }
    }
}

fn measure(group: &mut BenchmarkGroup<'_, WallTime>, name: &str, table: &str) {
    let config = toml::from_str(table).expect("the table is valid");
    let egress = match Egress::new(&config, Medium::Ethernet(Rate(1000)), 1, Nanos::ZERO) {
        Ok(egress) => egress,
        Err(invalid) => return eprintln!("{name} is left out: {}", invalid.cause),
    };
    let mut random = fastrand::Rng::with_seed(1);
    let flows = (0..FLOWS).map(|_| random.u32(..)).collect();
    let mut port = Port {
        egress,
        flows,
        next_flow: 0,
        burst: Box::default(),
        now: Nanos::ZERO,
        next_tick: Observation::PERIOD,
    };
    // A discipline takes some seconds to settle.
    (0..2_000_000).for_each(|_| port.turn());
    group.throughput(Throughput::Elements(BURST as u64));
    group.bench_function(name, |bencher| bencher.iter(|| port.turn()));
}

/// What a split port's workers pay for its clock: the time for a cache line to go to another core
/// and come back. Two threads add to one word in turn.
fn measure_shared_line(criterion: &mut Criterion) {
    let (word, is_done) = (CachePadded::new(AtomicU64::new(0)), AtomicBool::new(false));
    let take_turn = |parity: u64| {
        while word.load(Relaxed) % 2 != parity && !is_done.load(Relaxed) {}
        word.fetch_add(1, Relaxed);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                take_turn(1);
            }
        });
        criterion
            .bench_function("link_clock/there_and_back", |bencher| bencher.iter(|| take_turn(0)));
        is_done.store(true, Relaxed);
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    measure_shared_line(&mut criterion);
    for (load, rate) in [("uncongested", AMPLE), ("overloaded", HALF)] {
        let mut group = criterion.benchmark_group(load);
        for name in DisciplineName::ALL {
            measure(&mut group, name.as_str(), &format!("rate = '{rate}'\ndiscipline = '{name}'"));
        }
    }
    let mut group = criterion.benchmark_group("may-100-samples");
    for simd in ["avx512", "avx2", "portable"] {
        let table = format!(
            "rate = '{AMPLE}'\ndiscipline = 'may'\nmay = {{ {MAY_AT_ITS_HARDEST}, simd = '{simd}' }}"
        );
        measure(&mut group, simd, &table);
    }
    group.finish();
    criterion.final_summary();
}
