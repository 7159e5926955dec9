//! A scenario, checked and with every default filled in.

mod cases;
mod file;
mod flows;
mod network;
mod source;
mod steps;
mod subscribers;
#[cfg(test)]
mod tests;
mod traffic;

use std::fmt;

use aqm::{EgressConfig, Medium, Nanos, Rate};
use serde::{Deserialize, Serialize};

pub use cases::{Case, Expectation};
pub use source::{Changes, Source};
pub use steps::Step;

pub use self::subscribers::Subscribers;

/// A network, its traffic, and how long to watch it. It comes from [`Source::scenario`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    /// What reports call it.
    pub title: String,
    /// Seeds every random choice.
    pub seed: u64,
    /// When the run ends.
    pub duration: Nanos,
    /// When measurement starts.
    pub warm_up: Nanos,
    /// The step of the time series: a whole number of control intervals.
    pub sample: Nanos,
    /// The links, in file order.
    pub links: Vec<Link>,
    /// The flows, in file order, with each `count` expanded.
    pub flows: Vec<Flow>,
    /// The names of the groups of flows, in order of first use.
    pub groups: Vec<String>,
    /// The circuits and sites in front of the first link.
    pub subscribers: Option<Subscribers>,
}

/// A one-way link and its queue.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Link {
    /// The node where it starts.
    pub from: String,
    /// The node where it ends.
    pub to: String,
    /// Its rate at the start.
    pub rate: Rate,
    /// What becomes of that, in order of time.
    pub steps: Vec<Step>,
    /// Its propagation delay.
    pub delay: Nanos,
    /// The chance that a packet is lost on the wire.
    pub loss: f64,
    /// Whether a change of discipline passes it by.
    pub fixed: bool,
    /// The workers that its queue is split over, where its settings allow that.
    pub workers: usize,
    /// Its queue.
    pub egress: EgressConfig,
    /// The same table as it was written, for a router file.
    pub egress_table: toml::Table,
    /// The real port that it stands for, if it does.
    pub(crate) real: Option<aqm::Link>,
}

impl Link {
    pub(crate) fn medium(&self) -> Medium {
        Medium::Ideal(self.rate)
    }

    /// The parts of its queue.
    pub(crate) fn parts(&self) -> usize {
        if self.egress.needs_one_owner().is_some() { 1 } else { self.workers }
    }

    /// The bytes that the link charges for a packet of `size`.
    pub fn charge(&self, size: u16) -> u16 {
        self.real.unwrap_or_else(|| self.egress.link(self.medium())).charge(size)
    }

    /// Has its shares reckoned by what a real port charges.
    pub fn charge_as(&mut self, real: aqm::Link) {
        self.real = Some(real);
    }
}

/// One sender and its receiver.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flow {
    /// Its `[[flow]]` table's place in the file.
    pub table: usize,
    /// An index into [`Scenario::groups`].
    pub group: usize,
    /// The links that it crosses, as indices into [`Scenario::links`].
    pub path: Vec<usize>,
    /// Its sender.
    pub kind: Kind,
    /// The round trip's propagation delay.
    pub rtt: Nanos,
    /// The bytes in a packet.
    pub size: u16,
    /// Whether its packets are ECN-capable.
    pub ecn: bool,
    /// Whether they are ECT(1), and a TCP sender answers marks in proportion, as L4S asks.
    pub l4s: bool,
    /// Their Differentiated Services code point.
    pub dscp: u8,
    /// When it starts.
    pub start: Nanos,
    /// When it stops, if it does.
    pub stop: Option<Nanos>,
    /// The span of the random delay that each packet gets.
    pub jitter: Nanos,
    /// Its source host. Flows with the same number share an address.
    pub host: u32,
    /// Its destination host, likewise.
    pub peer: u32,
    /// The worker that receives it, modulo a link's workers. Without one, a hash decides, as RSS does.
    pub worker: Option<usize>,
    /// Its circuit, as an index into the [roster](Subscribers::roster).
    pub circuit: Option<usize>,
    /// The part of `rtt` that is between the last link and the receiver. Only the lab tells it apart.
    pub line_rtt: Nanos,
    /// The chance that a packet is lost there.
    pub line_loss: f64,
    /// What it sends.
    pub traffic: Traffic,
}

/// A kind of sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// RFC 5681.
    Reno,
    /// RFC 6582.
    NewReno,
    /// Reno with selective acknowledgements.
    Sack,
    /// RFC 9438.
    Cubic,
    /// SACK with any increase and decrease.
    Aimd,
    /// Linux's BBR, which only the lab runs.
    Bbr,
    /// A sender that ignores congestion.
    Udp,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// What a flow sends.
#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// One connection that always has data.
    Bulk(Tcp),
    /// A stream of short connections.
    Transfers(Tcp, Transfers),
    /// Datagrams.
    Udp(Udp),
}

/// A TCP sender's settings. Windows are in packets.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tcp {
    /// The cap on the congestion window.
    pub window: Option<u32>,
    /// The window after the handshake.
    pub initial_window: u32,
    /// Packets added each round trip.
    pub increase: f64,
    /// What congestion multiplies the window by.
    pub decrease: f64,
}

/// Short connections, which arrive as a Poisson process.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transfers {
    /// How many start in a second.
    pub arrivals: f64,
    /// The least and the most bytes in one. Sizes between them are uniform in their logarithm.
    pub bytes: (u64, u64),
}

impl Transfers {
    fn mean_bytes(&self) -> f64 {
        let (least, most) = (self.bytes.0 as f64, self.bytes.1 as f64);
        if least == most { least } else { (most - least) / (most / least).ln() }
    }
}

/// A UDP sender's settings.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Udp {
    /// Its rate while it is on.
    pub rate: Rate,
    /// How it spaces its packets.
    pub pattern: Pattern,
    /// The mean lengths of its on and off periods, if it has them.
    pub on_off: Option<(Nanos, Nanos)>,
    /// Whether sizes are exponential, with the flow's `size` as their mean.
    pub exponential_sizes: bool,
    /// What changes with every packet.
    pub spoof: Option<Spoof>,
    /// What its packets travel inside. The simulator has no headers, so only the lab heeds it.
    pub encapsulation: Option<Encapsulation>,
}

/// What lies between Ethernet and IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encapsulation {
    /// A PPPoE session.
    Pppoe,
    /// Two VLAN tags.
    QinQ,
}

/// How a UDP sender spaces its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Pattern {
    /// Evenly.
    Constant,
    /// As a Poisson process.
    Poisson,
    /// Evenly, during on periods of exponential length.
    OnOff,
}

/// What a flood changes to make each packet a new flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Spoof {
    /// Its ports.
    Ports,
    /// Its source address.
    Source,
}

impl Flow {
    /// The traffic class in its packets' headers: the DSCP above the ECN field.
    pub fn traffic_class(&self) -> u8 {
        self.dscp << 2 | if self.l4s { 0b01 } else { u8::from(self.ecn) << 1 }
    }

    /// The most bits a second that the flow would send on an empty network. It may be infinite.
    pub fn demand(&self, links: &[Link]) -> f64 {
        let size = f64::from(self.size);
        match self.traffic {
            Traffic::Bulk(tcp) => tcp.window.map_or(f64::INFINITY, |window| {
                let sending = self.path.iter().map(|&link| size / links[link].rate.bytes_per_sec());
                f64::from(window) * size * 8.0 / (self.rtt.as_secs_f64() + sending.sum::<f64>())
            }),
            Traffic::Transfers(_, short) => short.arrivals * short.mean_bytes().max(size) * 8.0,
            Traffic::Udp(udp) => {
                let duty = udp.on_off.map_or(1.0, |(on, off)| on.0 as f64 / (on + off).0 as f64);
                udp.rate.0 as f64 * duty
            }
        }
    }

    /// How long the flow is on between `from` and `to`.
    pub fn active(&self, from: Nanos, to: Nanos) -> Nanos {
        self.stop.map_or(to, |stop| stop.min(to)) - self.start.max(from)
    }

    /// The propagation delay of its links.
    pub(crate) fn path_delay(&self, links: &[Link]) -> Nanos {
        Nanos(self.path.iter().map(|&link| links[link].delay.0).sum())
    }
}

impl Scenario {
    /// About how many packets each flow sends in the whole run.
    pub(crate) fn packets(&self) -> Vec<f64> {
        let seconds = |flow: &Flow| flow.active(Nanos::ZERO, self.duration).as_secs_f64();
        let shares = crate::max_min(self, Nanos::ZERO, self.duration);
        let packets = self.flows.iter().zip(shares).map(|(flow, share)| {
            let bits = match flow.traffic {
                Traffic::Bulk(_) => share * self.duration.as_secs_f64(),
                _ => flow.demand(&self.links) * seconds(flow),
            };
            bits / 8.0 / f64::from(flow.size)
        });
        packets.collect()
    }

    /// About how many times a packet enters a queue in the whole run, which sets its cost.
    pub fn work(&self) -> f64 {
        let hops = self.flows.iter().map(|flow| flow.path.len() as f64);
        self.packets().iter().zip(hops).map(|(packets, hops)| packets * hops).sum()
    }
}
