//! What the lab is asked to run.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use aqm::{DisciplineName, EgressConfig, Link, Medium, Nanos, Rate};

const MOST_FLOWS: usize = 4096;
const LONGEST_RTT: Nanos = Nanos::from_secs(2);
const SHORTEST_MEASUREMENT: Nanos = Nanos::from_millis(500);
const LONGEST_RUN: Nanos = Nanos::from_secs(24 * 3600);
/// The largest frame of an MTU of 1500.
pub const FULL_FRAME: u16 = 1514;
/// Ethernet, IPv4 and TCP with timestamps.
pub(super) const TCP_HEADERS: u16 = 66;
const UDP_HEADERS: u16 = 42;

/// One run: a bottleneck, and the flows that share it.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// The bottleneck's `egress` table. It must have a `rate`.
    pub egress: toml::Table,
    /// The flows.
    pub flows: Vec<Flow>,
    /// How long they run, warm-up included.
    pub duration: Nanos,
    /// The first part of the run, which is not measured.
    pub warm_up: Nanos,
    /// Decides when random senders send.
    pub seed: u64,
}

/// One sender's traffic.
#[derive(Clone, Debug)]
pub struct Flow {
    /// What it sends.
    pub traffic: Traffic,
    /// Flows with the same number send from one address.
    pub host: usize,
    /// Whether TCP negotiates ECN, or UDP claims it.
    pub ecn: bool,
    /// The length of its frames.
    pub size: u16,
    /// When it starts.
    pub start: Nanos,
    /// When it stops.
    pub stop: Nanos,
}

/// What a flow sends.
#[derive(Clone, Debug)]
pub enum Traffic {
    /// Linux's TCP.
    Tcp(Tcp),
    /// Datagrams that never slow down.
    Udp(Udp),
}

/// The settings of a TCP flow.
#[derive(Clone, Debug)]
pub struct Tcp {
    /// The sender's congestion control.
    pub control: CongestionControl,
    /// The whole round trip, without queueing.
    pub rtt: Nanos,
    /// The most segments in flight.
    pub window: Option<u16>,
    /// When each short transfer starts, and its bytes. Without them the flow never runs dry.
    pub transfers: Option<Vec<(Nanos, u64)>>,
}

/// The settings of a UDP flow.
#[derive(Clone, Debug)]
pub struct Udp {
    /// While it is on, as the shaper charges it.
    pub rate: Rate,
    /// Whether the gaps between packets are exponential, rather than equal.
    pub poisson: bool,
    /// How long it is on, and then off.
    pub on_off: Option<(Nanos, Nanos)>,
    /// What lies between Ethernet and IP.
    pub encapsulation: Encapsulation,
    /// Whether each packet has a new source port.
    pub new_ports: bool,
}

/// What lies between Ethernet and IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encapsulation {
    /// Nothing.
    None,
    /// A PPPoE session.
    Pppoe,
    /// Two VLAN tags.
    QinQ,
}

impl Encapsulation {
    pub(super) fn len(self) -> u16 {
        if self == Self::None { 0 } else { 8 }
    }
}

impl Flow {
    /// The bytes of a whole frame that its application gets.
    pub(super) fn payload(&self) -> u16 {
        match &self.traffic {
            Traffic::Tcp(_) => self.size - TCP_HEADERS,
            Traffic::Udp(udp) => self.size - UDP_HEADERS - udp.encapsulation.len(),
        }
    }

    pub(super) fn rtt(&self) -> Option<Nanos> {
        match &self.traffic {
            Traffic::Tcp(tcp) => Some(tcp.rtt),
            Traffic::Udp(_) => None,
        }
    }

    /// Whether it is TCP that always has more to send.
    pub(super) fn is_bulk(&self) -> bool {
        matches!(&self.traffic, Traffic::Tcp(tcp) if tcp.transfers.is_none())
    }
}

/// One of Linux's congestion controls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CongestionControl {
    /// Reno, with SACK.
    Reno,
    /// CUBIC.
    Cubic,
    /// BBR.
    Bbr,
}

impl Experiment {
    /// Refuses an experiment that cannot run. Needs no privilege.
    pub fn check(&self) -> Result<()> {
        self.bottleneck()?;
        let count = self.flows.len();
        ensure!(
            (1..=MOST_FLOWS).contains(&count),
            "the lab cannot run {count} flows\nuse from 1 to {MOST_FLOWS}"
        );
        let rtt = self.flows.iter().filter_map(Flow::rtt).max().unwrap_or_default();
        ensure!(rtt <= LONGEST_RTT, "an RTT of {rtt} is too long\nuse at most {LONGEST_RTT}");
        let Self { duration, warm_up, .. } = *self;
        ensure!(duration <= LONGEST_RUN, "a run of {duration} is too long\nuse at most a day");
        ensure!(
            duration - warm_up >= SHORTEST_MEASUREMENT,
            "a run of {duration} with {warm_up} of warm-up is too short to measure\n\
             leave at least {SHORTEST_MEASUREMENT} after the warm-up"
        );
        Ok(())
    }

    /// The same contest under another discipline.
    #[must_use]
    pub fn under(&self, discipline: DisciplineName) -> Self {
        let mut experiment = self.clone();
        experiment.egress.insert("discipline".into(), discipline.as_str().into());
        experiment
    }

    /// The `egress` table as the router will read it, and the link that it makes.
    pub(super) fn bottleneck(&self) -> Result<(EgressConfig, Link)> {
        let egress: EgressConfig = self.egress.clone().try_into().context("in the egress table")?;
        let rate = egress.rate.context("the link has no `rate`\nadd one: rate = \"40Mbit\"")?;
        egress.check(Medium::Ethernet(rate))?;
        let link = egress.link(Medium::Ethernet(rate));
        Ok((egress, link))
    }
}

impl CongestionControl {
    /// Linux's name for it.
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Reno => "reno",
            Self::Cubic => "cubic",
            Self::Bbr => "bbr",
        }
    }
}

impl FromStr for CongestionControl {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::Reno, Self::Cubic, Self::Bbr];
        match all.into_iter().find(|kind| kind.as_str().eq_ignore_ascii_case(text)) {
            Some(kind) => Ok(kind),
            None => bail!("there is no congestion control \"{text}\"\nuse reno, cubic or bbr"),
        }
    }
}

impl fmt::Display for CongestionControl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
