//! A machine between two hosts, whose router comes and goes.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, Output};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::{Namespace, die_with_parent};
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{FAIRWAY, total};
use crate::hosts::Network;
use crate::watch::eventually;

/// An address of the subscriber's host that no circuit has, so only the kernel forwards from it.
const UNKNOWN: &str = "198.18.0.77";

/// A namespace with `port0` and `port1`, and a folder for the router's files.
pub struct Machine<'a> {
    pub namespace: &'a Namespace,
    folder: TempDir,
}

/// A router's process, which is killed when this is dropped.
pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    pub fn id(&self) -> Pid {
        Pid::from_raw(self.0.id().cast_signed())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.id(), signal).unwrap();
    }
}

/// The subscriber's host, and the Internet's. Each interface of the machine has two queues.
pub fn network() -> Network {
    let network = Network::bare(false);
    for (side, host) in network.hosts.iter().enumerate() {
        let queues = "numrxqueues 2 numtxqueues 2";
        let peer = format!("peer name eth0 {queues} netns {}", host.path());
        network.middle.ip(&format!("link add port{side} {queues} type veth {peer}")).unwrap();
        network.configure(side);
    }
    network.hosts[0].ip(&format!("address add {UNKNOWN}/24 dev eth0")).unwrap();
    network
}

/// `keys` are the file's first, and `port` are further keys of `lan`.
pub fn config(keys: &str, port: &str) -> String {
    format!(
        "{keys}\n\
         [[port]]\nname = 'lan'\ndevice = 'net_af_xdp0,iface=port0'\nbridge = 'wan'\n{port}\n\
         egress.limit = 2048\n\
         [[port]]\nname = 'wan'\ndevice = 'net_af_xdp1,iface=port1'\negress.limit = 2048\n"
    )
}

impl<'a> Machine<'a> {
    pub fn new(namespace: &'a Namespace, config: &str) -> Self {
        let machine = Self { namespace, folder: tempfile::tempdir().unwrap() };
        machine.configure(config);
        machine
    }

    /// One that fails open and shapes `circuits`, of which the first host has one.
    pub fn shaping(network: &'a Network, circuits: u32, keys: &str, port: &str) -> Self {
        let keys = format!(
            "{keys}\nsubscribers = {{ file = 'devices.csv', ports = 'lan', unknown = 'drop', buffers = 4096 }}"
        );
        let machine =
            Self::new(&network.middle, &config(&keys, &format!("fail_open = true\n{port}")));
        let row = |id: u32| {
            format!("{id},,2001:db8:{:x}:{:x}::/64,100,20\n", 1 + (id >> 16), id & 0xffff)
        };
        let rows: String = (1..circuits).map(row).collect();
        let head = "Circuit ID,IPv4,IPv6,Download Max,Upload Max\n0,198.18.0.1,,100,100\n";
        fs::write(machine.path("devices.csv"), format!("{head}{rows}")).unwrap();
        machine
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn configure(&self, config: &str) {
        fs::write(self.path("router.toml"), format!("socket = 'control.sock'\n{config}")).unwrap();
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.namespace.path()));
        command.arg(std::env::var("FAIRWAY_BINARY").as_deref().unwrap_or(FAIRWAY));
        command.args(arguments.split(' ')).current_dir(&self.folder);
        command.env("RUNTIME_DIRECTORY", self.folder.path());
        command.env("STATE_DIRECTORY", self.path("state"));
        die_with_parent(&mut command);
        command
    }

    pub fn attempt(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// What a command that must succeed printed, on either stream.
    #[track_caller]
    pub fn order(&self, arguments: &str) -> String {
        self.ends_with(0, arguments)
    }

    #[track_caller]
    pub fn ends_with(&self, code: i32, arguments: &str) -> String {
        let output = self.attempt(arguments);
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(code), "{arguments}: {said}");
        said
    }

    /// Runs a command without waiting for it. It replaces the log.
    pub fn spawn(&self, arguments: &str) -> Process {
        let log = File::create(self.path("log")).unwrap();
        let mut command = self.command(arguments);
        Process(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
    }

    /// Starts a router, and waits until it answers.
    pub fn start(&self) -> Process {
        let mut router = self.spawn("run router.toml");
        eventually("the router answer", || {
            assert!(router.0.try_wait().unwrap().is_none(), "{}", self.log());
            self.stats()
        });
        router
    }

    pub fn stop(&self, mut router: Process) -> String {
        router.signal(Signal::SIGTERM);
        let (status, log) = (router.0.wait().unwrap(), self.log());
        assert!(status.success() && log.contains("every buffer is back in its pool"), "{log}");
        log
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn stats(&self) -> Option<Value> {
        serde_json::from_slice(&self.attempt("stats --json --socket control.sock").stdout).ok()
    }

    /// The interfaces that `fairway fail-open status` lists.
    pub fn status(&self) -> Vec<Value> {
        let mut all: Value = serde_json::from_str(&self.order("fail-open status --json")).unwrap();
        serde_json::from_value(all["interfaces"].take()).unwrap()
    }

    /// Waits until the router drops what only the kernel would let by.
    pub fn await_shaping(&self, network: &Network) {
        let sender = network.hosts[0].enter(|| Ok(UdpSocket::bind((UNKNOWN, 0))?)).unwrap();
        let dropped = || self.stats().map(|stats| total(&stats, "/drops"));
        let before = eventually("the router's counts", dropped);
        eventually("an unknown address dropped", || {
            sender.send_to(&[0], (network.host(1)[0], 9)).unwrap();
            dropped().filter(|&count| count > before)
        });
    }
}
