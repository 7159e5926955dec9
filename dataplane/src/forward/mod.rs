//! Decides which port each received frame leaves by, and which flow it belongs to there.

mod bridge;
mod family;
mod route;
mod routes;

use std::sync::Arc;

use aqm::Packet;

pub(crate) use self::routes::Routes;
use crate::DropReason;
use crate::dpdk::{BURST, Mbuf};
use crate::wire::ethernet::{self, Mac};
use crate::wire::flow::FlowHasher;

/// What forwarding knows of a port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PortFacts {
    pub(crate) mac: Mac,
    pub(crate) mtu: usize,
    /// The other end of its bridge, or `None` if it is routed.
    pub(crate) peer: Option<usize>,
    /// The flow key of its egress queue.
    pub(crate) hasher: FlowHasher,
}

impl PortFacts {
    /// Whether the frame's payload, behind any VLAN tags, is within the MTU.
    #[inline(always)]
    fn fits(&self, frame: &[u8]) -> bool {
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
}

/// Where one burst went. The caller empties it before the next.
pub(crate) struct Sorted {
    /// For each egress port, its packets in order of arrival.
    pub(crate) by_port: Vec<Vec<Packet<Mbuf>>>,
    pub(crate) rejected: Vec<(Mbuf, DropReason)>,
    /// The length of all the burst's frames, as received.
    pub(crate) bytes: usize,
}

impl Sorted {
    pub(crate) fn new(ports: usize) -> Self {
        Self {
            by_port: (0..ports).map(|_| Vec::with_capacity(BURST)).collect(),
            rejected: Vec::with_capacity(BURST),
            bytes: 0,
        }
    }

    #[cold]
    fn reject(&mut self, mbuf: Mbuf, reason: DropReason) {
        self.rejected.push((mbuf, reason));
    }
}

/// One worker's forwarding state.
pub(crate) struct Forwarder {
    ports: Vec<PortFacts>,
    routes: Arc<Routes>,
}

impl Forwarder {
    pub(crate) fn new(ports: Vec<PortFacts>, routes: Arc<Routes>) -> Self {
        Self { ports, routes }
    }

    /// Empties `burst`, at most [`BURST`] frames from port `from`, into `sorted`.
    #[inline]
    pub(crate) fn forward(&self, from: usize, burst: &mut Vec<Mbuf>, sorted: &mut Sorted) {
        match self.ports[from].peer {
            Some(to) => self.bridge(from, to, burst, sorted),
            None => self.route(from, burst, sorted),
        }
    }
}
