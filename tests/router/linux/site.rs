//! Two hosts and a router, and ways to see what passes.

use std::io::Read;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::{Datagram, Namespace, Router};
use serde_json::Value;

use crate::harness::{FAIRWAY, stop, total, wait_for};
use crate::hosts::Network;

/// The router's own MAC on `lan`.
pub const LAN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];
/// The host on `wan`.
pub const FAR: [&str; 2] = ["198.18.1.2", "2001:db8:1::2"];
/// More addresses of that host, which the router has no route to.
pub const BEYOND: [&str; 2] = ["198.19.0.1", "2001:db8:ff::1"];

pub struct Site {
    pub router: Router,
    pub twins: Namespace,
    pub network: Network,
}

impl Site {
    /// `top` starts the router file, and `wan` ends the second port's table.
    pub fn new(top: &str, wan: &str) -> Self {
        let network = Network::bare(true);
        for (side, host) in network.hosts.iter().enumerate() {
            host.sysctl("ipv6.conf.default.accept_dad", "0").unwrap();
            network.middle.veth(&format!("port{side}"), host, "eth0").unwrap();
            let own = side + 1;
            ip(host, &format!("address add 198.18.{side}.{own}/24 dev eth0"));
            ip(host, &format!("address add 2001:db8:{side}::{own}/64 dev eth0"));
            ip(host, &format!("route add default via 198.18.{side}.9"));
            ip(host, &format!("route add default via 2001:db8:{side}::9"));
        }
        for address in BEYOND {
            ip(&network.hosts[1], &format!("address add {address} dev lo"));
        }
        // Without `qdisc_bypass=0`, a capture does not see what a port sends.
        let port = |name, side| {
            network.middle.ip(&format!("link set port{side} mtu 9000")).unwrap();
            format!(
                "[[port]]\nname = '{name}'\ndevice = 'net_af_packet{side},iface=port{side},qdisc_bypass=0'\n\
                 addresses = ['198.18.{side}.9/24', '2001:db8:{side}::9/64']\n\
                 mac = '02:00:00:00:0{side}:09'\negress.limit = 2000\n"
            )
        };
        // Whatever MTU the far side has, the near side has no less.
        let lan = if wan.contains("mtu = 9000") { "mtu = 9000" } else { "" };
        let config = format!("{top}\n{}{lan}\n{}{wan}", port("lan", 0), port("wan", 1));
        let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
        Self { twins: router.twins("fairway").unwrap(), router, network }
    }

    pub fn near(&self) -> &Namespace {
        &self.network.hosts[0]
    }

    pub fn far(&self) -> &Namespace {
        &self.network.hosts[1]
    }

    /// Runs `ip` in the router's namespace.
    pub fn ip(&self, arguments: &str) -> String {
        ip(&self.twins, arguments)
    }

    pub fn stats(&self) -> Value {
        wait_for(&self.router, |_| true)
    }

    pub fn until(&self, mut reached: impl FnMut() -> bool) {
        wait_for(&self.router, |_| reached());
    }

    /// A way from the near host to an address of the far one.
    pub fn probe(&self, to: &str) -> Probe {
        Probe::new(self.near(), self.far(), to)
    }

    /// Waits until packets to `to` arrive without Linux's help.
    pub fn until_forwarded(&self, to: &str) {
        let (probe, punted) = (self.probe(to), || total(&self.stats(), "/to_linux"));
        self.until(|| {
            let before = punted();
            (0..3).all(|_| probe.arrives()) && punted() == before
        });
    }

    /// Waits until packets to `to` are dropped for `reason`.
    pub fn until_dropped(&self, to: &str, reason: &str) {
        let (probe, count) = (self.probe(to), || total(&self.stats(), &format!("/drops/{reason}")));
        let before = count();
        self.until(|| !probe.arrives() && count() > before);
    }

    pub fn stop(self) -> String {
        stop(self.router)
    }
}

#[track_caller]
pub fn ip(namespace: &Namespace, arguments: &str) -> String {
    namespace.ip(arguments).unwrap()
}

/// What `ping` prints, whether or not it is answered.
pub fn ping(from: &Namespace, arguments: &str) -> String {
    let mut command = std::process::Command::new("ping");
    command.args(["-n", "-c1", "-W10"]).args(arguments.split(' '));
    let output = from.enter(|| Ok(command.output()?)).unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}

#[track_caller]
pub fn assert_answers(from: &Namespace, arguments: &str) {
    let said = ping(from, arguments);
    assert!(said.contains(" 1 received"), "{said}");
}

/// A frame from the near host's link to the router's MAC.
pub fn frame_to(from: &str, to: &str, port: u16) -> Datagram {
    let at = |address: &str, port| SocketAddr::new(address.parse().unwrap(), port);
    Datagram { to_mac: LAN_MAC, ..Datagram::new(at(from, 9), at(to, port)) }
}

/// Appends the frames that wait in a capture socket.
pub fn collect(mut capture: impl Read, frames: &mut Vec<Vec<u8>>) {
    let mut buffer = [0; 9100];
    while let Ok(len) = capture.read(&mut buffer) {
        frames.push(buffer[..len].to_vec());
    }
}

/// Runs `step` over and over on another thread, while `work` runs on this one.
pub fn meanwhile<T>(mut step: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (done, deadline) = (AtomicBool::new(false), Instant::now() + Duration::from_secs(600));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) && Instant::now() < deadline {
                step();
            }
        });
        let _done = Done(&done);
        work()
    })
}

/// One UDP flow.
pub struct Probe {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Probe {
    pub fn new(from: &Namespace, at: &Namespace, to: &str) -> Self {
        let to: IpAddr = to.parse().unwrap();
        let any = if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let receiver = at.enter(|| Ok(UdpSocket::bind((to, 0))?)).unwrap();
        setsockopt(&receiver, sockopt::RcvBufForce, &(256 << 20)).unwrap();
        Self { sender: from.enter(|| Ok(UdpSocket::bind(any)?)).unwrap(), receiver }
    }

    fn send(&self) -> bool {
        self.sender.send_to(&[0], self.receiver.local_addr().unwrap()).is_ok()
    }

    fn receive(&self, timeout: Duration) -> bool {
        self.receiver.set_read_timeout(Some(timeout)).unwrap();
        self.receiver.recv(&mut [0]).is_ok()
    }

    pub fn arrives_within(&self, timeout: Duration) -> bool {
        self.send() && self.receive(timeout)
    }

    pub fn arrives(&self) -> bool {
        self.arrives_within(Duration::from_millis(200))
    }

    /// Sends a steady stream for as long as `work` runs, and checks that all of it arrives.
    pub fn loses_nothing_during(&self, work: impl FnOnce()) -> usize {
        let mut sent = 0;
        let step = || {
            assert!(self.send());
            sent += 1;
            sleep(Duration::from_millis(1));
        };
        meanwhile(step, work);
        let received = (0..sent).take_while(|_| self.receive(Duration::from_secs(10))).count();
        assert_eq!(received, sent, "packets were lost");
        sent
    }
}
