//! Two routers that share a gateway's address and virtual MAC.

use std::path::Path;

use perf::rig::{Datagram, Namespace, Router};
use tempfile::TempDir;

use super::daemon::{Daemon, Frr};
use super::site::{FAR, Probe, frame_to, ip};
use crate::harness::{FAIRWAY, stop, total, wait_for};

const NEAR: [&str; 2] = ["198.18.0.1", "2001:db8::1"];
const GATEWAY: [&str; 2] = ["198.18.0.254", "2001:db8::254"];
/// Of virtual router 7 (RFC 9568, section 7.3).
const VIRTUAL_MAC: [[u8; 6]; 2] = [[0, 0, 0x5e, 0, 1, 7], [0, 0, 0x5e, 0, 2, 7]];
/// Far more than the advertisements that a router sees meanwhile.
const BURST: u64 = 200;

fn text(mac: [u8; 6]) -> String {
    mac.map(|octet| format!("{octet:02x}")).join(":")
}

/// A host on each of two switches, and both routers between them.
struct Pair {
    routers: Vec<Router>,
    hosts: [Namespace; 2],
    switches: Namespace,
}

impl Pair {
    fn new() -> Self {
        let [switches, middle, hosts @ ..] = [(); 4].map(|()| Namespace::new().unwrap());
        switches.disable_ipv6().unwrap();
        middle.disable_ipv6().unwrap();
        for (side, host) in hosts.iter().enumerate() {
            host.sysctl("ipv6.conf.default.accept_dad", "0").unwrap();
            ip(&switches, &format!("link add switch{side} up type bridge mcast_snooping 0"));
            let (a, b) = (format!("a{side}"), format!("b{side}"));
            for (name, peer, peer_name) in
                [(&*format!("host{side}"), host, "eth0"), (&a, &middle, &a), (&b, &middle, &b)]
            {
                switches.veth(name, peer, peer_name).unwrap();
                ip(&switches, &format!("link set dev {name} master switch{side}"));
            }
            let [v4, v6] = [NEAR, FAR][side];
            ip(host, &format!("address add {v4}/24 dev eth0"));
            ip(host, &format!("address add {v6}/64 dev eth0"));
        }
        for gateway in GATEWAY {
            ip(&hosts[0], &format!("route add default via {gateway}"));
        }
        let router = |(name, host)| {
            let port = |(side, port)| {
                format!(
                    "[[port]]\nname = '{port}'\ndevice = 'net_af_packet{side},iface={name}{side}'\n\
                     addresses = ['198.18.{side}.{host}/24', '2001:db8:{side}::{host}/64']\n\
                     egress.limit = 2000\n"
                )
            };
            Router::start(Path::new(FAIRWAY), &middle, &[(0, "lan"), (1, "wan")].map(port).concat())
        };
        let routers = [("a", 11), ("b", 12)].map(|it| router(it).unwrap()).into();
        Self { routers, hosts, switches }
    }

    /// Each router's namespace and priority. The first should be master.
    fn twins(&self) -> impl Iterator<Item = (Namespace, u8)> {
        self.routers.iter().map(|router| router.twins("fairway").unwrap()).zip([200, 100])
    }

    /// Waits until the near host's packets cross by this router's workers, to the virtual MAC.
    fn until_master(&self, router: &Router) {
        for family in 0..2 {
            let probe = Probe::new(&self.hosts[0], &self.hosts[1], FAR[family]);
            let forwarded = || {
                let stats = wait_for(router, |_| true);
                let wan = |counter: &str| stats["ports"][1][counter].as_i64().unwrap();
                wan("tx_packets") - wan("from_linux")
            };
            wait_for(router, |_| {
                let before = forwarded();
                (0..BURST).all(|_| probe.arrives()) && forwarded() >= before + BURST as i64
            });
            let known = ip(&self.hosts[0], &format!("neighbor show {}", GATEWAY[family]));
            assert!(known.contains(&text(VIRTUAL_MAC[family])), "{known}");
        }
    }

    /// Waits until the second router drops what a switch floods to it for the virtual MAC.
    fn until_second_is_backup(&self) {
        let (wire, backup) = (self.switches.frame_socket("b0").unwrap(), &self.routers[1]);
        for family in 0..2 {
            let packet = frame_to(NEAR[family], FAR[family], 7);
            let frame = Datagram { to_mac: VIRTUAL_MAC[family], ..packet }.frame();
            let before = total(&wait_for(backup, |_| true), "/drops/other_mac");
            wait_for(backup, |stats| {
                (0..BURST / 4).for_each(|_| _ = wire.send(&frame).unwrap());
                total(stats, "/drops/other_mac") >= before + BURST
            });
        }
    }

    /// `check_backup` runs whenever the first router has become master.
    fn fails_over_and_back(mut self, check_backup: fn(&Self)) {
        self.until_master(&self.routers[0]);
        check_backup(&self);

        ip(&self.switches, "link set dev a0 nomaster");
        self.until_master(&self.routers[1]);
        ip(&self.switches, "link set dev a0 master switch0");
        self.until_master(&self.routers[0]);
        check_backup(&self);

        drop(self.routers.remove(0));
        self.until_master(&self.routers[0]);
        stop(self.routers.remove(0));
    }
}

fn keepalived(twins: &Namespace, priority: u8) -> (Daemon, TempDir) {
    let instance = |name: &str, addresses: &str| {
        format!(
            "vrrp_instance {name} {{\n version 3\n interface lan\n use_vmac {name}\n virtual_router_id 7\n \
             priority {priority}\n advert_int 0.2\n virtual_ipaddress {{\n{addresses}\n}}\n}}\n"
        )
    };
    let directory = tempfile::tempdir().unwrap();
    let file = |name| directory.path().join(name);
    let instances = [
        instance("vrrp4", &format!("{}/24", GATEWAY[0])),
        instance("vrrp6", &format!("fe80::254/64\n{}/64", GATEWAY[1])),
    ];
    std::fs::write(file("conf"), instances.concat()).unwrap();
    let mut command = Daemon::command("keepalived", "keepalived");
    command.args(["--dont-fork", "--vrrp", "--no-syslog", "--use-file"]).arg(file("conf"));
    // Since 2.3 it locks each of these, also for the parts of it that do not run.
    for option in ["pid", "vrrp_pid", "checkers_pid", "bfd_pid"] {
        command.arg(format!("--{option}")).arg(file(option));
    }
    (Daemon::start(twins, command), directory)
}

/// FRR leaves it to the operator to make the interfaces that hold the virtual MACs.
fn frr(twins: &Namespace, priority: u8) -> Frr {
    // Or the twin answers ARP for the gateway's address too, with its own MAC.
    twins.sysctl("ipv4.conf.all.arp_ignore", "1").unwrap();
    for (family, (name, len)) in [("vrrp4", 24), ("vrrp6", 64)].into_iter().enumerate() {
        let mac = text(VIRTUAL_MAC[family]);
        ip(twins, &format!("link add {name} link lan address {mac} type macvlan mode bridge"));
        ip(twins, &format!("link set dev {name} addrgenmode random"));
        ip(twins, &format!("address add {}/{len} dev {name} metric 1024", GATEWAY[family]));
        ip(twins, &format!("link set dev {name} up"));
    }
    let [v4, v6] = GATEWAY;
    let config = format!(
        "interface lan\n vrrp 7\n vrrp 7 priority {priority}\n vrrp 7 advertisement-interval 200\n \
         vrrp 7 ip {v4}\n vrrp 7 ipv6 {v6}\n"
    );
    Frr::start(twins, "vrrpd", &config)
}

#[test]
fn the_gateway_fails_over_and_back_under_keepalived() {
    let pair = Pair::new();
    let _daemons: Vec<_> =
        pair.twins().map(|(twins, priority)| keepalived(&twins, priority)).collect();
    // It leaves a backup's macvlan up, so a backup forwards what is flooded to it, as Linux would.
    pair.fails_over_and_back(|_| {});
}

#[test]
fn the_gateway_fails_over_and_back_under_frr() {
    let pair = Pair::new();
    let _daemons: Vec<_> = pair.twins().map(|(twins, priority)| frr(&twins, priority)).collect();
    pair.fails_over_and_back(Pair::until_second_is_backup);
}
