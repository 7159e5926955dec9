//! Each step of the packet path alone, for one burst. None of them needs DPDK to be running.

use criterion::{Criterion, Throughput};
use dataplane::workloads;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("burst");
    group.throughput(Throughput::Elements(workloads::PACKETS as u64));
    for (name, prepare) in workloads::ALL {
        let mut workload = None;
        group.bench_function(*name, |bencher| bencher.iter(workload.get_or_insert_with(prepare)));
    }
    group.finish();
    criterion.final_summary();
}
