//! A whole ISP. `make test-circuits` runs the larger sizes, and prints the times.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Map, Value, json};

use super::Isp;
use crate::dashboard::{ADDRESS, LISTEN};
use crate::harness::{FAIRWAY, memory_kb, stop};
use crate::survival::star::{Star, WAN};
use crate::watch::metrics::get;

const CHANGED: u32 = 1000;
const HISTORY_BYTES_A_SECOND: u64 = 11;

/// Writes circuits under three levels. The host behind `wan` has the first.
fn write(isp: &Isp, circuits: u32, is_changed: bool) {
    let masts = circuits / 100 + 1;
    let row = |id: u32| {
        let (plan, mast) =
            if is_changed && id < CHANGED { (200, masts) } else { (100, id % masts) };
        // These are never sent to.
        let own = if id == 0 { Ipv4Addr::new(198, 18, 2, 1) } else { (0x6440_0000 + id).into() };
        let prefix = format!("2001:db8:{:x}:{:x}00::/56", id >> 8, id & 0xff);
        format!("{id},\"Customer {id}, Example Road\",mast {mast},{own},{prefix},{plan},20\n")
    };
    isp.write_rows(&(0..circuits).map(row).collect::<String>());
    let site = |children: Map<_, _>| json!({ "downloadBandwidthMbps": 900, "children": children });
    let town = |town: u32| {
        let own = (town..masts + u32::from(is_changed)).step_by(30);
        (
            format!("town {town}"),
            site(own.map(|it| (format!("mast {it}"), site(Map::new()))).collect()),
        )
    };
    isp.write("network.json", &json!({ "top": site((0..30).map(town).collect()) }).to_string());
}

fn timed<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let (start, result) = (Instant::now(), work());
    println!("  {what}: {:.0?}", start.elapsed());
    result
}

fn executable() -> PathBuf {
    std::env::var_os("FAIRWAY_BINARY").map_or(FAIRWAY.into(), PathBuf::from)
}

fn start(isp: &Isp, circuits: u32) -> Star {
    println!("{circuits} circuits");
    write(isp, circuits, false);
    timed("start, with its namespaces", || Star::of(&executable(), &isp.star_config(LISTEN, 1)))
}

#[test]
#[ignore = "prints its times: make test-circuits"]
fn a_hundred_thousand_circuits_outlast_an_empty_file() {
    let circuits = 100_000;
    let (isp, folder) = (Isp::new(""), tempfile::tempdir().unwrap());
    let config = isp.star_config(&format!("state = '{}'", folder.path().display()), 1);
    let start = |what| timed(what, || Star::of(&executable(), &config)).router;
    println!("{circuits} circuits");
    write(&isp, circuits, false);
    stop(start("start and save, with its namespaces"));
    println!("  the store: {} bytes", folder.path().join("fairway.db").metadata().unwrap().len());
    isp.write("devices.csv", "");
    let router = start("start on an empty file, with its namespaces");
    assert_eq!(router.stats().unwrap()["subscribers"]["circuits"], circuits);
    stop(router);
}

fn runs_and_reloads(circuits: u32) {
    let isp = Isp::new("");
    let base = memory_kb(&start(&isp, 1).router);
    let star = start(&isp, circuits);
    let bytes_each = |when: &str| {
        sleep(Duration::from_millis(1500));
        let bytes = (memory_kb(&star.router) - base) * 1024 / u64::from(circuits);
        // The dashboard's history has a budget of its own.
        let seconds = star.router.stats().unwrap()["uptime_us"].as_u64().unwrap() / 1_000_000;
        let bytes = bytes.saturating_sub(HISTORY_BYTES_A_SECOND * seconds);
        println!("  {bytes} bytes for each circuit {when}");
        bytes
    };
    assert!(bytes_each("at the start") <= 1000);

    write(&isp, circuits, true);
    let stream = star.stream(WAN);
    let said = stream.during(10, || timed("reload", || star.order("reload")));
    assert_eq!(
        said,
        "circuits: 0 added, 1000 changed, 0 removed\nsites: 1 added, 0 changed, 0 removed\n"
    );
    stream.during(10, || {
        timed("set", || star.order("set 0 down=300M"));
        for (page, part) in [
            ("overview?seconds=3600", "/subscribers/counts"),
            ("sites", "/tree/30"),
            ("sites?id=top&seconds=3600", "/circuits/49"),
            ("circuit?id=0", "/path/2"),
            ("search?q=customer+99999", "/circuits/0"),
            ("search?q=100.64.1.1", "/circuits/0"),
            ("unknown", "/rule"),
            ("warnings", "/warnings"),
        ] {
            let body = timed(page, || get(&star.middle, ADDRESS, &format!("/api/{page}")).unwrap());
            assert!(
                serde_json::from_str::<Value>(&body).unwrap().pointer(part).is_some(),
                "{page}"
            );
        }
    });
    println!("  all {} packets arrived in order", stream.assert_whole());
    assert!(bytes_each("after the reload") <= 1000);
    let rows = timed("subscribers --csv", || star.order("subscribers --csv")).lines().count();
    assert_eq!(rows, circuits as usize + 1);
    stop(star.router);
}

#[test]
fn a_hundred_thousand_circuits_reload_under_traffic() {
    runs_and_reloads(100_000);
}

#[test]
#[ignore = "takes a minute: make test-circuits"]
fn a_million_circuits_reload_under_traffic() {
    runs_and_reloads(1_000_000);
}
