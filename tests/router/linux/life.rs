//! The namespace through starts, clashes and kills.

use std::fs;
use std::process::{Child, Command, Output, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::{Router, die_with_parent};

use crate::harness::{FAIRWAY, start, stop, wait_for};

/// A machine with a /run of its own, which an idle bridge keeps alive.
struct Machine(Router);

impl Machine {
    fn new() -> Self {
        Self(start("[[port]]\nname = 'p'\ndevice = 'net_ring0'\nbridge = 'p'\negress.limit = 64"))
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["-m", "-n", "-t", &self.0.id().to_string()]);
        command.args(words.split(' ').map(|word| if word == "FAIRWAY" { FAIRWAY } else { word }));
        die_with_parent(&mut command);
        command
    }

    fn run(&self, words: &str) -> Output {
        self.command(words).output().unwrap()
    }

    fn says(&self, words: &str) -> String {
        String::from_utf8(self.run(words).stdout).unwrap()
    }

    fn write(&self, name: &str, top: &str) {
        let config = format!(
            "socket = '/run/{name}.sock'\n{top}\n[[port]]\nname = 'lan'\ndevice = 'net_null0,no-rx=1'\n\
             addresses = ['198.18.0.9/24']\negress.limit = 64"
        );
        fs::write(format!("/proc/{}/root/run/{name}.toml", self.0.id()), config).unwrap();
    }

    fn answers(&self, name: &str) -> bool {
        self.run(&format!("FAIRWAY stats --socket /run/{name}.sock")).status.success()
    }

    fn launch(&self, wrapper: &str, name: &str) -> Child {
        let words = format!("{wrapper}FAIRWAY run /run/{name}.toml");
        let child = self.command(&words).stderr(Stdio::null()).spawn().unwrap();
        wait_for(&self.0, |_| self.answers(name));
        child
    }

    fn refusal(&self, wrapper: &str, name: &str) -> String {
        let output = self.run(&format!("timeout 30 {wrapper}FAIRWAY run /run/{name}.toml"));
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    }
}

fn end(mut child: Child, signal: Signal) -> bool {
    kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
    child.wait().unwrap().success()
}

#[test]
fn a_second_router_is_refused_and_a_killed_one_needs_no_clean_up() {
    let machine = Machine::new();
    let host = || {
        ["ip address", "ip route show table all", "cat /proc/sys/net/ipv4/ip_forward"]
            .map(|words| machine.says(words))
    };
    let before = host();
    assert_eq!(machine.says("ip netns list"), "", "a bridge needs no namespace");
    machine.write("one", "route = [{ to = '198.19.1.0/24', blackhole = true }]");
    machine.write("two", "route = [{ to = '198.19.2.0/24', blackhole = true }]");
    let routes = || machine.says("ip -n fairway route");

    let one = machine.launch("", "one");
    assert!(machine.refusal("", "two").contains("already has an interface \"lan\""));
    assert!(
        machine.answers("one")
            && routes().contains("198.19.1.0/24")
            && routes().contains("dev lan")
    );
    assert_eq!(host(), before);
    end(one, Signal::SIGKILL);

    let two = machine.launch("", "two");
    assert!(routes().contains("198.19.2.0/24") && !routes().contains("198.19.1.0/24"));
    assert!(end(two, Signal::SIGTERM));
    assert_eq!(routes(), "");
    stop(machine.0);
}

#[test]
fn started_under_ip_netns_exec_its_namespace_shows_outside_and_is_never_that_one() {
    let machine = Machine::new();
    assert!(machine.run("ip netns add outer").status.success());
    machine.write("own", "linux.namespace = 'outer'");
    assert!(machine.refusal("ip netns exec outer ", "own").contains("the host's own"));
    machine.write("one", "");
    let one = machine.launch("timeout 120 ip netns exec outer ", "one");
    let seen = machine.says("ip netns exec fairway ip address");
    assert!(end(one, Signal::SIGTERM));
    assert!(seen.contains("198.18.0.9/24"), "{seen}");
    stop(machine.0);
}
