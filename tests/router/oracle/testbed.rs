//! One router, with a hand on the far end of each of its links.

use std::collections::{HashMap, HashSet};
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::{Namespace, Router};
use socket2::Socket;

use super::probe::{Probe, SERIALS, SOURCES, Shape, cause_of, describe};
use super::stations::{answer, show};
use crate::harness::FAIRWAY;

/// Probes enter by the first.
pub const PORTS: [&str; 3] = ["lan", "wan0", "wan1"];
/// Ends the account of a frame that Fairway left to Linux to forward.
pub const SLOW_PATH: &str = ", by the slow path";
const OWN_ADDRESS: &str = "198.18.0.9";
/// The settings that Fairway gives its namespace, as far as they bear on forwarding.
const ROUTER_SYSCTLS: [(&str, &str); 12] = [
    ("ipv4.ip_forward", "1"),
    ("ipv6.conf.all.forwarding", "1"),
    ("ipv4.conf.all.rp_filter", "0"),
    ("ipv4.conf.default.rp_filter", "0"),
    ("ipv4.conf.all.send_redirects", "0"),
    ("ipv4.conf.default.send_redirects", "0"),
    ("ipv4.conf.default.ignore_routes_with_linkdown", "1"),
    ("ipv6.conf.default.ignore_routes_with_linkdown", "1"),
    ("ipv6.conf.all.accept_dad", "0"),
    ("ipv6.conf.default.accept_dad", "0"),
    ("ipv6.conf.default.keep_addr_on_down", "1"),
    ("ipv4.icmp_errors_use_inbound_ifaddr", "1"),
];

pub fn port_mac(port: usize) -> [u8; 6] {
    [2, 0, 0, 0, port as u8, 9]
}

/// For each probe by its serial number, the frames that it caused, in order.
pub type Effects = HashMap<u16, Vec<String>>;

pub struct Testbed {
    /// Where `ip` configures the router.
    pub inside: Namespace,
    /// Holds the far ends, which have the names of the ports.
    pub outside: Namespace,
    wires: [Socket; 3],
    /// Sees the probes that Fairway's workers leave to Linux.
    punts: Option<Socket>,
}

fn listen(namespace: &Namespace, interface: &str) -> Socket {
    let socket = namespace.capture_socket(interface).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
    socket
}

fn receive(mut socket: &Socket) -> impl Iterator<Item = Vec<u8>> {
    let mut buffer = [0; 2048];
    std::iter::from_fn(move || {
        loop {
            match socket.read(&mut buffer) {
                Ok(len) => return Some(buffer[..len].to_vec()),
                // A socket says once that its link has gone down.
                Err(error) if error.kind() == ErrorKind::NetworkDown => {}
                Err(_) => return None,
            }
        }
    })
}

fn wire_up(near: &Namespace) -> Namespace {
    let outside = Namespace::new().unwrap();
    outside.disable_ipv6().unwrap();
    PORTS.iter().for_each(|port| near.veth(port, &outside, port).unwrap());
    outside
}

impl Testbed {
    pub fn linux() -> Self {
        let inside = Namespace::new().unwrap();
        ROUTER_SYSCTLS.iter().for_each(|(key, value)| inside.sysctl(key, value).unwrap());
        let outside = wire_up(&inside);
        for (port, name) in PORTS.iter().enumerate() {
            // The link-local address follows the MAC only when the link comes up.
            inside.ip(&format!("link set {name} down address {}", show(&port_mac(port)))).unwrap();
            inside.ip(&format!("link set {name} up")).unwrap();
        }
        Self::new(inside, outside, None)
    }

    pub fn fairway() -> (Self, Router) {
        let host = Namespace::new().unwrap();
        host.disable_ipv6().unwrap();
        let outside = wire_up(&host);
        let ports = PORTS.iter().enumerate().map(|(port, name)| {
            format!(
                "[[port]]\nname = '{name}'\ndevice = 'net_af_packet{port},iface={name}'\n\
                 mac = '{}'\naddresses = []\negress = {{ discipline = 'droptail', limit = 4000 }}\n",
                show(&port_mac(port))
            )
        });
        let router = Router::start(Path::new(FAIRWAY), &host, &ports.collect::<String>()).unwrap();
        let inside = router.twins("fairway").unwrap();
        let punts = listen(&inside, PORTS[0]);
        (Self::new(inside, outside, Some(punts)), router)
    }

    fn new(inside: Namespace, outside: Namespace, punts: Option<Socket>) -> Self {
        // Every error is to be sent.
        inside.sysctl("ipv4.icmp_ratemask", "0").unwrap();
        inside.sysctl("ipv6.icmp.ratemask", "\n").unwrap();
        let near = [(OWN_ADDRESS, 24, "198.18.0.1"), ("2001:db8::9", 64, "2001:db8::1")];
        for ((own, len, gateway), sources) in near.into_iter().zip(SOURCES) {
            inside.ip(&format!("address add {own}/{len} dev lan")).unwrap();
            inside.ip(&format!("neighbor add {gateway} lladdr 02:00:00:00:00:01 dev lan")).unwrap();
            inside.ip(&format!("route add {sources} via {gateway}")).unwrap();
        }
        Self { wires: PORTS.map(|port| listen(&outside, port)), inside, outside, punts }
    }

    /// A frame is lost if the link is down.
    pub fn send(&self, port: usize, frame: &[u8]) {
        let _ = self.wires[port].send(frame);
    }

    /// Sends the frames, and gathers their effects until the router has seen to them all. Then it
    /// waits a little longer for any that `is_due` and has had no effect.
    pub fn exchange(&self, frames: &[(u16, Vec<u8>)], is_due: impl Fn(u16) -> bool) -> Effects {
        const RESEND: Duration = Duration::from_millis(200);
        const GRACE: Duration = Duration::from_millis(5);
        // Its answer comes by way of Linux, which is the longest way through the router.
        let to = OWN_ADDRESS.parse().unwrap();
        let last = (frames.last().unwrap().0 + 1) % SERIALS;
        let sentinel = Probe { to_mac: port_mac(0), to, shape: Shape::Plain }.frame(last);
        let sent: HashMap<_, _> = frames.iter().map(|(serial, frame)| (*serial, frame)).collect();
        frames.iter().for_each(|(_, frame)| self.send(0, frame));

        let (mut effects, begun) = (Effects::new(), Instant::now());
        let (mut resend, mut answered) = (begun, None);
        loop {
            if answered.is_none() && Instant::now() >= resend {
                assert!(begun.elapsed() < Duration::from_secs(60), "the router does not answer");
                self.send(0, &sentinel);
                resend = Instant::now() + RESEND;
            }
            let mut is_quiet = true;
            for (port, wire) in self.wires.iter().enumerate() {
                for frame in receive(wire) {
                    is_quiet = false;
                    if let Some(answer) = answer(&frame) {
                        self.send(port, &answer);
                    } else if let Some(serial) = cause_of(&frame) {
                        answered = answered.or((serial == last).then(Instant::now));
                        if let Some(probe) = sent.get(&serial) {
                            let effect = format!("{}: {}", PORTS[port], describe(&frame, probe));
                            effects.entry(serial).or_default().push(effect);
                        }
                    }
                }
            }
            let is_complete = || sent.keys().all(|&own| effects.contains_key(&own) || !is_due(own));
            match answered {
                _ if !is_quiet => {}
                Some(time) if is_complete() || time.elapsed() > GRACE => break,
                _ => sleep(Duration::from_micros(300)),
            }
        }
        self.mark_punts(&mut effects);
        effects
    }

    /// Linux forwards what the workers pass it, which would hide a route that they lack.
    fn mark_punts(&self, effects: &mut Effects) {
        let frames = self.punts.iter().flat_map(receive);
        let punted: HashSet<_> = frames.filter_map(|frame| cause_of(&frame)).collect();
        for (_, all) in effects.iter_mut().filter(|(serial, _)| punted.contains(serial)) {
            let forwarded = all.iter_mut().filter(|effect| effect.contains("forwarded"));
            forwarded.for_each(|effect| effect.push_str(SLOW_PATH));
        }
    }
}
