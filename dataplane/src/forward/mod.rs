//! Classifies received frames: which port each leaves by, and which flow it belongs to there.
//!
//! A burst is classified in place. Vectors take its plain packets, and the rest follow one by one,
//! each in its own lane, so no packet can overtake another.

mod bridge;
mod family;
mod fragment;
mod ingress;
mod interface;
mod route;
mod tags;
mod vectors;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use aqm::Burst;
use simd::{Job, Width, first_lanes, lanes};
use typed_index_collections::TiVec;

pub(crate) use self::fragment::{Fragment, MAX_FRAGMENTS};
pub(crate) use self::interface::InterfaceState;
pub(crate) use self::tags::measure_tags;
use crate::dpdk::{BURST, Mbuf, Pool};
use crate::ids::{InterfaceId, PortId};
use crate::table::{Hop, Routes};
use crate::wire::columns::Columns;
use crate::wire::flow::FlowHasher;
use crate::wire::routing;
use crate::wire::segment::tcp_ports;
use crate::{DropReason, Interface, Plan, Window};

/// Fewer packets than this are quicker one by one.
const MIN_VECTOR: usize = 6;

/// Where a frame goes, and what its queue needs to know of it.
#[derive(Clone, Copy)]
pub(crate) struct Class {
    pub(crate) port: PortId,
    pub(crate) flow: u32,
    /// The IP header's traffic class, or zero if it may not be marked.
    pub(crate) traffic_class: u8,
}

/// A frame that is not forwarded. It has no VLAN tag if its interface is a VLAN.
pub(crate) struct Rejected {
    pub(crate) mbuf: Mbuf,
    pub(crate) reason: DropReason,
    pub(crate) interface: InterfaceId,
}

/// What becomes of each lane of a burst.
pub(crate) struct Verdicts {
    /// The port that each leaves by, unless it is rejected.
    pub(crate) ports: [PortId; BURST],
    /// A bit for each that is rejected.
    pub(crate) rejected: u64,
    reasons: [DropReason; BURST],
    /// The interface that each came in by, if it is rejected or its port has VLANs.
    pub(crate) ingress: [InterfaceId; BURST],
    /// A lane that was fragmented holds the last fragment, and the earlier ones are here.
    pub(crate) fragments: Vec<Fragment>,
    /// The length of all the frames, as received.
    pub(crate) bytes: u64,
    width: Width,
    columns: Columns,
    /// Each plain packet's hop.
    hops: [Hop; BURST],
}

impl Verdicts {
    pub(crate) fn new() -> Box<Self> {
        Box::new(Self {
            ports: [PortId::default(); _],
            rejected: 0,
            reasons: [DropReason::Truncated; _],
            ingress: [InterfaceId::default(); _],
            fragments: Vec::with_capacity(MAX_FRAGMENTS),
            bytes: 0,
            width: Width::best(),
            columns: Columns::new(),
            hops: [Hop::default(); _],
        })
    }

    /// The port that a burst of `count` leaves by as it is, if there is one.
    #[inline]
    pub(crate) fn sole_port(&self, count: usize) -> Option<PortId> {
        let first = self.ports[0];
        let is_one =
            self.ports[..count].iter().fold(true, |is_one, &port| is_one & (port == first));
        (is_one && self.rejected == 0 && self.fragments.is_empty()).then_some(first)
    }

    /// The lanes of `frames` that are forwarded, and are of a TCP flow in `window`.
    #[inline]
    pub(crate) fn sampled(&self, window: Window, frames: &[Mbuf]) -> u64 {
        let (forwarded, plain) =
            (first_lanes(frames.len()) & !self.rejected, self.columns.v4 | self.columns.v6);
        let is_wanted =
            |&lane: &usize| tcp_ports(frames[lane].bytes()).is_some_and(|it| window.has_word(it));
        let others =
            lanes(forwarded & !plain).filter(is_wanted).fold(0, |all, lane| all | 1 << lane);
        others
            | if plain == 0 {
                0
            } else {
                self.width.run(Sampling(&self.columns, window)) & forwarded
            }
    }

    /// The lanes of `frames` that are forwarded, and are of a routing protocol.
    #[inline]
    pub(crate) fn routing(&self, frames: &[Mbuf]) -> u64 {
        let plain = self.columns.v4 | self.columns.v6;
        let of_plain = if plain == 0 { 0 } else { self.width.run(Routing(&self.columns)) };
        lanes((of_plain | !plain) & first_lanes(frames.len()) & !self.rejected)
            .filter(|&lane| routing::Kind::of(frames[lane].bytes()).is_some())
            .fold(0, |all, lane| all | 1 << lane)
    }

    /// The frame of a `lane` that is rejected.
    pub(crate) fn rejection(&self, lane: usize, mbuf: Mbuf) -> Rejected {
        Rejected { mbuf, reason: self.reasons[lane], interface: self.ingress[lane] }
    }

    #[inline]
    fn record(&mut self, burst: &mut Burst<Mbuf>, lane: usize, class: Result<Class, DropReason>) {
        match class {
            Ok(Class { port, flow, traffic_class }) => {
                (self.ports[lane], burst.flows[lane], burst.classes[lane]) =
                    (port, flow, traffic_class);
                burst.lens[lane] = burst.handles[lane].len() as u16;
            }
            Err(reason) => self.reject(lane, reason),
        }
    }

    #[inline]
    fn reject(&mut self, lane: usize, reason: DropReason) {
        self.rejected |= 1 << lane;
        self.reasons[lane] = reason;
    }
}

struct Sampling<'a>(&'a Columns, Window);

impl Job for Sampling<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, width: Width) -> u64 {
        self.0.tcp(width, |ports| self.1.has_word(ports))
    }
}

struct Routing<'a>(&'a Columns);

impl Job for Routing<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, width: Width) -> u64 {
        self.0.routing_candidates(width)
    }
}

/// One worker's forwarding state.
#[derive(Clone)]
pub(crate) struct Forwarder {
    pub(crate) interfaces: TiVec<InterfaceId, InterfaceState>,
    /// For each port, the interface of each VLAN id up to its highest.
    vlans: TiVec<PortId, Vec<Option<InterfaceId>>>,
    /// For each interface that is a bridged VLAN, the id of the other.
    bridged_vlans: TiVec<InterfaceId, Option<u16>>,
    routes: Routes,
    /// Picks among equal-cost paths.
    path_hasher: FlowHasher,
    /// The addresses that the router answers ARP for by itself, since there is no Linux to do it.
    answered: Vec<(InterfaceId, Ipv4Addr)>,
    has_twins: bool,
    /// For fragments.
    pool: Arc<Pool>,
}

impl Forwarder {
    pub(crate) fn new(
        plan: &Plan,
        interfaces: TiVec<InterfaceId, InterfaceState>,
        routes: Routes,
        path_hasher: FlowHasher,
        pool: Arc<Pool>,
    ) -> Self {
        let mut vlans: TiVec<PortId, _> = plan.ports.iter().map(|_| Vec::new()).collect();
        let (mut answered, mut bridged_vlans) = (Vec::new(), TiVec::new());
        for (id, interface) in interfaces.keys().zip(Interface::all(&plan.ports)) {
            bridged_vlans
                .push(interface.vlan.and_then(|it| plan.ports[interface.port].bridged_vlan(it)));
            if let Some(vlan) = interface.vlan.map(usize::from) {
                let by_vlan = &mut vlans[interfaces[id].port];
                by_vlan.resize(by_vlan.len().max(vlan + 1), None);
                by_vlan[vlan] = Some(id);
            }
            answered.extend(interface.addresses.iter().filter_map(|net| match net.addr() {
                IpAddr::V4(address) if !plan.has_twins => Some((id, address)),
                _ => None,
            }));
        }
        let has_twins = plan.has_twins;
        Self { interfaces, vlans, bridged_vlans, routes, path_hasher, answered, has_twins, pool }
    }

    /// The other end of a port's bridge, or `None` if it is routed.
    #[inline]
    pub(crate) fn peer_of(&self, port: PortId) -> Option<PortId> {
        self.interfaces[port.interface()].peer
    }

    /// Readies the frames of `burst`, which came from port `from`, and fills in its arrays.
    #[inline]
    pub(crate) fn classify(&self, from: PortId, burst: &mut Burst<Mbuf>, verdicts: &mut Verdicts) {
        (verdicts.rejected, verdicts.columns.v4, verdicts.columns.v6) = (0, 0, 0);
        match self.peer_of(from) {
            Some(to) => self.bridge(from, to, burst, verdicts),
            None => self.route(from, burst, verdicts),
        }
    }

    fn route(&self, from: PortId, burst: &mut Burst<Mbuf>, verdicts: &mut Verdicts) {
        let (port, count) = (&self.interfaces[from.interface()], burst.handles.len());
        let is_simple =
            port.is_enabled && self.vlans[from].is_empty() && port.extra_macs.is_empty();
        let in_vectors = count >= MIN_VECTOR;
        if is_simple && in_vectors {
            let left = self.route_plain(Some(port), first_lanes(count), burst, verdicts);
            self.enter_each(from, left, burst, verdicts);
            return self.route_each(left, burst, verdicts);
        }
        verdicts.bytes = burst.handles.iter().map(|mbuf| mbuf.len() as u64).sum();
        let addressed = self.enter_each(from, first_lanes(count), burst, verdicts);
        let left = if in_vectors {
            self.route_plain(None, addressed, burst, verdicts)
        } else {
            first_lanes(count)
        };
        self.route_each(left, burst, verdicts);
    }

    #[inline]
    fn route_each(&self, left: u64, burst: &mut Burst<Mbuf>, verdicts: &mut Verdicts) {
        for lane in lanes(left & !verdicts.rejected) {
            let class = self.route_one(lane, &mut burst.handles[lane], verdicts);
            verdicts.record(burst, lane, class);
        }
    }
}
