use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use perf::rig::{Namespace, Router};

use super::metrics::{ADDRESS, get};
use super::{MANUAL, two_floods};
use crate::harness::{FAIRWAY, start, stats, stop, wait_for};
use crate::smoke::flood;

#[test]
fn slow_silent_and_garbage_clients_hold_up_neither_the_tick_nor_the_operator() {
    let (directory, namespace) = (tempfile::tempdir().unwrap(), Namespace::new().unwrap());
    let config = format!("metrics.listen = '{ADDRESS}'\n{}", two_floods(directory.path()));
    let router = Router::start(Path::new(FAIRWAY), &namespace, &config).unwrap();
    assert_eq!(fs::metadata(router.socket()).unwrap().permissions().mode() & 0o777, 0o600);

    // None of them ever reads. The capture's stream soon fills its socket.
    let openings: [&[u8]; 6] = [
        b"",
        b"{\"command\":",
        b"GET /metrics HTTP/1.1\r\n",
        b"GET /metrics HTTP/1.1\r\n\r\n",
        b"{\"command\":\"stats\"}\n",
        &[0xff; 20_000],
    ];
    let capture = b"{\"command\":\"capture\",\"port\":\"out\",\"dropped\":true,\"snap\":99}\n";
    let mut clients: Vec<Box<dyn Write>> = Vec::new();
    for opening in openings.into_iter().cycle().take(120).chain([&capture[..]]) {
        clients.push(Box::new(UnixStream::connect(router.socket()).unwrap()));
        clients.push(Box::new(namespace.enter(|| Ok(TcpStream::connect(ADDRESS)?)).unwrap()));
        clients.iter_mut().rev().take(2).for_each(|client| _ = client.write_all(opening));
    }
    let first = stats(&router)["control"]["ticks"].as_u64().unwrap();
    let stats = wait_for(&router, |stats| {
        clients.iter_mut().for_each(|client| _ = client.write_all(b" "));
        stats["control"]["ticks"].as_u64().unwrap() >= first + 20
    });
    assert!(get(&namespace, ADDRESS, "/metrics").unwrap().contains("fairway_control_ticks_total"));
    // Waiting for any one of them would take 5 s. The rest is room for a busy machine.
    let lateness = stats["control"]["worst_lateness_us"].as_u64().unwrap();
    assert!((1..2_000_000).contains(&lateness), "{lateness}");
    println!("the worst tick was {lateness} us late");
    stop(router);
}

#[test]
fn a_flooded_worker_is_busy_and_an_idle_one_is_not() {
    let router = start(&flood("rate = '10Mbit'"));
    wait_for(&router, |stats| stats["workers"][0]["load"].as_f64().unwrap() > 0.9);
    stop(router);
    let router = start(&flood("").replace("net_null0", "net_null0,no-rx=1"));
    let stats = wait_for(&router, |stats| stats["control"]["ticks"].as_u64().unwrap() > 11);
    assert_eq!(stats["workers"][0]["busy_us"], 0);
    stop(router);
}

#[test]
fn the_manual_explains_every_drop_reason() {
    let router = start(&flood(""));
    let port = &stats(&router)["ports"][0];
    for reason in ["drops", "device"].iter().flat_map(|key| port[key].as_object().unwrap().keys()) {
        assert!(MANUAL.contains(&format!("\n| `{reason}` |")), "{reason}");
    }
    stop(router);
}
