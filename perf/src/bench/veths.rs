//! `net_af_xdp` beside Linux's own bridge and HTB, on the same veths.
//!
//! One core sends as fast as it can, and each contender does its work on another. So the figure is
//! packets for each second of CPU, the kernel's work included.

use std::fmt::Write;
use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fs, iter};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::cases::{Limited, SMALL_ISP};
use super::command::Rig;
use super::evening::MASTS;
use super::subscribers::{self, FREE_PLAN, MAST_MEGABITS, TOWN_MEGABITS, TOWNS};
use crate::rig::{Namespace, Router};

const SETTLE: Duration = Duration::from_secs(2);
/// `/proc/stat` counts in hundredths of a second.
const TICKS_PER_SECOND: f64 = 100.0;
const SINK_MAC: &str = "02:00:00:00:00:01";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contender {
    /// A Linux bridge that does not shape: the limit of this rig for Linux.
    Bridge,
    /// The same with a class of HTB for each circuit and site.
    Htb,
    /// The kernel's path of `fail_open`, with no router.
    FailedOpen,
    Fairway,
}

impl Contender {
    pub(super) const ALL: [Self; 4] = [Self::Bridge, Self::Htb, Self::FailedOpen, Self::Fairway];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Bridge => "linux-bridge",
            Self::Htb => "linux-htb",
            Self::FailedOpen => "failed-open",
            Self::Fairway => "fair-af-xdp",
        }
    }

    /// Those called `names`, or all if there are none, with the one that they are compared with.
    pub(super) fn select(names: &[String]) -> Vec<Self> {
        let is_named = |own: &Self| names.is_empty() || names.iter().any(|name| name == own.name());
        let any = Self::ALL.iter().any(is_named);
        Self::ALL.into_iter().filter(|own| is_named(own) || any && *own == Self::Htb).collect()
    }
}

/// Rates are in packets a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct VethTurn {
    pub(super) offered: f64,
    pub(super) delivered: f64,
    /// The cores that the contender kept busy.
    pub(super) cores: f64,
}

/// The sender's namespace, the contender's and the receiver's.
struct Wires {
    source: Namespace,
    middle: Namespace,
    sink: Namespace,
}

pub(super) fn measure(rig: &Rig, contender: Contender, duration: Duration) -> Result<VethTurn> {
    let [core, senders_core] = rig.two_cores()?;
    let wires = Wires::new()?;
    let _router = match contender {
        Contender::Bridge => wires.bridge(core).map(|()| None)?,
        Contender::Htb => wires.bridge(core).and_then(|()| wires.shape(rig)).map(|()| None)?,
        Contender::FailedOpen => wires.fail_open(rig, core).map(|()| None)?,
        Contender::Fairway => Some(wires.route(rig, core)?),
    };
    let [capture, _] = SMALL_ISP.devices(&rig.directory)?;
    let capture = capture.replace("rx_pcap=", &format!("rx_pcap={}/", rig.directory.display()));
    let sender = format!(
        "workers = [{senders_core}]\nidle = 'poll'\n\
         [[port]]\nname = 'in'\ndevice = {capture:?}\nbridge = 'out'\negress.limit = 64\n\
         [[port]]\nname = 'out'\ndevice = 'net_af_xdp1,iface=eth0,busy_budget=0'\n\
         egress = {{ discipline = 'droptail', limit = 64 }}"
    );
    let _sender = Router::start(&rig.fairway, &wires.source, &sender)?;
    sleep(SETTLE);
    let read = || {
        let sent =
            counter(&wires.source, "tx", "packets")? + counter(&wires.source, "tx", "dropped")?;
        let delivered = counter(&wires.sink, "rx", "packets")?;
        // The sender's core may run some of the contender's work, as soft interrupts.
        let (idle, borrowed) = (seconds(core, IDLE)?, seconds(senders_core, SOFT_INTERRUPTS)?);
        anyhow::Ok(([sent, delivered, borrowed - idle], Instant::now()))
    };
    let (before, start) = read()?;
    sleep(duration);
    let (after, end) = read()?;
    let [offered, delivered, busy] =
        [0, 1, 2].map(|at| (after[at] - before[at]) / (end - start).as_secs_f64());
    ensure!(delivered > 0.0, "nothing reached the receiver");
    if contender == Contender::Htb {
        // HTB sends at once, and cheaply, what no filter gives a class.
        let qdisc = wires.middle.run_tool("tc", "iproute2", "qdisc show dev lan")?;
        ensure!(qdisc.contains("direct_packets_stat 0 "), "HTB left packets unshaped: {qdisc}");
    }
    Ok(VethTurn { offered, delivered, cores: 1.0 + busy })
}

/// Columns of a core's line in `/proc/stat`.
const IDLE: usize = 4;
const SOFT_INTERRUPTS: usize = 7;

fn seconds(core: usize, column: usize) -> Result<f64> {
    let (all, label) = (fs::read_to_string("/proc/stat")?, format!("cpu{core} "));
    let ticks = all
        .lines()
        .find(|line| line.starts_with(&label))
        .and_then(|line| line.split_whitespace().nth(column)?.parse::<f64>().ok());
    Ok(ticks.context("/proc/stat lacks a core")? / TICKS_PER_SECOND)
}

fn counter(host: &Namespace, direction: &str, name: &str) -> Result<f64> {
    let links: Value = serde_json::from_str(&host.ip("-json -statistics link show eth0")?)?;
    links[0]["stats64"][direction][name].as_f64().context("`ip` shows no counters")
}

impl Wires {
    fn new() -> Result<Self> {
        let (source, middle, sink) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        [&source, &middle, &sink].into_iter().try_for_each(Namespace::disable_ipv6)?;
        middle.veth("wan", &source, "eth0")?;
        middle.veth("lan", &sink, "eth0")?;
        // The receiver's work is counted to every contender, so it takes its frames in batches, as a
        // NIC's driver would. A plain veth runs a soft interrupt for each frame that a socket sends.
        sink.run_tool("ethtool", "ethtool", "-K eth0 gro on")?;
        sink.write_sysfs("class/net/eth0/napi_defer_hard_irqs", "2")?;
        sink.write_sysfs("class/net/eth0/gro_flush_timeout", "100000")?;
        Ok(Self { source, middle, sink })
    }

    /// Has Linux handle on `core` what `wan` receives. A veth would leave that to its sender's.
    fn steer(&self, core: usize) -> Result<()> {
        let words = iter::once(1 << (core % 32)).chain(iter::repeat_n(0_u32, core / 32));
        let mask = words.map(|word| format!("{word:08x}")).collect::<Vec<_>>().join(",");
        self.middle.write_sysfs("class/net/wan/queues/rx-0/rps_cpus", &mask)
    }

    fn bridge(&self, core: usize) -> Result<()> {
        // A kernel without br_netfilter has no such setting, and nothing to turn off.
        let _ = self.middle.sysctl("bridge.bridge-nf-call-iptables", "0");
        self.middle.ip("link add br0 up type bridge mcast_snooping 0")?;
        self.middle.ip("link set lan master br0")?;
        self.middle.ip("link set wan master br0")?;
        let entry = format!("fdb add {SINK_MAC} dev lan master static");
        self.middle.run_tool("bridge", "iproute2", &entry)?;
        self.steer(core)
    }

    fn shape(&self, rig: &Rig) -> Result<()> {
        let batch = rig.file("linux-htb.tc", &htb()?)?;
        self.middle.run_tool("tc", "iproute2", &format!("-batch {}", batch.display())).map(drop)
    }

    fn fail_open(&self, rig: &Rig, core: usize) -> Result<()> {
        let file = rig.file("failed-open.toml", &router_file(core))?;
        let mut command = std::process::Command::new(&rig.fairway);
        let output =
            self.middle.enter(|| Ok(command.args(["fail-open", "start"]).arg(file).output()?))?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self.steer(core)
    }

    fn route(&self, rig: &Rig, core: usize) -> Result<Router> {
        let files = [
            ("devices.csv", subscribers::devices(&SMALL_ISP, Limited::None)),
            ("network.json", subscribers::network(None)),
        ];
        Router::start_with(&rig.fairway, &self.middle, &router_file(core), &files)
    }
}

fn router_file(core: usize) -> String {
    format!(
        "workers = [{core}]\nidle = 'poll'\n\
         subscribers = {{ file = 'devices.csv', network = 'network.json', ports = 'lan' }}\n\
         [[port]]\nname = 'lan'\ndevice = 'net_af_xdp0,iface=lan'\nbridge = 'wan'\nfail_open = true\n\
         [[port]]\nname = 'wan'\ndevice = 'net_af_xdp1,iface=wan'\n"
    )
}

/// The same tree as a batch for `tc`, at its cheapest. No class has to borrow, each leaf is a plain
/// FIFO, and two steps through hash tables find a circuit.
fn htb() -> Result<String> {
    let (first_town, first_mast, first_circuit) = (2, 2 + TOWNS, 2 + TOWNS + MASTS);
    let mut text = "qdisc add dev lan root handle 1: htb\n".to_owned();
    let top = [(1, 0, f64::from(TOWN_MEGABITS))];
    let towns = (0..TOWNS).map(|town| (first_town + town, 1, f64::from(TOWN_MEGABITS)));
    let masts =
        (0..MASTS).map(|it| (first_mast + it, first_town + it % TOWNS, MAST_MEGABITS.into()));
    let circuits =
        (0..SMALL_ISP.hosts).map(|it| (first_circuit + it, first_mast + it % MASTS, FREE_PLAN));
    for (class, parent, megabits) in top.into_iter().chain(towns).chain(masts).chain(circuits) {
        writeln!(
            text,
            "class add dev lan parent 1:{parent:x} classid 1:{class:x} htb rate {megabits}Mbit \
             burst 1M cburst 1M quantum 1514"
        )?;
    }
    let filter = "filter add dev lan parent 1: prio 1 protocol ip";
    writeln!(text, "{filter} handle 200: u32 divisor 256")?;
    writeln!(text, "{filter} u32 ht 800:: match u32 0 0 hashkey mask 0xff00 at 16 link 200:")?;
    for circuit in 0..SMALL_ISP.hosts {
        let IpAddr::V4(address) = SMALL_ISP.host(circuit) else { bail!("a circuit is not IPv4") };
        let ([.., table, bucket], class) = (address.octets(), first_circuit + circuit);
        if bucket == 0 {
            writeln!(text, "{filter} handle {table:x}: u32 divisor 256")?;
            let link = format!("hashkey mask 0xff at 16 link {table:x}:");
            writeln!(text, "{filter} u32 ht 200:{table:x}: match u32 0 0 {link}")?;
        }
        let rule = format!("match ip dst {address}/32 flowid 1:{class:x}");
        writeln!(text, "{filter} u32 ht {table:x}:{bucket:x}: {rule}")?;
    }
    Ok(text)
}
