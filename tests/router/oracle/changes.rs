//! Random sequences of changes. They draw on few prefixes and gateways, so that they collide.

use fastrand::Rng;

use super::pair::{Pair, probes};
use super::probe::Shape;
use super::stations::{Preference, SILENT_HOST, mac_of, router_advertisement, show};
use super::testbed::PORTS;

const PREFIXES: [[&str; 6]; 2] = [
    [
        "0.0.0.0/0",
        "198.19.0.0/16",
        "198.19.1.0/24",
        "198.19.1.129/32",
        "198.18.1.0/24",
        "198.18.1.2/32",
    ],
    [
        "::/0",
        "2001:db8:ff::/48",
        "2001:db8:ff:1::/64",
        "2001:db8:ff:1::129/128",
        "2001:db8:1::/64",
        "2001:db8:1::2/128",
    ],
];
const MTUS: [usize; 5] = [576, 1200, 1280, 1400, 1500];

struct Changes {
    rng: Rng,
    /// The family of the change at hand.
    is_ipv6: bool,
    /// The prefix that most changes go to for a while, so that it gathers rival routes.
    focus: usize,
    /// The routes that Linux has taken lately, each as its prefix and the rest.
    routes: Vec<(&'static str, String)>,
}

impl Changes {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    /// One of the `choices` in one case out of `count`, and else nothing.
    fn sometimes(&mut self, count: u32, choices: &[&'static str]) -> &'static str {
        if self.one_in(count) { self.pick(choices) } else { "" }
    }

    fn port(&mut self) -> usize {
        self.rng.usize(1..PORTS.len())
    }

    fn family(&self) -> &'static str {
        if self.is_ipv6 { "-6" } else { "-4" }
    }

    fn host(&self, subnet: usize, host: u8) -> String {
        if self.is_ipv6 {
            format!("2001:db8:{subnet}::{host:x}")
        } else {
            format!("198.18.{subnet}.{host}")
        }
    }

    fn gateway(&mut self) -> String {
        let (port, host) =
            (self.port(), self.pick(&[2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, SILENT_HOST]));
        let (name, on_link) = (PORTS[port], self.sometimes(6, &["onlink"]));
        match (self.one_in(6), self.is_ipv6) {
            (true, true) => format!("via fe80::{host:x} dev {name}"),
            (true, false) => format!("via inet6 fe80::{host:x} dev {name}"),
            (false, _) => format!("via {} dev {name} {on_link}", self.host(port, host)),
        }
    }

    /// Each family has ten ids: four gateways, two others that no group takes, and two groups.
    fn nexthop_id(&mut self, ids: std::ops::RangeInclusive<u32>) -> u32 {
        self.rng.u32(ids) + 10 * u32::from(self.is_ipv6)
    }

    fn route(&mut self) -> (&'static str, String) {
        let prefixes = PREFIXES[usize::from(self.is_ipv6)];
        if self.one_in(60) {
            self.focus = self.rng.usize(..prefixes.len());
        }
        let prefix = if self.one_in(3) { self.pick(&prefixes) } else { prefixes[self.focus] };
        let metric = self.sometimes(3, &["metric 5", "metric 256", "metric 2000"]);
        let protocol = self.sometimes(6, &["proto static", "proto bgp"]);
        let preference =
            if self.is_ipv6 { self.sometimes(4, &["pref high", "pref low"]) } else { "" };
        let source =
            if self.one_in(6) { format!("src {}", self.host(1, 9)) } else { String::new() };
        let route = match self.rng.u32(..12) {
            0..2 => {
                let kind = self.pick(&["blackhole", "unreachable", "prohibit", "throw"]);
                format!("{kind} {prefix} {metric} {protocol} {preference}")
            }
            2 => format!("{prefix} {metric} {protocol} {preference} dev {}", PORTS[self.port()]),
            3..6 => {
                format!("{prefix} {metric} {protocol} {preference} nhid {}", self.nexthop_id(1..=8))
            }
            // Netlink shows the preference of only one path of a multipath route, so these have none.
            6..10 => format!("{prefix} {metric} {protocol} {source} {}", self.gateway()),
            _ => (0..self.rng.u32(2..=3)).fold(
                format!("{prefix} {metric} {protocol}"),
                |route, _| {
                    format!("{route} nexthop {} weight {}", self.gateway(), self.rng.u32(1..=2))
                },
            ),
        };
        (prefix, route)
    }

    fn change_route(&mut self, pair: &mut Pair) -> bool {
        if self.one_in(4) && !self.routes.is_empty() {
            let (prefix, route) = self.routes.swap_remove(self.rng.usize(..self.routes.len()));
            let family = if prefix.contains(':') { "-6" } else { "-4" };
            return pair.ip(&format!(
                "{family} route del {}",
                if self.rng.bool() { prefix } else { &route }
            ));
        }
        let ((prefix, route), family) = (self.route(), self.family());
        let verb =
            self.pick(&["add", "append", "append", "prepend", "replace", "replace", "change"]);
        if self.one_in(24) {
            return pair.ip(&format!("{family} route flush exact {prefix}"));
        }
        // Linux does not notice that such a path has no carrier, and loses its packets. Fairway
        // takes the next route.
        let is_on = |port: usize| route.contains("via inet6") && route.contains(PORTS[port]);
        if (0..PORTS.len()).any(|port| is_on(port) && !pair.has_carrier[port]) {
            return false;
        }
        let is_taken = pair.ip(&format!("{family} route {verb} {route}"));
        self.routes.extend(is_taken.then_some((prefix, route)));
        self.routes.drain(..self.routes.len().saturating_sub(30));
        is_taken
    }

    fn nexthop(&mut self) -> String {
        let family = self.family();
        match self.rng.u32(..12) {
            0..2 => format!("nexthop del id {}", self.nexthop_id(1..=8)),
            2 => format!("{family} nexthop replace id {} blackhole", self.nexthop_id(5..=6)),
            3 => format!(
                "{family} nexthop replace id {} dev {}",
                self.nexthop_id(5..=6),
                PORTS[self.port()]
            ),
            4..8 => {
                let gateway = self.gateway().replace("inet6", "");
                format!("nexthop replace id {} {gateway}", self.nexthop_id(1..=5))
            }
            _ => {
                let member = |_| format!("{},{}", self.nexthop_id(1..=4), self.rng.u32(1..=2));
                let mut members: Vec<_> = (0..3).map(member).collect();
                members.sort();
                members.dedup_by(|one, other| one[..2] == other[..2]);
                members.truncate(self.rng.usize(1..=3));
                format!("nexthop replace id {} group {}", self.nexthop_id(7..=8), members.join("/"))
            }
        }
    }

    fn address(&mut self) -> String {
        let port = self.port();
        let subnet = if self.one_in(6) { self.port() } else { port };
        let host = self.pick(&[9, 9, 9, 10]);
        let address = format!("{}/{}", self.host(subnet, host), if self.is_ipv6 { 64 } else { 24 });
        if self.one_in(5) {
            return format!("address del {address} dev {}", PORTS[port]);
        }
        let options = self.sometimes(6, &["metric 5", "noprefixroute"]);
        let dad = if self.is_ipv6 { "nodad" } else { "" };
        format!("address add {address} dev {} {options} {dad}", PORTS[port])
    }

    fn neighbor(&mut self) -> String {
        let (port, host) = (self.port(), self.pick(&[2, 3, 4, SILENT_HOST]));
        let is_link_local = self.is_ipv6 && self.one_in(4);
        let address = if is_link_local { format!("fe80::{host:x}") } else { self.host(port, host) };
        let entry = format!("{address} dev {}", PORTS[port]);
        match self.rng.u32(..8) {
            0..3 => format!("neighbor del {entry}"),
            3 => format!("neighbor flush dev {}", PORTS[port]),
            // With a MAC that does not answer, it would take Linux seconds to settle.
            4 if host != SILENT_HOST => {
                let (mac, state) =
                    (show(&mac_of(address.parse().unwrap())), self.pick(&["stale", "reachable"]));
                format!("neighbor replace {entry} lladdr {mac} nud {state}")
            }
            _ => {
                let (last, state) = (self.rng.u8(..), self.pick(&["permanent", "noarp"]));
                format!("neighbor replace {entry} lladdr 02:ee:00:00:00:{last:02x} nud {state}")
            }
        }
    }

    fn change_link(&mut self, pair: &mut Pair) -> bool {
        let (name, end) = (PORTS[self.port()], self.pick(&["", "far "]));
        let mtu = if self.rng.bool() { self.pick(&MTUS) } else { 1500 };
        match self.rng.u32(..8) {
            0..3 if mtu < 1280 => {
                // Linux would go on sending a group's flows to an IPv6 gateway that it can no
                // longer resolve, and lose them. Fairway moves them to the other gateways.
                pair.ip(&format!("link set {name} mtu {mtu}"))
                    && pair.ip(&format!("-6 nexthop flush dev {name}"))
            }
            0..3 => pair.ip(&format!("link set {name} mtu {mtu}")),
            3 => pair.ip(&format!("{end}link set {name} down")),
            _ => {
                pair.ip(&format!("link set {name} up"))
                    && pair.ip(&format!("far link set {name} up"))
            }
        }
    }

    fn advertise(&mut self, pair: &mut Pair) {
        let (port, router) = (self.port(), self.pick(&["fe80::2", "fe80::3"]));
        let preference = self.pick(&[Preference::Low, Preference::Medium, Preference::High]);
        let lifetime = self.pick(&[0, 9000]);
        let frame = router_advertisement(router.parse().unwrap(), preference, lifetime);
        pair.send(port, &format!("{router} advertises {preference:?} for {lifetime} s"), &frame);
    }

    /// Returns whether Linux took the change.
    fn apply_one(&mut self, pair: &mut Pair) -> bool {
        self.is_ipv6 = self.rng.bool();
        let command = match self.rng.u32(..100) {
            0..56 => return self.change_route(pair),
            56..70 => self.nexthop(),
            70..88 => self.address(),
            88..94 => self.neighbor(),
            94..96 => {
                self.advertise(pair);
                return true;
            }
            _ => return self.change_link(pair),
        };
        pair.ip(&command)
    }

    fn shape(&mut self) -> Shape {
        let len = self.pick(&MTUS) + self.rng.usize(..=1);
        self.pick(&[Shape::LastHop, Shape::Long(len.min(1500)), Shape::Fragmentable(len.min(1500))])
    }
}

/// `make fuzz` sets both.
fn from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn fuzz_random_changes_leave_no_difference() {
    let seed = from_environment("PROPTEST_RNG_SEED").unwrap_or(1);
    let count = from_environment("PROPTEST_CASES").map_or(400, |cases| cases / 10);
    let mut changes =
        Changes { rng: Rng::with_seed(seed), is_ipv6: false, focus: 0, routes: Vec::new() };
    let mut pair = Pair::new();
    for link in ["default", "wan0", "wan1"] {
        pair.sysctl(&format!("ipv6.conf.{link}.accept_ra"), "2");
    }
    if seed.is_multiple_of(2) {
        pair.add_ballast();
    }
    let mut taken = 0;
    while taken < count {
        if !changes.apply_one(&mut pair) {
            continue;
        }
        taken += 1;
        // Now and then the next change comes while Fairway is still busy with this one.
        if taken == count || !changes.one_in(8) {
            let mut all = probes(Shape::Plain).to_vec();
            for _ in 0..4 {
                let others = probes(changes.shape());
                all.push(changes.pick(&others));
            }
            pair.compare(&all);
        }
    }
    let (compared, forwarded) = (pair.compared, pair.forwarded);
    println!(
        "seed {seed}: {taken} changes, {compared} probes ({forwarded} forwarded), no difference"
    );
    assert!(forwarded > compared / 10, "routers that forward nothing agree too easily");
    pair.stop();
}
