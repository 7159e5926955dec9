//! A second path round a dead router, by FRR's OSPF and BFD and the files in `configs/way-round`.

use std::collections::BTreeSet;
use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use perf::rig::{Namespace, Router};
use serde_json::Value;

use crate::harness::{FAIRWAY, stop};
use crate::linux::daemon::Frr;
use crate::linux::site::{ip, meanwhile};
use crate::watch::eventually;

const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs");
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// A host on the Internet, and one in circuit 101 of the example.
const HOSTS: [[&str; 2]; 2] =
    [["198.19.128.1", "2001:db8:ffff::1"], ["198.19.0.1", "2001:db8:0:100::1"]];
const GATEWAYS: [[&str; 2]; 2] =
    [["198.19.128.254", "2001:db8:ffff::fe"], ["198.19.0.254", "2001:db8:0:100::fe"]];
/// In circuit 102, whose plan is 25 Mbit/s down and 5 up.
const NEIGHBOR: &str = "198.19.0.2";

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(CONFIGS).join("way-round").join(name)).unwrap()
}

/// Each pair is the core's side, and then the subscribers'.
struct Network {
    frr: [Frr; 2],
    routers: [Namespace; 2],
    hosts: [Namespace; 2],
    /// Where the first path's Fairway runs, and the second's if it has one.
    middles: [Namespace; 2],
}

impl Network {
    fn new(has_second_fairway: bool) -> Self {
        let [routers, hosts, middles] =
            [(); 3].map(|()| [(); 2].map(|()| Namespace::new().unwrap()));
        middles.iter().for_each(|middle| middle.disable_ipv6().unwrap());
        for (side, (port, network)) in
            [("wan", "internet"), ("lan", "subscribers")].iter().enumerate()
        {
            let (router, host) = (&routers[side], &hosts[side]);
            for namespace in [router, host] {
                namespace.sysctl("ipv6.conf.default.accept_dad", "0").unwrap();
            }
            for key in ["ipv4.ip_forward", "ipv6.conf.all.forwarding"] {
                router.sysctl(key, "1").unwrap();
            }
            middles[0].veth(port, router, "first").unwrap();
            if has_second_fairway {
                middles[1].veth(port, router, "second").unwrap();
            }
            router.veth(network, host, "eth0").unwrap();
            for ((address, gateway), len) in HOSTS[side].iter().zip(GATEWAYS[side]).zip([24, 64]) {
                ip(host, &format!("address add {address}/{len} dev eth0"));
                ip(host, &format!("route add default via {gateway}"));
            }
        }
        ip(&hosts[1], &format!("address add {NEIGHBOR}/24 dev eth0"));
        if !has_second_fairway {
            routers[0].veth("second", &routers[1], "second").unwrap();
        }
        let frr = [(0, "core.conf"), (1, "access.conf")].map(|(side, name)| {
            Frr::start_all(&routers[side], &["bfdd", "ospfd", "ospf6d"], &example(name))
        });
        Self { frr, routers, hosts, middles }
    }

    /// The example's router, with ports that a flood can fill. It drops what no circuit has, and so
    /// would drop OSPF and BFD if they were not exempt.
    fn start(&self, path: usize) -> Router {
        let changes = [
            ("0000:01:00.0", "net_af_packet0,iface=wan"),
            ("0000:01:00.1", "net_af_packet1,iface=lan"),
            ("../isp", &format!("{CONFIGS}/isp")),
            ("\"pass\"", "'drop'"),
            ("\"1Gbit\"", "'3Mbit'"),
        ];
        let config = changes.iter().fold(example("router.toml"), |config, (old, new)| {
            assert!(config.contains(old), "{old}");
            config.replace(old, new)
        });
        Router::start(Path::new(FAIRWAY), &self.middles[path], &config).unwrap()
    }

    /// Waits until both routers send both versions of IP by `path`.
    fn wait_for_route(&self, path: &str) {
        let is_used = |side: usize| {
            let route = |to| self.routers[side].ip(&format!("route get {to}")).unwrap_or_default();
            HOSTS[1 - side].map(route).iter().all(|route| route.contains(&format!(" dev {path} ")))
        };
        eventually(&format!("routes by the {path} path"), || (0..2).all(is_used).then_some(()));
    }

    /// Waits until the first path is in use, and BFD watches both at its full pace.
    fn settle(&self) {
        let is_watched = |peer: &&Value| {
            peer["status"] == "up"
                && peer["remote-transmit-interval"] == 100
                && peer["remote-receive-interval"] == 100
        };
        for frr in &self.frr {
            eventually("four BFD sessions", || {
                let peers = frr.show("bfd peers");
                (peers.as_array()?.iter().filter(is_watched).count() == 4).then_some(())
            });
        }
        self.wait_for_route("first");
    }

    /// Overloads both directions of the path in use, while `work` runs.
    fn flooded<T>(&self, work: impl FnOnce() -> T) -> T {
        let ends = [(0, HOSTS[0][0]), (1, NEIGHBOR)].map(|(side, at)| bind(&self.hosts[side], at));
        let addresses = ends.each_ref().map(|end| end.local_addr().unwrap());
        let flood = || {
            for _ in 0..5 {
                (0..2).for_each(|side| _ = ends[side].send_to(&[0; 1400], addresses[1 - side]));
            }
            sleep(Duration::from_millis(5));
        };
        meanwhile(flood, work)
    }

    /// Runs `event` under traffic each way in both versions of IP, and gives the longest outage.
    fn gap_during(&self, what: &str, event: impl FnOnce()) -> Duration {
        let flows = [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(side, version)| {
            let [sender, receiver] =
                [side, 1 - side].map(|side| bind(&self.hosts[side], HOSTS[side][version]));
            Flow { to: receiver.local_addr().unwrap(), sender, receiver, packets: Mutex::default() }
        });
        let all_pass = || flows.iter().for_each(Flow::wait_for_a_new_packet);
        let step = || {
            flows.iter().for_each(Flow::send);
            sleep(Duration::from_millis(5));
        };
        meanwhile(step, || {
            all_pass();
            event();
            all_pass();
        });
        let gap = flows.iter().map(Flow::longest_gap).max().unwrap();
        println!("{what}: the longest gap was {gap:.0?}");
        gap
    }
}

fn bind(host: &Namespace, address: &str) -> UdpSocket {
    let socket = host.enter(|| Ok(UdpSocket::bind((address, 0))?)).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
    to: SocketAddr,
    /// When each was sent, and whether it has arrived.
    packets: Mutex<Vec<(Instant, bool)>>,
}

impl Flow {
    fn send(&self) {
        let packets = &mut *self.packets.lock().unwrap();
        let _ = self.sender.send_to(&packets.len().to_be_bytes(), self.to);
        packets.push((Instant::now(), false));
    }

    fn wait_for_a_new_packet(&self) {
        let first = self.packets.lock().unwrap().len();
        eventually("traffic", || {
            let (mut number, packets) =
                ([0; size_of::<usize>()], &mut *self.packets.lock().unwrap());
            while self.receiver.recv(&mut number).is_ok() {
                packets[usize::from_be_bytes(number)].1 = true;
            }
            packets[first..].iter().any(|&(_, has_arrived)| has_arrived).then_some(())
        });
    }

    /// From a lost packet to the next that arrived, by when they were sent. A late reader adds nothing.
    fn longest_gap(&self) -> Duration {
        let packets = self.packets.lock().unwrap();
        let first = packets.iter().position(|packet| packet.1).unwrap();
        let runs = packets[first..].split_inclusive(|packet| packet.1);
        let closed = runs.filter(|run| run[run.len() - 1].1);
        closed.map(|run| run[run.len() - 1].0 - run[0].0).max().unwrap()
    }
}

/// The packets that circuit 101 has been sent, and has sent.
fn shaped(router: &Router) -> [u64; 2] {
    let listing = router.subscribers().unwrap();
    ["down", "up"].map(|way| listing["circuits"][0][way]["packets"].as_u64().unwrap())
}

/// The flood's packets that were dropped, in the direction that lost fewer.
fn fewest_drops(router: &Router) -> u64 {
    let listing = router.subscribers().unwrap();
    let [down, up] =
        ["down", "up"].map(|way| listing["circuits"][1][way]["drops"].as_u64().unwrap());
    down.min(up)
}

#[track_caller]
fn assert_shapes_both_ways(network: &Network, router: &Router) {
    let before = shaped(router);
    network.gap_during("no change", || {
        eventually("shaping", || (0..2).all(|way| shaped(router)[way] > before[way]).then_some(()));
    });
}

#[test]
fn traffic_takes_the_direct_path_while_the_router_is_dead_or_hung_and_comes_back() {
    let network = Network::new(false);
    let router = network.start(0);
    network.settle();
    // OSPF removes a session that has failed, and the next has another ID.
    let sessions = || {
        network.frr.each_ref().map(|frr| {
            let peers = frr.show("bfd peers").as_array().cloned().unwrap_or_default();
            let state =
                |peer: &Value| format!("{} {} {}", peer["id"], peer["status"], peer["diagnostic"]);
            peers.iter().map(state).collect::<BTreeSet<_>>()
        })
    };
    network.flooded(|| {
        // A busy machine can starve a daemon too, so one calm spell of five detection times must do.
        let is_calm = |_| {
            network.settle();
            let (before, dropped) = (sessions(), fewest_drops(&router));
            sleep(Duration::from_millis(1500));
            sessions() == before && fewest_drops(&router) > dropped + 100
        };
        assert!((0..10).any(is_calm), "full ports cost BFD its sessions");
        let killed = network.gap_during("kill -9 at full ports", || drop(router));
        assert!((Duration::from_millis(100)..LONGEST_GAP).contains(&killed), "{killed:?}");
    });
    network.wait_for_route("second");

    let mut next = None;
    let back = network.gap_during("the start", || {
        next = Some(network.start(0));
        network.settle();
    });
    assert!(back < LONGEST_GAP, "{back:?}");
    let router = next.unwrap();
    assert_shapes_both_ways(&network, &router);

    let signal = |signal| kill(Pid::from_raw(router.id().cast_signed()), signal).unwrap();
    let hung = network.gap_during("a hang", || {
        signal(Signal::SIGSTOP);
        network.wait_for_route("second");
    });
    signal(Signal::SIGCONT);
    assert!(hung < LONGEST_GAP, "{hung:?}");
    stop(router);
}

#[test]
fn a_second_router_shapes_both_directions_while_the_first_is_dead_and_none_otherwise() {
    let network = Network::new(true);
    let [first, second] = [0, 1].map(|path| network.start(path));
    // A busy machine can starve a daemon, and so move the traffic for a moment.
    let assert_is_alone = |first: &Router| {
        let is_alone = |_| {
            network.settle();
            let before = shaped(&second);
            assert_shapes_both_ways(&network, first);
            shaped(&second) == before
        };
        assert!((0..5).any(is_alone), "the second router shapes some of the traffic");
    };
    assert_is_alone(&first);

    let killed = network.gap_during("kill -9 of the first of two", || drop(first));
    assert!(killed < LONGEST_GAP, "{killed:?}");
    assert_shapes_both_ways(&network, &second);

    let first = network.start(0);
    assert_is_alone(&first);
    for router in [first, second] {
        stop(router);
    }
}
