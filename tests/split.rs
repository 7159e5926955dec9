//! A port whose queue is split over two workers. Needs root.
//!
//! A worker that shares its core cannot send its flows' share, so these run apart from the router's
//! other tests, and take turns.

#[allow(dead_code)]
#[path = "router/harness.rs"]
mod harness;

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::thread::sleep;
use std::time::Duration;

use perf::rig::{Datagram, pcap};

use crate::harness::{datagram, memory_kb, start, stop, wait_for};

const FLOWS: usize = 31;
const LEN: usize = 976;
/// What a frame takes in a capture.
const RECORD: usize = 16 + LEN;
static TURN: Mutex<()> = Mutex::new(());

/// A bridge that is flooded on two receive queues: by flow 0, and by all the others.
fn uneven(directory: &Path, workers: &str, tx_queues: usize, egress: &str) -> String {
    let file = |name: &str| directory.join(name).display().to_string();
    let frame = |flow: usize| {
        Datagram { len: LEN, ..datagram(&format!("198.18.0.1:{flow}"), "198.18.1.1:9") }.frame()
    };
    pcap::write(file("one").as_ref(), (0..120).map(|_| frame(0))).unwrap();
    // In no fixed order, which could fall in step with the shaper.
    let mut many: Vec<_> = (0..1200).map(|at| 1 + at % (FLOWS - 1)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut many);
    pcap::write(file("many").as_ref(), many.into_iter().map(frame)).unwrap();
    let sinks: String =
        (0..tx_queues).map(|queue| format!(",tx_pcap={}", file(&format!("out{queue}")))).collect();
    format!(
        "workers = {workers}\n[[port]]\nname = 'in'\nbridge = 'out'\negress.limit = 64\n\
         device = 'net_pcap0,rx_pcap={},rx_pcap={},infinite_rx=1'\n\
         [[port]]\nname = 'out'\ndevice = 'net_pcap1{sinks}'\n[port.egress]\n{egress}",
        file("one"),
        file("many")
    )
}

/// What each flow gets of a 20 Mbit/s link once that has settled, as a multiple of an equal share.
/// It measures for longer until that `is_even`, since each stall of a worker shifts a few packets.
fn shares(workers: &[usize], discipline: &str, is_even: fn(&[f64]) -> bool) -> Vec<f64> {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let directory = tempfile::tempdir().unwrap();
    let egress = format!("rate = '20Mbit'\ndiscipline = '{discipline}'");
    let router = start(&uneven(directory.path(), &format!("{workers:?}"), workers.len(), &egress));
    wait_for(&router, |stats| stats["ports"][1]["queue"]["workers"] == workers.len());
    // Asking the router would take a core from a worker.
    let sent_after_a_while = || {
        sleep(Duration::from_secs(7));
        let mut sent = [0.0; FLOWS];
        // Reading takes a while, so each file is cut at the length that it had before any was read.
        let files = (0..workers.len()).map(|queue| directory.path().join(format!("out{queue}")));
        let files: Vec<_> = files.map(|file| (file.metadata().unwrap().len(), file)).collect();
        for (len, file) in files {
            for frame in pcap::read(&file).unwrap().iter().take(len as usize / RECORD) {
                sent[usize::from(frame[35])] += 1.0;
            }
        }
        sent
    };
    let (before, mut shares) = (sent_after_a_while(), Vec::new());
    for _ in 0..8 {
        let after = sent_after_a_while();
        let mean = (after.iter().sum::<f64>() - before.iter().sum::<f64>()) / FLOWS as f64;
        shares = after.iter().zip(before).map(|(after, before)| (after - before) / mean).collect();
        if is_even(&shares) {
            break;
        }
    }
    stop(router);
    shares
}

#[test]
fn under_fair_one_flow_on_one_worker_gets_what_each_of_thirty_on_the_other_does() {
    let is_even = |shares: &[f64]| shares.iter().all(|share| (share - 1.0).abs() < 0.05);
    let shares = shares(&[0, 1], "fair", is_even);
    println!("{shares:.3?}");
    assert!(is_even(&shares));
}

#[test]
fn may_is_as_fair_on_two_uneven_workers_as_on_one() {
    let is_even = |shares: &[f64]| sim::jain(shares.iter().copied()) > Some(0.98);
    let [one, two] =
        [&[1][..], &[0, 1]].map(|workers| sim::jain(shares(workers, "may", is_even)).unwrap());
    println!("Jain's index: {one:.3} on one worker, and {two:.3} on two");
    assert!(two > one - 0.02);
}

#[test]
fn a_device_with_one_tx_queue_has_one_owner_and_a_split_takes_little_more_memory() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let directory = tempfile::tempdir().unwrap();
    let [single, split] = [1, 2].map(|tx_queues| {
        let config = uneven(directory.path(), "[0, 1]", tx_queues, "rate = '10Gbit'");
        let router = start(&config.replace(",infinite_rx=1", ""));
        wait_for(&router, |stats| stats["ports"][1]["queue"]["workers"] == tx_queues);
        (memory_kb(&router), stop(router))
    });
    println!("{} kB with one owner, and {} kB split", single.0, split.0);
    assert!(single.1.contains("its device has fewer TX queues than workers"), "{}", single.1);
    assert!(split.1.contains("split over 2 workers"), "{}", split.1);
    assert!(split.0 * 2 <= single.0 * 3);
}
