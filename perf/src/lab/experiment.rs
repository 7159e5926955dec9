//! A scenario that the lab has agreed to run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use aqm::{Direction, Link, Medium, Nanos};
use settings::Fault;
use sim::{Changes, Flow, Kind, Scenario, Source, Tcp, Traffic};

pub(super) const MAX_FLOWS: usize = 4096;
const LONGEST_RTT: Nanos = Nanos::from_secs(2);
const SHORTEST_MEASUREMENT: Nanos = Nanos::from_millis(500);
/// Packets a second. One thread sends them, a system call for each.
const MAX_UDP_PACKETS: f64 = 1e6;
const MAX_TRANSFERS: f64 = 1e6;
/// The largest frame of an MTU of 1500.
pub(super) const FULL_FRAME: u16 = 1514;
const SMALLEST_UDP_FRAME: u16 = 60;
/// Linux's least MSS, 88, with its headers.
const SMALLEST_TCP_FRAME: u16 = 142;
/// Ethernet, IPv4 and TCP with timestamps.
pub(super) const TCP_HEADERS: u16 = 66;
const UDP_HEADERS: u16 = 42;
/// Two tags, or PPPoE and PPP.
const ENCAPSULATION: u16 = 8;

/// What stands between the hosts.
#[derive(Clone, Debug)]
pub(super) enum Shaper {
    Fairway,
    /// Linux's HTB, with FIFOs of this time.
    Htb {
        queue: Nanos,
    },
    /// HTB with CAKE, in a guest whose kernel and initrd are in this directory.
    Cake {
        guest: PathBuf,
    },
}

/// One run: a bottleneck under one discipline, and the flows that share it.
#[derive(Clone, Debug)]
pub struct Experiment {
    pub(super) scenario: Scenario,
    pub(super) link: Link,
    pub(super) name: String,
    pub(super) shaper: Shaper,
    /// Whether the router's worker loses its core for half of the time.
    pub(super) is_worker_late: bool,
    /// The port on which the dashboard is served, if it is.
    pub(super) dashboard: Option<u16>,
}

impl Experiment {
    /// Reads a scenario with `changes`, and refuses what the lab cannot do. Needs no privilege.
    ///
    /// The run goes by the name of its `case`, or else by its discipline's.
    pub fn new(
        source: &Source,
        changes: &Changes,
        case: Option<String>,
    ) -> Result<Self, settings::Error> {
        let mut scenario = source.scenario(&Changes { for_lab: true, ..changes.clone() })?;
        check(&scenario).map_err(|fault| source.refuse(fault))?;

        // The shares must allow for the framing that the router charges and the simulator does not.
        let bottleneck = &mut scenario.links[0];
        let link = bottleneck.egress.link(Medium::Ethernet(bottleneck.rate));
        bottleneck.charge_as(link);

        // Hosts are numbered without gaps, to fit the lab's address ranges.
        let (mut hosts, mut peers) = (BTreeMap::new(), BTreeMap::new());
        for flow in &mut scenario.flows {
            for (number, known) in [(&mut flow.host, &mut hosts), (&mut flow.peer, &mut peers)] {
                let next = known.len() as u32;
                *number = *known.entry(*number).or_insert(next);
            }
        }
        let name = case.unwrap_or_else(|| scenario.links[0].egress.discipline().to_string());
        Ok(Self {
            scenario,
            link,
            name,
            shaper: Shaper::Fairway,
            is_worker_late: false,
            dashboard: None,
        })
    }

    /// The same circuits under Linux's HTB, each with a FIFO of `queue`. `None` if there are none.
    pub fn under_htb(&self, queue: Nanos) -> Option<Self> {
        self.under(format!("HTB, {queue}"), Shaper::Htb { queue })
    }

    /// The same circuits under HTB with CAKE, in a QEMU guest. `None` if there are none.
    ///
    /// The directory `guest` holds its `vmlinuz` and `initrd`, as `scripts/guest.sh` makes them.
    pub fn under_cake(&self, guest: &Path) -> Option<Self> {
        self.under(format!("{}, CAKE", self.name), Shaper::Cake { guest: guest.to_owned() })
    }

    fn under(&self, name: String, shaper: Shaper) -> Option<Self> {
        self.scenario.subscribers.as_ref()?;
        Some(Self { name, shaper, is_worker_late: false, dashboard: None, ..self.clone() })
    }

    /// Has a real-time thread take the core of the router's worker for 2 ms in every 4.
    pub fn make_worker_late(&mut self) {
        self.is_worker_late = true;
    }

    /// Has the router's dashboard served on this `port` of loopback while it runs.
    pub fn show_dashboard(&mut self, port: u16) {
        self.dashboard = Some(port);
    }

    /// Whether the ACKs cross the router too. Only its circuits and its measurements need that.
    pub(super) fn is_two_way(&self) -> bool {
        let has_line = |flow: &Flow| flow.line_rtt > Nanos::ZERO;
        self.scenario.subscribers.is_some()
            || self.dashboard.is_some()
            || self.scenario.flows.iter().any(has_line)
    }

    /// When `flow` stops.
    pub(super) fn end_of(&self, flow: &Flow) -> Nanos {
        flow.stop.map_or(self.scenario.duration, |stop| stop.min(self.scenario.duration))
    }
}

/// A flow's settings, if Linux's TCP sends it.
pub(super) fn tcp(flow: &Flow) -> Option<Tcp> {
    match flow.traffic {
        Traffic::Bulk(tcp) | Traffic::Transfers(tcp, _) if !flow.l4s => Some(tcp),
        _ => None,
    }
}

/// A flow's settings, if the lab's own L4S sender sends it.
pub(super) fn scalable(flow: &Flow) -> Option<Tcp> {
    match flow.traffic {
        Traffic::Bulk(tcp) if flow.l4s => Some(tcp),
        _ => None,
    }
}

/// The segments that a TCP flow may send before its first ACK.
pub(super) fn first_window(flow: &Flow) -> Option<u32> {
    tcp(flow).map(|tcp| tcp.initial_window.min(tcp.window.unwrap_or(u32::MAX)))
}

/// The bytes between Ethernet and IP.
pub(super) fn encapsulation_len(flow: &Flow) -> u16 {
    match flow.traffic {
        Traffic::Udp(udp) if udp.encapsulation.is_some() => ENCAPSULATION,
        _ => 0,
    }
}

/// The bytes of a whole frame that a flow's application gets.
pub(super) fn payload(flow: &Flow) -> u16 {
    flow.size - tcp(flow).map_or(UDP_HEADERS + encapsulation_len(flow), |_| TCP_HEADERS)
}

fn require(holds: bool, key: &str, cause: impl Into<String>, cure: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::new(key, cause, cure)) }
}

fn check(scenario: &Scenario) -> Result<(), Fault> {
    let cause = format!("the lab has one link, and this scenario has {}", scenario.links.len());
    let cure = "keep only the bottleneck, or run the file with `fairway sim`";
    require(scenario.links.len() == 1, "link[1]", cause, cure)?;
    check_link(&scenario.links[0]).map_err(|fault| fault.below("link[0]"))?;

    let Scenario { duration, warm_up, .. } = *scenario;
    let cause = format!("a run of {duration} with {warm_up} of warm-up is too short to measure");
    let cure = format!("leave at least {SHORTEST_MEASUREMENT} after the warm-up");
    require(duration - warm_up >= SHORTEST_MEASUREMENT, "duration", cause, &cure)?;

    let mut load = Load::default();
    scenario.flows.iter().try_for_each(|flow| {
        let checked = check_flow(flow).and_then(|()| load.add(flow, scenario));
        checked.map_err(|fault| fault.below(format!("flow[{}]", flow.table)))
    })
}

const USE_SIM: &str = "remove it, or run the file with `fairway sim`";

fn check_link(link: &sim::Link) -> Result<(), Fault> {
    require(link.loss == 0.0, "loss", "the lab's wire cannot lose packets", USE_SIM)?;
    require(link.steps.is_empty(), "change", "the lab's link cannot change", USE_SIM)?;
    require(link.workers == 1, "workers", "the lab's router has one worker", USE_SIM)?;
    let cause = "the lab's hosts are not laid out in prefixes";
    let cure = "remove it, and give flows the same `host` to count them as one";
    require(link.egress.flow_key().prefix_v4 == 32, "egress.flow_prefix_v4", cause, cure)?;
    let checked = link.egress.check(Medium::Ethernet(link.rate));
    checked.map_err(|bad| bad.below("egress"))
}

fn check_flow(flow: &Flow) -> Result<(), Fault> {
    let cause = format!("the lab has no {}", flow.kind);
    let cure = "use reno, cubic, bbr or udp, or run the file with `fairway sim`";
    require(!matches!(flow.kind, Kind::NewReno | Kind::Aimd), "kind", cause, cure)?;

    let is_short_l4s = flow.l4s && matches!(flow.traffic, Traffic::Transfers(..));
    require(!is_short_l4s, "l4s", "the lab's L4S sender has no short transfers", USE_SIM)?;

    let cause = "only the lab's TCP can have a lossy line";
    require(flow.line_loss == 0.0 || tcp(flow).is_some(), "line_loss", cause, USE_SIM)?;

    let smallest = if tcp(flow).is_some() { SMALLEST_TCP_FRAME } else { SMALLEST_UDP_FRAME };
    let cause = format!("the lab cannot send this flow in frames of {} bytes", flow.size);
    let cure = format!("use from {smallest} to {FULL_FRAME}");
    require((smallest..=FULL_FRAME).contains(&flow.size), "size", cause, &cure)?;

    if let Traffic::Udp(udp) = flow.traffic {
        return require(!udp.exponential_sizes, "sizes", "the lab's frames have one size", USE_SIM);
    }
    let cause = format!("an RTT of {} is too long", flow.rtt);
    require(flow.rtt <= LONGEST_RTT, "rtt", cause, &format!("use at most {LONGEST_RTT}"))
}

/// What the flows so far ask of the hosts.
#[derive(Default)]
struct Load {
    flows: usize,
    udp_packets: f64,
    transfers: f64,
    /// Linux sets the first window by route, so it belongs to a destination.
    windows: BTreeMap<u32, u32>,
    /// The circuit of each subscriber's host.
    circuits: BTreeMap<u32, Option<usize>>,
}

impl Load {
    fn add(&mut self, flow: &Flow, scenario: &Scenario) -> Result<(), Fault> {
        self.flows += 1;
        let cause = format!("the lab cannot run {} flows", scenario.flows.len());
        require(self.flows <= MAX_FLOWS, "count", cause, &format!("use at most {MAX_FLOWS}"))?;
        match flow.traffic {
            Traffic::Bulk(_) => {}
            Traffic::Udp(udp) => {
                self.udp_packets += udp.rate.bytes_per_sec() / f64::from(flow.size)
            }
            Traffic::Transfers(_, short) => {
                self.transfers +=
                    short.arrivals * flow.active(Nanos::ZERO, scenario.duration).as_secs_f64();
            }
        }
        let cause = "the lab cannot send more than a million UDP packets a second";
        require(self.udp_packets <= MAX_UDP_PACKETS, "rate", cause, "lower the rates")?;
        let cause = "the lab cannot run more than a million short transfers";
        require(self.transfers <= MAX_TRANSFERS, "arrivals", cause, "lower it, or `duration`")?;

        let is_up = scenario.subscribers.as_ref().is_some_and(|all| all.direction == Direction::Up);
        let (key, host) = if is_up { ("host", flow.host) } else { ("peer", flow.peer) };
        let agree = *self.circuits.entry(host).or_insert(flow.circuit) == flow.circuit;
        require(
            agree,
            key,
            "in the lab, one host cannot be in two circuits",
            "give each its own name",
        )?;

        let Some(window) = first_window(flow) else { return Ok(()) };
        let cause = "in the lab, flows to one `peer` must start with the same window";
        let agree = *self.windows.entry(flow.peer).or_insert(window) == window;
        let cure = "give them the same `initial_window`, within any `window`, or different peers";
        require(agree, "peer", cause, cure)
    }
}
