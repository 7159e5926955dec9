//! Finding live hosts beside dead ones.

use std::collections::HashSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::{Mutex, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::Datagram;

use super::site::{FAR, Site, frame_to, ip, meanwhile};
use crate::harness::{assert_unless_stalled, total};

const HOSTS: u32 = 1000;
const PORT: u16 = 7000;
/// Linux's default for `gc_thresh3`.
const NEIGHBOR_TABLE: usize = 1024;
/// That table is one for all namespaces, and either test alone can nearly fill it.
static TURN: Mutex<()> = Mutex::new(());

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

    /// Waits until the router has dealt with every frame that the near host has sent.
    fn catch_up(&self) {
        let behind_them = self.site.probe(FAR[usize::from(self.is_v6)]);
        if !behind_them.arrives() {
            self.site.until(|| behind_them.arrives());
        }
    }

    fn until_refused(&self, packets: u64) {
        self.site.until(|| total(&self.site.stats(), "/drops/no_neighbor") >= packets);
    }
}

#[test]
fn a_thousand_hosts_are_reached_within_two_seconds_beside_a_stream_to_a_dead_one() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let attempt = |is_v6| {
        let subnet = Subnet::new(is_v6);
        let wire = subnet.site.near().frame_socket("eth0").unwrap();
        let stream = || {
            wire.send(&subnet.frame(HOSTS)).unwrap();
            sleep(Duration::from_millis(2));
        };
        let reached = meanwhile(stream, || {
            subnet.until_refused(100);
            let frames: Vec<_> = (0..HOSTS).map(|host| subnet.frame(host)).collect();
            let (begun, mut reached) = (Instant::now(), HashSet::new());
            // One packet for each, so none may be lost on the way.
            frames.iter().for_each(|frame| _ = wire.send(frame).unwrap());
            while reached.len() < frames.len() && begun.elapsed() < Duration::from_secs(2) {
                reached.extend(subnet.arrival());
            }
            println!("{} hosts reached in {:.0?}", reached.len(), begun.elapsed());
            reached.len() as u32
        });
        subnet.catch_up();
        let stats = subnet.site.stats();
        subnet.site.stop();
        (stats, (reached != HOSTS).then(|| format!("only {reached} hosts were reached")))
    };
    assert_unless_stalled(|| attempt(false));
    assert_unless_stalled(|| attempt(true));
}

#[test]
fn a_scan_neither_hides_a_live_host_from_its_sender_nor_fills_the_neighbor_table() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    for subnet in [false, true].map(Subnet::new) {
        let wire = subnet.site.near().frame_socket("eth0").unwrap();
        let mut dead = (HOSTS..30_000).cycle();
        // A scan that ran on while the router had no core would fill its receive ring.
        let mut rounds = 0;
        let scan = || {
            dead.by_ref().take(10).for_each(|host| _ = wire.send(&subnet.frame(host)).unwrap());
            sleep(Duration::from_millis(2));
            rounds += 1;
            if rounds % 50 == 0 {
                subnet.catch_up();
            }
        };
        meanwhile(scan, || {
            subnet.until_refused(1000);
            for host in 0..5 {
                // Earlier hosts' packets may still be coming.
                let has_come = || std::iter::from_fn(|| subnet.arrival()).any(|to| to == host);
                // The router tells a retry by its own clock, so each try waits for it to see the last.
                let arrives = |_| {
                    wire.send(&subnet.frame(host)).unwrap();
                    subnet.catch_up();
                    has_come()
                };
                // The second should do. Chance alone would pass about one in fifteen.
                if !(0..4).any(arrives) {
                    // No more is sent, so this passes only if one of the four was let through.
                    subnet.site.until(has_come);
                }
            }
            // Left to itself, Linux would keep 3 s of the scan: over 900 entries.
            let unanswered = || subnet.site.ip("neighbor show nud incomplete").lines().count();
            subnet.site.until(|| unanswered() < NEIGHBOR_TABLE / 2);
        });
        subnet.site.stop();
    }
}
