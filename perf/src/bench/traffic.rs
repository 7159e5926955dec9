//! The captures that are replayed, and the routes that they need.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::Result;
use aqm::Direction;

use super::evening;
use crate::rig::{Datagram, pcap};

pub(super) const VLAN: u8 = 100;
/// Preamble, gap and checksum, which the shaper charges.
pub(super) const FRAMING: usize = 24;
const SINK: &str = "net_null1,no-rx=1";
const NEIGHBORS: u32 = 250;
const BENCHMARK_V4: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();
const DOCUMENTATION_V6: u128 = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0).to_bits();

/// How flows are laid out in the captures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pattern {
    /// Each receive queue has so many flows of its own.
    PerQueue,
    /// The flows are dealt to the queues, as RSS would deal them.
    Dealt,
    /// The [evening peak](evening), both ways. `frame_len` is its mean, and `frames` does not apply.
    Evening,
}

/// Flows, taking turns.
#[derive(Clone, Copy, Debug)]
pub(super) struct Traffic {
    pub(super) ipv6: bool,
    /// Whether its frames come on the VLAN [`VLAN`].
    pub(super) tagged: bool,
    /// Receive queues. Each has a core, and a capture with flows of its own.
    pub(super) queues: u32,
    pub(super) flows: u32,
    /// The length of the capture. The replay itself slows down once that is out of cache.
    pub(super) frames: u32,
    pub(super) frame_len: usize,
    /// With none, flows go to the hosts of one subnet behind a gateway. Else each goes to a random route.
    pub(super) routes: u32,
    /// If there are any, flows take turns among so many IPv4 hosts behind one gateway.
    pub(super) hosts: u32,
    /// Whether they are TCP with timestamps, in place of UDP.
    pub(super) tcp: bool,
    pub(super) pattern: Pattern,
}

impl Traffic {
    fn address(&self, subnet: u32, host: u32) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::from_bits(DOCUMENTATION_V6 | u128::from(subnet) << 64 | u128::from(host))
                .into()
        } else {
            Ipv4Addr::from_bits(BENCHMARK_V4 | subnet << 8 | host).into()
        }
    }

    fn neighbor(&self, index: u32) -> IpAddr {
        self.address(1, 1 + index % NEIGHBORS)
    }

    /// A route's address and length.
    ///
    /// IPv6 routes are /52s of the documentation prefix. IPv4's benchmarking range is too small
    /// for that: it holds host routes, which take the traffic, and the rest are /24s elsewhere.
    fn route(&self, index: u32) -> (IpAddr, u8) {
        match index.checked_sub(self.reachable_routes()) {
            None if self.ipv6 => (self.address((index + 1) << 12, 0), 52),
            None => (self.host(index), 32),
            Some(beyond) => (Ipv4Addr::from_bits((32 << 24) + (beyond << 8)).into(), 24),
        }
    }

    /// The address of one of its `hosts`.
    pub(super) fn host(&self, index: u32) -> IpAddr {
        self.address(2 + (index >> 8), index & 0xff)
    }

    /// The address of one of the hosts that send to them.
    pub(super) fn server(&self, index: u32) -> IpAddr {
        self.address(0, 2 + index % 250)
    }

    /// The receive queue that a flow is dealt to.
    pub(super) fn queue_of(&self, flow: u32) -> u32 {
        ((u64::from(scatter(flow)) * u64::from(self.queues)) >> 32) as u32
    }

    fn reachable_routes(&self) -> u32 {
        if self.ipv6 { self.routes } else { self.routes.min(510 << 8) }
    }

    /// `host` is its place among the `hosts`, if there are any.
    fn frame(&self, flow: u32, host: Option<u32>) -> Vec<u8> {
        let to = match scatter(flow).checked_rem(self.reachable_routes()) {
            Some(route) => self.route(route).0,
            None => host.map_or(self.address(2, 1 + flow % 250), |host| self.host(host)),
        };
        let from =
            (self.server(flow), 1024 + if self.tcp { flow % 60_000 } else { flow / 250 } as u16);
        let tag: &[u8] = if self.tagged { &[0x81, 0, 0, VLAN] } else { &[] };
        let len = self.frame_len - tag.len();
        let mut frame = Datagram { len, ..Datagram::new(from.into(), (to, 9).into()) }.frame();
        if self.tcp {
            make_tcp(&mut frame);
        }
        [&frame[..12], tag, &frame[12..]].concat()
    }

    /// What the shaper charges for a frame.
    pub(super) fn bits(&self) -> f64 {
        ((self.frame_len + FRAMING) * 8) as f64
    }

    /// The devices that take in its downloads and send them on, for a program that runs in `directory`.
    pub(super) fn devices(&self, directory: &Path) -> Result<[String; 2]> {
        let sink = match self.pattern {
            Pattern::Evening => self.replay(directory, Direction::Up)?,
            Pattern::PerQueue | Pattern::Dealt => SINK.to_owned(),
        };
        Ok([self.replay(directory, Direction::Down)?, sink])
    }

    /// A device that replays its captures, and frees what it is sent. They are written on first use.
    /// Their names are relative, since DPDK 24.11 takes 128 bytes of arguments at most.
    fn replay(&self, directory: &Path, direction: Direction) -> Result<String> {
        let Self { ipv6, tagged, queues, flows, frames, frame_len, routes, hosts, tcp, pattern } =
            *self;
        let mut device = format!("net_pcap{}", direction as usize);
        for queue in 0..queues {
            let name = match pattern {
                Pattern::PerQueue => {
                    let name = format!(
                        "{ipv6}-{tagged}-{flows}-{frames}-{frame_len}-{routes}-{hosts}-{queue}"
                    );
                    name.replace("false", "") + if tcp { "t" } else { "" }
                }
                Pattern::Dealt => format!("{flows}-to-{hosts}-{queue}-of-{queues}"),
                Pattern::Evening => format!("evening-{direction:?}-{queue}-of-{queues}"),
            };
            let (path, unfinished) = (directory.join(&name), directory.join("unfinished"));
            if !path.exists() {
                match pattern {
                    Pattern::Evening => {
                        pcap::write(&unfinished, evening::frames(self, direction, queue))?;
                    }
                    _ => pcap::write(&unfinished, self.frames(queue))?,
                }
                fs::rename(unfinished, path)?;
            }
            device += &format!(",rx_pcap={name}");
        }
        Ok(device + ",infinite_rx=1")
    }

    fn frames(&self, queue: u32) -> impl Iterator<Item = Vec<u8>> {
        let is_dealt = self.pattern == Pattern::Dealt;
        let flows: Vec<_> = if is_dealt {
            (0..self.flows).filter(|&flow| self.queue_of(flow) == queue).collect()
        } else {
            (queue * self.flows..(queue + 1) * self.flows).collect()
        };
        // A queue with flows of its own has every host, in an order of its own.
        let mut order = Vec::from_iter(0..self.hosts);
        fastrand::Rng::with_seed(if is_dealt { 0 } else { queue.into() }).shuffle(&mut order);
        // Whole rounds, so that every flow is as fast.
        let rounds = (f64::from(self.frames) / flows.len() as f64).round() as usize;
        (0..rounds * flows.len()).map(move |at| {
            let flow = flows[at % flows.len()];
            let place = if is_dealt { flow } else { at as u32 };
            self.frame(flow, place.checked_rem(self.hosts).map(|it| order[it as usize]))
        })
    }

    /// The `neighbor` and `route` keys of the router file.
    pub(super) fn routing(&self) -> String {
        let neighbor = |index| {
            format!("{{address='{}',mac='02:00:00:00:01:{index:02x}'}},\n", self.neighbor(index))
        };
        let route = |index| {
            let (address, len) = self.route(index);
            format!("{{to='{address}/{len}',via='{}'}},\n", self.neighbor(index))
        };
        let neighbors: String = (0..NEIGHBORS).map(neighbor).collect();
        let routes = match self.routes {
            0 if self.hosts > 0 => format!("{{to='198.18.0.0/15',via='{}'}}", self.neighbor(0)),
            0 => {
                let (subnet, len) = (self.address(2, 0), if self.ipv6 { 64 } else { 24 });
                format!("{{to='{subnet}/{len}',via='{}'}}", self.neighbor(0))
            }
            many => (0..many).map(route).collect(),
        };
        format!(
            "neighbor = [{neighbors}]
route = [{routes}]"
        )
    }
}

/// A hash of a flow's number.
pub(super) fn scatter(flow: u32) -> u32 {
    flow.wrapping_mul(0x9e37_79b9).rotate_left(15).wrapping_mul(0x85eb_ca6b)
}

/// Turns an IPv4 datagram into a segment with the same ports. Nothing checks its own checksum.
pub(super) fn make_tcp(frame: &mut [u8]) {
    const UDP_LESS_TCP: u32 = 17 - 6;
    let sum = u32::from(u16::from_be_bytes([frame[24], frame[25]])) + UDP_LESS_TCP;
    frame[23] = 6;
    frame[24..26].copy_from_slice(&((sum + (sum >> 16)) as u16).to_be_bytes());
    // An ACK, with timestamps.
    frame[46..48].copy_from_slice(&[0x80, 0x10]);
    frame[54..58].copy_from_slice(&[1, 1, 8, 10]);
}
