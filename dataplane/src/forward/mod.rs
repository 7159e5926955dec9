//! Decides which port each received frame leaves by, and which flow it belongs to there.

mod bridge;
mod family;
mod route;
mod unusual;
mod vectors;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use aqm::{Ecn, Packet};

use self::family::Family;
use self::vectors::Vectors;
use crate::dpdk::{BURST, Mbuf, Pool};
use crate::table::Routes;
use crate::wire::ethernet::{self, Mac};
use crate::wire::flow::FlowHasher;
use crate::{DropReason, Interface, Plan};

/// What forwarding knows of a port, or of a VLAN on one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InterfaceFacts {
    pub(crate) mac: Mac,
    /// The file's, which bounds what is received.
    pub(crate) mtu: usize,
    /// The longest packet that is routed out, which Linux may set lower.
    pub(crate) ip_mtu: usize,
    /// The other end of its bridge, or `None` if it is routed.
    pub(crate) peer: Option<usize>,
    /// The flow key of its egress queue.
    pub(crate) hasher: FlowHasher,
    pub(crate) port: usize,
    pub(crate) vlan: Option<u16>,
    /// False while its twin is set down.
    pub(crate) enabled: bool,
}

impl InterfaceFacts {
    /// Whether the frame's payload, behind any VLAN tags, is within the MTU.
    #[inline(always)]
    pub(crate) fn fits(&self, frame: &[u8]) -> bool {
        frame.len() <= self.mtu + ethernet::HEADER_LEN
            || ethernet::skip_tags(frame).is_some_and(|(_, start)| frame.len() <= self.mtu + start)
    }

    /// Makes a received frame contiguous, and checks that it is not too long.
    #[inline(always)]
    fn accept(&self, mbuf: &mut Mbuf) -> Result<(), DropReason> {
        if (mbuf.is_chained() && !mbuf.linearize()) || !self.fits(mbuf.bytes()) {
            return Err(DropReason::Oversized);
        }
        Ok(())
    }

    /// Readies a frame for the neighbour `to`. A frame that is refused is left as it came.
    #[inline(always)]
    fn rewrite<F: Family>(&self, frame: &mut [u8], to: Mac) -> Result<(u32, Ecn), DropReason> {
        let (link, packet) = frame
            .split_first_chunk_mut::<{ ethernet::HEADER_LEN }>()
            .ok_or(DropReason::Truncated)?;
        F::may_pass(packet, self.ip_mtu)?;
        let flow = F::flow(packet, &self.hasher)?;
        F::count_hop(packet);
        link[..6].copy_from_slice(&to);
        link[6..12].copy_from_slice(&self.mac);
        Ok(flow)
    }
}

/// A frame that is not forwarded. It has no VLAN tag if its interface is a VLAN.
pub(crate) struct Rejected {
    pub(crate) mbuf: Mbuf,
    pub(crate) reason: DropReason,
    pub(crate) interface: usize,
}

/// Where one burst went. The caller empties it before the next.
pub(crate) struct Sorted {
    /// For each egress port, its packets in order of arrival.
    pub(crate) by_port: Vec<Vec<Packet<Mbuf>>>,
    pub(crate) rejected: Vec<Rejected>,
    /// The length of all the burst's frames, as received.
    pub(crate) bytes: usize,
    /// How many more packets there are than came, through fragmentation.
    pub(crate) fragments: u64,
    /// Where the frames at hand came in.
    interface: usize,
    /// Frames that wait for their VLAN's turn. One tag is taken off, and no more.
    tagged: Vec<Mbuf>,
    takes_tagged: bool,
    vectors: Box<Vectors>,
}

impl Sorted {
    /// Fragments make more packets than a burst had.
    pub(crate) const MOST_PER_PORT: usize = 16 * BURST;

    pub(crate) fn new(ports: usize) -> Self {
        Self {
            by_port: (0..ports).map(|_| Vec::with_capacity(Self::MOST_PER_PORT)).collect(),
            rejected: Vec::with_capacity(BURST),
            bytes: 0,
            fragments: 0,
            interface: 0,
            tagged: Vec::with_capacity(BURST),
            takes_tagged: true,
            vectors: Vectors::new(),
        }
    }

    #[cold]
    fn reject(&mut self, mbuf: Mbuf, reason: DropReason) {
        self.rejected.push(Rejected { mbuf, reason, interface: self.interface });
    }

    /// Returns the frames' length.
    #[cold]
    fn reject_all(&mut self, burst: &mut Vec<Mbuf>, reason: DropReason) -> usize {
        let bytes = burst.iter().map(Mbuf::len).sum();
        burst.drain(..).for_each(|mbuf| self.reject(mbuf, reason));
        bytes
    }
}

/// One worker's forwarding state.
#[derive(Clone)]
pub(crate) struct Forwarder {
    /// The ports, and then the VLANs.
    pub(crate) interfaces: Vec<InterfaceFacts>,
    ports: usize,
    /// Each VLAN's port and id, in order, with its interface.
    vlans: Vec<((usize, u16), usize)>,
    routes: Routes,
    /// Picks among equal-cost paths.
    path_hasher: FlowHasher,
    /// The addresses that the router answers ARP for by itself, since there is no Linux to do it.
    answered: Vec<(usize, Ipv4Addr)>,
    /// For fragments.
    pool: Arc<Pool>,
}

impl Forwarder {
    pub(crate) fn new(
        plan: &Plan,
        interfaces: Vec<InterfaceFacts>,
        routes: Routes,
        path_hasher: FlowHasher,
        pool: Arc<Pool>,
    ) -> Self {
        let (mut vlans, mut answered) = (Vec::new(), Vec::new());
        for (index, interface) in Interface::all(&plan.ports).into_iter().enumerate() {
            vlans.extend(interface.vlan.map(|id| ((interface.port, id), index)));
            answered.extend(interface.addresses.iter().filter_map(|net| match net.addr() {
                IpAddr::V4(address) if !plan.has_twins => Some((index, address)),
                _ => None,
            }));
        }
        vlans.sort_unstable();
        Self { interfaces, ports: plan.ports.len(), vlans, routes, path_hasher, answered, pool }
    }

    /// Empties `burst`, at most [`BURST`] frames from port `from`, into `sorted`.
    #[inline]
    pub(crate) fn forward(&self, from: usize, burst: &mut Vec<Mbuf>, sorted: &mut Sorted) {
        if let Some(to) = self.interfaces[from].peer {
            return self.bridge(from, to, burst, sorted);
        }
        sorted.bytes = self.route(from, burst, sorted);
        if !sorted.tagged.is_empty() {
            self.route_tagged(from, burst, sorted);
        }
    }
}
