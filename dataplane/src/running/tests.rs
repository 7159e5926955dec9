//! What no virtual device does by itself. DPDK starts once in a process, so this is one test.

use super::*;
use crate::{Device, Port, Role};

fn port(index: usize, arguments: &str) -> Port {
    let name = format!("net_null{index}");
    let mut egress = aqm::EgressConfig::default();
    (egress.rate, egress.limit) = (Some(Rate(1_000_000)), Some(aqm::Amount::Packets(64)));
    egress.discipline = Some(aqm::DisciplineName::DropTail);
    Port {
        device: Device::Virtual { devargs: format!("{name}{arguments}"), name: name.clone() },
        name,
        role: Role::Bridge { peer: 1 - index },
        mac: None,
        mtu: 1500,
        vlans: Vec::new(),
        egress,
    }
}

/// Repeats `step` until it gives something, and rides out a worker that is starved of its core.
fn until<T>(mut step: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = step() {
            return value;
        }
        assert!(Instant::now() < deadline, "never reached");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn chains_are_gathered_and_an_empty_pool_is_survived() {
    let plan = Plan {
        instance: format!("fairway-test-{}", std::process::id()),
        workers: vec![core_affinity::get_core_ids().unwrap()[0].id],
        sleep_when_idle: true,
        eal_args: Vec::new(),
        ports: vec![port(0, ""), port(1, ",no-rx=1")],
        has_twins: false,
        most_routes: 1,
    };
    let (dataplane, _table) = Dataplane::start(&plan).unwrap();
    forward_a_chain(&dataplane);
    survive_an_empty_pool(&dataplane);
    assert_eq!(dataplane.stop(Duration::from_secs(1)).unwrap().leaked_buffers, 0);
}

fn forward_a_chain(dataplane: &Dataplane) {
    let chain = |lens: [usize; 2]| {
        let [head, tail] =
            [0, 1].map(|part| dataplane.pools[0].gather(&[&vec![part as u8; lens[part]]]).unwrap());
        head.followed_by(tail)
    };
    let mut gathered = chain([10, 20]);
    assert!(gathered.is_chained() && gathered.linearize());
    assert_eq!(gathered.bytes(), [&[0; 10][..], &[1; 20]].concat());

    let frames = vec![chain([1000, 514]), chain([1000, 515]), chain([2000, 2000])];
    dataplane.visit_all(frames, |frames, worker| worker.inject(1, frames)).unwrap();
    let status = until(|| dataplane.status().ok().filter(|status| status.ports[0].tx_packets > 0));
    assert_eq!(status.ports[0].tx_bytes, 1514);
    assert_eq!(status.ports[1].drops[crate::DropReason::Oversized as usize], 2);
}

/// No setting lets the queues take every buffer, so this takes them by hand.
fn survive_an_empty_pool(dataplane: &Dataplane) {
    let pool = &dataplane.pools[0];
    let hoard: Vec<_> = std::iter::from_fn(|| pool.gather(&[])).collect();
    until(|| dataplane.open().ok());
    until(|| dataplane.finish_bursts().ok());
    let status = until(|| dataplane.status().ok());
    assert_eq!((status.ports[0].rx_packets, status.ports[1].tx_packets), (0, 0));

    std::thread::sleep(Duration::from_millis(200));
    let returned = Instant::now();
    drop(hoard);
    let sent =
        until(|| Some(dataplane.status().ok()?.ports[1].tx_bytes).filter(|&sent| sent > 6400));
    assert!(sent as f64 <= (returned.elapsed().as_secs_f64() + 0.005) * 125_000.0);
}
