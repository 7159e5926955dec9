//! Many routes at once.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::site::{BEYOND, FAR, Site};
use crate::harness::wait_for;

impl Site {
    fn routes(&self) -> u64 {
        self.stats()["fib"]["routes"].as_u64().unwrap()
    }

    /// Has `ip -batch` add prefixes scattered over the address space, and last the routes to [`BEYOND`].
    fn load(&self, v4: u32, v6: u32) {
        let mut batch = String::new();
        for index in 1..v4 {
            // An odd multiplier gives each a /22 of its own within 32.0.0.0/3 and 128.0.0.0/3.
            let scattered = index.wrapping_mul(2_654_435_761) & 0xf_ffff;
            let first = if scattered & 1 == 0 { 32 << 24 } else { 128 << 24 };
            let address = Ipv4Addr::from_bits(first | scattered >> 1 << 10);
            let len = [24, 24, 24, 24, 24, 23, 22, 22][index as usize % 8]
                + u32::from(index % 100 == 0) * 4;
            writeln!(batch, "route add {address}/{len} via {}", FAR[0]).unwrap();
        }
        for index in 1..v6 {
            let (provider, customer) = (0x2400_0000 + index / 8 * 4099, index % 8 * 0x1100);
            let address =
                Ipv6Addr::from_bits(u128::from(provider) << 96 | u128::from(customer) << 80);
            let len = [32, 40, 44, 48, 48, 48, 48, 64][index as usize % 8];
            writeln!(batch, "route add {address}/{len} via {}", FAR[1]).unwrap();
        }
        for (to, via) in BEYOND.into_iter().zip(FAR) {
            writeln!(batch, "route add {to} via {via}").unwrap();
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, batch).unwrap();
        self.ip(&format!("-batch {}", file.path().display()));
    }

    /// Returns how long after the last route all were in effect.
    fn load_under_traffic(&self, v4: u32, v6: u32) -> Duration {
        FAR.into_iter().for_each(|far| self.until_forwarded(far));
        let (expected, mut lag) = (self.routes() + u64::from(v4 + v6), Duration::ZERO);
        let work = || {
            self.load(v4, v6);
            let loaded = Instant::now();
            self.until(|| self.routes() == expected);
            lag = loaded.elapsed();
            BEYOND.into_iter().for_each(|to| self.until_forwarded(to));
            // This makes the router read them all anew.
            let resyncs = self.stats()["fib"]["resyncs"].clone();
            self.ip("address add 198.18.9.9/24 dev lan");
            self.ip("address del 198.18.9.9/24 dev lan");
            let asked = Instant::now();
            wait_for(&self.router, |stats| stats["fib"]["resyncs"] != resyncs);
            println!("{resyncs} resyncs during the load; one more took {:.1?}", asked.elapsed());
            self.until(|| self.routes() == expected);
        };
        let sent = self
            .probe(FAR[0])
            .loses_nothing_during(|| _ = self.probe(FAR[1]).loses_nothing_during(work));
        println!(
            "{v4} + {v6} routes in effect {lag:.1?} after the last; {sent} packets a family, none lost"
        );
        lag
    }
}

#[test]
fn routes_load_under_traffic_and_no_packet_is_lost() {
    let site = Site::new("", "");
    site.load_under_traffic(50_000, 10_000);
    site.stop();
}

#[test]
fn what_is_missed_in_an_overrun_is_made_up() {
    let site = Site::new("", "");
    site.ip("route add blackhole 198.19.7.0/24");
    FAR.into_iter().for_each(|far| site.until_forwarded(far));
    let (before, router) = (site.routes(), Pid::from_raw(site.router.id().cast_signed()));
    kill(router, Signal::SIGSTOP).unwrap();
    site.load(200_000, 1000);
    site.ip("route del 198.19.7.0/24");
    kill(router, Signal::SIGCONT).unwrap();
    wait_for(&site.router, |stats| {
        stats["fib"]["resyncs"] != 0 && stats["fib"]["routes"] == before + 201_000 - 1
    });
    BEYOND.into_iter().for_each(|to| site.until_forwarded(to));
    assert!(site.stop().contains("reading everything anew"));
}

#[test]
#[ignore = "takes a minute and reads the clock: make test-routes"]
fn a_full_table_is_in_effect_in_time() {
    let site = Site::new("", "");
    assert!(site.load_under_traffic(1_000_000, 200_000) < Duration::from_secs(10));
    let status = std::fs::read_to_string(format!("/proc/{}/status", site.router.id())).unwrap();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());

    // A blackhole, since Linux would forward for a route that the workers still lacked.
    site.ip(&format!("route replace {} via {} metric 9", BEYOND[0], FAR[0]));
    site.ip(&format!("route del {} metric 0", BEYOND[0]));
    let mut slowest = Duration::ZERO;
    for (change, arrives) in [("add", false), ("del", true)].repeat(10) {
        let (asked, timeout) = (Instant::now(), Duration::from_millis(20));
        site.ip(&format!("route {change} blackhole {}", BEYOND[0]));
        while site.probe(BEYOND[0]).arrives_within(timeout) != arrives {
            assert!(asked.elapsed() < Duration::from_secs(10));
        }
        slowest = slowest.max(asked.elapsed() - if arrives { Duration::ZERO } else { timeout });
    }
    println!("the slowest of 20 changes was in effect {slowest:.1?} after `ip` was started");
    assert!(slowest < Duration::from_millis(100));
    site.stop();
}
