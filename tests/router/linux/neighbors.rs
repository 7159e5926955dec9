//! Finding live hosts beside dead ones.

use std::collections::HashSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::Datagram;

use super::site::{FAR, Site, frame_to, ip, meanwhile};
use crate::harness::total;

const HOSTS: u32 = 1000;
const PORT: u16 = 7000;
/// Linux's default for `gc_thresh3`.
const NEIGHBOR_TABLE: usize = 1024;

/// A large subnet on `wan`, where the far host answers for [`HOSTS`] addresses.
struct Subnet {
    site: Site,
    is_v6: bool,
    /// Takes what arrives for any of them.
    receiver: UdpSocket,
}

impl Subnet {
    fn new(is_v6: bool) -> Self {
        let site = Site::new("", "");
        site.ip("address add 198.19.128.9/17 dev wan");
        let receiver = site.far().enter(|| Ok(UdpSocket::bind(("::", PORT))?)).unwrap();
        setsockopt(&receiver, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        receiver.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let subnet = Self { site, is_v6, receiver };

        let file = tempfile::NamedTempFile::new().unwrap();
        let flags = if is_v6 { "nodad" } else { "" };
        let add = |host| format!("address add {} dev eth0 {flags}\n", subnet.address(host));
        std::fs::write(&file, (0..HOSTS).map(add).collect::<String>()).unwrap();
        ip(subnet.site.far(), &format!("-batch {}", file.path().display()));
        subnet.site.until_forwarded(FAR[usize::from(is_v6)]);
        subnet
    }

    /// Those from [`HOSTS`] on are dead.
    fn address(&self, host: u32) -> String {
        if self.is_v6 {
            format!("2001:db8:1::1:{host:x}")
        } else {
            Ipv4Addr::from_bits(Ipv4Addr::new(198, 19, 132, 0).to_bits() + host).to_string()
        }
    }

    /// All come from one sender.
    fn frame(&self, host: u32) -> Vec<u8> {
        let from = if self.is_v6 { "2001:db8::1" } else { "198.18.0.1" };
        Datagram { sequence: host, ..frame_to(from, &self.address(host), PORT) }.frame()
    }

    /// The host that the next packet arrives for.
    fn arrival(&self) -> Option<u32> {
        let mut payload = [0; 64];
        let len = self.receiver.recv(&mut payload).ok()?;
        payload[..len].last_chunk().copied().map(u32::from_be_bytes)
    }

    fn until_refused(&self, packets: u64) {
        self.site.until(|| total(&self.site.stats(), "/drops/no_neighbor") >= packets);
    }
}

#[test]
fn a_thousand_hosts_are_reached_within_two_seconds_beside_a_stream_to_a_dead_one() {
    for subnet in [false, true].map(Subnet::new) {
        let wire = subnet.site.near().frame_socket("eth0").unwrap();
        let stream = || {
            wire.send(&subnet.frame(HOSTS)).unwrap();
            sleep(Duration::from_millis(2));
        };
        meanwhile(stream, || {
            subnet.until_refused(100);
            let frames: Vec<_> = (0..HOSTS).map(|host| subnet.frame(host)).collect();
            let (begun, mut reached) = (Instant::now(), HashSet::new());
            // One packet for each, so none may be lost on the way.
            frames.iter().for_each(|frame| _ = wire.send(frame).unwrap());
            while reached.len() < frames.len() && begun.elapsed() < Duration::from_secs(2) {
                reached.extend(subnet.arrival());
            }
            println!("{} hosts reached in {:.0?}", reached.len(), begun.elapsed());
            assert_eq!(reached.len(), frames.len(), "{:#}", subnet.site.stats());
        });
        subnet.site.stop();
    }
}

#[test]
fn a_scan_neither_hides_a_live_host_from_its_sender_nor_fills_the_neighbor_table() {
    for subnet in [false, true].map(Subnet::new) {
        let wire = subnet.site.near().frame_socket("eth0").unwrap();
        let mut dead = (HOSTS..30_000).cycle();
        let scan = || {
            dead.by_ref().take(10).for_each(|host| _ = wire.send(&subnet.frame(host)).unwrap());
            sleep(Duration::from_millis(2));
        };
        meanwhile(scan, || {
            subnet.until_refused(1000);
            for host in 0..5 {
                let arrives = |_| {
                    wire.send(&subnet.frame(host)).unwrap();
                    subnet.arrival() == Some(host)
                };
                // The second should do. Chance alone would pass about one in fifteen.
                assert!((0..4).any(arrives), "host {host} was not found");
            }
            // Left to itself, Linux would keep 3 s of the scan: over 900 entries.
            let unanswered = || subnet.site.ip("neighbor show nud incomplete").lines().count();
            subnet.site.until(|| unanswered() < NEIGHBOR_TABLE / 2);
        });
        subnet.site.stop();
    }
}
