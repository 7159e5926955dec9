//! Two Linux hosts with a router between them, and real traffic from one to the other.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use perf::rig::{Namespace, Router};

use crate::harness::FAIRWAY;

const SOCKET_TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

/// Two hosts, each joined by its `eth0` to `port0` or `port1` of a router.
pub struct Network {
    pub hosts: [Namespace; 2],
    pub middle: Namespace,
    pub routed: bool,
}

impl Network {
    pub fn bare(routed: bool) -> Self {
        let [middle, hosts @ ..] = [(); 3].map(|()| Namespace::new().unwrap());
        middle.disable_ipv6().unwrap();
        Self { hosts, middle, routed }
    }

    pub fn new(routed: bool) -> Self {
        let network = Self::bare(routed);
        for (side, host) in network.hosts.iter().enumerate() {
            network.middle.veth_with_offloads(&format!("port{side}"), host, "eth0").unwrap();
            network.configure(side);
        }
        network
    }

    fn addresses(&self, side: usize, host: usize) -> [IpAddr; 2] {
        let subnet = if self.routed { side } else { 0 };
        [format!("198.18.{subnet}.{host}"), format!("2001:db8:{subnet}::{host}")]
            .map(|address| address.parse().unwrap())
    }

    pub fn host(&self, side: usize) -> [IpAddr; 2] {
        self.addresses(side, side + 1)
    }

    pub fn configure(&self, side: usize) {
        let ip = |arguments: String| self.hosts[side].ip(&arguments).unwrap();
        let [v4, v6] = self.host(side);
        ip(format!("link set eth0 address 02:00:00:00:0{side}:01 up"));
        ip(format!("address add {v4}/24 dev eth0"));
        ip(format!("address add {v6}/64 dev eth0 nodad"));
        for gateway in self.addresses(side, 9).into_iter().filter(|_| self.routed) {
            ip(format!("neighbor add {gateway} lladdr 02:00:00:00:0{side}:09 dev eth0"));
            ip(format!("route add default via {gateway}"));
        }
    }

    /// Gives each host the TAP interface that has been made for its port.
    pub fn adopt_taps(&self) {
        for (side, host) in self.hosts.iter().enumerate() {
            self.middle
                .ip(&format!("link set port{side} netns {} name eth0", host.path()))
                .unwrap();
            self.configure(side);
        }
    }

    /// A router file. Each `#` in `device` becomes the port's number.
    pub fn config(&self, device: &str) -> String {
        let mut config = "linux.enabled = false\n".to_owned();
        for side in 0..2 {
            let device = device.replace('#', &side.to_string());
            config += &format!("[[port]]\nname = 'p{side}'\ndevice = '{device}'\n");
            config += "egress = { limit = 4096, discipline = 'droptail' }\n";
            if !self.routed {
                config += &format!("bridge = 'p{}'\n", 1 - side);
                continue;
            }
            let [v4, v6] = self.addresses(side, 9);
            config +=
                &format!("addresses = ['{v4}/24', '{v6}/64']\nmac = '02:00:00:00:0{side}:09'\n");
            for host in self.host(side) {
                config +=
                    &format!("[[neighbor]]\naddress = '{host}'\nmac = '02:00:00:00:0{side}:01'\n");
            }
        }
        config
    }

    pub fn try_start(&self, device: &str) -> anyhow::Result<Router> {
        Router::start(Path::new(FAIRWAY), &self.middle, &self.config(device))
    }

    pub fn start(&self, device: &str) -> Router {
        self.try_start(device).unwrap()
    }

    pub fn connect(&self, to: IpAddr) -> (TcpStream, TcpStream) {
        let listener = self.hosts[1].enter(|| Ok(TcpListener::bind((to, 0))?)).unwrap();
        let connect =
            || Ok(TcpStream::connect_timeout(&listener.local_addr()?, SOCKET_TIMEOUT.unwrap())?);
        (self.hosts[0].enter(connect).unwrap(), listener.accept().unwrap().0)
    }

    pub fn carries_tcp(&self) {
        let sent: Vec<_> = (0..2_000_000_u32).map(|at| (at % 251) as u8).collect();
        for to in self.host(1) {
            let (mut sender, mut receiver) = self.connect(to);
            sender.set_write_timeout(SOCKET_TIMEOUT).unwrap();
            receiver.set_read_timeout(SOCKET_TIMEOUT).unwrap();
            let mut received = vec![0; sent.len()];
            std::thread::scope(|scope| {
                scope.spawn(|| sender.write_all(&sent).unwrap());
                receiver.read_exact(&mut received).unwrap();
            });
            assert!(received == sent);
        }
    }

    pub fn udp(&self, family: usize) -> [UdpSocket; 2] {
        let bind = |side: usize| Ok(UdpSocket::bind((self.host(side)[family], 0))?);
        let [sender, receiver] = [0, 1].map(|side| self.hosts[side].enter(|| bind(side)).unwrap());
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        receiver.set_read_timeout(SOCKET_TIMEOUT).unwrap();
        [sender, receiver]
    }

    pub fn carries_udp(&self) {
        for [sender, receiver] in [self.udp(0), self.udp(1)] {
            for len in [1, 1452, 4001] {
                sender.send(&vec![7; len]).unwrap();
                assert_eq!(receiver.recv(&mut [0; 5000]).unwrap(), len);
            }
        }
    }
}
