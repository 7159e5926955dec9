//! The router dies, hangs, stops and starts under traffic.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use libbpf_rs::query::{MapInfoIter, ProgInfoIter, ProgInfoQueryOptions};
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde_json::Value;

use super::inline::{Machine, Process, network};
use super::traffic::during;
use crate::watch::eventually;
use crate::watch::metrics::{ADDRESS, assert_is_sound_and_documented, get};

const MAX_GAP: Duration = Duration::from_millis(250);
/// Longer than any gap that is allowed.
const OUTAGE: Duration = Duration::from_millis(500);

fn starts_stops_and_dies(circuits: u32) {
    let network = network();
    let machine =
        Machine::shaping(&network, circuits, &format!("metrics.listen = '{ADDRESS}'"), "");
    machine.order("fail-open start router.toml");
    let mut router = None;
    let start = during(&network, &format!("a start with {circuits} circuits"), || {
        router = Some(machine.start());
        machine.await_shaping(&network);
    });
    let stop = during(&network, "a stop", || {
        machine.stop(router.take().unwrap());
        sleep(OUTAGE);
    });
    assert_eq!((start.lost, stop.lost), (0, 0));

    router = Some(machine.start());
    machine.await_shaping(&network);
    let death = during(&network, "kill -9, and the next start", || {
        router = None;
        sleep(OUTAGE);
        assert!(machine.status().iter().all(|own| own["failed_open"]["now"] == true));
        router = Some(machine.start());
        machine.await_shaping(&network);
    });
    assert!([start, stop, death].iter().all(|outage| outage.gap <= MAX_GAP));

    // The counts have outlasted both routers that came before.
    let page = eventually("the metrics", || get(&network.middle, ADDRESS, "/metrics"));
    assert_is_sound_and_documented(&page);
    let count = |name: &str| {
        let prefix = format!("fairway_port_failed_open_{name}_total{{port=\"lan\"}} ");
        page.lines().find_map(|line| line.strip_prefix(&prefix)?.parse::<f64>().ok()).unwrap()
    };
    assert!(count("seconds") > 0.9 && count("spells") >= 3.0 && count("packets") > 0.0, "{page}");
    eventually("the spell in the log", || {
        machine.log().contains("from the kernel, which forwarded unshaped for").then_some(())
    });
    machine.stop(router.unwrap());
}

#[test]
fn a_start_and_a_stop_lose_nothing_and_a_kill_little() {
    starts_stops_and_dies(1000);
}

#[test]
#[ignore = "make test-fail-open"]
fn the_same_with_100_000_circuits() {
    starts_stops_and_dies(100_000);
}

fn first_worker(router: &Process) -> Pid {
    let mut threads = fs::read_dir(format!("/proc/{}/task", router.id())).unwrap().flatten();
    let is_worker = |name: String| name.starts_with("worker-");
    let worker =
        threads.find(|own| fs::read_to_string(own.path().join("comm")).is_ok_and(is_worker));
    Pid::from_raw(worker.unwrap().file_name().to_str().unwrap().parse().unwrap())
}

#[test]
fn traffic_goes_on_while_the_process_or_one_worker_hangs() {
    let network = network();
    let cores = nix::sched::sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cores: Vec<_> = (0..1024).filter(|&core| cores.is_set(core) == Ok(true)).take(2).collect();
    // The worker that goes on hands half of its frames to the one that hangs.
    let machine = Machine::shaping(&network, 1, &format!("workers = {cores:?}"), "spread = true");
    let router = machine.start();
    machine.await_shaping(&network);
    let process = during(&network, "the process hangs", || {
        router.signal(Signal::SIGSTOP);
        sleep(OUTAGE);
        router.signal(Signal::SIGCONT);
        machine.await_shaping(&network);
    });
    let one = during(&network, "one worker hangs", || {
        let worker = first_worker(&router);
        ptrace::seize(worker, ptrace::Options::empty()).unwrap();
        ptrace::interrupt(worker).unwrap();
        waitpid(worker, Some(WaitPidFlag::__WALL)).unwrap();
        sleep(OUTAGE);
        eventually("a warning", || {
            let log = machine.log();
            (log.rfind("a worker is late") > log.rfind("taken over")).then_some(())
        });
        ptrace::detach(worker, None).unwrap();
        machine.await_shaping(&network);
    });
    assert!(process.gap.max(one.gap) <= MAX_GAP);
    let stats = eventually("the counts", || machine.stats());
    assert_eq!(stats["ports"][0]["rx_queues"].as_array().unwrap().len(), 2);
    machine.stop(router);
}

/// The kernel's numbers for the programs on the machine's interfaces, and for their maps.
fn in_the_kernel(machine: &Machine<'_>) -> [Vec<u32>; 2] {
    let mut programs = Vec::new();
    for port in ["port0", "port1"] {
        let link = machine.namespace.ip(&format!("-json link show {port}")).unwrap();
        let filters = format!("-json filter show dev {port} ingress");
        let filters = machine.namespace.run_tool("tc", "iproute2", &filters).unwrap();
        let [link, filters] =
            [link, filters].map(|text| serde_json::from_str::<Value>(&text).unwrap());
        let filters = filters.as_array().unwrap().iter().map(|own| &own["options"]["prog"]["id"]);
        let ids = filters.chain([&link[0]["xdp"]["prog"]["id"]]).filter_map(Value::as_u64);
        programs.extend(ids.map(|id| id as u32));
    }
    let all = ProgInfoIter::with_query_opts(ProgInfoQueryOptions::default().include_map_ids(true));
    let maps = all.filter(|own| programs.contains(&own.id)).flat_map(|own| own.map_ids).collect();
    [programs, maps]
}

fn survives_kills(count: usize) {
    let network = network();
    let machine = Machine::shaping(&network, 10_000, "", "");
    let began = Instant::now();
    drop(machine.start());
    let (start_time, mut random) = (began.elapsed(), fastrand::Rng::with_seed(count as u64));
    let (mut programs, mut maps) = (Vec::new(), Vec::new());
    let mut note = || {
        let [now, their_maps] = in_the_kernel(&machine);
        assert_eq!(now.len(), 4, "each interface has one XDP program and one filter");
        programs.extend(now);
        maps.extend(their_maps);
    };
    let outage = during(&network, &format!("{count} kills"), || {
        for round in 0..count {
            let (router, longest) = match round % 3 {
                0 => (machine.spawn("run router.toml"), start_time),
                1 => (machine.start(), Duration::from_millis(50)),
                _ => {
                    let router = machine.start();
                    router.signal(Signal::SIGHUP);
                    (router, Duration::from_millis(30))
                }
            };
            sleep(longest.mul_f64(random.f64()));
            drop(router);
            note();
        }
    });
    assert!(outage.gap <= MAX_GAP);
    let router = machine.start();
    machine.await_shaping(&network);
    machine.stop(router);
    note();

    machine.order("fail-open remove");
    eventually("the kernel free them all", || {
        let has_programs = ProgInfoIter::default().any(|own| programs.contains(&own.id));
        (!has_programs && !MapInfoIter::default().any(|own| maps.contains(&own.id))).then_some(())
    });
}

#[test]
fn kills_at_random_moments_leave_one_path_and_nothing_else() {
    survives_kills(12);
}

#[test]
#[ignore = "make test-fail-open"]
fn the_same_with_100_kills() {
    survives_kills(100);
}
