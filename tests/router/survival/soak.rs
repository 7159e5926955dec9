//! `make soak`: overload of a split port with reloads, churn of routes and subscribers, and a link
//! that goes down.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use aqm::DisciplineName;

use super::faults::set_peer_link;
use super::star::{SIDE, Star, WAN, split_config};
use crate::harness::{FAIRWAY, memory_kb, stop, total, wait_for};
use crate::linux::site::ip;
use crate::subscribers::Isp;

const ROUND: Duration = Duration::from_millis(500);
const ROUTES: usize = 200;
const CIRCUITS: usize = 400;
/// What the allocator's own ebb and flow may add. In ten minutes, a leak of 2 kB a round passes it.
const MAX_GROWTH_KB: u64 = 1024;

/// Memory in kB, and open files.
fn footprint(star: &Star) -> (u64, usize) {
    let files = std::fs::read_dir(format!("/proc/{}/fd", star.router.id())).unwrap();
    (memory_kb(&star.router), files.count())
}

fn median<T: Ord + Copy>(values: impl Iterator<Item = T>) -> T {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values[values.len() / 2]
}

/// Half the circuits are new, and so is a site. The flooded host's circuit moves, is replaced,
/// and at times is missing. Its plan is now above the port's rate and now below.
fn write_subscribers(isp: &Isp, round: usize) {
    let site = |number: usize| format!("\"site {number}\": {{ \"downloadBandwidthMbps\": 3 }}");
    isp.write("network.json", &format!("{{ {}, {} }}", site(round), site(round + 1)));
    let row = |id: usize| {
        format!("{id},,site {},198.19.{}.{},,5,5\n", round + id % 2, id / 256 % 256, id % 256)
    };
    let mut rows: String = (round * CIRCUITS / 2..).take(CIRCUITS).map(row).collect();
    if !round.is_multiple_of(7) {
        rows += &format!("home {},,site {round},198.18.2.1,,{},5\n", round / 5, 1 + round % 4);
    }
    isp.write_rows(&rows);
}

fn router_file(isp: &Isp, rest: &str) -> String {
    isp.table("ports = 'wan'") + "dashboard.listen = 9782\n" + &split_config(rest)
}

/// A reload that changes the queue and replaces routes and circuits, a `set`, and a route through Linux.
fn churn(star: &Star, isp: &Isp, round: usize) {
    let discipline = DisciplineName::ALL[round % DisciplineName::ALL.len()];
    let flow = ["5-tuple", "hosts", "5-tuple"][round % 3];
    let mut rest =
        format!("rate = '{}M'\ndiscipline = '{discipline}'\nflow = '{flow}'\n", 2 + round % 3);
    for route in (round * ROUTES / 2..).take(ROUTES) {
        let (subnet, host, gateway) = (route % 251, route / 251 % 256, 1 + route % 7);
        rest += &format!("[[route]]\nto = '198.19.{subnet}.{host}'\nvia = '198.18.1.{gateway}'\n");
    }
    star.write(&router_file(isp, &rest));
    write_subscribers(isp, round);
    star.order("reload");
    star.order(&format!("set wan rate={}k", 1500 + round % 1000));
    let (twins, subnet) = (star.router.twins("fairway").unwrap(), round / 2 % 0xffff);
    let verb = ["add", "delete"][round % 2];
    ip(&twins, &format!("route {verb} blackhole 2001:db8:{subnet:x}::/48"));
}

#[test]
#[ignore = "takes ten minutes: make soak"]
fn soak() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    assert!(seconds >= 30, "a soak needs 30 seconds or more");
    let length = Duration::from_secs(seconds);
    let executable = std::env::var_os("SOAK_BINARY").map_or(FAIRWAY.into(), PathBuf::from);
    let isp = Isp::new("");
    write_subscribers(&isp, 0);
    let star = Star::of(&executable, &router_file(&isp, "rate = '2Mbit'"));
    let (flood, bystander) = (star.stream(WAN), star.stream(SIDE));
    let (start, outage) = (Instant::now(), length / 2..length * 6 / 10);
    let (mut footprints, mut is_up, mut beside, mut late) = (Vec::new(), true, 0, 0);
    while start.elapsed() < length {
        let next = Instant::now() + ROUND;
        flood.during(10, || {
            bystander.send(10);
            churn(&star, &isp, footprints.len());
            if is_up == outage.contains(&start.elapsed()) {
                is_up = !is_up;
                set_peer_link(&star, is_up);
            }
            // Each reading checks that the count balances.
            star.wan();
            sleep(next.saturating_duration_since(Instant::now()));
        });
        beside += bystander.arrivals().len();
        let arrived = flood.arrivals().len();
        late += if start.elapsed() > length * 3 / 4 { arrived } else { 0 };
        footprints.push(footprint(&star));
    }
    let rounds = footprints.len();
    let stats = wait_for(&star.router, |_| {
        beside += bystander.arrivals().len();
        beside == 10 * rounds
    });
    let log = stop(star.router);

    let [early, last] =
        [&footprints[rounds / 4..rounds / 2], &footprints[rounds * 3 / 4..]].map(|quarter| {
            (median(quarter.iter().map(|it| it.0)), median(quarter.iter().map(|it| it.1)))
        });
    println!(
        "{seconds} s, {rounds} reloads that each replaced {} routes and {} circuits",
        ROUTES / 2,
        CIRCUITS / 2
    );
    println!("the link was down for {:?}; another port carried all {beside} packets", length / 10);
    println!("memory: {} kB in the second quarter, {} kB in the last", early.0, last.0);
    println!("open files: {} and {}", early.1, last.1);
    println!("{}", log.lines().last().unwrap());
    assert!(total(&stats, "/drops") > total(&stats, "/rx_packets") / 4, "there was no overload");
    assert!(late > 0, "the link did not come back");
    assert!(last.0 <= early.0 + MAX_GROWTH_KB && last.1 <= early.1 + 1, "something grows");
}
