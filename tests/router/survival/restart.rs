//! `kill -9`, and a second router.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::{Namespace, Router, die_with_parent};

use super::star::{FILE, Star, WAN, config};
use crate::harness::{FAIRWAY, stop};
use crate::hosts::Network;
use crate::linux::site::Probe;

/// A router's `/run`, which this keeps as the router leaves it.
struct Mounts(File);

impl Mounts {
    fn of(router: &Router) -> Self {
        Self(File::open(format!("/proc/{}/ns/mnt", router.id())).unwrap())
    }

    fn run(&self, network: &Namespace, file: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--mount=/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()));
        command.arg(format!("--net={}", network.path())).args([FAIRWAY, "run", file]);
        die_with_parent(&mut command);
        command
    }
}

fn forwards_again(kind: &str, router: Router, middle: &Namespace, probe: impl Fn() -> Probe) {
    assert!(probe().arrives_within(Duration::from_secs(30)));
    let (mounts, probe) = (Mounts::of(&router), probe());
    let killed = Instant::now();
    // Sends SIGKILL.
    drop(router);
    let mut again = mounts.run(middle, FILE).stderr(Stdio::piped()).spawn().unwrap();
    let mut forwards = false;
    while !forwards && killed.elapsed().as_secs() < 60 && again.try_wait().unwrap().is_none() {
        forwards = probe.arrives_within(Duration::from_millis(10));
    }
    println!("{kind}: forwarding again {:.2?} after kill -9", killed.elapsed());
    if again.try_wait().unwrap().is_none() {
        kill(Pid::from_raw(again.id().cast_signed()), Signal::SIGTERM).unwrap();
    }
    let output = again.wait_with_output().unwrap();
    assert!(forwards && output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_killed_bridge_starts_again_with_no_clean_up() {
    let network = Network::new(false);
    let probe = || Probe::new(&network.hosts[0], &network.hosts[1], "198.18.0.2");
    forwards_again("bridged", network.start("net_af_packet#,iface=port#"), &network.middle, probe);
}

#[test]
fn a_killed_router_with_twins_starts_again_with_no_clean_up() {
    let Star { router, middle, hosts } = Star::new("rate = '40Mbit'");
    forwards_again("routed", router, &middle, || Probe::new(&hosts[0], &hosts[WAN], "198.18.2.1"));
}

#[test]
fn a_second_router_on_the_same_socket_or_device_leaves_the_first_unharmed() {
    let star = Star::new("rate = '1Gbit'");
    let (stream, mounts) = (star.stream(WAN), Mounts::of(&star.router));
    let seconds = [
        (config(""), "another router is "),
        ("[[port]]\nname = 'p'\ndevice = 'net_ring0'\nbridge = 'p'".to_owned(), "on the socket"),
        (format!("socket = '/run/other.sock'\n{}", config("")), "another router is using port0"),
    ];
    stream.during(1, || {
        for (text, reason) in seconds {
            std::fs::write(format!("/proc/{}/root/run/second.toml", star.router.id()), text)
                .unwrap();
            let output = mounts.run(&star.middle, "/run/second.toml").output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(1) && said.contains(reason), "{said}");
            assert_eq!(star.order("reload"), "no change\n");
        }
    });
    stream.assert_whole();
    stop(star.router);
}
