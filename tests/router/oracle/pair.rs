//! A kernel router and Fairway side by side.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use perf::rig::Router;

use super::probe::{Probe, SERIALS, Shape};
use super::testbed::{Effects, PORTS, SLOW_PATH, Testbed, port_mac};
use crate::harness::{stop, wait_for};

/// One address for each prefix that the tests route, and for each role on the link of `wan0`.
const DESTINATIONS: [&str; 18] = [
    "198.18.99.1",
    "198.19.9.1",
    "198.19.1.1",
    "198.19.1.129",
    "198.18.1.2",
    "198.18.1.3",
    "198.18.1.9",
    "198.18.1.255",
    "198.18.2.2",
    "2001:db8:99::1",
    "2001:db8:ff:9::1",
    "2001:db8:ff:1::1",
    "2001:db8:ff:1::129",
    "2001:db8:1::2",
    "2001:db8:1::3",
    "2001:db8:1::9",
    "2001:db8:1::",
    "2001:db8:2::2",
];
const BALLAST: &str = "proto 177";
/// How long Fairway may differ, on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(15);
/// Flows for each probe at the first attempt, and at later ones. The routers hash differently, so
/// only many flows show all of a route's paths.
const FLOWS: [usize; 2] = [24, 128];

/// What became of a probe's flows: each list of frames that one caused, and how many did so.
pub type Outcomes = BTreeMap<Vec<String>, usize>;

pub struct Pair {
    linux: Testbed,
    fairway: Testbed,
    router: Router,
    next_serial: u16,
    /// For each port, whether it has a carrier.
    pub has_carrier: [bool; PORTS.len()],
    /// All that has been done to both, to repeat a failure by.
    history: Vec<String>,
    /// How many probes the routers have agreed on, and how many of those they forwarded.
    pub compared: usize,
    pub forwarded: usize,
}

pub fn probe(to: &str, shape: Shape) -> Probe {
    Probe { to_mac: port_mac(0), to: to.parse().unwrap(), shape }
}

pub fn probes(shape: Shape) -> [Probe; DESTINATIONS.len()] {
    DESTINATIONS.map(|to| probe(to, shape))
}

fn is_forwarded(frames: &(impl AsRef<[String]> + ?Sized)) -> bool {
    frames.as_ref().iter().any(|frame| frame.contains("forwarded"))
}

fn outcomes(serials: &[u16], effects: &Effects) -> Outcomes {
    let mut outcomes = Outcomes::new();
    for serial in serials {
        *outcomes.entry(effects.get(serial).cloned().unwrap_or_default()).or_default() += 1;
    }
    outcomes
}

/// Whether the same things happened, in whatever proportion.
///
/// A path whose gateway is silent loses its flows, or earns them errors. Fairway passes those to
/// Linux at a limited rate, and Linux may hash them to another path. That much is allowed.
fn agree(linux: &Outcomes, fairway: &Outcomes) -> bool {
    let has_errors = linux.keys().flatten().any(|frame| frame.contains("ICMP"));
    let has_losses = linux.keys().any(Vec::is_empty);
    let is_allowed = |frames: &Vec<String>| match frames.first() {
        None => has_errors && !has_losses,
        Some(frame) => frame.contains(SLOW_PATH) && (has_errors || has_losses),
    };
    linux.keys().eq(fairway.keys().filter(|frames| !is_allowed(frames)))
}

impl Pair {
    /// Both have the host 9 of 198.18.N.0/24 and 2001:db8:N::/64 on port N.
    pub fn new() -> Self {
        let (fairway, router) = Testbed::fairway();
        let linux = Testbed::linux();
        let mut pair = Self {
            linux,
            fairway,
            router,
            next_serial: 0,
            has_carrier: [true; PORTS.len()],
            history: Vec::new(),
            compared: 0,
            forwarded: 0,
        };
        for (port, name) in PORTS.iter().enumerate().skip(1) {
            pair.wait_for_link(port);
            assert!(pair.ip(&format!("address add 198.18.{port}.9/24 dev {name}")));
            assert!(pair.ip(&format!("address add 2001:db8:{port}::9/64 dev {name} nodad")));
        }
        pair
    }

    fn both(&self) -> [&Testbed; 2] {
        [&self.linux, &self.fairway]
    }

    /// Runs `ip` in both routers, or after the word `far` at the far ends of their links. Returns
    /// whether Linux took the command.
    pub fn ip(&mut self, command: &str) -> bool {
        let [expected, got] = self.both().map(|own| match command.strip_prefix("far ") {
            Some(command) => own.outside.ip(command),
            None => own.inside.ip(command),
        });
        let is_taken = expected.is_ok();
        self.history.push(format!("{command}{}", if is_taken { "" } else { "  # refused" }));
        // Fairway has entries for gateways that Linux has had no packet for.
        if is_taken != got.is_ok() && !command.starts_with("neighbor del") {
            self.fail(&format!("Linux: {expected:?}\nFairway: {got:?}"));
        }
        if command.contains("link set") {
            let named = PORTS.iter().position(|port| command.contains(port));
            named.into_iter().for_each(|port| self.wait_for_link(port));
        }
        is_taken
    }

    /// What Linux makes of the next command depends on the carrier, which each learns of by itself.
    fn wait_for_link(&mut self, port: usize) {
        let state = |own: &Testbed| {
            let shown = own.inside.ip(&format!("link show {}", PORTS[port])).unwrap();
            let is_operational = shown.contains("state UP") || shown.contains("state UNKNOWN");
            (shown.contains("LOWER_UP"), is_operational)
        };
        let (is_up, _) = state(&self.linux);
        self.has_carrier[port] = is_up;
        wait_for(&self.router, |stats| {
            stats["ports"][port]["up"] == is_up
                && self.both().iter().all(|own| state(own) == (is_up, is_up))
        });
    }

    /// Adds routes that no probe takes. A dump then lasts long enough for changes to overtake it.
    pub fn add_ballast(&mut self) {
        let routes = (0..5000_u16).flat_map(|index| {
            let [high, low] = index.to_be_bytes();
            [format!("198.19.{}.{low}", 128 + high), format!("2001:db8:ba:{index:x}::/64")]
        });
        let batch: String =
            routes.map(|to| format!("route add blackhole {to} {BALLAST}\n")).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, batch).unwrap();
        assert!(self.ip(&format!("-batch {}", file.path().display())));
    }

    pub fn sysctl(&mut self, key: &str, value: &str) {
        self.history.push(format!("# sysctl net.{key}={value}"));
        self.both().iter().for_each(|own| own.inside.sysctl(key, value).unwrap());
    }

    /// Gives both routers a frame on `port`.
    pub fn send(&mut self, port: usize, what: &str, frame: &[u8]) {
        self.history.push(format!("# on {}: {what}", PORTS[port]));
        self.both().iter().for_each(|own| own.send(port, frame));
    }

    /// Runs commands that Linux must take, and compares the routers after each.
    pub fn run(&mut self, commands: &[&str]) {
        for command in commands {
            assert!(self.ip(command), "Linux refused `{command}`");
            self.compare(&probes(Shape::Plain));
        }
    }

    /// What Linux and Fairway make of each probe.
    pub fn sample(&mut self, probes: &[Probe], flows: usize) -> Vec<[Outcomes; 2]> {
        let mut serials = (self.next_serial..SERIALS).chain(0..SERIALS);
        let all: Vec<Vec<_>> =
            probes.iter().map(|_| serials.by_ref().take(flows).collect()).collect();
        // One is left for the sentinel.
        self.next_serial = serials.nth(1).unwrap();
        let frames = |serials: &[&[u16]]| -> Vec<_> {
            let flows = probes.iter().zip(serials);
            flows.flat_map(|(probe, own)| own.iter().map(|&own| (own, probe.frame(own)))).collect()
        };
        let all: Vec<_> = all.iter().map(Vec::as_slice).collect();
        let expected = self.linux.exchange(&frames(&all), |_| false);

        // Fairway limits the rate of errors, and of packets that wait for a neighbour.
        let passed = |serial| expected.get(serial).is_some_and(is_forwarded);
        let few = flows.div_ceil(FLOWS[0]);
        let some: Vec<_> =
            all.iter().map(|&own| if own.iter().any(passed) { own } else { &own[..few] }).collect();
        let got = self.fairway.exchange(&frames(&some), |serial| expected.contains_key(&serial));
        all.iter()
            .zip(some)
            .map(|(all, some)| [outcomes(all, &expected), outcomes(some, &got)])
            .collect()
    }

    /// Waits until Fairway treats each probe as Linux does.
    pub fn compare(&mut self, probes: &[Probe]) {
        let (mut pending, begun, mut flows) = (probes.to_vec(), Instant::now(), FLOWS[0]);
        loop {
            let samples = pending.iter().copied().zip(self.sample(&pending, flows));
            let (agreed, differing): (Vec<_>, Vec<_>) =
                samples.partition(|(_, [linux, fairway])| agree(linux, fairway));
            self.compared += agreed.len();
            self.forwarded +=
                agreed.iter().filter(|(_, [own, _])| own.keys().any(is_forwarded)).count();
            let Some((probe, [linux, fairway])) = differing.first() else { return };
            if begun.elapsed() > TIMEOUT {
                self.fail(&format!("{probe:?}\nLinux: {linux:#?}\nFairway: {fairway:#?}"));
            }
            (pending, flows) = (differing.iter().map(|(probe, _)| *probe).collect(), FLOWS[1]);
            sleep(begun.elapsed() / 8);
        }
    }

    /// Waits until both routers have done with every flow of `probe` what has `words` in it.
    pub fn expect(&mut self, probe: Probe, words: &str) {
        let begun = Instant::now();
        loop {
            let sample = self.sample(&[probe], FLOWS[1]).remove(0);
            let mut all = sample.iter().flat_map(Outcomes::keys);
            if all.all(|frames| {
                frames.iter().any(|frame| frame.contains(words) && !frame.contains(SLOW_PATH))
            }) {
                return;
            }
            if begun.elapsed() > TIMEOUT {
                self.fail(&format!("{probe:?} should show {words:?}\nLinux, Fairway: {sample:#?}"));
            }
            sleep(begun.elapsed() / 8);
        }
    }

    fn fail(&self, difference: &str) -> ! {
        let [linux, fairway] = self.both().map(|own| {
            let shown = ["-brief address", "route", "-6 route", "nexthop", "neighbor show nud all"];
            let shown = shown.map(|command| own.inside.ip(command).unwrap()).concat();
            shown.split_inclusive('\n').filter(|line| !line.contains(BALLAST)).collect::<String>()
        });
        let (history, log) = (self.history.join("\n"), self.router.log());
        panic!(
            "after:\n{history}\n\nLinux has:\n{linux}\nFairway's namespace has:\n{fairway}\n\
             Fairway's log:\n{log}\nthe routers differ: {difference}"
        );
    }

    pub fn stop(self) {
        stop(self.router);
    }
}
