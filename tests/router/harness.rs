//! Starts the built router, feeds it captures and reads its counts.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use perf::rig::{Datagram, Namespace, Router, pcap};
use serde_json::Value;

pub const FAIRWAY: &str = env!("CARGO_BIN_EXE_fairway");

pub fn try_start(config: &str) -> anyhow::Result<Router> {
    Router::start(Path::new(FAIRWAY), &Namespace::new()?, config)
}

pub fn start(config: &str) -> Router {
    try_start(config).unwrap()
}

/// Stops the router, which exits with 0 only if every packet and buffer is accounted for.
pub fn stop(router: Router) -> String {
    let log = router.stop().unwrap();
    assert!(log.contains("every buffer is back in its pool"), "{log}");
    log
}

pub fn total(stats: &Value, pointer: &str) -> u64 {
    let counts =
        stats["ports"].as_array().unwrap().iter().map(|port| port.pointer(pointer).unwrap());
    counts
        .flat_map(|count| count.as_object().map_or(vec![count], |all| all.values().collect()))
        .map(|count| count.as_u64().unwrap())
        .sum()
}

/// Polls until `reached`, checking on every reading that each packet is accounted for.
pub fn wait_for(router: &Router, mut reached: impl FnMut(&Value) -> bool) -> Value {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let stats = match router.stats() {
            // On a busy machine, a worker can go without its core for longer than the router waits.
            Err(error)
                if error.to_string().contains("does not answer") && Instant::now() < deadline =>
            {
                continue;
            }
            stats => stats.unwrap(),
        };
        let accounted = ["/tx_packets", "/queue/packets", "/to_linux", "/drops"]
            .map(|pointer| total(&stats, pointer));
        let entered =
            ["/rx_packets", "/from_linux", "/fragments"].map(|pointer| total(&stats, pointer));
        assert_eq!(entered.iter().sum::<u64>(), accounted.iter().sum::<u64>(), "{stats:#}");
        if reached(&stats) {
            return stats;
        }
        assert!(Instant::now() < deadline, "never reached: {stats:#}\n{}", router.log());
        sleep(Duration::from_millis(20));
    }
}

/// The statistics of now, however long a busy machine keeps a worker from giving them.
pub fn stats(router: &Router) -> Value {
    wait_for(router, |_| true)
}

/// For a check that a router cannot pass while it has no core. `attempt` starts a router, and returns
/// its last statistics and what was wrong. It is repeated only if those show that the router stalled.
#[track_caller]
pub fn assert_unless_stalled(mut attempt: impl FnMut() -> (Value, Option<String>)) {
    const ATTEMPTS: usize = 8;
    const STALL_MICROS: u64 = 50_000;
    for number in 1..=ATTEMPTS {
        let (stats, Some(wrong)) = attempt() else { return };
        let lateness = stats["control"]["worst_lateness_us"].as_u64().unwrap();
        assert!(lateness > STALL_MICROS && number < ATTEMPTS, "{wrong}: {stats:#}");
        println!("{wrong}, but the router stalled for {lateness} us");
    }
}

/// Memory that the router has written to.
pub fn memory_kb(router: &Router) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", router.id())).unwrap();
    let own = status.lines().filter_map(|line| {
        let size = line.strip_prefix("RssAnon:").or(line.strip_prefix("RssShmem:"))?;
        Some(size.trim_end_matches("kB").trim().parse::<u64>().unwrap())
    });
    own.sum()
}

pub fn datagram(from: &str, to: &str) -> Datagram {
    Datagram::new(from.parse().unwrap(), to.parse().unwrap())
}

pub struct Replay {
    /// What each port sent.
    pub sent: Vec<Vec<Vec<u8>>>,
    pub stats: Value,
    /// Null without any.
    pub subscribers: Value,
}

impl Replay {
    /// The reasons that were counted, over all ports, in alphabetical order.
    pub fn drops(&self) -> Vec<(&str, u64)> {
        let reasons = self.stats["ports"][0]["drops"].as_object().unwrap().keys();
        let counted = reasons
            .map(|reason| (reason.as_str(), total(&self.stats, &format!("/drops/{reason}"))));
        counted.filter(|(_, count)| *count > 0).collect()
    }
}

/// Plays `frames` into the first port. Each `PCAP` in `config` becomes a device that writes a file.
pub fn replay(config: &str, frames: &[Vec<u8>]) -> Replay {
    let directory = tempfile::tempdir().unwrap();
    let (input, output) =
        (directory.path().join("in"), |port| directory.path().join(format!("out{port}")));
    pcap::write(&input, frames).unwrap();
    let ports = config.matches("PCAP").count();
    let config = (0..ports).fold(config.to_owned(), |config, port| {
        let source =
            if port == 0 { format!(",rx_pcap={}", input.display()) } else { String::new() };
        config.replacen(
            "PCAP",
            &format!("'net_pcap{port}{source},tx_pcap={}'", output(port).display()),
            1,
        )
    });
    let router = start(&config);
    let stats = wait_for(&router, |stats| {
        total(stats, "/rx_packets") == frames.len() as u64 && total(stats, "/queue/packets") == 0
    });
    let subscribers =
        stats["subscribers"].is_object().then(|| router.subscribers().unwrap()).into();
    stop(router);
    let sent = (0..ports).map(|port| pcap::read(&output(port)).unwrap()).collect();
    Replay { sent, stats, subscribers }
}

pub type Wrapping = fn(&[u8]) -> Vec<u8>;

/// An IPv4 frame as it is, in a PPPoE session, and under an MPLS label. The packet comes last in each.
pub const WRAPPINGS: [Wrapping; 3] = [
    <[u8]>::to_vec,
    |frame| {
        let [high, low] = (frame.len() as u16 - 12).to_be_bytes();
        [&frame[..12], &[0x88, 0x64, 0x11, 0, 0, 7, high, low, 0, 0x21], &frame[14..]].concat()
    },
    |frame| [&frame[..12], &[0x88, 0x47, 0, 0x10, 0x01, 64], &frame[14..]].concat(),
];
