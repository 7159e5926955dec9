//! A router between three hosts: a source, one behind the bottleneck `wan`, and a bystander.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::{Namespace, Router};
use serde_json::Value;

use super::stream::Stream;
use crate::harness::{FAIRWAY, wait_for};
use crate::linux::site::ip;

const NAMES: [&str; 3] = ["lan", "side", "wan"];
pub const SIDE: usize = 1;
pub const WAN: usize = 2;
/// Where the router sees its own file.
pub const FILE: &str = "/run/fairway/router.toml";

pub struct Star {
    pub router: Router,
    pub middle: Namespace,
    pub hosts: [Namespace; 3],
}

/// A router file that ends with `rest`, which starts inside the egress table of `wan`.
pub fn config(rest: &str) -> String {
    let port = |(port, name)| {
        format!(
            "[[neighbor]]\naddress = '198.18.{port}.1'\nmac = '02:00:00:00:0{port}:01'\n\
             [[port]]\nname = '{name}'\ndevice = 'net_af_packet{port},iface=port{port},qdisc_bypass=0'\n\
             addresses = ['198.18.{port}.9/24']\nmac = '02:00:00:00:0{port}:09'\n[port.egress]\n{}\n",
            if port == WAN { rest } else { "discipline = 'droptail'\nlimit = 4096" }
        )
    };
    NAMES.into_iter().enumerate().map(port).collect()
}

/// The same with two workers, and a pair of queues for each on every port.
pub fn split_config(rest: &str) -> String {
    format!(
        "workers = [0, 1]\n{}",
        config(rest).replace("qdisc_bypass=0", "qdisc_bypass=0,qpairs=2")
    )
}

impl Star {
    pub fn new(rest: &str) -> Self {
        Self::of(Path::new(FAIRWAY), &config(rest))
    }

    pub fn of(executable: &Path, config: &str) -> Self {
        let [middle, hosts @ ..] = [(); 4].map(|()| Namespace::new().unwrap());
        middle.disable_ipv6().unwrap();
        for (port, host) in hosts.iter().enumerate() {
            host.disable_ipv6().unwrap();
            middle.veth(&format!("port{port}"), host, "eth0").unwrap();
            ip(host, &format!("link set eth0 address 02:00:00:00:0{port}:01"));
            ip(host, &format!("address add 198.18.{port}.1/24 dev eth0"));
            ip(host, &format!("route add default via 198.18.{port}.9"));
            ip(
                host,
                &format!("neighbor add 198.18.{port}.9 lladdr 02:00:00:00:0{port}:09 dev eth0"),
            );
        }
        Self { router: Router::start(executable, &middle, config).unwrap(), middle, hosts }
    }

    /// Packets from the source to the host on `port`.
    pub fn stream(&self, port: usize) -> Stream {
        Stream::new(&self.hosts[0], &self.hosts[port], &format!("198.18.{port}.1"))
    }

    pub fn write(&self, text: &str) {
        std::fs::write(format!("/proc/{}/root{FILE}", self.router.id()), text).unwrap();
    }

    /// Runs `fairway` on the router's socket. Returns its status, and all that it printed.
    pub fn ask(&self, words: &str) -> (i32, String) {
        loop {
            let mut command = Command::new(FAIRWAY);
            command.args(words.split(' ')).arg("--socket").arg(self.router.socket());
            let output = command.output().unwrap();
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            if !said.contains("a worker does not answer") {
                return (output.status.code().unwrap(), said);
            }
            // It was starved. This fails if it never comes back.
            self.wan();
        }
    }

    #[track_caller]
    pub fn order(&self, words: &str) -> String {
        let (status, said) = self.ask(words);
        assert_eq!(status, 0, "{said}");
        said
    }

    #[track_caller]
    pub fn reload(&self, rest: &str) -> String {
        self.write(&config(rest));
        self.order("reload")
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.router.id().cast_signed()), signal).unwrap();
    }

    pub fn wan(&self) -> Value {
        self.until(|_| true)
    }

    /// Waits until the statistics of `wan` have `reached` something.
    pub fn until(&self, mut reached: impl FnMut(&Value) -> bool) -> Value {
        wait_for(&self.router, |stats| reached(&stats["ports"][WAN]))["ports"][WAN].take()
    }
}
