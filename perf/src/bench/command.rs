//! The command line, and the files, that start each contender.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::cases::{Case, Peer, Program, Router};
use super::control::Control;
use super::traffic::{Pattern, Traffic, VLAN};
use super::{peers, subscribers};
use crate::rig::share_cores;

pub(super) const PREFIX: &str = "bench";
const SOCKET: &str = "control.sock";
/// A 10 Gbit/s NIC's default. It sizes the pool, and stays as the evening's rate is found.
const NIC_LIMIT: &str = "limit = '125MB'";
const AMPLE_BITS_PER_SEC: f64 = 400e9;

pub(super) struct Rig {
    pub(super) fairway: PathBuf,
    pub(super) directory: PathBuf,
    core: usize,
    second_core: Option<usize>,
    /// A port of loopback that was free.
    pub(super) dashboard: u16,
}

impl Rig {
    pub(super) fn new(fairway: &Path, directory: &Path) -> Result<Self> {
        let (core, others) = share_cores()?;
        let second_core = (0..core).rev().find(|&other| others.is_set(other) == Ok(true));
        Ok(Self {
            fairway: std::path::absolute(fairway)?,
            directory: std::path::absolute(directory)?,
            core,
            second_core,
            dashboard: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port(),
        })
    }

    pub(super) fn file(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.directory.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    pub(super) fn control(&self) -> Control<'_> {
        Control { fairway: &self.fairway, socket: self.directory.join(SOCKET) }
    }

    /// Writes the case's files. `port_bps` is the rate of Fairway's port, if that is to hold packets back.
    pub(super) fn command(&self, case: &Case, port_bps: Option<f64>) -> Result<Command> {
        let devices = case.traffic.devices(&self.directory)?;
        match &case.program {
            Program::Peer { peer, same_pool } => {
                self.peer((*peer, *same_pool), &case.traffic, &devices)
            }
            Program::Fairway(router) => {
                let text = self.router_file(case, router, &devices, port_bps)?;
                let mut command = Command::new(&self.fairway);
                command.current_dir(&self.directory);
                command.arg("run").arg(self.file(&format!("{}.toml", case.name), &text)?);
                if case.traffic.pattern == Pattern::Evening {
                    command.env("LD_PRELOAD", peers::ring(&self.directory)?);
                }
                Ok(command)
            }
        }
    }

    pub(super) fn two_cores(&self) -> Result<[usize; 2]> {
        Ok([self.core, self.second_core.context("this case needs two cores")?])
    }

    fn cores(&self, needs_two: bool) -> Result<Vec<usize>> {
        Ok(if needs_two { self.two_cores()?.into() } else { vec![self.core] })
    }

    fn peer(
        &self,
        (peer, same_pool): (Peer, bool),
        traffic: &Traffic,
        [source, sink]: &[String; 2],
    ) -> Result<Command> {
        let (directory, core, cores) =
            (&*self.directory, self.core, self.cores(traffic.queues > 1)?);
        // Queue i goes to the logical core i + 1.
        let each = |text: fn(usize, usize) -> String| {
            cores
                .iter()
                .enumerate()
                .map(|(queue, &core)| text(queue, core))
                .collect::<Vec<_>>()
                .join(",")
        };
        let (program, lcores, own) = match peer {
            // Its first core only takes commands, and sleeps.
            Peer::Testpmd => (
                "dpdk-testpmd".into(),
                format!("0@{core},1@{core}"),
                "--forward-mode=io --auto-start --burst=64 --total-num-mbufs=32768 --no-flush-rx --no-mlockall".to_owned(),
            ),
            // The size of its pool follows from that of its rings, and must hold the capture.
            Peer::L3fwd => (
                peers::l3fwd(directory)?,
                each(|queue, core| format!("{}@{core}", queue + 1)),
                format!(
                    "-p 3 -P --parse-ptype --lookup=lpm --config={} --rx-queue-size=8192 \
                     --rule_ipv4=rules4 --rule_ipv6=rules6",
                    each(|queue, _| format!("(0,{queue},{0}),(1,{queue},{0})", queue + 1))
                ),
            ),
            Peer::Sched => (peers::sched(directory)?, format!("1@{core}"), traffic.hosts.to_string()),
        };
        self.file("rules4", "R198.18.2.0/24 1\n")?;
        self.file("rules6", "R2001:0db8:0000:0002:0000:0000:0000:0000/64 1\n")?;
        let mut command = Command::new(program);
        command.current_dir(directory).args(["--no-huge", "-m", "1500", "--no-pci", "--no-shconf"]);
        command.args([
            "--file-prefix",
            PREFIX,
            "--lcores",
            &lcores,
            "--vdev",
            source,
            "--vdev",
            sink,
        ]);
        command.arg("--").args(own.split_whitespace());
        if same_pool {
            command.env("LD_PRELOAD", peers::pool(directory)?);
        }
        Ok(command)
    }

    fn subscribers_and_dashboard(
        &self,
        case: &Case,
        router: &Router,
        port_bps: Option<f64>,
    ) -> Result<String> {
        let is_evening = case.traffic.pattern == Pattern::Evening;
        let mut keys = match router.is_watched {
            Some(true) => format!("dashboard.listen = {}\n", self.dashboard),
            Some(false) => "measure = false\n".to_owned(),
            None if is_evening => "measure = true\n".to_owned(),
            None => String::new(),
        };
        if let Some(circuits) = router.circuits {
            let [file, network] = ["csv", "json"].map(|kind| format!("{}.{kind}", case.name));
            self.file(&file, &subscribers::devices(&case.traffic, circuits.limited))?;
            self.file(&network, &subscribers::network(port_bps.filter(|_| is_evening)))?;
            let buffers =
                circuits.buffers.map(|count| format!(", buffers = {count}")).unwrap_or_default();
            keys += &format!(
                "subscribers = {{ file = '{file}', network = '{network}', ports = 'out'{buffers} }}"
            );
        }
        Ok(keys)
    }

    fn router_file(
        &self,
        case: &Case,
        router: &Router,
        [source, sink]: &[String; 2],
        port_bps: Option<f64>,
    ) -> Result<String> {
        let workers = self.cores(router.has_spare_worker || case.traffic.queues > 1)?;
        let vlan = format!("vlan = [{{ id = {VLAN}, addresses = ['198.19.255.1/24'] }}]");
        let vlan = if case.traffic.tagged { &vlan } else { "" };
        let (routing, inside, outside) = if router.is_bridge {
            (String::new(), "bridge = 'out'", "")
        } else {
            (
                case.traffic.routing(),
                "mac = '02:00:00:00:00:01'\naddresses = ['198.18.0.1/24', '2001:db8::1/64']",
                "addresses = ['198.18.1.254/24', '2001:db8:0:1::ffff/64']",
            )
        };
        let (way_back, limit) = if case.traffic.pattern == Pattern::Evening {
            (format!("rate = '{AMPLE_BITS_PER_SEC}bit', {NIC_LIMIT}"), NIC_LIMIT)
        } else {
            ("limit = 1024".to_owned(), "")
        };
        let watching = self.subscribers_and_dashboard(case, router, port_bps)?;
        Ok(format!(
            "socket = '{SOCKET}'\nworkers = {workers:?}\nidle = 'poll'\n\
             eal.args = ['--file-prefix', '{PREFIX}']\nlinux.enabled = false\n{routing}\n{watching}\n\
             [[port]]\nname = 'in'\ndevice = {source:?}\n{inside}\n{vlan}\negress = {{ {way_back} }}\n\
             [[port]]\nname = 'out'\ndevice = {sink:?}\n{outside}\n\
             [port.egress]\nrate = '{:.0}bit'\n{limit}\n{}\n",
            port_bps.unwrap_or(AMPLE_BITS_PER_SEC),
            router.egress
        ))
    }
}
